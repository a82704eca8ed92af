"""Choose a solver by what the model is, and run it."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import pyomo.environ as pyo

from dsse_opt.errors import InputError, SolveError
from dsse_opt.solvers import external, least_squares_solvers, suffixes
from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.components import first_choice
from dsse_opt.solvers.discrete_choices import Rewritten
from dsse_opt.solvers.solution import DualSolution, Run, Solution


def solve(
    model: pyo.ConcreteModel, solver: Any, options: Mapping[str, Any], scaled: Sequence[Any] = ()
) -> Run:
    """`scaled` are variables that are known to be of order one."""
    started = time.perf_counter()
    if not isinstance(solver, str):
        # Pyomo's interfaces pass over a disjunction in silence.
        plain = Rewritten(model, scaled, sos=False) if first_choice(model) else None
        external.solve(plain.model if plain else model, solver, options)
        if plain:
            plain.copy_back()
        goal = next(model.component_data_objects(pyo.Objective, active=True))
        seconds = time.perf_counter() - started
        return Run(external.name_of(solver), pyo.value(goal), None, 0.0, seconds)
    asked = suffixes.wanted(model)
    choice = first_choice(model) if solver in ("auto", "highs") else None
    rewritten = Rewritten(model, scaled) if choice else None
    problem = CompiledProblem(model) if rewritten is None else _linear(rewritten.model, str(choice))
    compiled = time.perf_counter()
    if problem.integers.any():
        solution = _run("mixed_integer", problem, options)
    else:
        solution = solve_compiled(problem, solver, options)
    times = compiled - started, time.perf_counter() - compiled
    problem.load(solution.x)
    rows, variables = problem.rows, problem.variables
    if rewritten is not None:
        rewritten.copy_back()
        rows = list(map(rewritten.originals(pyo.Constraint).get, rows))
        variables = list(map(rewritten.originals(pyo.Var).get, variables))
    if asked:
        problem.start = solution.x  # the least-squares solvers have no multipliers of their own
        duals: Any = solution if isinstance(solution, DualSolution) else _run("ipopt", problem, {})
        suffixes.fill(asked, duals, rows, variables, problem.sign)
    objective = problem.sign * problem.objective(solution.x)
    return Run(solution.solver, objective, solution.iterations, *times)


def _linear(model: pyo.ConcreteModel, choice: str) -> CompiledProblem:
    problem = CompiledProblem(
        model, list(model.component_data_objects(pyo.Constraint, active=True))
    )
    if problem.kind == "NLP" and problem.integers.any():
        raise InputError(
            f"{choice} is discrete, and HiGHS takes that only in a linear model, but "
            f"{problem.first_curved()} is not linear: use lindist3flow, or ivr with only phasors, "
            "or pass a Pyomo solver for mixed-integer nonlinear programs"
        )
    return problem


def solve_compiled(problem: CompiledProblem, solver: str, options: Mapping[str, Any]) -> Solution:
    """Options belong to one solver, so with `auto` they are Ipopt's and select it."""
    *first, last = [solver] if solver != "auto" else ["ipopt"] if options else _automatic(problem)
    for name in first:
        try:
            return _run(name, problem, options)
        except SolveError as error:
            if error.status == "infeasible":
                raise
    return _run(last, problem, options)


def _automatic(problem: CompiledProblem) -> list[str]:
    """The solvers to try, in order. Ipopt is the more reliable on QPs: see docs/performance.md."""
    return ["highs", "ipopt"] if problem.kind == "LP" else ["ipopt"]


def _run(name: str, problem: CompiledProblem, options: Mapping[str, Any]) -> Solution:
    if name in ("ipopt", "highs", "mixed_integer"):  # each loads a large library
        return import_module(f"dsse_opt.solvers.{name}").solve(problem, options)
    return least_squares_solvers.solve(name, problem, options)
