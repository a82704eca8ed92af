"""Make an estimator and the options for reading files from a command's arguments."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from dsse_opt import methods
from dsse_opt.batch.named_networks import network_named
from dsse_opt.batch.user_blocks import Blocks, made
from dsse_opt.constraints.voltage import VoltageBounds
from dsse_opt.estimation.method import Method
from dsse_opt.estimation.pseudo import Pseudo
from dsse_opt.ingest.readings import read_measurements
from dsse_opt.ingest.sources import listed
from dsse_opt.io.folder import refuse_overwriting
from dsse_opt.network.network import Network


def network_of(arguments: argparse.Namespace) -> Network:
    balanced = False if arguments.unbalanced else None
    network = network_named(arguments.network, balanced=balanced, frequency_hz=arguments.frequency)
    if arguments.unknown_injection:
        network = network.with_unknown_injection(arguments.unknown_injection)
    if arguments.zero_injection:
        network = network.with_zero_injection(arguments.zero_injection)
    return network


def estimator_of(arguments: argparse.Namespace) -> Method:
    bounds = arguments.voltage_bounds
    fills = arguments.meters and arguments.method == "static" and not arguments.no_pseudo
    names = {"formulation": arguments.formulation, "criterion": arguments.criterion}
    user_blocks = Blocks(None, [names])
    if getattr(arguments, "jobs", None) or getattr(arguments, "scheduler", None):
        user_blocks.send_by_value()
    blocks = made(names, user_blocks.found)
    return methods.make(
        arguments.method,
        network_of(arguments),
        calibration=arguments.calibration,
        formulation=blocks["formulation"],
        criterion=blocks["criterion"],
        constraints=[VoltageBounds(*bounds)] if bounds else [],
        pseudo=pseudo_of(arguments) or (Pseudo() if fills else None),
        reference=arguments.reference,
        solver=arguments.solver,
        solver_options=dict(arguments.solver_option),
        bad_data=arguments.bad_data,
    )


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ("meters", "columns", "decimal", "dayfirst", "timezone", "interval_min", "stamps")
    return {name: getattr(arguments, name) for name in names}


def protect_inputs(arguments: argparse.Namespace, *outputs: Path) -> None:
    names = ("meters", "columns", "profile", "candidates", "known")
    options = [path for name in names if (path := getattr(arguments, name, None))]
    readings = listed(arguments.readings, *options) if arguments.readings else []
    refuse_overwriting(outputs, [Path(arguments.network), *readings, *options])


def readings_of(arguments: argparse.Namespace) -> Any:
    source = source_of(arguments)
    return source and read_measurements(source, **reading_options(arguments))


def source_of(arguments: argparse.Namespace) -> Path | list[Path] | None:
    return arguments.readings[0] if len(arguments.readings) == 1 else arguments.readings or None


def pseudo_of(arguments: argparse.Namespace) -> Pseudo | None:
    if arguments.pseudo_sigma is not None:
        return Pseudo(relative=arguments.pseudo_sigma, profile=arguments.profile)
    return Pseudo(profile=arguments.profile) if arguments.pseudo or arguments.profile else None
