"""`dsse-opt place`."""

from __future__ import annotations

import argparse

from dsse_opt.cli.inputs import estimator_of, protect_inputs, readings_of
from dsse_opt.errors import InputError
from dsse_opt.estimation.placement import place_meters
from dsse_opt.io.output import write_csv
from dsse_opt.io.staging import staged
from dsse_opt.results.result import Result


def run(arguments: argparse.Namespace) -> None:
    protect_inputs(arguments, arguments.out / "placement.csv")
    result = estimator_of(arguments).solve(readings_of(arguments))
    if not isinstance(result, Result):
        raise InputError("meter placement takes the readings of one time, not a series")
    table = place_meters(
        result, arguments.candidates, budget=arguments.budget, target_pu=arguments.target
    )
    with staged(arguments.out) as scratch:
        write_csv(table.reset_index(), scratch / "placement.csv")
    print(f"The worst sigma of |V| is now {result.voltages.vm_sigma_pu.max():.3g} pu.")
    print(table.to_string(float_format="{:.3g}".format) if len(table) else "No meter is added.")
