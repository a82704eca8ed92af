"""Read NEM12, the Australian market's format.

A 200 record opens a data stream, and each 300 record is one of its days, in standard time (UTC+10)
all year. The 400 records after it give the quality of runs of its intervals. A day that is sent
again has a later time of update, and replaces the earlier one.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NoReturn

import numpy as np

from dsse_opt.errors import MeasurementError, listing, warn
from dsse_opt.ingest.channel_codes import stream_channel
from dsse_opt.ingest.intake import EMPTY, NOT_ACTUAL, Intake
from dsse_opt.ingest.spool import RECORD, Stamping
from dsse_opt.io import text
from dsse_opt.measurements.numbers import DecimalMark
from dsse_opt.network.arrays import Bools
from dsse_opt.timeseries.repeated_values import version_of

_OPENING = re.compile(
    r"""^[ "]*(?:100[ "]*([,;\t|])[ "]*NEM1[23]|200[ "]*([,;\t|])[ "]*\w{4,10}\W+([A-Z]\w)+\W)""",
    re.IGNORECASE,
)
_QUALITY = re.compile(r"[AVNEFS](\d\d)?", re.IGNORECASE)
_TITLE_LINES = 5  # searched for the first record, which bounds the work
_DAYS_AT_ONCE = 500  # which bounds the memory


@dataclass(frozen=True)
class _Stream:
    """`kind` is -1 if it is not used. `beside` is as in a record."""

    meter: int
    kind: int
    intervals: int
    beside: int


@dataclass(frozen=True, eq=False)
class _Day:
    stream: _Stream
    row: int
    day: int
    version: int
    cells: list[str]
    is_actual: Bools


def opening(path: Path) -> tuple[int, str] | None:
    """The lines above a NEM file's first record, and its separator."""
    for skipped, line in enumerate(islice(text.read_lines(path, MeasurementError), _TITLE_LINES)):
        if found := _OPENING.match(line.decode()):
            return skipped, found[1] or found[2]
    return None


def add_nem12(path: Path, intake: Intake, mark: DecimalMark, *, is_zoned: bool) -> None:
    """If the run `is_zoned`, the days get their offset from UTC."""
    days = _Reader(path, intake, "T00:00+10:00" * is_zoned).days()
    while some := list(islice(days, _DAYS_AT_ONCE)):
        _add_days(some, path, intake, mark)


def _add_days(days: list[_Day], path: Path, intake: Intake, mark: DecimalMark) -> None:
    counts = [day.stream.intervals for day in days]
    records = np.zeros(sum(counts), RECORD)
    numbers = [
        (d.stream.meter, d.stream.kind, d.stream.beside, d.day, d.row, d.version) for d in days
    ]
    names = ("meter", "kind", "beside", "day", "row", "version")
    for name, column in zip(names, np.transpose(numbers), strict=True):
        records[name] = column.repeat(counts)
    records["second"] = np.concatenate([np.arange(1, count + 1) for count in counts])
    records["file"] = intake.file(str(path))

    def fail(position: int, cause: str) -> NoReturn:
        interval, row = records[["second", "row"]][position]
        raise MeasurementError(f"{path}, row {row}: interval {interval}: {cause}")

    values = mark.numbers([cell for day in days for cell in day.cells], fail)
    is_actual = np.concatenate([day.is_actual for day in days])
    records["value"] = np.where(is_actual, values, np.nan)
    intake.spool.left_out[NOT_ACTUAL] += int((~is_actual).sum())
    intake.spool.left_out[EMPTY] += int((is_actual & np.isnan(values)).sum())
    intake.spool.add(records)


