"""Damp and accelerate Gauss-Newton's steps where they converge slowly.

Gauss-Newton leaves out the curvature of the residuals. Where the readings determine a direction
only weakly, its steps then circle or creep. Steps that circle get Levenberg's damping, and those
that creep are combined with the last few by Anderson's mixing.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.elimination import DAMPING
from dsse_opt.solvers.null_space import NullSpace

_MEMORY = 5


class StepControl:
    """Of one snapshot. Its `damping` shortens steps, and moves no optimum."""

    def __init__(self, tolerance: float) -> None:
        self.damping, self._tolerance = DAMPING, tolerance
        self._history: deque[tuple[Vector, Vector, Vector]] = deque(maxlen=_MEMORY)
        self._before, self._stalls, self._creeps = np.inf, 0, 0

    def steer(
        self, x: Vector, d: Vector, effect: Vector, pull: Vector, change: float, laws: NullSpace
    ) -> tuple[Vector, bool]:
        """The step to take, and whether it needs no line search. `pull` is the gain times `d`."""
        history, before, self._before = self._history, self._before, change
        circles = bool(history) and effect @ history[-1][2] < 0
        self._stalls += bool(circles and change > 0.8 * before)
        if self._stalls > 1 and change > 100 * self._tolerance:
            # Enough of Levenberg's damping to halve a step in this direction.
            free = d[laws.loose]
            self.damping = (2 * self.damping**2 + effect @ effect / (free @ free)) ** 0.5
            self._before, self._stalls = np.inf, 0
            history.clear()
            return d / 2, False
        self._creeps = self._creeps + 1 if not circles and change > 0.7 * before else 0
        if self._creeps > 2 and self.damping > DAMPING:
            self.damping, self._creeps = max(self.damping / 2, DAMPING), 0
            history.clear()
            return d, False
        history.append((x, d, effect))
        if len(history) < 2 or change > 1 or change < 0.1 * before:
            return d, False
        # Anderson's mixing: the combination of recent points whose steps cancel best.
        points, steps, effects = (np.array(part) for part in zip(*history, strict=True))
        weights = np.linalg.lstsq(np.diff(effects, axis=0).T, effect, rcond=1e-8)[0]
        mixed = d - weights @ np.diff(points + steps, axis=0)
        if mixed @ pull > 0:
            return mixed, True
        # The mixing points uphill, to a saddle. Leave it the other way.
        self.damping = max(self.damping / 2**0.5, DAMPING)
        history.clear()
        return (d / 2, False) if circles else (3 * d, True)
