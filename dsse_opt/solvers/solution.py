"""What every solver returns."""

from __future__ import annotations

from dataclasses import dataclass

from dsse_opt.solvers.coefficients import Vector


@dataclass(frozen=True, eq=False)
class Solution:
    """A converged point. A solver that does not converge raises `SolveError` instead."""

    solver: str
    x: Vector
    iterations: int
