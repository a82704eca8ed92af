"""Choose a solver for a model, and run it."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from dsse_opt.errors import InputError, unknown_choice
from dsse_opt.solvers import ipopt
from dsse_opt.solvers.compiled import CompiledProblem

SOLVERS = {"auto": ipopt.solve, "ipopt": ipopt.solve}


@dataclass(frozen=True)
class Run:
    """How a model was solved. Its variables hold the solution."""

    solver: str
    objective: float
    iterations: int
    compile_s: float
    solve_s: float


def check(solver: Any) -> Any:
    name = str(solver).lower()
    if name not in SOLVERS:
        raise InputError(unknown_choice("solver", solver, SOLVERS))
    return name


def solve(model: pyo.ConcreteModel, solver: Any, options: Mapping[str, Any]) -> Run:
    started = time.perf_counter()
    problem = CompiledProblem(model)
    compiled = time.perf_counter()
    solution = SOLVERS[solver](problem, options)
    solved = time.perf_counter()
    problem.load(solution.x)
    objective = problem.objective(solution.x)
    return Run(
        solution.solver, objective, solution.iterations, compiled - started, solved - compiled
    )
