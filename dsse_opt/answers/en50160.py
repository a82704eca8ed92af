"""EN 50160's test of the supply voltage: 95% of each week's 10-minute values within the limits."""

from __future__ import annotations

import numpy as np

from dsse_opt.answers.watch import Piece
from dsse_opt.measurements.slots import Slots
from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.timeseries.clock import Clock

_WINDOW_S, _WEEK = 600, 1008
_ALLOWED = 0.05 * _WEEK
_DEEPER_PU = 0.05  # no value may be this far below the lower limit, or any above the upper one


class Weeks:
    """Weeks count from the first snapshot. It needs a step that divides ten minutes."""

    def __init__(self, clock: Clock, limits_pu: tuple[float, float]) -> None:
        self.applies = clock.is_dated and abs(_WINDOW_S / clock.step_s % 1) < 1e-6
        first = clock.times[0] if self.applies else None
        start_s = first.minute % 10 * 60 + first.second if first else 0
        self._window = ((clock.seconds + start_s) // _WINDOW_S).astype(np.intp)
        self._limits, self._open = limits_pu, 0
        weeks = int(self._window[-1]) // _WEEK + 1 if self.applies else 1
        self.slots = Slots(squares=0, count=0, broken=0, seen=(0, weeks), outside=(0, weeks))

    def add(self, piece: Piece, positions: Ints) -> None:
        slots = self.slots.of(piece.customers)
        if not self.applies:
            return
        windows, is_known = self._window[positions], ~np.isnan(piece.vm_pu)
        first = np.flatnonzero(np.diff(windows, prepend=-1))
        windows = np.append(self._open, windows[first])
        sums = np.zeros((2, len(windows), len(self.slots.labels)))
        sums[:, 0] = self.slots["squares"], self.slots["count"]
        for own, values in zip(sums, (np.nan_to_num(piece.vm_pu**2), is_known * 1.0), strict=True):
            own[1:, slots] = np.add.reduceat(values, first)
        if windows[1] == windows[0]:  # the window that was open goes on
            sums[:, 1], sums[:, 0] = sums[:, 0] + sums[:, 1], 0
        self._close(windows[:-1], *sums[:, :-1])
        self._open, (self.slots["squares"][:], self.slots["count"][:]) = windows[-1], sums[:, -1]

    def _close(self, windows: Ints, squares: Floats, counts: Floats) -> None:
        (lower, upper), size = self._limits, np.sqrt(squares / np.where(counts, counts, np.nan))
        np.add.at(self.slots["seen"], windows // _WEEK, counts > 0)
        np.add.at(self.slots["outside"], windows // _WEEK, (size < lower) | (size > upper))
        self.slots["broken"][:] += ((size < lower - _DEEPER_PU) | (size > upper)).sum(axis=0)

    def columns(self) -> dict[str, np.ndarray]:
        """A week passes if it would with all its gaps outside. Short of that, nothing is said."""
        slots = self.slots
        self._close(np.array([self._open]), slots["squares"][None], slots["count"][None])
        slots["count"][:] = slots["squares"][:] = 0
        seen, outside = slots["seen"], slots["outside"]
        fails = (outside > _ALLOWED).any(axis=0) | (slots["broken"] > 0)
        passes = (seen - outside >= _WEEK - _ALLOWED).any(axis=0)
        worst = 100 * outside.max(axis=0) / _WEEK
        return {
            "en50160": np.where(fails, "fail", np.where(passes, "pass", "")).astype(object),
            "worst_week_outside_percent": np.where(seen.any(axis=0), worst, np.nan),
        }
