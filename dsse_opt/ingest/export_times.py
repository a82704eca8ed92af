"""Turn the dates and clock times of an export's values into seconds since 1970, in its zone."""

from __future__ import annotations

from typing import NoReturn

import numpy as np
import pandas as pd

from dsse_opt.errors import MeasurementError
from dsse_opt.ingest.spool import Spool, Stamping
from dsse_opt.network.arrays import Ints
from dsse_opt.timeseries.intervals import snapped
from dsse_opt.timeseries.times import stamps_of
from dsse_opt.timeseries.zones import both_turns, could_change, turns, zone_of

UNKNOWN = np.iinfo(np.int64).min
_DAY = 86_400
_PERIODS = (24, 48, 96, 144, 288, 1440)


class ExportTimes:
    def __init__(
        self, spool: Spool, dayfirst: bool | None, timezone: str | None, interval_min: float | None
    ) -> None:
        self._spool = spool
        self.zone = zone_of(timezone)
        self._given = round(60 * (interval_min or 0))
        places = [place for _, place in spool.days.values()]

        def fail(position: int, cause: str) -> NoReturn:
            raise MeasurementError(f"{places[position]}: {cause}")

        days = stamps_of(list(spool.days), fail, dayfirst=dayfirst)
        self._has_offset = np.array([day.tzinfo is not None for day in days])
        if self.zone is None and self._has_offset.any() and not self._has_offset.all():
            fail(
                int(self._has_offset.argmin()),
                "this time has no offset though others do: give the timezone option",
            )
        self._days = pd.to_datetime(days, utc=True).as_unit("s").asi8
        self.tz = self.zone or ("UTC" if self._has_offset.any() else None)

    def width(self, stamping: Stamping, first: np.void) -> int:
        """Of the intervals, if the file or the user says it, or else 0."""
        if stamping.width or not stamping.is_numbered:
            return stamping.width
        least, most = self._spool.periods[stamping]
        for count in () if self._given else _PERIODS:
            if abs(most + 1 - least - count) <= count / 24:
                return _DAY // count
        return self._given or self._spool.reject(
            first, "the periods do not fill a day: give --interval (interval_min) in minutes"
        )

    def moments(self, stamping: Stamping, values: np.ndarray, *, is_snapped: bool = True) -> Ints:
        """As stamped and, if `is_snapped`, without the seconds that clocks are off by. `UNKNOWN` in
        an hour that comes twice on the clock but once in the file."""
        days, has_offset = self._days[values["day"]], self._has_offset[values["day"]]
        if stamping.is_numbered:
            return self._numbered(
                stamping, values, np.where(has_offset, days, self._midnights(days))
            )
        wall = snapped(days + values["second"]) if is_snapped else days + values["second"]
        if self.zone is None or has_offset.all():
            return wall
        # The end of the last interval before a change is written on the old clock or the new one.
        tries = [
            self._in_utc(wall - early, values) for early in range(1 + (stamping.stamps != "start"))
        ]
        early = min(range(len(tries)), key=lambda k: (tries[k][0] == UNKNOWN).sum())
        found, is_skipped = tries[early]
        for value in values[is_skipped & ~has_offset & (np.nan_to_num(values["value"]) != 0)]:
            self._spool.reject(
                value, f"this time does not exist in {self.zone}: the clocks went forward"
            )
        return np.where(has_offset, wall, np.where(found == UNKNOWN, found, found + early))

    def seconds_of_day(self, when: Ints, values: np.ndarray) -> Ints:
        """On the zone's clock if one is given, and otherwise on the clock that the file shows."""
        if self.zone is None:
            return (when - self._days[values["day"]]) % _DAY
        local = pd.to_datetime(when, unit="s", utc=True).tz_convert(self.zone).tz_localize(None)
        return local.as_unit("s").asi8 % _DAY

    def _midnights(self, days: Ints) -> Ints:
        if self.zone is None:
            return days
        wall = pd.DatetimeIndex(days.astype("M8[s]"))
        return (
            wall.tz_localize(self.zone, np.ones(len(days), bool), "shift_forward").as_unit("s").asi8
        )

    def _in_utc(self, wall: Ints, values: np.ndarray) -> tuple[Ints, np.ndarray]:
        """The moments, and whether the clocks skipped each time."""
        assert self.zone is not None
        both = both_turns(pd.DatetimeIndex(wall.astype("M8[s]")), self.zone)
        first, second = (times.as_unit("s").asi8 for times in both)
        found = first.copy()
        if len(twice := np.flatnonzero(first != second)[:: 1 if wall[0] <= wall[-1] else -1]):
            keys = {"wall": wall[twice], "file": values["file"][twice]}
            is_later, counts = turns(pd.DataFrame(keys))
            found[twice] = np.where(is_later, second[twice], first[twice])
            found[twice[counts == 1]] = UNKNOWN
        return found, first == UNKNOWN

    def _numbered(self, stamping: Stamping, values: np.ndarray, midnights: Ints) -> Ints:
        """Periods count on from midnight, through a day of 23 or 25 hours."""
        width = self.width(stamping, values[0])
        ends = (values["second"] + 1 - self._spool.periods.get(stamping, (1,))[0]).astype(
            np.int64
        ) * width
        days = self._days[values["day"]]
        is_wall = ~self._has_offset[values["day"]] & (stamping.header != ("NEM12",))
        past = ends > np.where(is_wall, self._midnights(days + _DAY) - midnights, _DAY)
        is_odd = past & (np.nan_to_num(values["value"]) != 0)
        if self.zone is None:
            last = pd.Series(ends).groupby(days).transform("max").to_numpy()
            short = np.flatnonzero(is_wall & (last == _DAY - 3600))
            is_odd[short] |= could_change(pd.DatetimeIndex(days[short].astype("M8[s]")))
        for value in values[is_odd]:
            advice = f"which it is not in {self.zone}" if self.zone else "give the timezone option"
            self._spool.reject(
                value, f"this day's periods are those of a day on which clocks change: {advice}"
            )
        return np.where(past, UNKNOWN, midnights + ends)
