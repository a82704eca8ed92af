"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NoReturn

import numpy as np

from dsse_opt.network.arrays import Floats

_SPACES = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_EXPONENT = r"(?:[eE][-+]?\d+)?"
# Whole numbers, with or without thousands, and the decimals, for each decimal mark.
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_PLAIN = re.compile(r"[-+0-9.eE\n]*")


def parse_numbers(
    cells: Sequence[str], fail: Callable[[int, str], NoReturn], *, decimal: str | None = None
) -> Floats:
    """The cells of one table as numbers, with NaN for an empty one.

    One decimal mark holds for them all. Unless `decimal` gives it, the cells must show it:
    `1,234` alone could be either, and is refused. `fail(position, cause)` reports a bad cell.
    """
    if decimal != "," and _PLAIN.fullmatch("\n".join(cells)):
        with suppress(ValueError):  # the slow way names the cell
            return np.array([float(cell or "nan") for cell in cells])
    tidy = [_SPACES.sub("", cell).replace("\u2212", "-") for cell in cells]
    marks = {decimal} if decimal else set(_FORMS)
    witness = doubtful = None
    for position, cell in enumerate(tidy):
        fitting = {mark for mark, form in _FORMS.items() if not cell or form.fullmatch(cell)}
        if not fitting:
            fail(position, f"{cells[position]!r} is not a number")
        if not fitting & marks:
            other = f"{witness!r} in the same table" if witness else f"the decimal mark {decimal!r}"
            fail(position, f"{cells[position]!r} does not agree with {other}")
        if fitting < marks:
            marks, witness = fitting, cells[position]
        if doubtful is None and "," in cell:
            doubtful = position
    if len(marks) > 1 and doubtful is not None:
        fail(
            doubtful,
            f"{cells[doubtful]!r} could hold a decimal comma or a thousands separator; "
            "say which with the decimal option",
        )
    table = str.maketrans({",": ".", ".": None} if marks == {","} else {",": None})
    return np.array([float(cell.translate(table) or "nan") for cell in tidy])
