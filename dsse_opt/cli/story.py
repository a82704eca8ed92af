"""`dsse-opt story`: simulate a street with wrong records, then calibrate it and estimate it."""

from __future__ import annotations

import argparse
import shlex
from importlib.util import find_spec

from dsse_opt.cases.story import CASE, street_exports
from dsse_opt.cli import calibrate, estimate
from dsse_opt.cli.arguments import parser
from dsse_opt.errors import InputError

_MARK = "what_is_wrong.txt"


def run(arguments: argparse.Namespace) -> None:
    out = arguments.out
    if out.is_dir() and any(out.iterdir()) and not (out / _MARK).is_file():
        raise InputError(f"{out} holds other files, which this might replace: give a new folder")
    story = street_exports(out, days=arguments.days)
    (out / _MARK).write_text("\n".join([*story.wrong, ""]), encoding="utf-8")
    print(f"A street's exports are in {story.exports}. What its records do not say:")
    print(*(f"  {text}" for text in story.wrong), sep="\n")
    given = [CASE, story.exports, "--meters", story.meters]
    report = ["--report"] if find_spec("plotly") and find_spec("matplotlib") else []
    options = ["--calibration", out / "cal", "--limits", 0.94, 1.1, "--tables", "voltages", *report]
    for command, words in (
        (calibrate, ["calibrate", *given, "--out", out / "cal"]),
        (estimate, ["estimate", *given, *options, "--out", out / "week"]),
    ):
        print(f"\n$ dsse-opt {shlex.join(map(str, words))}", flush=True)
        command.run(parser().parse_args(list(map(str, words))))
    page = f"Open {out / 'week' / 'report.html'}" if report else "The page needs the extra 'plots'."
    print(f"\n{page}")
