"""`dsse-opt calibrate`: find a network's wrong records, and write them to a folder."""

from __future__ import annotations

import argparse
from importlib.util import find_spec

from dsse_opt.calibration.calibration import calibrate
from dsse_opt.cli.inputs import network_of, protect_inputs, pseudo_of, reading_options, source_of
from dsse_opt.io.folder import CALIBRATION, result_files


def run(arguments: argparse.Namespace) -> None:
    protect_inputs(arguments, *result_files(arguments.out, CALIBRATION))
    calibration = calibrate(
        network_of(arguments),
        source_of(arguments),
        only=arguments.only,
        known=arguments.known,
        pseudo=pseudo_of(arguments),
        reference=arguments.reference,
        **reading_options(arguments),
    )
    can_plot = find_spec("matplotlib") is not None
    calibration.save(arguments.out, report=can_plot)
    page = "" if can_plot else "; the page needs the extra 'plots'"
    print(
        *calibration.summary["account"], calibration, f"Results in {arguments.out}{page}", sep="\n"
    )
