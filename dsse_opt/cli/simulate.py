"""`dsse-opt simulate`: write the readings that simulated meters take of a network's power flow."""

from __future__ import annotations

import argparse

from dsse_opt.batch.named_networks import network_named
from dsse_opt.io.output import write_csv
from dsse_opt.io.staging import staged
from dsse_opt.measurements.meters import METERS
from dsse_opt.measurements.simulation import simulate


def run(arguments: argparse.Namespace) -> None:
    simulation = simulate(
        network_named(arguments.network),
        [METERS[name]() for name in arguments.meters],
        seed=arguments.seed,
        noise=not arguments.no_noise,
    )
    with staged(arguments.out) as scratch:
        write_csv(simulation.readings, scratch / "measurements.csv")
        write_csv(simulation.truth.voltages, scratch / "true_voltages.csv")
    print(f"{len(simulation.readings)} readings in {arguments.out / 'measurements.csv'}")
    print(f"The true voltages in {arguments.out / 'true_voltages.csv'}")
