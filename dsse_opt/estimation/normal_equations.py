"""The chi-square of many snapshots, as a quadratic in the changes of what they all share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsse_opt.diagnostics.significance import critical_mean_square
from dsse_opt.network.arrays import Floats, Ints

# The snapshots are cut into this many stretches of time: two hours each, if there is one day.
# Even and odd stretches make two halves, and each half has all hours of the day.
STRETCHES = 12


@dataclass(eq=False)
class NormalEquations:
    """After a change d of the columns, the chi-square is `[d, 1]ᵀ gram [d, 1]`.

    The vectors that its methods take have an entry for each column, and then that last one.
    """

    halves: Floats  # the part of `gram` from each half of the snapshots
    slopes: Floats  # the part of its last row from each stretch of time
    freedom: int = 0
    snapshots: int = 0
    gross: int = 0  # readings that were left out

    @classmethod
    def empty(cls, columns: int) -> NormalEquations:
        return cls(np.zeros((2, columns + 1, columns + 1)), np.zeros((STRETCHES, columns + 1)))

    @property
    def width(self) -> int:
        """The columns, and one for the residuals."""
        return self.slopes.shape[1]

    @cached_property
    def gram(self) -> Floats:
        return self.halves.sum(axis=0)

    def add(self, rows: Floats, stretches: Ints) -> None:
        """`rows` has the square root of each snapshot's equations."""
        np.add.at(self.slopes, stretches, (rows[:, :, -1:].mT @ rows)[:, 0])
        for half, gram in enumerate(self.halves):
            flat = rows[stretches % 2 == half].reshape(-1, self.width)
            gram += flat.T @ flat

    def costs_by_half(self, start: Floats, change: Floats) -> Floats:
        """What a change adds to each half's chi-square at `start`."""
        return self.halves @ change @ (2 * start + change)

    def alike_over_time(self) -> float:
        """How much more the slopes differ between stretches than independent errors explain.

        The readings count for that much less. It is the median over the columns, and at least one.
        """
        slopes, curvature = self.slopes[:, :-1], self.gram.diagonal()[:-1]
        slopes = slopes[slopes.any(axis=1)][:, curvature > 0]
        if len(slopes) < 2 or not slopes.size:
            return 1.0
        ratios = len(slopes) * slopes.var(axis=0, ddof=1) / curvature[curvature > 0]
        return max(float(np.median(ratios)), 1.0)

    def disagreement(self, change: Floats, scale: float) -> float:
        """The same along one change, beyond `scale`. It is one unless chance cannot explain it."""
        slopes = self.slopes[self.slopes.any(axis=1)] @ change
        if len(slopes) < 2:
            return 1.0
        curvature = max(change @ self.gram @ change * scale, 1e-300)
        ratio = len(slopes) * slopes.var(ddof=1) / curvature
        return float(ratio) if ratio > critical_mean_square(len(slopes) - 1) else 1.0
