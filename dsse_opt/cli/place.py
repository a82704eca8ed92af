"""`dsse-opt place`: say where new meters would most improve an estimate."""

from __future__ import annotations

import argparse

import pandas as pd

from dsse_opt.cli.inputs import estimator_of, protect_inputs, readings_of
from dsse_opt.errors import InputError
from dsse_opt.estimation.placement import place_meters
from dsse_opt.io.output import write_csv
from dsse_opt.io.staging import staged
from dsse_opt.measurements.states import STATES
from dsse_opt.results.result import Result


def run(arguments: argparse.Namespace) -> None:
    protect_inputs(arguments, arguments.out / "placement.csv")
    estimator, readings = estimator_of(arguments), readings_of(arguments)
    if readings is not None and "time" in readings:
        readings = _at_usual_time(readings)
    result = estimator.solve(readings)
    if not isinstance(result, Result):
        raise InputError(
            "meter placement takes the readings of one time, not a batch. Give the network with "
            "one set of sensors"
        )
    table = place_meters(
        result, arguments.candidates, budget=arguments.budget, target_pu=arguments.target
    )
    with staged(arguments.out) as scratch:
        write_csv(table.reset_index(), scratch / "placement.csv")
    print(f"The worst sigma of |V| is now {result.voltages.vm_sigma_pu.max():.3g} pu.")
    print(table.to_string(float_format="{:.3g}".format) if len(table) else "No meter is added.")


def _at_usual_time(readings: pd.DataFrame) -> pd.DataFrame:
    """The snapshot whose number of readings is the median. Sigmas depend on which meters report,
    far more than on what they read. Logged states up to that time come along."""
    is_state = readings["quantity"].isin(STATES)
    counts = readings[~is_state].groupby("time")["value"].count().sort_values(kind="stable")
    time = counts.index[len(counts) // 2]
    print(f"Of the {len(counts)} times, {time} is used: it has the usual number of readings.")
    logged = readings[is_state & (readings["time"] <= time)].sort_values("time", kind="stable")
    logged = logged.drop_duplicates(["element", "quantity"], keep="last")
    snapshot = readings[~is_state & (readings["time"] == time)]
    return (pd.concat([snapshot, logged]) if len(logged) else snapshot).drop(columns="time")
