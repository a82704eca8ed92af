"""Declare every command's arguments and flags."""

from __future__ import annotations

import argparse
import textwrap
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from dsse_opt._version import __version__
from dsse_opt.cli.descriptions import COMMANDS

_NETWORK = (
    "an OpenDSS master file, the JSON of pandapower or power-grid-model, a CIM or MATPOWER model, "
    "or a bundled case: ieee13, baran-wu-33, lv-CUSTOMERS"
)
_HELP_WIDTH = 79


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="dsse-opt",
        description="State estimation for unbalanced distribution networks.",
        epilog="Exit status: 0 solved, 2 bad input or a full disk, 3 no solution, 4 out of memory.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"dsse-opt {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    for name, (summary, description, example) in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=textwrap.fill(description, _HELP_WIDTH),
            epilog=f"example:\n  dsse-opt {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        _ARGUMENTS[name](command)
    return top


def _story(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--out", type=Path, default=Path("story"), metavar="DIR", help="default: story")
    add("--days", type=int, default=7, metavar="N", help="default: 7")


def _simulate(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("network", metavar="NETWORK", help=_NETWORK)
    add("--out", required=True, type=Path, metavar="DIR", help="folder for the readings and truth")
    add(
        "--meters",
        nargs="+",
        choices=["substation", "smart", "pmu", "ami"],
        default=["substation", "smart"],
        help="default: substation smart",
    )
    add("--seed", type=int, default=0, help="seed of the noise (default: 0)")
    add("--no-noise", action="store_true", help="write exact readings")


def _estimate(command: argparse.ArgumentParser) -> None:
    _estimator(command)
    output = command.add_argument_group("results")
    add = output.add_argument
    add(
        "--report",
        nargs="?",
        const="",
        metavar="FILE",
        help="an HTML page (default: DIR/report.html)",
    )
    _result_options(output)
    add(
        "--append",
        action="store_true",
        help="add only the times that DIR lacks, and resume a run that was killed",
    )
    _cluster(command, "spread a time series over this many processes")


def _result_options(group: Any) -> None:
    add = group.add_argument
    add(
        "--limits",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="of the voltage, in per unit (default: 0.9 1.1)",
    )
    add("--format", choices=["csv", "parquet"], default="csv", help="default: csv")
    add(
        "--tables",
        nargs="+",
        choices=["voltages", "flows", "injections", "residuals"],
        metavar="TABLE",
        help="besides the answers, only these of voltages, flows, injections, residuals",
    )


def _fleet(command: argparse.ArgumentParser) -> None:
    _reading_options(command)
    add = command.add_argument
    add("feeders", metavar="FEEDERS", type=Path, help="a table with the columns feeder and network")
    add("readings", metavar="EXPORTS", nargs="+", type=Path, help="files, archives or folders")
    add("--out", required=True, type=Path, metavar="DIR", help="gets a folder for each feeder")
    _result_options(command.add_argument_group("results"))
    _cluster(command, "local processes (default: one for each core)")


def _calibrate(command: argparse.ArgumentParser) -> None:
    _inputs(command, "+")
    kinds = ["phases", "impedances", "taps", "switches", "meters", "wiring"]
    text = f"look only at these of {', '.join(kinds)}"
    command.add_argument(
        "--only", nargs="+", type=str.lower, choices=kinds, metavar="KIND", help=text
    )
    command.add_argument(
        "--known",
        type=Path,
        metavar="FILE",
        help="rows of element, parameter and value that were checked in the field",
    )


def _inspect(command: argparse.ArgumentParser) -> None:
    _reading_options(command)
    add = command.add_argument
    add("readings", metavar="FILES", nargs="+", type=Path, help="files, archives or folders")
    add("--out", type=Path, metavar="FILE", help="for the map (default: a new columns.csv)")


def _place(command: argparse.ArgumentParser) -> None:
    _estimator(command)
    add = command.add_argument_group("placement").add_argument
    add("--budget", type=int, metavar="N", help="the most meters to add")
    add("--target", type=float, metavar="PU", help="stop when no sigma of |V| is above this")
    add("--candidates", type=Path, metavar="FILE", help="default: a voltage meter at every bus")


def _cluster(command: argparse.ArgumentParser, jobs: str) -> None:
    add = command.add_mutually_exclusive_group().add_argument
    add("--jobs", type=int, metavar="N", help=jobs)
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler that is already running")


def _reading_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("what a file of readings may not show").add_argument
    add("--meters", type=Path, metavar="FILE", help="for exports, the register: meter, element")
    add(
        "--columns",
        type=Path,
        metavar="FILE",
        help="a map of a wide table's or an export's columns",
    )
    add("--stamps", choices=["start", "end"], help="which end of its interval an export's time is")
    add("--decimal", choices=".,", metavar="MARK", help="'.' or ','")
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is in February")
    add("--monthfirst", dest="dayfirst", action="store_const", const=False, help="it is in January")
    add("--timezone", metavar="NAME", help="of times with no offset, such as Europe/London")
    add("--interval", dest="interval_min", type=float, metavar="MINUTES", help="of energies in kWh")


def _inputs(command: argparse.ArgumentParser, readings: str) -> None:
    _reading_options(command)
    add = command.add_argument
    add("network", metavar="NETWORK", help=_NETWORK)
    add(
        "readings",
        metavar="READINGS",
        nargs=readings,
        type=Path,
        help="CSV, xlsx, Parquet, NEM12 or Green Button files, archives, folders, or a batch",
    )
    add("--out", required=True, type=Path, metavar="DIR", help="folder for the results")
    add(
        "--reference",
        type=str.lower,
        choices=["angles", "balanced", "single", "fixed", "none"],
        help="what is known of the source's voltage (default: angles, or what a dataset's "
        "sensors call for)",
    )
    add("--unbalanced", action="store_true", help="three phases, even for a balanced model")
    add("--frequency", type=float, default=50.0, metavar="HZ", help="of a power-grid-model dataset")
    for kind, text in (("zero", "draw exactly nothing"), ("unknown", "may draw anything")):
        text = f"buses that {text}, whatever the network says"
        add(f"--{kind}-injection", nargs="+", metavar="BUS", help=text)
    add("--pseudo", action="store_true", help="use the file's loads where there is no meter")
    add("--profile", type=Path, metavar="FILE", help="as --pseudo, with the powers in this table")
    add("--pseudo-sigma", type=_percent, metavar="PERCENT", help="as --pseudo (default: 50)")


def _estimator(command: argparse.ArgumentParser) -> None:
    _inputs(command, "*")
    add = command.add_argument
    add("--no-pseudo", action="store_true", help="with --meters, leave gaps open")
    add("--calibration", type=Path, metavar="DIR", help="what `calibrate` wrote for this network")
    _choice(
        command, "--formulation", "ivr acr acp lindist3flow", "power-flow equations", takes_own=True
    )
    _choice(
        command,
        "--criterion",
        "wls rwls wlav rwlav huber mle ls lav",
        "cost of a residual",
        takes_own=True,
    )
    _choice(command, "--solver", "auto ipopt highs gauss-newton subspace orthogonal", "solver")
    _choice(command, "--method", "static two-step matrix-completion tracking", "estimator")
    _choice(command, "--bad-data", "flag remove", "what to do with readings that do not fit")
    add(
        "--voltage-bounds",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="keep every phase voltage between these, in per unit",
    )
    add(
        "--solver-option",
        action="append",
        type=_option,
        default=[],
        metavar="NAME=VALUE",
        help="passed to the solver; may be repeated",
    )


def _bench(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("study", metavar="STUDY.toml", type=Path, help="the file that describes the study")
    add("--out", required=True, type=Path, metavar="DIR", help="folder for the results; resumes")
    add("--data", type=Path, metavar="DIR", help="the folder that holds enwl/ and ieee/")
    add("--only", metavar="GLOB", help="run only the cases whose names match")
    _cluster(command, "local processes (default: one for each core)")


def _data(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("action", choices=["fetch", "path"], help="download and check them, or print their folder")
    add("sets", nargs="*", metavar="SET", help="enwl or ieee (default: both)")
    add("--data", type=Path, metavar="DIR", help="default: DSSE_OPT_DATA, or the user's cache")
    add("--mirror", metavar="URL", help="a server with enwl/ and ieee/, instead of GitHub")


def _choice(
    command: argparse.ArgumentParser, flag: str, words: str, text: str, *, takes_own: bool = False
) -> None:
    """An option whose default is the first of `words`. It may take a block of the user's too."""
    choices = words.split()
    text = f"{text} (default: {choices[0]})"
    if not takes_own:
        command.add_argument(flag, type=str.lower, choices=choices, default=choices[0], help=text)
        return

    def name_or_path(word: str) -> str:
        if word.lower() not in choices and "." not in word and ":" not in word:
            raise argparse.ArgumentTypeError(
                f"invalid choice: {word!r} (choose from {', '.join(choices)}, or give a block of "
                "your own as FILE.py:Name)"
            )
        return word.lower() if word.lower() in choices else word

    metavar = f"{{{','.join(choices)},FILE.py:Name}}"
    command.add_argument(flag, type=name_or_path, metavar=metavar, default=choices[0], help=text)


def _percent(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / 100
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a percentage") from None


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not name or not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    for number in (int, float):
        with suppress(ValueError):
            return name, number(value)
    return name, value


_ARGUMENTS: dict[str, Callable[[argparse.ArgumentParser], None]] = {
    "demo": lambda _: None,
    "story": _story,
    "simulate": _simulate,
    "estimate": _estimate,
    "calibrate": _calibrate,
    "fleet": _fleet,
    "inspect": _inspect,
    "place": _place,
    "bench": _bench,
    "data": _data,
}
