"""Put means over any intervals onto one grid of time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsse_opt.network.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Means:
    """Each holds from its `start` for `width` seconds. `rounding` is its last digit's sigma.

    If they `are_held`, they are a historian's: each is the value itself until the next.
    """

    start: Ints
    width: Ints
    value: Floats
    rounding: Floats
    are_held: bool = False


@dataclass(frozen=True)
class TimeGrid:
    """Slot k starts at `origin + k * step` seconds."""

    step: int
    origin: int

    def overlaps(self, start: Ints, width: Ints) -> tuple[Ints, Ints, Floats]:
        """For each interval and slot that meet: their numbers, and the share of the slot."""
        start, end = start - self.origin, start + width - self.origin
        count = (end - 1) // self.step - start // self.step + 1
        interval = np.arange(len(start)).repeat(count)
        slot = (
            start[interval] // self.step
            + np.arange(len(interval))
            - (count.cumsum() - count)[interval]
        )
        last, first = np.minimum(end[interval], (slot + 1) * self.step), slot * self.step
        return interval, slot, (last - np.maximum(start[interval], first)) / self.step

    def resampled(self, means: Means, least_cover: float, roughness: float) -> pd.DataFrame:
        """The `value` and `variance` of each slot, or NaN where too little of it is covered.

        `roughness` is the share by which a slot's mean may differ from that of a longer interval.
        """
        interval, slot, share = self.overlaps(means.start, means.width)
        share = share * ~np.isnan(means.value[interval])
        slots, into = np.unique(slot, return_inverse=True)
        cover = np.bincount(into, share)
        cover = np.where((cover >= least_cover) & (cover > 0), cover, np.nan)
        is_spread = (np.bincount(interval, minlength=len(means.start)) > 1) & (not means.are_held)
        value = np.nan_to_num(means.value)
        parts = {
            "value": value,
            "variance": means.rounding**2 + is_spread * (roughness * value) ** 2,
        }
        return pd.DataFrame(
            {k: np.bincount(into, share * v[interval]) / cover for k, v in parts.items()}, slots
        )
