"""Notice that someone has edited a calibration's `corrections.csv`, which no estimate reads."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from dsse_opt.errors import InputError, listing
from dsse_opt.io.tables import read_table
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.numbers import DecimalMark

FILE = "corrections.csv"
_WORDS = ("element", "parameter", "verdict", "changed", "to")
_DIGITS = 1e-4  # as a share. A spreadsheet may round a number when it saves the file again


def rows_of(table: pd.DataFrame, mark: DecimalMark | None = None) -> list[list[Any]]:
    """The cells that say what was found: some words, and last the estimate or None."""
    words = [tables.as_text(table[name]) for name in _WORDS]
    numbers = [None if math.isnan(v) else v for v in tables.numbers_of(table, "estimated", mark)]
    cells = zip(*words, numbers, strict=True)
    return [[*(word.lower().lstrip("'") for word in row[:-1]), row[-1]] for row in cells]


def _differs(old: list[Any], new: list[Any]) -> bool:
    """A spreadsheet may spell true and false in its own language, so those are not compared."""
    if None in (old[-1], new[-1]):
        return old[-1] != new[-1] or old[2] != new[2]
    is_flipped = {old[3], new[3]} == {"true", "false"}
    is_close = math.isclose(old[-1], new[-1], rel_tol=_DIGITS, abs_tol=_DIGITS)
    return is_flipped or not is_close or (old[2], old[4]) != (new[2], new[4])


def _by_name(rows: list[list[Any]]) -> dict[tuple[str, str, int], list[Any]]:
    seen, found = Counter[tuple[str, str]](), {}
    for row in rows:
        seen[row[0], row[1]] += 1
        found[row[0], row[1], seen[row[0], row[1]]] = row
    return found


def hand_edits(folder: Path, written: list[list[Any]]) -> Iterator[str]:
    """A warning, if the table in this folder is not the one that was `written` there."""
    if not (path := folder / FILE).is_file():
        return
    advice = (
        "Estimates do not read that file. To make a correction hold, put its element, parameter "
        "and value in a file for `dsse-opt calibrate --known`, or edit the network"
    )
    try:
        table = read_table(path, (*_WORDS, "estimated"))
        found = _by_name(rows_of(table.rename(columns=str.lower), DecimalMark()))
    except (InputError, KeyError):
        yield f"{path} has been edited, and can no longer be read. {advice}"
        return
    known = _by_name(written)
    edited = [
        f"{key[0]} {key[1]}"
        for key in known | found
        if key not in known or key not in found or _differs(known[key], found[key])
    ]
    if edited:
        yield f"{path} has been edited by hand, at {listing(edited)}. {advice}"
