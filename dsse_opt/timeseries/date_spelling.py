"""Parse the spellings of a date and a time of day, with ranges and spreadsheets' serial numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import islice
from typing import Any

import pandas as pd

from dsse_opt.table_cells import cell_text

DATE = re.compile(
    r"(?<![\d.:-])(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.]) ?\d\d?\3 ?(?:\d{4}|(?<!\.)\d\d|"
    r"(?<=\.\d\d\.)\d\d)"
    r"|\d\d?\.?[- /]?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- /,]*\d{2,4}"
    r"|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]* \d\d?,? \d{4}|\d{8}(?=T\d))(?!\d)",
    re.IGNORECASE,
)
_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)?"
CLOCK = re.compile(rf"(?<![\d:]){_CLOCK}", re.IGNORECASE)
_RANGE = re.compile(
    rf"^(.*?(?<![\d:]){_CLOCK})(\s*(?:[-/\u2013\u2014]|to)\s*)(.*?){CLOCK.pattern}$", re.IGNORECASE
)
_SPLIT = re.compile(rf"(.{{6,}}?)[ T,]+{_CLOCK} ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?", re.IGNORECASE)
_NUMBER = re.compile(r"\d+([.,]\d+)?")
_SERIALS = 20_000, 80_000  # a spreadsheet's days, from 1954 to 2119


@dataclass(frozen=True)
class Ending:
    """A time that stamps the end of an interval."""

    cell: Any


def _seconds(hour: str, minute: str, second: str | None, half: str | None) -> int:
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    return 3600 * hours + 60 * int(minute) + int(second or 0)


def clock_seconds(text: str) -> int | None:
    """Of the first time of day in a text that has no date."""
    found = None if DATE.search(text) else CLOCK.search(text)
    return found and _seconds(*found.groups())


def is_range(text: str) -> bool:
    return _RANGE.match(text) is not None


def without_ranges(cells: Sequence[Any]) -> list[Any]:
    """A range becomes its start. `10:00-10:30` could also be a time and its offset from UTC, but an
    offset stays the same from cell to cell, and the end of a range moves with its start."""
    found = {
        k: match
        for k, cell in enumerate(cells)
        if isinstance(cell, str) and (match := _RANGE.match(cell.strip()))
    }
    bare = [match for match in found.values() if match[6] == "-" and not match[7]]
    clocks = {(_seconds(*match.groups()[1:5]), _seconds(*match.groups()[7:])) for match in bare}
    spans, ends = {(end - start) % 86_400 for start, end in clocks}, {end for _, end in clocks}
    is_stamp = any(re.search(r"\dT\d", match[1]) or (match[4] and not match[10]) for match in bare)
    are_ranges = len(ends) > 2 or (
        len(spans) == 1 and max(spans) <= 7200 and (len(clocks) > 1 or not is_stamp)
    )
    kept = set() if are_ranges else set(bare)
    return [
        found[k][1] if k in found and found[k] not in kept else cell for k, cell in enumerate(cells)
    ]


def number_of(cell: Any) -> float | None:
    text = "" if isinstance(cell, datetime) else cell_text(cell)
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def serial_date(cell: Any) -> datetime | None:
    """To the second, or to the minute that four decimals cannot tell it from."""
    if (number := number_of(cell)) is None or not _SERIALS[0] < number < _SERIALS[1]:
        return None
    minute = round(number * 1440)
    is_minute = abs(number - minute / 1440) <= 0.51 * 10.0 ** -max(
        len(f"{number!r}".partition(".")[2]), 4
    )
    return datetime(1899, 12, 30) + timedelta(
        seconds=60 * minute if is_minute else round(number * 86_400)
    )


def day_and_clock(day: Any, clock: Any) -> str:
    """Two cells as one. A spreadsheet may have left a serial day and a share of it."""
    day, share = serial_date(day) or day, number_of(clock)
    text = re.sub(r"[ T]0?0:00(:00)?$", "", cell_text(day))
    if isinstance(clock, timedelta):
        share = clock.total_seconds() / 86_400
    if share is not None and share <= 1:
        minutes, seconds = divmod(round(share * 86_400), 60)
        clock = f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    clock = re.sub(r"^(\d\d)(\d\d)$", r"\1:\2", cell_text(clock))
    return f"{text} {clock}" if text and clock else ""


def day_and_second(cell: Any) -> tuple[Any, int]:
    """A cell of an export, as a day (with its offset from UTC) and the seconds since it began.

    A number is a spreadsheet's serial date, Unix seconds, or digits from the year on.
    """
    cell = serial_date(cell) or cell
    if (number := number_of(cell)) and (
        (6e8 < number < 4e9 and not cell_text(cell).startswith("20")) or 6e11 < number < 4e12
    ):
        cell = pd.Timestamp(number, unit="s" if number < 4e9 else "ms", tz="UTC")
    text = cell_text(cell)
    text = re.sub(
        r"^(\d{4})(\d\d)(\d\d)T?(\d\d)(\d\d)(\d\d)?$",
        lambda f: f"{f[1]}-{f[2]}-{f[3]} {f[4]}:{f[5]}:{f[6] or '00'}",
        text,
    )
    if (
        (found := _SPLIT.fullmatch(text))
        and int(found[3]) < 60
        and (second := _seconds(*found.groups()[1:5])) <= 86_400
    ):
        return f"{found[1]} 00:00{found[6]}" if found[6] else found[1], second
    return text, 0


def with_offset(cell: Any, offset: str) -> Any:
    """Unless it has one already."""
    day, second = day_and_second(cell)
    if CLOCK.search(day) or not (DATE.search(day) or re.fullmatch(r"\d{8}", day)):
        return cell
    return f"{day} {second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}{offset}"


def minutes_between(start: str, end: str) -> int:
    """By their clocks, or 0. An interval that ends at 10:29 or 10:29:59 ends at half past."""
    first = CLOCK.search(start)
    last = next(islice(CLOCK.finditer(end), end == start, None), None)
    if not (first and last):
        return 0
    minutes = round((_seconds(*last.groups()) - _seconds(*first.groups())) % 86_400 / 60)
    return 5 * round(minutes / 5) if minutes > 8 and minutes != 12 else minutes
