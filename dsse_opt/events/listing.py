"""List the events of a series, and say where the readings contradict a log."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import erf

from dsse_opt.errors import listing
from dsse_opt.events.history import INFERRED, LOGGED, Ends
from dsse_opt.events.log import Logged
from dsse_opt.events.positions import Track, runs_of
from dsse_opt.measurements.states import CLOSED, TAP
from dsse_opt.network.arrays import Bools, Floats, Ints
from dsse_opt.network.controls import value_at
from dsse_opt.network.elements import Branch


@dataclass(frozen=True, eq=False)
class States:
    """One element's position at the end of each interval, and where that was inferred.

    `first` is its position before the series, if that is known. `chance` gives the probability of a
    move from the runs of snapshots before it and after it.
    """

    branch: Branch
    parameter: str
    whole: Floats
    is_inferred: Bools
    first: float | None
    log: Logged | None
    chance: Callable[[Ints, Ints], float]
    certainty: tuple[float, float] = 1.0, 1.0  # that the first and the last position are right

    @classmethod
    def of(cls, track: Track) -> States:
        parameter = CLOSED if track.branch.is_shunt else TAP

        def chance(before: Ints, after: Ints) -> float:
            if track.path is None or track.log is None:
                return track.path.chance_of_move(before, after) if track.path else 1.0
            # The path is that of the log's error, and the move is as sure as that error.
            runs = (run[track.is_inferred[run]] for run in (before, after))
            is_right = track.path.chances[:, track.path.steps == 0]
            return float(np.prod([1 - is_right[run].min() for run in runs if len(run)]))

        first, last = erf(0.5 / np.sqrt(2 * np.maximum(track.variance[[0, -1]], 1e-12))).tolist()
        known = track.whole, track.is_inferred, None, track.log
        return cls(track.branch, parameter, *known, chance, (first, last))

    def _value(self, position: float) -> float:
        is_tap = self.parameter == TAP
        return round(float(value_at(self.branch, np.array(position))), 9) if is_tap else position

    def events(self, times: pd.Index) -> Iterator[tuple[Any, ...]]:
        """The logged ones that the readings do not contradict, and the inferred ones."""
        name = self.branch.name, self.parameter
        is_doubted = self.is_inferred | np.append(False, self.is_inferred[:-1])
        for change in self.log.changes if self.log else ():
            if not is_doubted[change.snapshot]:
                values = map(self._value, (change.before, change.after))
                yield change.time, *name, *values, LOGGED, 1.0
        runs = runs_of(self.whole)
        for before, run in zip([runs[0][:0], *runs], runs, strict=False):
            old, new = self.whole[before[0]] if len(before) else self.first, self.whole[run[0]]
            if is_doubted[run[0]] and old not in (None, new):
                values = map(self._value, (old, new))
                yield times[run[0]], *name, *values, INFERRED, self.chance(before, run)

    def ends(self) -> Ends:
        first = self.log.first[0] if self.log and not self.is_inferred[0] else self.whole[0]
        values = self._value(float(first)), self._value(float(self.whole[-1]))
        return Ends(*values, *self.certainty, self.log is not None)

    def _in_words(self, position: float) -> str:
        if self.parameter == TAP:
            return f"a ratio of {self._value(position):.5g}"
        return (("off", "on") if self.branch.is_shunt else ("open", "closed"))[round(position)]

    def contradictions(self, times: pd.Index | None) -> Iterator[str]:
        """A warning, if there is a log and the readings contradict it."""
        if self.log is None or not self.is_inferred.any():
            return
        runs = [run for run in runs_of(self.is_inferred) if self.is_inferred[run[0]]]
        when = ""
        if times is not None:
            spans = [
                f"from {times[run[0]]} to {times[run[-1]]}"
                if len(run) > 1
                else f"at {times[run[0]]}"
                for run in runs
            ]
            when = f" {listing(spans, 3)}"
        said, shown = (self._in_words(states[runs[0][0]]) for states in (self.log.last, self.whole))
        yield (
            f"the readings contradict the log of {self.branch.name}{when}. Where that begins, the "
            f"log says {said}, and the readings show {shown}. The estimates follow the readings"
        )
