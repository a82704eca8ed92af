"""Solve a model with any other solver that Pyomo can drive."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from dsse_opt.errors import InputError, SolveError
from dsse_opt.solvers.options import plain


def name_of(solver: Any) -> str:
    return str(getattr(solver, "name", "") or type(solver).__name__)


def solve(model: pyo.ConcreteModel, solver: Any, options: Mapping[str, Any]) -> None:
    """Solve with a solver of either of Pyomo's interfaces, and load only an optimal solution."""
    name = name_of(solver)
    is_classic = hasattr(solver, "options")
    keywords: dict[str, Any] = {"options": plain(options)}
    if not is_classic:
        keywords = {"solver_options": plain(options), "raise_exception_on_nonoptimal_result": False}
    try:
        results = solver.solve(model, load_solutions=False, **keywords)
    except Exception as cause:  # each interface has exceptions of its own
        raise InputError(
            f"the solver {name} cannot take this model: {cause}. To use one that comes with the "
            'package, pass solver="ipopt" or "highs"'
        ) from cause
    if is_classic and pyo.check_optimal_termination(results):
        model.solutions.load_from(results)
    elif not is_classic and results.solution_status.name == "optimal":
        results.solution_loader.load_vars()
        for label, method in (("dual", "get_duals"), ("rc", "get_reduced_costs")):
            if isinstance(suffix := model.component(label), pyo.Suffix) and suffix.import_enabled():
                suffix.update(getattr(results.solution_loader, method)())
    else:
        reason = str((results.solver if is_classic else results).termination_condition)
        status = "infeasible" if "infeasible" in reason.lower() else "failed"
        raise SolveError(f"{name} found no solution: {reason}", status)
