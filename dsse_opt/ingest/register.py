"""Read the register, which says where each meter is, and the user's map of an export's words."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import MeasurementError, suggestion
from dsse_opt.io.tables import read_table
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.numbers import is_missing
from dsse_opt.measurements.quantities import parse_phase
from dsse_opt.measurements.states import STATES

_COLUMNS = ("meter", "element", "phase", "side", "class", "multiplier", "voltage_multiplier")
_TRANSFORMERS = ("transformer", "autotrans", "trafo", "trafo3w", "three_winding_transformer")
_BRANCHES = (*_TRANSFORMERS, "line", "switch", "link", "capacitor", "reactor", "shunt")
_CLASSES = {"a": 2.0, "b": 1.0, "c": 0.5, "d": 0.2}  # EN 50470
SHORTEST_SERIAL = 4  # characters: a shorter name could be any small number in a file
_MOST_WORDS = 40  # of a title's cell, which bounds the work
_ALL_PHASES = ("", "abc", "abcn", "123", "l1l2l3", "all", "total", "three", "3ph")


@dataclass(frozen=True)
class Meter:
    """`accuracy` is its class, in percent, if the register gives one.

    A control system's tag has a `quantity`, if the register says that it is a state.
    """

    name: str
    element: str
    phase: str
    side: str
    accuracy: float | None
    multiplier: float
    voltage_multiplier: float
    row: int = field(compare=False)
    quantity: str = ""
    feeder: str = ""

    @property
    def is_on_branch(self) -> bool:
        return self.element.partition(".")[0] in _BRANCHES

    @property
    def is_on_transformer(self) -> bool:
        return self.element.partition(".")[0] in _TRANSFORMERS


def _tidy(source: Any, names: Sequence[str], what: str) -> pd.DataFrame:
    """With the first two of `names`, and without empty rows."""
    raw = read_table(Path(source), names) if isinstance(source, str | os.PathLike) else source
    table = raw.rename(columns=lambda name: str(name).strip().lower().replace(" ", "_"))
    if not set(names[:2]) <= set(table) or table.columns.has_duplicates:
        raise MeasurementError(
            f"{tables.origin(raw)}: {what} needs one column each of {names[0]} and {names[1]}"
        )
    for name in set(table) - set(names):
        if hint := suggestion(name, set(names[3:]) - set(table) - {names[-1]}) * (
            name[:4] in "".join(names)
        ):
            raise MeasurementError(f"{tables.origin(raw)}: unknown column {name!r}{hint}")
    return table[np.any([tables.as_text(table[name]) != "" for name in table], axis=0)]


def map_key(text: str) -> str:
    """A header or a cell as the map is searched for it, however accents and spaces were typed."""
    return " ".join(unicodedata.normalize("NFC", text).lower().split())


def read_meanings(source: Any) -> dict[str, str]:
    """The `map_key` of each header or cell, and words that stand for it."""
    table = _tidy(source, ("column", "means"), "a map for exports")
    written, meant = (tables.as_text(table[name]) for name in ("column", "means"))
    return {
        map_key(_plain(text)): _plain(meaning)
        for text, meaning in zip(written, meant, strict=True)
        if meaning
    }


class Register:
    """One that `is_open` starts empty, and admits every meter that a file names."""

    def __init__(self, source: Any) -> None:
        self.is_open = source is None
        if self.is_open:
            self.file, self.meters = "the files", list[Meter]()
            self._exact, self._bare = dict[str, int](), dict[str, int]()
            return
        table = _tidy(source, _COLUMNS, "a register of meters")
        self.file, by_name = tables.origin(table), dict[str, Meter]()
        for position, meter in enumerate(_meters(table)):
            first = by_name.setdefault(meter.name.lower(), meter)
            if first != meter:
                tables.reject(table, position, f"meter {meter.name} is also in row {first.row}")
        if not by_name:
            raise MeasurementError(
                f"{self.file}: the register has no meters. Add a row for each meter, with its "
                "number and its element"
            )
        self._index(list(by_name.values()))

    @classmethod
    def of(cls, file: str, meters: list[Meter]) -> Register:
        """Of some meters from the register in this file."""
        register = cls(None)
        register.is_open, register.file = False, file
        register._index(meters)
        return register

    def _index(self, meters: list[Meter]) -> None:
        self.meters, by_name = meters, [meter.name.lower() for meter in meters]
        self._exact = {name: index for index, name in enumerate(by_name)}
        # A spreadsheet drops leading zeros, on either side.
        counts = Counter(name.lstrip("0") for name in by_name)
        self._bare = {
            n.lstrip("0"): k for n, k in self._exact.items() if counts[n.lstrip("0")] == 1
        }

    def find(self, name: str) -> int:
        """Its place in `meters`, or -1."""
        name = _plain(name).lower()
        return self._exact.get(name, self._bare.get(name.lstrip("0"), -1) if name else -1)

    def admit(self, name: str) -> int:
        """As `find`, but an open register takes a new meter in."""
        if self.is_open and self._exact.setdefault(name.lower(), len(self.meters)) == len(
            self.meters
        ):
            self.meters.append(Meter(name, f"meter.{name}", "", "", None, 1, 1, len(self.meters)))
        return self._exact[name.lower()] if self.is_open else self.find(name)

    def named_in(self, text: str) -> list[int]:
        """The meters whose number is a title's cell or a file's name, or stands apart in it."""
        words = list(re.finditer(r"[^\W_]+", text))[:_MOST_WORDS]
        spans = ((first, last) for k, first in enumerate(words) for last in words[k : k + 5])
        parts = (text[first.start() : last.end()] for first, last in spans)
        names = [part for part in parts if len(part) >= SHORTEST_SERIAL]
        names += [text.rpartition(".")[0]] * (text.count(".") == 1 and text[-1:].isalpha())
        whole = self._exact.get(text.strip('" ').lower(), -1) if not text.isdigit() else -1
        return sorted({whole, *map(self.find, names)} - {-1})


def _plain(name: str) -> str:
    """Without what keeps a number as text in a spreadsheet, or the ".0" of a float."""
    return re.sub(r"^(\d+)\.0$", r"\1", re.sub(r"""^'|^="|"$""", "", name))


