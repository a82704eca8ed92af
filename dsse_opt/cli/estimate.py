"""`dsse-opt estimate`."""

from __future__ import annotations

import argparse

from dsse_opt import methods
from dsse_opt.cli.inputs import network_named
from dsse_opt.constraints.voltage import VoltageBounds
from dsse_opt.io.profiles import Pseudo
from dsse_opt.io.readings import read_measurements


def run(arguments: argparse.Namespace) -> None:
    bounds = arguments.voltage_bounds
    estimator = methods.make(
        arguments.method,
        network_named(arguments.network),
        formulation=arguments.formulation,
        criterion=arguments.criterion,
        constraints=[VoltageBounds(*bounds)] if bounds else [],
        pseudo=_pseudo(arguments),
        reference=arguments.reference,
        solver=arguments.solver,
        solver_options=dict(arguments.solver_option),
    )
    readings = arguments.readings and read_measurements(
        arguments.readings, decimal=arguments.decimal
    )
    result = estimator.solve(readings)
    result.save(arguments.out)
    print(f"{result}\nResults in {arguments.out}")


def _pseudo(arguments: argparse.Namespace) -> Pseudo | None:
    if arguments.pseudo_sigma is not None:
        return Pseudo(relative=arguments.pseudo_sigma, profile=arguments.profile)
    return Pseudo(profile=arguments.profile) if arguments.pseudo or arguments.profile else None
