"""`dsse-opt estimate`."""

from __future__ import annotations

import argparse

from dsse_opt.cli.inputs import network_named
from dsse_opt.errors import InputError
from dsse_opt.estimator import Estimator
from dsse_opt.io.readings import read_measurements


def run(arguments: argparse.Namespace) -> None:
    network = network_named(arguments.network)
    if arguments.readings is None:
        raise InputError(
            f"{arguments.network} holds no readings: give a file of them, "
            "or make one with `dsse-opt simulate`"
        )
    estimator = Estimator(
        network,
        formulation=arguments.formulation,
        criterion=arguments.criterion,
        reference=arguments.reference,
        solver=arguments.solver,
        solver_options=dict(arguments.solver_option),
    )
    result = estimator.solve(read_measurements(arguments.readings, decimal=arguments.decimal))
    result.save(arguments.out)
    print(f"{result}\nResults in {arguments.out}")
