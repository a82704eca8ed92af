"""Find stuck meters, by their runs of one and the same value."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from dsse_opt.measurements.running_totals import RunningTotals
from dsse_opt.network.arrays import Bools, Floats, Ints

# Demand has a daily cycle, so no live reading keeps its last digit for half a day. A slow meter
# needs as many readings as a half-hourly one has in that time.
_HALF_DAY_S, _HALF_DAY_READINGS = 12 * 3600.0, 24


@dataclass(frozen=True, eq=False)
class LongestRuns:
    """Each channel's longest run. `in_run` is some snapshots by the channels."""

    in_run: Bools
    value: Floats
    chance: Floats  # of a run as long, in a sound meter of its kind
    is_frozen: Bools  # so long that it is stuck, whatever the other meters say

    def take(self, channels: Ints) -> LongestRuns:
        return LongestRuns(*(getattr(self, item.name)[..., channels] for item in fields(self)))


class StuckReadings:
    """`totals` has each channel's `longest` run, its `value`, and the positions of its `start`
    and `end`."""

    def __init__(self) -> None:
        self.totals = RunningTotals(
            **dict.fromkeys(("run", "readings", "repeated", "longest"), 0),
            **dict.fromkeys(("last", "value"), np.nan),
            **dict.fromkeys(("since", "start", "end"), -1),
        )

    def add(self, channels: Sequence[Hashable], value: Floats, positions: Ints) -> None:
        """The next readings. A gap ends no run."""
        totals, is_read = self.totals, ~np.isnan(value)
        slots, (lengths, starts) = totals.of(channels), np.empty((2, *value.shape))
        run, last, since = (totals[name][slots] for name in ("run", "last", "since"))
        for k, (readings, read) in enumerate(zip(value, is_read, strict=True)):
            is_new = read & (readings != last)
            lengths[k] = run = np.where(is_new, 1, run + read)
            starts[k] = since = np.where(is_new, positions[k], since)
            last = np.where(read, readings, last)
        totals["run"][slots], totals["last"][slots], totals["since"][slots] = run, last, since
        totals["readings"][slots] += is_read.sum(axis=0)
        totals["repeated"][slots] += (is_read & (lengths > 1)).sum(axis=0)
        totals.raise_to(
            "longest", slots, lengths, value=value, start=starts, end=positions[:, None]
        )

    def _repeat_chance(self, channels: pd.DataFrame) -> Floats:
        """That a reading is the same as the last, in the usual meter of each channel's quantity."""
        repeats = pd.Series((self.totals["repeated"] + 1) / (self.totals["readings"] + 2))
        return repeats.groupby(channels["quantity"].to_numpy()).transform("median").to_numpy()

    def frozen(self, channels: pd.DataFrame, step_s: float) -> Bools:
        """A voltage other than zero that holds for half a day, where most meters' vary. A power
        may really be constant, and is frozen only if it stopped along with its meter's voltage."""
        totals, least = self.totals, max(_HALF_DAY_READINGS, _HALF_DAY_S / step_s)
        is_frozen = (totals["longest"] >= least) & (totals["value"] != 0)
        is_frozen &= _is_voltage(channels) & (self._repeat_chance(channels) < 1 / 2)
        return self.stopped_with(channels, is_frozen)

    def stopped_with(self, channels: pd.DataFrame, is_stuck: Bools) -> Bools:
        """These channels, and those of the same elements whose longest run is at the same times."""
        elements = channels["element"].str.lower()
        runs = list(zip(elements, self.totals["start"], self.totals["end"], strict=True))
        stuck = {runs[k] for k in np.flatnonzero(is_stuck)}
        return np.array([run in stuck for run in runs], bool)

    def longest(
        self, channels: pd.DataFrame, step_s: float, value: Floats, positions: Ints, rare: float
    ) -> LongestRuns:
        """For the readings `value`, at these positions in the series. A run counts only if the
        chance of one as long, in any sound channel, is below `rare`."""
        totals = self.totals
        log_chance = (totals["longest"] - 1) * np.log(self._repeat_chance(channels))
        chance = np.exp(np.maximum(log_chance, np.log(np.finfo(float).tiny))) * totals["readings"]
        in_run = (positions[:, None] >= totals["start"]) & (positions[:, None] <= totals["end"])
        in_run &= ~np.isnan(value) & (chance * len(chance) < rare)
        # A house may be empty, so a constant power must prove itself stuck by its misfit alone.
        chance = np.where(_is_voltage(channels) & (chance > 0), np.minimum(chance, 1), 1)
        return LongestRuns(in_run, totals["value"], chance, self.frozen(channels, step_s))


def _is_voltage(channels: pd.DataFrame) -> Bools:
    return (channels["quantity"] == "vm").to_numpy()
