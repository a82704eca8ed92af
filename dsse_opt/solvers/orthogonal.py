"""Orthogonal elimination (Gao and Yu): a sparse null-space basis and QR, with no gain matrix."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from dsse_opt.solvers.coefficients import Vector
from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.elimination import Elimination
from dsse_opt.solvers.fronts import Plan
from dsse_opt.solvers.least_squares import Compiled, iterate
from dsse_opt.solvers.solution import Solution

NAME = "orthogonal"


def solve(problem: CompiledProblem, options: Mapping[str, Any]) -> Solution:
    model = Compiled.of(problem, NAME)
    plan = Plan(sparse.vstack(model.jacobians(problem.start)))

    def step(slopes: Any, r: Vector, normals: Any, c: Vector, damping: float) -> Vector:
        if damping > 1e-6:  # on every variable, and not only on those that are free
            slopes = sparse.vstack([slopes, damping**0.5 * sparse.eye_array(plan.width)])
            r = np.append(r, np.zeros(plan.width))
        return Elimination(plan, unit_rows(normals, -c), (slopes, -r[:, None]), 1e-7).x[:, 0]

    return iterate(NAME, model, problem.start, step, options)


def unit_rows(matrix: Any, right: Vector) -> tuple[Any, Vector]:
    """Constraints with each row scaled to a peak of one, as `Elimination` takes them."""
    peaks = abs(matrix).max(axis=1).toarray().ravel() if matrix.shape[0] else np.zeros(0)
    scale = 1 / np.where(peaks > 0, peaks, 1)
    return (sparse.diags_array(scale) @ matrix).tocsr(), (scale * right)[:, None]
