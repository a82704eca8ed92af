"""`dsse-opt inspect`: show how files of readings are read, and write a map of their columns."""

from __future__ import annotations

import argparse
from itertools import count
from pathlib import Path

from dsse_opt.cli import BAD_INPUT
from dsse_opt.cli.inputs import reading_options
from dsse_opt.errors import InputError
from dsse_opt.ingest.archives import unpacked
from dsse_opt.ingest.inspection import Inspection, columns_map, inspected
from dsse_opt.ingest.sources import listed
from dsse_opt.io.folder import refuse_overwriting
from dsse_opt.io.output import write_csv
from dsse_opt.io.staging import replacing


def run(arguments: argparse.Namespace) -> int:
    options, found = reading_options(arguments), list[Inspection]()
    besides = [path for path in (arguments.meters, arguments.columns) if path]
    files = [Path(path) for path in listed(arguments.readings, *besides)]
    out = arguments.out or _new_name()
    refuse_overwriting([out], [*files, *besides])
    for file in files:
        try:
            for path in unpacked(file):
                found.append(inspected(path, **options))
                print(found[-1], end="\n\n")
        except InputError as refusal:
            found.append(Inspection(str(file), refusal=str(refusal)))
            print(found[-1], end="\n\n")
    if len(table := columns_map(found)):
        with replacing(out) as path:
            write_csv(table, path)
        print(
            f"The map of the columns is in {out}. If anything above is wrong or has a question "
            "mark, edit that row's `means`, and pass the map with --columns."
        )
    return BAD_INPUT if any(inspection.refusal for inspection in found) else 0


def _new_name() -> Path:
    """A map that is there already may have been corrected by hand."""
    names = (Path("columns.csv" if k == 1 else f"columns-{k}.csv") for k in count(1))
    return next(name for name in names if not name.exists())
