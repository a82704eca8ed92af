"""Which columns of a table tell the time, by their names and by what they hold."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, time, timedelta

import numpy as np
import pandas as pd

from dsse_opt.errors import MeasurementError
from dsse_opt.ingest.vocabulary import says, words_of
from dsse_opt.measurements import table as tables
from dsse_opt.table_cells import cell_text
from dsse_opt.timeseries import date_spelling

NAMES = ("time", "timestamp", "datetime", "date time", "date_time", "date/time", "date")
_ROWS_COMPARED, _LONGEST_MINUTES = 200, 60  # of two columns that may be a start and an end
_ZONE = re.compile(r"(?i)(?:utc|gmt)(?: ?([-+])(\d\d?)(?::?(\d\d))?)?")
_CLERICAL = r"\b(creat|updat|modif|install|export|insert|load|receiv|process|calibrat|extract)"


def is_period(name: str) -> bool:
    """Whether a header is that of a day's numbered intervals, such as Settlement Period."""
    words = re.sub(r"^(settlement|trading) | (no|number|id|ending)$", "", words_of(name))
    return " " not in words and says(words, "period")


@dataclass(eq=False)
class TimeColumns:
    """Positions. `stamps` is `start`, `end` or not said. `alike` are all that look like time."""

    day: int | None
    time: int
    stamps: str
    alike: tuple[int, ...]
    is_daily: bool = False
    offset: str = ""  # from UTC, if the header gives one
    end: int | None = None  # the column in which each interval ends, beside its start
    _midnight_ends: bool = False  # the day whose date it has

    def cells(self, table: pd.DataFrame) -> pd.Series:
        if not self.offset:
            return self._joined(table)
        codes, cells = tables.factorized(self._joined(table))
        spelled = [
            date_spelling.with_offset(cell, self.offset)
            for cell in date_spelling.without_ranges(list(cells))
        ]
        return pd.Series(np.array(spelled, object)[codes])

    def minutes(self, table: pd.DataFrame) -> np.ndarray:
        """From each start to its end, or 0. An hour more or less is a change of clocks."""
        if self.end is None:
            return np.zeros(len(table))
        starts, ends = (tables.as_text(table.iloc[:, k]) for k in (self.time, self.end))
        codes = tables.combined_codes([starts, ends])
        spans = [
            date_spelling.minutes_between(starts[k], ends[k]) for k in tables.first_positions(codes)
        ]
        usual = np.bincount(minutes := np.array(spans, np.intp)[codes], minlength=1).argmax()
        return np.where(np.isin((minutes - usual) % 1440, (60, 1380)), usual, minutes)

    def _joined(self, table: pd.DataFrame) -> pd.Series:
        if self.day is None:
            return table.iloc[:, self.time]
        day, clock = (table.iloc[:, k].to_numpy(object) for k in (self.day, self.time))
        codes = tables.combined_codes([day, clock])
        both = [
            date_spelling.day_and_clock(day[k], clock[k]) for k in tables.first_positions(codes)
        ]
        if self.stamps != "start":
            both = self._with_ends_of_days(both)
        return pd.Series(np.array(both, object)[codes])

    def _with_ends_of_days(self, cells: list[str]) -> list[str]:
        """Some files write 00:00 for 24:00. The order of their rows shows it."""
        parts = [date_spelling.day_and_second(cell) for cell in cells]
        midnights = [k for k, (_, second) in enumerate(parts) if second == 0 and cells[k]]
        late = [day if second >= 22 * 3600 else None for day, second in parts]
        ending = sum(parts[k][0] in late[max(k - 1, 0) : k + 2] for k in midnights)
        self._midnight_ends |= 2 * ending > len(midnights)
        for k in midnights if self._midnight_ends else ():
            cells[k] = f"{parts[k][0]} 24:00"
        return cells

    def ended(self, table: pd.DataFrame) -> pd.Series:
        """The `cells`, each marked if it ends its interval."""
        if self.stamps != "end":
            return self.cells(table).reset_index(drop=True)
        codes, cells = tables.factorized(self.cells(table))
        return pd.Series(np.array([date_spelling.Ending(cell) for cell in cells], object)[codes])


