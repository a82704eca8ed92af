"""The times of a series: how long each stands for, and which are sampled or drawn together."""

from __future__ import annotations

from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.network.arrays import Floats, Ints

DAY_HOURS = 24  # on the wall clock
_MOST_BUCKETS = 730


def hour_of_day(times: pd.DatetimeIndex) -> Floats:
    """On the wall clock, which people's habits follow when summer time begins."""
    return (times.hour + times.minute / 60).to_numpy(float)


def zone_name(times: pd.Index) -> str | None:
    """The name by which pandas knows the time zone again, if the times have such a zone."""
    zone = getattr(times, "tz", None)
    return (
        str(zone)
        if isinstance(zone, timezone)
        else getattr(zone, "key", getattr(zone, "zone", None))
    )


class Clock:
    """Arrays run over all the times. Those that are plain numbers count as an hour each."""

    def __init__(self, times: pd.Index) -> None:
        self.times, self.is_dated = times, isinstance(times, pd.DatetimeIndex)
        self.seconds = np.arange(len(times)) * 3600.0
        if self.is_dated:
            self.seconds = (times - times[0]).total_seconds().to_numpy()
        gaps = np.diff(self.seconds)
        self.step_s = float(np.median(gaps)) if len(gaps) else 3600.0
        # A snapshot holds until the next, unless some are missing in between.
        held = np.append(np.where(gaps < 1.5 * self.step_s, gaps, self.step_s), self.step_s)
        self.hours, self.span_hours = held / 3600, float(self.seconds[-1] + self.step_s) / 3600

    def positions(self, times: Any) -> Ints:
        return self.times.get_indexer(times)

    def buckets(self, most: int = _MOST_BUCKETS) -> Ints:
        """A number for each time, shared by those that a plot draws as one."""
        slot = np.rint(self.seconds / self.step_s).astype(np.intp)
        width = -(-(slot[-1] + 1) // min(max(most, 1), _MOST_BUCKETS))
        day = round(86400 / self.step_s) if self.is_dated else 1
        if 6 * width > day > 1:  # whole days, or the plots would flicker between day and night
            width = -(-width // day) * day
        return slot // width

    def sample(self, most: int) -> Ints:
        """Spread over the whole series and, by the golden ratio, over the hours of the day."""
        count = len(self.times)
        if count <= most:
            return np.arange(count)
        within = np.arange(most) * (5**0.5 - 1) / 2 % 1
        return np.unique(((np.arange(most) + within) * count / most).astype(np.intp))

    def sample_in_runs(self, most: int, length: int) -> Ints:
        """The same, in runs of so many snapshots in a row."""
        if len(self.times) <= most:
            return np.arange(len(self.times))
        runs = self.sample(most // length)[:, None] + np.arange(length)
        return np.unique(runs.clip(max=len(self.times) - 1))

    def later(self, positions: Ints, seconds: float) -> Ints:
        """The position that comes this much after each, or -1."""
        wanted = self.seconds[positions] + seconds
        found = self.seconds.searchsorted(wanted - self.step_s / 4).clip(max=len(self.times) - 1)
        return np.where(np.abs(self.seconds[found] - wanted) <= self.step_s / 4, found, -1)
