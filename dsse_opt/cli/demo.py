"""`dsse-opt demo`: estimate a bundled feeder from simulated readings, and print the result."""

from __future__ import annotations

import argparse

from dsse_opt.cases import ieee13
from dsse_opt.estimation.estimator import Estimator
from dsse_opt.measurements.simulation import simulate


def run(_: argparse.Namespace) -> None:
    network = ieee13()
    simulation = simulate(network, seed=0)
    result = Estimator(network).solve(simulation.readings)
    table = result.voltages[["bus", "phase", "va_deg", "vm_pu"]].assign(
        true_pu=simulation.truth.voltages.vm_pu
    )
    print(result, table.to_string(index=False, float_format="{:.4f}".format), sep="\n\n")
    print(f"\nLargest error of |V|: {(table.vm_pu - table.true_pu).abs().max():.5f} pu")