def _kind(column: pd.Series, words: str, *, numbers: bool) -> str:
    """`day`, `clock`, `both` or nothing."""
    cells = [cell for cell in column.iloc[:: len(column) // 50 + 1] if cell_text(cell)]
    is_named, kinds = says(words, "time", "start", "end"), []
    for cell in cells:
        text, number = cell_text(cell), date_spelling.number_of(cell)
        if number is not None and not isinstance(cell, date):
            is_date = is_named and (date_spelling.serial_date(cell) or (numbers and number > 1e7))
            is_day = number % 1 == 0 and number < 1e8
            is_clock = is_named and (number <= 1 or (len(text) == 4 and text.isdigit()))
            kinds.append(("day" if is_day else "both") if is_date else "share" * is_clock)
        elif found := date_spelling.DATE.search(text):
            rest = text[found.end() :]
            kinds.append(
                "both" * (len(text) < 60) if re.search("[1-9]", rest) else "day" * (len(text) < 35)
            )
        else:
            kinds.append(
                "clock"
                * (isinstance(cell, time | timedelta) or bool(date_spelling.CLOCK.match(text)))
            )
    if 2 * kinds.count("") >= len(kinds):
        return ""
    return next(kind for kind in ("both", "day", "clock", "share") if kind in kinds)


def time_columns(
    table: pd.DataFrame, among: Iterable[int], *, numbers: bool = False
) -> TimeColumns | None:
    """With `numbers`, long ones may be dates. A column with one of the `NAMES` always counts."""
    names = {k: cell_text(table.columns[k]) for k in among}
    words = {k: words_of(name) for k, name in names.items()}
    kinds = {k: _kind(table.iloc[:, k], words[k], numbers=numbers) for k in names}
    plain = {name.lower(): k for k, name in names.items() if name.lower() in NAMES}
    for name, k in plain.items():
        is_pair = name == "time" and "date" in plain and kinds[k] != "both"
        kinds[k] = "clock" if is_pair else kinds[k] or ("day" if name == "date" else "both")
    has_day = "day" in kinds.values()
    kinds = {
        k: "clock" if kind == "share" else kind
        for k, kind in kinds.items()
        if kind and (kind != "share" or has_day or k in plain.values())
    }

    def rank(k: int) -> tuple[bool, int, bool]:
        order = (
            names[k].lower() in NAMES,
            *(says(words[k], meaning) for meaning in ("start", "end", "time")),
            True,
        )
        is_clerical = re.search(_CLERICAL, words[k]) is not None
        return (
            is_clerical,
            next(n for n, fits in enumerate(order) if fits),
            names[k].lower() != "time",
        )

    days = sorted((k for k in kinds if kinds[k] == "day"), key=rank)
    timed = sorted((k for k in kinds if kinds[k] != "day"), key=rank)
    if (
        days
        and timed
        and kinds[timed[0]] == "both"
        and rank(days[0]) < rank(timed[0])
        and (rank(timed[0])[0] or names[days[0]].lower() != "date")
    ):
        timed = []
    if not (best := timed or days):
        return None
    is_tied = len(best) > 1 and rank(best[0]) == rank(best[1])
    if is_tied and rank(best[0])[1] > 2 and (pair := _start_and_end(table, *best[:2])):
        day = days[0] if days and kinds[pair[0]] == "clock" else None
        return TimeColumns(
            day, pair[0], "start", tuple(kinds), False, _offset(names[pair[0]]), pair[1]
        )
    if is_tied and rank(best[0])[1] > 2 and (numbers or not plain):
        if not any("utc" in words[k] for k in best[:2]):
            raise MeasurementError(
                f"{tables.origin(table)}: both {names[best[0]]!r} and {names[best[1]]!r} look "
                "like the time: name one of them time"
            )
        best.sort(key=lambda k: "utc" in words[k])
    day = days[0] if days and kinds[best[0]] == "clock" else None
    best_words = words[best[0]]
    is_range = date_spelling.is_range(
        text := cell_text(table.iloc[0, best[0]]) if len(table) else ""
    ) and date_spelling.without_ranges([text]) != [text]
    stamps = (
        "start"
        if is_range or says(best_words, "start")
        else "end"
        if says(best_words, "end")
        else ""
    )
    ends = [k for k in timed if says(words[k], "end") and k != best[0] and stamps != "end"]
    end = best[0] if is_range else next(iter(ends), None)
    stamps = stamps or "start" * (end is not None)
    offset = _offset(" ".join(names[k] for k in (best[0], day) if k is not None))
    return TimeColumns(day, best[0], stamps, tuple(kinds), not timed, offset, end)


def _offset(header: str) -> str:
    zone = _ZONE.search(header)
    return f"{zone[1] or '+'}{int(zone[2] or 0):02}:{zone[3] or '00'}" if zone else ""


def _start_and_end(table: pd.DataFrame, first: int, second: int) -> tuple[int, int] | None:
    """Of two columns of times, if one is always a whole step of the rows after the other."""
    one, other = (tables.as_text(table.iloc[:_ROWS_COMPARED, k]) for k in (first, second))
    if any(_ZONE.search(cell_text(table.columns[k])) for k in (first, second)):
        return None  # they may be one time on two clocks
    for pair, starts, ends in (((first, second), one, other), ((second, first), other, one)):
        minutes = np.array([*map(date_spelling.minutes_between, starts, ends)])
        usual = np.median(minutes)
        if 0 < usual <= _LONGEST_MINUTES and 2 * (minutes == usual).sum() > len(minutes):
            clocks = {date_spelling.day_and_second(cell)[1] // 60 for cell in starts}
            if all(minute % usual == min(clocks) % usual for minute in clocks):
                return pair
    return None