def feeder_key(name: str) -> str:
    """The same for a feeder's name however a file spells it."""
    return map_key(_plain(str(name))).casefold()


def _meters(table: pd.DataFrame) -> Iterator[Meter]:
    blank = np.full(len(table), "")
    words = [tables.as_text(table[name]) if name in table else blank for name in _COLUMNS]
    kinds, feeders = (
        tables.as_text(table[name]) if name in table else blank for name in ("quantity", "feeder")
    )
    rows = table.index if table.index.name == tables.LINE else range(len(table))
    factors = [_ratios(table, name) for name in _COLUMNS[5:]]
    for position, (name, element, phase, side, grade, *_) in enumerate(zip(*words, strict=True)):
        phase = "" if re.sub(r"\W", "", phase.lower()) in _ALL_PHASES else phase.lower()
        try:
            if not name or "." not in element.strip("."):
                raise ValueError("a meter needs its number, and an element such as load.house7")
            if phase:
                parse_phase(phase)
            if side and tables.parse_side(side) is None:
                raise ValueError(f"side {side!r} is not a whole number from 1")
            numbers = _accuracy(grade), float(factors[0][position]), float(factors[1][position])
        except ValueError as cause:
            tables.reject(table, position, str(cause))
        state = kinds[position].lower() if kinds[position].lower() in STATES else ""
        place = _plain(str(name)), element.lower(), phase, str(side)
        yield Meter(*place, *numbers, int(rows[position]), state, feeder_key(feeders[position]))


def _accuracy(text: str) -> float | None:
    grade = re.sub(r"class|[\s%s]", "", text.lower()).replace(",", ".")
    if re.fullmatch(r"\d*\.?\d+(e[-+]?\d+)?", grade) and 0 < float(grade) <= 20:
        return float(grade)
    if not is_missing(text) and grade not in _CLASSES:
        raise ValueError(
            f"class {text!r} is not a percentage, such as 0.5, or a letter from A to D"
        )
    return _CLASSES.get(grade)


def _ratios(table: pd.DataFrame, name: str) -> np.ndarray:
    """Numbers, or ratios such as 200/5. Empty cells are one."""
    if name not in table:
        return np.ones(len(table))
    parts = [
        re.split("[/:]", cell, maxsplit=1) if isinstance(cell, str) else [cell]
        for cell in table[name]
    ]
    parts = [
        cells if all(map(tables.cell_text, cells)) or len(cells) == 1 else ["/".join(cells)]
        for cells in parts
    ]
    over, under = (
        np.nan_to_num(
            tables.numbers_of(
                table.assign(**{name: [[*fields, 1.0][k] for fields in parts]}), name
            ),
            nan=1,
        )
        for k in (0, 1)
    )
    for position in np.flatnonzero(over * under == 0).tolist():
        tables.reject(table, position, f"{name} cannot be zero")
    return over / under
