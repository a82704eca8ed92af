"""The least-squares solvers that can be asked for by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dsse_opt.errors import InputError, SolveError
from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.elimination import Elimination
from dsse_opt.solvers.gauss_newton import least_squares
from dsse_opt.solvers.least_squares import LeastSquares
from dsse_opt.solvers.options import plain
from dsse_opt.solvers.solution import Solution
from dsse_opt.solvers.subspace import Subspace
from dsse_opt.solvers.threads import one_thread


@one_thread
def solve(name: str, problem: CompiledProblem, options: Mapping[str, Any]) -> Solution:
    """`orthogonal` (Gao and Yu) is `gauss-newton` with QR in every front: it forms no gain."""
    try:
        model = LeastSquares(problem)
    except InputError as cause:
        raise InputError(
            f"{name} takes only a sum of squares with equality constraints, such as wls gives, "
            f"but here {cause}: use ipopt"
        ) from None
    settings: dict[str, Any] = {"max_iter": 100, "tol": 1e-6}
    for key, value in plain(options).items():
        if key not in settings or type(value) not in (int, float) or not value > 0:
            raise InputError(
                f"{name} takes the positive options max_iter and tol, not {key}={value!r}"
            )
        settings[key] = int(value) if key == "max_iter" else value
    x = problem.start[None, model.kept]
    if name == "orthogonal":
        settings["factorized"] = Elimination
    elif name == "subspace":
        settings["factorized"] = Subspace(model, x)
        x = settings["factorized"].start
    found = least_squares(model, x, **settings)
    if not found.iterations[0]:
        message = f"{name} found no solution in {settings['max_iter']} iterations"
        raise SolveError(message, "iteration_limit")
    return Solution(name, model.complete(found.x, found.residuals)[0], int(found.iterations[0]))
