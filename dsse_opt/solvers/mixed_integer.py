"""Mixed-integer programs with linear rows, by HiGHS.

HiGHS takes integers only with a linear objective. A convex quadratic one is approximated from below
by its tangents, which are added at the optimum of each choice until the two meet.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dsse_opt.errors import InputError, SolveError
from dsse_opt.solvers import highs, ipopt
from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.least_squares import eigenpairs
from dsse_opt.solvers.solution import DualSolution

_MOST_ROUNDS = 200
_GAP = 1e-4
_FIRST_TANGENTS = (-100.0, -10.0, -3.0, -1.0, 0.0, 1.0, 3.0, 10.0, 100.0)


def solve(problem: CompiledProblem, options: Mapping[str, Any]) -> DualSolution:
    """The multipliers are those of the continuous problem that the best choice leaves."""
    x, whole = problem.start, problem.integers
    values, vectors = eigenpairs(problem.objective_curvature(x))
    if (values < 0).any():
        raise InputError(
            "with integer variables, the objective must be linear or convex. Use another "
            "criterion, or pass a Pyomo solver for mixed-integer nonlinear programs"
        )
    # The objective is `constant + cost (x - start) + Σ (root x)²`, and each square gets a variable.
    root = (sparse.diags_array(np.sqrt(values), shape=(len(values),) * 2) @ vectors).tocsr()
    at_start, count = root @ x, len(values)
    cost = problem.gradient(x) - 2 * root.T @ at_start
    constant = problem.objective(x) - at_start @ at_start - cost @ x
    laws, body = problem.jacobian_matrix(x), problem.constraints(x)
    offset, origin = body - laws @ x, np.append(np.where(whole, 0, x), np.zeros(count))
    program = highs.Mixed(
        np.append(cost, np.ones(count)),
        np.array([np.pad(problem.lower, (0, count)), np.append(problem.upper, [np.inf] * count)]),
        np.pad(whole, (0, count)),
        origin,
        options,
    )
    wide = sparse.hstack([laws, sparse.csr_array((len(body), count))])
    program.add_rows(wide, problem.row_lower - offset, problem.row_upper - offset)

    def add_tangents(at: Vector) -> None:
        rows = sparse.hstack([sparse.diags_array(-2 * at) @ root, sparse.eye_array(count)])
        program.add_rows(rows, -(at**2), np.full(count, np.inf))

    for size in _FIRST_TANGENTS if count else ():
        add_tangents(np.full(count, size))
    best, least, seen, nodes = None, np.inf, set(), 0
    for _ in range(_MOST_ROUNDS):
        point, bound, used = program.run()
        choice, nodes = np.rint(point[: len(x)][whole]), nodes + used
        is_new = choice.tobytes() not in seen
        if is_new:
            seen.add(choice.tobytes())
            found = _with_choice(problem, point[: len(x)], choice)
            if problem.objective(found.x) < least:
                best, least = found, problem.objective(found.x)
        if not (count and is_new) or least - bound - constant < _GAP * max(abs(least), 1):
            assert best is not None
            return replace(best, solver="highs", iterations=nodes)
        add_tangents(root @ found.x)
        add_tangents(root @ point[: len(x)])
    raise SolveError(
        f"HiGHS found no proven optimum in {_MOST_ROUNDS} rounds. Use the criterion wlav, or pass "
        "a Pyomo solver for mixed-integer quadratic programs",
        "iteration_limit",
    )


def _with_choice(problem: CompiledProblem, x: Vector, choice: Vector) -> DualSolution:
    """Solved again with the integers fixed, so that no tolerance on them is left in the rest."""
    kept = problem.start, problem.lower, problem.upper
    problem.start, problem.lower, problem.upper = fixed_point = (
        x.copy(),
        *(v.copy() for v in kept[1:]),
    )
    for array in fixed_point:
        array[problem.integers] = choice
    try:
        return (highs if problem.kind == "LP" else ipopt).solve(problem, {})
    finally:
        problem.start, problem.lower, problem.upper = kept
