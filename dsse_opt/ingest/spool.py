"""The values of all files, kept in a scratch file and given back one meter at a time."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any, NoReturn

import numpy as np

from dsse_opt.errors import MeasurementError
from dsse_opt.ingest.channel import Channel

# What every format's reader yields. A time is a day, as written, and the seconds since its midnight
# or the number of a period. `beside` numbers the set of streams that the meter's site then has.
RECORD = np.dtype(
    [(name, "i4") for name in ("meter", "kind", "day", "second", "file", "row", "beside")]
    + [("version", "u4"), ("value", "f8")]
)
_HELD = 400_000  # records, which bounds the memory


@dataclass(frozen=True)
class Stamping:
    """How one shape of file tells its times.

    `stamps` is `start`, `end` or not said. `width` is the intervals' seconds, or 0 if not said.
    """

    header: tuple[str, ...]
    stamps: str = ""
    width: int = 0
    is_numbered: bool = False


@dataclass(eq=False)
class Spool:
    """A value that is not actual is kept, as NaN. `left_out` counts values by the cause."""

    scratch: IO[bytes]
    files: list[str] = field(default_factory=list)
    kinds: dict[tuple[Channel, Stamping], int] = field(default_factory=dict)
    days: dict[Any, tuple[int, str]] = field(default_factory=dict)  # its number, where it first is
    left_out: Counter[str] = field(default_factory=Counter)
    strangers: dict[str, None] = field(default_factory=dict)  # meters that the register lacks
    nameless: dict[str, None] = field(default_factory=dict)  # files that name no registered meter
    stream_sets: dict[frozenset[str], int] = field(default_factory=lambda: {frozenset(): 0})
    # For each meter, the NEM12 streams that it is said to have, and whether a file holds each.
    announced: dict[int, dict[str, bool]] = field(default_factory=lambda: defaultdict(dict))
    unused: dict[str, str] = field(default_factory=dict)  # channels, each with a warning or none
    unknown_columns: dict[str, None] = field(default_factory=dict)  # of words, and ignored
    periods: dict[Stamping, tuple[int, int]] = field(default_factory=dict)  # the least and the most
    places: dict[int, list[tuple[int, int]]] = field(default_factory=lambda: defaultdict(list))
    # The states of taps and switches, by meter, quantity, unit and stamping. They are few.
    states: dict[tuple[int, str, str, Stamping], list[np.ndarray]] = field(default_factory=dict)
    _held: list[np.ndarray] = field(default_factory=list)

    def add(self, values: np.ndarray) -> None:
        self._held.append(values)
        if sum(map(len, self._held)) > _HELD:
            self.flush()

    def flush(self) -> None:
        values, self._held = np.concatenate([np.zeros(0, RECORD), *self._held]), []
        values, start = values.take(values["meter"].argsort(kind="stable")), self.scratch.seek(0, 2)
        self.scratch.write(values.tobytes())
        meters, firsts, counts = np.unique(values["meter"], return_index=True, return_counts=True)
        for meter, first, count in zip(
            meters.tolist(), firsts.tolist(), counts.tolist(), strict=True
        ):
            self.places[meter].append((start + first * RECORD.itemsize, count * RECORD.itemsize))

    def streams(self, meter: int) -> Iterator[tuple[Channel, Stamping, np.ndarray]]:
        """Each in the order of its rows."""
        parts = []
        for start, size in self.places.get(meter, ()):
            self.scratch.seek(start)
            parts.append(self.scratch.read(size))
        values, kinds = np.frombuffer(b"".join(parts), RECORD), list(self.kinds)
        for kind in np.flatnonzero(np.bincount(values["kind"])).tolist():
            yield *kinds[kind], values.compress(values["kind"] == kind)

    def where(self, value: np.void) -> str:
        return f"{self.files[value['file']]}, row {value['row']}"

    def reject(self, value: np.void, cause: str) -> NoReturn:
        raise MeasurementError(f"{self.where(value)}: {cause}")