class _Reader:
    def __init__(self, path: Path, intake: Intake, offset: str) -> None:
        self._path, self._intake, self._offset, self._row = path, intake, offset, 0
        intake.file(str(path))

    def _fail(self, cause: str) -> NoReturn:
        raise MeasurementError(f"{self._path}, row {self._row}: {cause}")

    def _records(self) -> Iterator[list[str]]:
        """Each has empty cells after its own, so that none is too short."""
        skipped, separator = opening(self._path) or (0, ",")
        lines = islice(text.read_lines(self._path, MeasurementError), skipped, None)
        for number, line in enumerate(map(bytes.decode, lines), skipped + 1):
            self._row = number
            try:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            except csv.Error as cause:
                self._fail(str(cause))
            if any(cells := [cell.strip() for cell in cells]):
                yield cells + [""] * 10

    def days(self) -> Iterator[_Day]:
        stream, day, is_open = None, None, False
        for record in self._records():
            if day and record[0] in ("200", "300"):
                yield from [day] * (day.stream.kind >= 0)
                day = None
            if record[0] == "250" or (record[0], record[1].upper()) == ("100", "NEM13"):
                self._fail("NEM13 holds readings that are months apart: ask for the NEM12 file")
            elif record[0] == "200":
                stream = self._stream(record)
            elif record[0] == "300" and stream:
                day = self._day(record, stream)
            elif record[0] == "400" and day:
                self._set_quality(record, day)
            elif record[0] in ("100", "900"):
                is_open = record[0] == "100"
            elif record[0] != "500":
                self._fail(f"a record {record[0]!r} cannot stand here in a NEM12 file")
        yield from [day] if day and day.stream.kind >= 0 else []
        if is_open:
            warn(
                f"{self._path} has no 900 record at its end, so it may have been cut short. Check "
                "that its last days are there"
            )

    def _stream(self, record: list[str]) -> _Stream:
        _, nmi, configuration, _, suffix, _, serial, unit, minutes = record[:9]
        if not minutes.isdecimal() or not int(minutes) or 1440 % int(minutes):
            self._fail(f"the interval of {minutes!r} minutes does not divide a day")
        intake, suffix, kind = self._intake, suffix.upper(), -1
        meter = intake.meter(serial if intake.register.find(serial) >= 0 else nmi)
        beside = frozenset(re.findall("..", configuration.upper()))
        if meter >= 0:
            label = f"{suffix} {unit.lower()}".strip()
            stamping = Stamping(("NEM12",), "end", 60 * int(minutes), is_numbered=True)
            # The map may give a stream another suffix or unit, or have it ignored.
            meant = intake.meant(f"NEM {label}").removeprefix("NEM ").partition(" ")
            read = partial(stream_channel, meant[0].upper(), meant[2])
            kind = intake.kind(f"{self._path}, row {self._row}", f"NEM {label}", read, stamping)
            announced = intake.spool.announced[meter]
            announced |= dict.fromkeys(beside - announced.keys(), False) | {suffix: True}
        sets = intake.spool.stream_sets
        return _Stream(meter, kind, 1440 // int(minutes), sets.setdefault(beside, len(sets)))

    def _day(self, record: list[str], stream: _Stream) -> _Day:
        count, date = stream.intervals, record[1]
        if len(record) <= 5 + count or not _QUALITY.fullmatch(quality := record[2 + count]):
            self._fail(f"a day needs {count} values and then their quality")
        if not re.fullmatch(r"\d{8}", date):
            self._fail(f"the date {date!r} is not eight digits")
        where = f"{self._path}, row {self._row}"
        day = self._intake.day(f"{date[:4]}-{date[4:6]}-{date[6:]}{self._offset}", where)
        version = version_of(record[5 + count])
        is_actual = np.full(count, quality.upper() == "A")
        return _Day(stream, self._row, day, version, record[2 : 2 + count], is_actual)

    def _set_quality(self, record: list[str], day: _Day) -> None:
        (_, first, last, quality), count = record[:4], day.stream.intervals
        if not (first.isdecimal() and last.isdecimal() and 1 <= int(first) <= int(last) <= count):
            self._fail(f"the intervals {first} to {last} are not among the day's {count}")
        if quality and not _QUALITY.fullmatch(quality):
            self._fail(f"the quality {quality!r} is not one of NEM12's")
        day.is_actual[int(first) - 1 : int(last)] = quality.upper() == "A"


def missing_streams(intake: Intake) -> Iterator[str]:
    """A warning of the streams of energy that 200 records announce, and that no file has."""
    missing = [
        f"{suffix} of {intake.register.meters[meter].name}"
        for meter, streams in intake.spool.announced.items()
        for suffix, is_there in streams.items()
        if suffix[0] in "EB" and not is_there
    ]
    if missing:
        yield (
            f"the NEM12 files announce the streams {listing(sorted(missing))}, but do not hold "
            "them. Those meters' net powers lack that part"
        )
