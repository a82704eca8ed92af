"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from itertools import repeat
from types import UnionType
from typing import Any, NoReturn

import numpy as np

from dsse_opt.errors import InputError, unknown_choice
from dsse_opt.network.arrays import Bools, Floats
from dsse_opt.table_cells import cell_text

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
_POINT = re.compile(r"^.*\.(?!\d{3}$).*$", re.MULTILINE)  # a point that cannot mark thousands
_NO_VALUE = {"", "null", "n/a", "#n/a", "na", "n.a.", "nan", "none", "-", "--", "\u2013", "\\n"}
_PLAIN = b"-+0123456789eE\n"


Fail = Callable[[int, str], NoReturn]  # reports a bad cell by its position


class DecimalMark:
    """One decimal mark holds for a whole table, however many pieces it is read in.

    Unless it is given, the cells must show it: `1,234` alone could be either, and is refused.
    """

    def __init__(self, given: str | None = None) -> None:
        if given not in (None, ".", ","):
            raise InputError(unknown_choice("decimal mark", given, ["'.'", "','"]))
        self._marks = {given} if given else set(_FORMS)
        self._witness = f"the decimal mark {given!r}"

    @property
    def is_point(self) -> bool:
        return self._marks == {"."}

    def numbers(self, cells: Any, fail: Fail) -> Floats:
        """NaN for an empty cell. Cells that are numbers already have no mark."""
        cells = np.asarray(cells, dtype=object)
        ready, texts = instances(cells, float | np.floating), np.full(len(cells), "", object)
        is_text = instances(rest := cells[~ready], str).all()
        texts[~ready] = list(map(str.strip if is_text else cell_text, rest.tolist()))
        numbers = self._parse(texts.tolist(), fail)
        numbers[ready] = cells[ready]
        return numbers

    def _parse(self, cells: list[str], fail: Fail) -> Floats:
        mark, text = max(self._marks), "\n".join(cells)  # a point, if it may be one
        if text.isascii() and not text.encode().translate(None, _PLAIN + mark.encode()):
            with suppress(ValueError):  # the slow way names the cell
                plain = cells if mark == "." else map(str.replace, cells, repeat(","), repeat("."))
                numbers = np.fromiter(plain, object, len(cells))
                numbers[numbers == ""] = np.nan
                numbers = numbers.astype(float)
                if len(self._marks) > 1 and "." in text and (found := _POINT.search(text)):
                    self._marks, self._witness = {"."}, f"{found[0]!r} in the same table"
                return numbers
        if any(map(is_missing, filter(None, cells))):
            return self._parse(["" if is_missing(cell) else cell for cell in cells], fail)
        tidy = [_SPACES.sub("", cell).replace("\u2212", "-") for cell in cells]
        doubtful = None
        for position, cell in enumerate(tidy):
            fitting = {mark for mark, form in _FORMS.items() if not cell or form.fullmatch(cell)}
            if not fitting:
                fail(position, f"{cells[position]!r} is not a number")
            if not fitting & self._marks:
                fail(position, f"{cells[position]!r} does not agree with {self._witness}")
            if fitting < self._marks:
                self._marks, self._witness = fitting, f"{cells[position]!r} in the same table"
            if doubtful is None and "," in cell:
                doubtful = position
        if len(self._marks) > 1 and doubtful is not None:
            fail(
                doubtful,
                f"{cells[doubtful]!r} could hold a decimal comma or a thousands separator; "
                "say which with the decimal option",
            )
        table = str.maketrans({",": ".", ".": None} if self._marks == {","} else {",": None})
        return np.array([float(cell.translate(table) or "nan") for cell in tidy])


def is_missing(text: str) -> bool:
    return text.lower() in _NO_VALUE


def instances(cells: np.ndarray, kind: type | UnionType) -> Bools:
    return np.fromiter(map(isinstance, cells.tolist(), repeat(kind)), bool, len(cells))
