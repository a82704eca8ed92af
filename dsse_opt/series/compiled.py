"""One Pyomo model, compiled once, for snapshot after snapshot."""

from __future__ import annotations

import numpy as np

from dsse_opt.measurements.observations import Snapshot
from dsse_opt.network.arrays import Complexes, Floats
from dsse_opt.problem import Problem
from dsse_opt.solvers import dispatch
from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.solution import Solution


class Reused:
    """Only numbers change, and each solve starts where the last one ended."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._compile()

    def _compile(self) -> None:
        self._compiled = CompiledProblem(self._problem.model)
        position = {id(row): index for index, row in enumerate(self._compiled.rows)}
        self._rows = np.array([position[id(row)] for row in self._problem.model.readings.values()])

    def solve(self, now: Snapshot) -> tuple[Complexes, Floats, float, Solution]:
        """The state, the errors and the objective. Raises `SolveError`."""
        problem, task = self._problem, self._problem._task
        problem._errors.update(now)
        while True:
            compiled, missing = self._compiled, self._rows[now.weight == 0]
            compiled.refresh()
            # With its row free, a missing reading's error goes to zero.
            compiled.row_lower[missing], compiled.row_upper[missing] = -np.inf, np.inf
            found = dispatch.solve_compiled(
                compiled, task.settings.solver, task.settings.solver_options
            )
            compiled.load(found.x)
            compiled.start, state = found.x, problem._formulation.state()
            if not problem._limits.tighten(task.layout.reduction.restore @ state):
                return state, problem._errors.values(), compiled.objective(found.x), found
            self._compile()
