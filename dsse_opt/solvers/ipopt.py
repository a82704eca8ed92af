"""Ipopt: cyipopt's where that is installed, and otherwise the one that CasADi carries."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

from dsse_opt.errors import InputError, SolveError
from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.options import plain
from dsse_opt.solvers.solution import DualSolution

DEFAULTS: dict[str, Any] = {
    "sb": "yes",
    "print_level": 0,
    "option_file_name": "",  # a stray ipopt.opt in the working directory changes nothing
    "max_iter": 500,
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0.0,
    "constr_viol_tol": 1e-6,
    # Rounding can stall the last digit. Such a point counts only if it is this close.
    "acceptable_iter": 5,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_compl_inf_tol": 1e-6,
}
_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
_FAILURES = {
    "Infeasible_Problem_Detected": ("infeasible", "The constraints seem infeasible"),
    "Maximum_Iterations_Exceeded": ("iteration_limit", "Maximum number of iterations exceeded"),
    "Maximum_CpuTime_Exceeded": ("time_limit", "Maximum CPU time exceeded"),
    "Maximum_WallTime_Exceeded": ("time_limit", "Maximum wall time exceeded"),
}


def version() -> str:
    """Of the Ipopt that `solve` runs."""
    return _binding().version()


def solve(problem: CompiledProblem, options: Mapping[str, Any]) -> DualSolution:
    """The adaptive barrier is much the faster. If it fails, the monotone one has a try."""
    options = plain(options)
    try:
        return _attempt(problem, options)
    except SolveError as error:
        if error.status == "time_limit" or {"max_iter", "mu_strategy"} & options.keys():
            raise
    return _attempt(problem, {"mu_strategy": "monotone", **options})


@cache
def _binding() -> ModuleType:
    """A module with `version`, `takes` and `run`, which gives Ipopt's own name for the outcome."""
    try:
        return import_module("dsse_opt.solvers.ipopt_cyipopt")
    except ImportError:
        return import_module("dsse_opt.solvers.ipopt_casadi")


def _attempt(problem: CompiledProblem, options: Mapping[str, Any]) -> DualSolution:
    typed = {name: _typed(name, value) for name, value in options.items()}
    outcome, point = _binding().run(problem, DEFAULTS | typed)
    if outcome == "Invalid_Option":
        raise InputError(
            f"Ipopt cannot run with these options: {dict(options)}. Leave them out one at a time "
            "to find which"
        )
    if outcome not in _CONVERGED:
        status, reason = _FAILURES.get(outcome, ("failed", outcome.replace("_", " ").capitalize()))
        message = f"Ipopt found no solution in {point.iterations} iterations: {reason}"
        raise SolveError(message, status)
    return point


def _typed(name: str, value: Any) -> Any:
    """The value as the type that Ipopt wants, which tells 1 from 1.0."""
    candidates = [value] if type(value) in (str, float) else []
    if type(value) is int:
        candidates = [value, float(value)] if abs(value) < 2**31 else [float(value)]
    for candidate in candidates:
        if _binding().takes(name, candidate):
            return candidate
    raise InputError(
        f"Ipopt does not take the option {name}={value!r}. Check its name and its value in the "
        "documentation of Ipopt"
    )
