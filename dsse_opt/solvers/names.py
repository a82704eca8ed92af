"""The names by which a user asks for a solver."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dsse_opt.errors import InputError, unknown_choice

SOLVERS = ("auto", "ipopt", "highs", "gauss-newton", "subspace", "orthogonal")


def checked_solver(solver: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """One of our names or a Pyomo solver object, and its options.

    Pyomo's own way to cyipopt needs a library that pip does not supply, so ours stands in for it.
    """
    if type(solver).__name__ == "PyomoCyIpoptSolver":
        return "ipopt", {**solver.config.options.value(), **options}
    if callable(getattr(solver, "solve", None)):
        return solver, dict(options)
    if (name := str(solver).lower().replace("cyipopt", "ipopt")) not in SOLVERS:
        raise InputError(f"{unknown_choice('solver', solver, SOLVERS)}, or pass a Pyomo solver")
    return name, dict(options)
