"""What a solver returns: the point that it found, its multipliers, and what finding it took."""

from __future__ import annotations

from dataclasses import dataclass

from dsse_opt.solvers.arrays import Vector


@dataclass(frozen=True, eq=False)
class Solution:
    """A converged point. A solver that does not converge raises `SolveError` instead."""

    solver: str
    x: Vector
    iterations: int


@dataclass(frozen=True, eq=False)
class DualSolution(Solution):
    """Each multiplier is d optimum / d bound, of the objective that `CompiledProblem` minimises.

    So it is positive where a lower bound holds the solution, negative where an upper one does,
    and zero where neither does. An equality's two bounds move together.
    """

    row_multipliers: Vector  # in the order of the problem's `rows`
    bound_multipliers: Vector  # and of its `variables`


@dataclass(frozen=True)
class Run:
    """How a model was solved. Its variables hold the solution."""

    solver: str
    objective: float
    iterations: int | None
    compile_s: float
    solve_s: float
    build_s: float = 0.0
