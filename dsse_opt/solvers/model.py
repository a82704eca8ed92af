"""The interface of a least-squares problem with equality constraints, as the solvers use it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.elimination import Elimination
from dsse_opt.solvers.null_space import NullSpace
from dsse_opt.solvers.stack import Stack


class Model(Protocol):
    """Residuals r(x) to make small, and laws c(x) = 0, for a stack of snapshots.

    Each array has a row for each snapshot. A reading that is missing has a residual and slopes
    of zero, so the patterns never change.
    """

    def values(self, x: Vector) -> tuple[Vector, Vector]:
        """r and c."""

    def derivatives(self, x: Vector) -> tuple[Stack, NullSpace]:
        """Those of r and c. Laws that are linear are the same object each time."""

    def take(self, snapshots: Vector) -> Self:
        """The model of some of the snapshots."""


class Factors(Protocol):
    """What gives a step: an `Elimination`, or a named solver's own."""

    laws: NullSpace
    slopes: Stack

    def step(self, slopes: Stack, residuals: Vector, violations: Vector) -> Vector: ...


@dataclass(eq=False)
class Solutions:
    """A row for each snapshot. One with no `iterations` did not converge, and means nothing."""

    x: Vector
    residuals: Vector
    iterations: Vector
    factors: Elimination | None = None  # quick ones of all snapshots, at the solutions

    @classmethod
    def none(cls, x: Vector, residuals: Vector) -> Solutions:
        return cls(x.copy(), np.zeros_like(residuals), np.zeros(len(x), np.intp))

    def keep_factors(self, snapshots: Vector, new: Factors) -> None:
        if not (isinstance(new, Elimination) and new.is_quick):
            self.factors = None
        elif len(snapshots) == len(self.x):
            self.factors = new
        elif self.factors is not None and self.factors.laws is new.laws:
            self.factors.renew(snapshots, new)
        else:
            self.factors = None

    def keep(self, snapshots: Vector, x: Vector, residuals: Vector, iterations: int) -> None:
        self.x[snapshots], self.residuals[snapshots] = x, residuals
        self.iterations[snapshots] = iterations
