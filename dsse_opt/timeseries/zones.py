"""From the times on a wall clock to moments, through the changes of summer time.

When the clocks go back, an hour comes twice. A meter's first reading at such a time is of the
earlier turn, and its second of the later one. When they go forward, an hour does not exist.
"""

from __future__ import annotations

from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError
from dsse_opt.network.arrays import Bools, Ints

# A meter that has this share of its other times twice is doubled throughout, as when two files hold
# it. All doubled would be a half.
_DOUBLED_SHARE = 1 / 4


def zone_of(name: str | None) -> ZoneInfo | None:
    try:
        return ZoneInfo(name) if name else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"unknown time zone {name!r}: use a name such as Europe/London") from None


def both_turns(wall: pd.DatetimeIndex, zone: ZoneInfo) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The earlier and the later moment that each time may be. Both are NaT if it does not exist."""
    one, other = (
        wall.tz_localize(zone, np.full(len(wall), is_summer), "NaT") for is_summer in (True, False)
    )
    return one.where(one <= other, other), other.where(one <= other, one)


def turns(keys: pd.DataFrame) -> tuple[Bools, Ints]:
    """For readings in order, each with the keys of its meter and its time on the wall clock:
    whether it is of the later turn, and how many readings have those keys."""
    codes = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    return keys.duplicated().to_numpy(), np.bincount(codes)[codes]


def could_change(days: pd.DatetimeIndex) -> Bools:
    """Whether some country's clocks may change then: at a weekend in spring or autumn."""
    return np.asarray((days.day_of_week >= 4) & days.month.isin([3, 4, 9, 10, 11]))


class RepeatedHours:
    """Gives `turns` to readings that come in pieces, each as a number among some distinct times."""

    def __init__(self, early: pd.Index, late: pd.Index) -> None:
        self._early, self._late = early, late
        self._twice = np.asarray(early != late)
        self.watched = self._twice
        if isinstance(early, pd.DatetimeIndex) and early.tz is None:
            self.watched = could_change(early) & ((early.hour <= 3) | (early.hour == 23))
        self._seen: list[pd.DataFrame] = []
        self._others: list[pd.DataFrame] = []  # each meter's other readings, and those it repeats

    def times(self, cell: Ints, meter: Ints) -> pd.Index:
        later, keys = np.zeros(len(cell), bool), pd.DataFrame({"meter": meter, "cell": cell})
        if (watched := self.watched[cell]).any():
            self._seen.append(keys[watched])
            if self._twice.any():
                later[watched] = turns(pd.concat(self._seen))[0][-watched.sum() :]
            else:
                repeats = keys[~watched].duplicated().groupby(meter[~watched])
                self._others.append(repeats.agg(["sum", "size"]))
        return self._early.append(self._late)[cell + later * len(self._early)]

    def doubt(self) -> tuple[int, str] | None:
        """Once every reading has been seen: the first of those at `watched` times that cannot be
        settled, by its number among them, and the cause."""
        if not self._seen:
            return None
        seen = pd.concat(self._seen)
        is_wrong = turns(seen)[1] != 2
        cause = "comes twice on that clock, but not in these readings: add its offset"
        if not self._twice.any():
            others = pd.concat(self._others).groupby(level=0).sum()
            doubled = others.index[others["sum"] >= _DOUBLED_SHARE * others["size"]]
            is_wrong = ~is_wrong & ~seen["meter"].isin(doubled).to_numpy() & ~self.watched.all()
            cause = "is there twice, as when clocks go back: give the timezone option"
        for row in np.flatnonzero(is_wrong).tolist():
            return row, f"{self._early[seen['cell'].iloc[row]].tz_localize(None)} {cause}"
        return None
