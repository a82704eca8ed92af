"""The windows of hours in which a fault may come back each day."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dsse_opt.network.arrays import Bools, Floats, Ints
from dsse_opt.timeseries.clock import DAY_HOURS, Clock, hour_of_day


class HoursOfDay:
    """The times of day of some snapshots. Each distinct one is a *slot*, and there are `count`.

    A *window* is the slots from `first` up to and without `last`. One that goes over midnight has
    a `last` beyond `count`, so the numbers of the slots run on into a second day.
    """

    def __init__(self, clock: Clock, snapshots: Ints) -> None:
        hours = hour_of_day(clock.times[snapshots]) if clock.is_dated else 0.0 * snapshots
        self._hours, self._slot = np.unique(hours, return_inverse=True)
        self._step_hours, self.count = clock.step_s / 3600, len(self._hours)
        self._is_in_slot = (self._slot == np.arange(self.count)[:, None]).astype(float)

    def within(self, first: Ints | int, last: Ints | int) -> Bools:
        """Which snapshots are in a window. For several, the windows are the first axis."""
        start, end = np.asarray(first)[..., None], np.asarray(last)[..., None]
        return (self._slot - start) % self.count < end - start

    def recurs(self, first: Ints | int, last: Ints | int) -> Bools:
        """Whether a window comes more than once. Otherwise it is only a stretch of time."""
        inside = self.within(first, last)
        return inside[..., 0] + (inside[..., 1:] & ~inside[..., :-1]).sum(axis=-1) > 1

    def windows(self, most_cuts: int) -> tuple[Ints, Ints]:
        """All that recur, and that begin and end at one of so many evenly spread slots."""
        cuts = np.unique(np.arange(most_cuts) * self.count // most_cuts)
        first, last = (ends.ravel() for ends in np.meshgrid(cuts, cuts))
        last = first + (last - first) % self.count
        is_kept = self.recurs(first, last)
        return first[is_kept], last[is_kept]

    def sums(self, values: Floats) -> Floats:
        """From snapshots by channels, to the slots of two days by channels."""
        by_slot = self._is_in_slot @ values
        return np.concatenate([by_slot, by_slot], axis=-2)

    def windows_without(self, is_excluded: Bools) -> Iterator[tuple[int, int]]:
        """The longest windows that recur and hold none of these snapshots."""
        slots = np.unique(self._slot[is_excluded]).tolist()
        for before, last in zip(slots, [*slots[1:], *slots[:1]], strict=True):
            first = (before + 1) % self.count
            last = first + (last - first) % self.count
            if self.recurs(first, last):
                yield first, last

    def hours(self, first: int, last: int) -> tuple[float, float]:
        """The hours of the day at which a window begins and ends.

        It takes in the times at either end that were not sampled, as the fault may be there too.
        """
        before, start = self._hours[first - 1], self._hours[first]
        start = before + min(self._step_hours, (start - before) % DAY_HOURS)
        return float(start % DAY_HOURS), float(self._hours[last % self.count])
