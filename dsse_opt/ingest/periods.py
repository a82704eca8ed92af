"""Columns that divide a day: one for each interval, or one that numbers or measures them."""

from __future__ import annotations

import re

import numpy as np

from dsse_opt.ingest.spool import Stamping
from dsse_opt.ingest.time_columns import is_period
from dsse_opt.ingest.vocabulary import says, says_only, words_of
from dsse_opt.timeseries.date_spelling import clock_seconds, is_range
from dsse_opt.timeseries.intervals import usual_step

LENGTH = re.compile(
    r"(?i)(?:pt)? ?(\d+(?:\.0+)?) ?(s|secs?|seconds?|m|mins?|minutes?|h|hrs?|hours?)?"
)
_UNITS_S = {"s": 1, "m": 60, "h": 3600}
_USUAL_S = {"300", "600", "900", "1800", "3600"}  # no meter has intervals of so many minutes
_NUMBERED = re.compile(r"^(?:[a-z]+ )*?(\d{1,4})(?: (?:value|kwh|kvarh))?$")
_FEWEST_PERIODS = 12  # of a day: two hours each, twice a meter's longest usual interval
_MOST_HOURS = 25  # of the day on which the clocks go back


def length_unit_s(name: str, cells: list[str]) -> int:
    """If a column gives each interval's length, the seconds in its unit. Otherwise zero."""
    if not (cells and all(map(LENGTH.fullmatch, cells))):
        return 0
    words = re.sub(r" in\b", "", words_of(name))
    plain = re.sub(r" (s|secs?|seconds)$", "", words)
    is_length = says_only(plain, "length", "period", "minutes", "value")
    is_length |= says_only(plain, "minutes", "period") and says(plain, "period")
    is_length |= is_period(plain) and (plain != words or not "".join(cells).isdigit())
    return is_length * (1 if plain != words or _USUAL_S.issuperset(cells) else 60)


def seconds_of(cell: str, unit_s: int) -> float:
    """Of a length such as 15, 15min or PT15M. It is zero if empty, and NaN if it is none."""
    if not (found := LENGTH.fullmatch(cell)):
        return np.nan if cell else 0.0
    return float(found[1]) * (_UNITS_S[found[2][0].lower()] if found[2] else unit_s)


def is_period_column(name: str, cells: list[str]) -> bool:
    """Whether it numbers the intervals of a day. So does a "time" of the hours from 1 to 24."""
    if len(cells) < 2 or not "".join(cells).isdecimal():
        return False
    are_hours = all(len(cell) <= 2 for cell in cells) and max(map(int, cells)) <= _MOST_HOURS
    return (is_period(name) and not all(len(cell) == 4 for cell in cells)) or (
        are_hours and words_of(name) == "time"
    )


def day_columns(header: list[str], free: list[int]) -> tuple[list[int], list[int], Stamping | None]:
    """The columns of a row that holds a day, and each one's time or number."""
    timed = {k: time_of_day for k in free if (time_of_day := clock_seconds(header[k])) is not None}
    if len(timed) >= _FEWEST_PERIODS:
        seconds = np.array(list(timed.values()))
        # Midnight ends the day if its column is next to the latest one.
        is_last = np.abs(np.arange(len(seconds)) - seconds.argmax()) == 1
        seconds[(seconds == 0) & is_last] = 86_400
        width = usual_step(np.unique(seconds))
        is_start = is_range(header[min(timed)]) or (seconds.min() == 0 and seconds.max() < 86_400)
        stamps = "start" if is_start else "end" if seconds.max() == 86_400 else ""
        return list(timed), seconds.tolist(), Stamping(tuple(header), stamps, width)
    numbered = {k: found[1] for k in free if (found := _NUMBERED.match(words_of(header[k])))}
    if len(numbered) >= _FEWEST_PERIODS:
        if all(len(text) == 4 for text in numbered.values()) and "0002" not in numbered.values():
            clocks = [
                f"{hm[:2]}:{hm[2:]}" if (hm := numbered.get(k)) else "" for k in range(len(header))
            ]
            return day_columns(clocks, free)
        numbers = list(map(int, numbered.values()))
        return list(numbered), numbers, Stamping(tuple(header), "end", is_numbered=True)
    return [], [], None
