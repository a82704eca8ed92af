"""Turn a column of times into timestamps, with its time zone and its changes of clocks."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from typing import Any, NoReturn
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from dateutil import parser

from dsse_opt.timeseries.date_spelling import Ending, serial_date, without_ranges
from dsse_opt.timeseries.intervals import usual_step
from dsse_opt.timeseries.zones import both_turns, zone_of

_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?")
_DAY_AND_MONTH = re.compile(
    r"(?<![\d:./-])(\d{1,2})([./-])\s?(\d{1,2})\2\s?(?:\d{4}|\d{2})(?![\d:])"
)
_MIDNIGHT = re.compile(r"(?<=[ T])24(?=:00(:00)?(\.0+)?(?![:\d]))")
_DOTTED_CLOCK = re.compile(r"(?<=\d )(\d{1,2})[.h](\d\d)(?:\.(\d\d))?$")
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)

Fail = Callable[[int, str], NoReturn]


def parse_times(
    cells: Sequence[Any], fail: Fail, *, dayfirst: bool | None, timezone: str | None
) -> tuple[pd.Index, pd.Index]:
    """Each distinct cell's time, and the later one that it stands for if a clock went back.

    Plain numbers stay numbers, such as steps, unless they are a spreadsheet's days with a fraction.
    Times with an offset become UTC, or `timezone`.
    """
    zone, ends = zone_of(timezone), np.array([isinstance(cell, Ending) for cell in cells])
    cells = [cell.cell if isinstance(cell, Ending) else cell for cell in cells]
    cells = without_ranges([cell.strip() if isinstance(cell, str) else cell for cell in cells])
    if all(not isinstance(cell, date) and _NUMBER.fullmatch(str(cell)) for cell in cells):
        numbers = pd.Index([float(str(cell).replace(",", ".")) for cell in cells])
        if (numbers % 1 == 0).all():
            return numbers.astype(int), numbers.astype(int)
        if not all(map(serial_date, cells)):
            return numbers, numbers
    stamps = stamps_of(cells, fail, dayfirst=dayfirst)
    early, late = _in_zone(stamps, zone, fail)
    if ends.any():
        step = pd.to_timedelta(ends * usual_step(np.unique(early[ends].as_unit("s").asi8)), "s")
        return early - step, late - step
    return early, late


def stamps_of(cells: Sequence[Any], fail: Fail, *, dayfirst: bool | None) -> list[datetime]:
    """Each with the offset that it has, or none."""
    for position, cell in enumerate(cells):
        if cell is None or cell == "" or pd.isna(cell):
            fail(position, "the time is missing")
    order = _day_order(cells, fail) if dayfirst is None else dayfirst
    return [_stamp(cell, order, position, fail) for position, cell in enumerate(cells)]


def _in_zone(
    stamps: list[datetime], zone: ZoneInfo | None, fail: Fail
) -> tuple[pd.Index, pd.Index]:
    aware = [stamp.tzinfo is not None for stamp in stamps]
    if zone is None and not any(aware):
        return pd.DatetimeIndex(stamps), pd.DatetimeIndex(stamps)
    if zone is None and not all(aware):
        fail(
            aware.index(False), "this time has no offset though others do: give the timezone option"
        )
    written = pd.to_datetime(stamps, utc=True).tz_convert(zone or UTC)
    if zone is None or all(aware):
        return written, written
    wall = pd.DatetimeIndex([stamp.replace(tzinfo=None) for stamp in stamps]).as_unit(written.unit)
    early, late = (written.where(aware, turn) for turn in both_turns(wall, zone))
    for position in np.flatnonzero(early.isna()).tolist():
        skipped = f"{stamps[position]:%Y-%m-%d %H:%M}"
        fail(position, f"{skipped} does not exist in {zone}: the clocks went forward")
    return early, late


def _day_order(cells: Sequence[Any], fail: Fail) -> bool:
    """Whether days come first, as some date above 12 shows."""
    shown: dict[bool, Any] = {}
    doubtful = None
    for position, cell in enumerate(cells):
        if isinstance(cell, str) and (found := _DAY_AND_MONTH.search(cell)):
            first, second = int(found[1]), int(found[3])
            if max(first, second) > 12:
                shown.setdefault(first > 12, cell)
                if len(shown) == 2:
                    fail(position, f"{shown[True]} has its day first, but {shown[False]} its month")
            elif first != second and doubtful is None:
                doubtful = position
    if not shown and doubtful is not None:
        fail(
            doubtful,
            f"the day and month of {cells[doubtful]} could be either way round: "
            "say which with --dayfirst or --monthfirst (dayfirst=True or False)",
        )
    return True in shown


def _stamp(cell: Any, dayfirst: bool, position: int, fail: Fail) -> datetime:
    cell = serial_date(cell) or cell
    if isinstance(cell, datetime | np.datetime64):
        return pd.Timestamp(cell).round("us").to_pydatetime()
    text, late = _MIDNIGHT.subn("00", str(cell))
    text = _DOTTED_CLOCK.sub(lambda found: ":".join(filter(None, found.groups())), text)
    stamp = None
    with suppress(ValueError, OverflowError), warnings.catch_warnings():
        warnings.simplefilter("error")  # such as a zone's abbreviation that it would ignore
        with suppress(ValueError):
            stamp = datetime.fromisoformat(text)
        with suppress(parser.UnknownTimezoneWarning):
            stamp = stamp or _loosely(text, dayfirst)
    if stamp is None or not 1700 < stamp.year < 2250:
        fail(position, f"the time {str(cell)!r} is not a date and time, such as 2024-03-31 14:00")
    return stamp + timedelta(days=late)


def _loosely(text: str, dayfirst: bool) -> datetime | None:
    """None unless the text holds a whole date, or only a time of day."""
    found = _DAY_AND_MONTH.search(text)
    if found and int(found[3 if dayfirst else 1]) > 12:
        return None
    text = re.sub(r"(?:UTC|GMT)(?=[-+]\d)", "", text)  # the parser would turn that sign round
    one, other = (
        parser.parse(text, default=default, dayfirst=dayfirst and found is not None)
        for default in (datetime(1970, 1, 1), datetime(1971, 3, 3))
    )
    return one if one == other or _CLOCK.fullmatch(text) else None
