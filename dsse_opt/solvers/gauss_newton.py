"""Gauss-Newton on Hachtel's sparse augmented matrix."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dsse_opt.solvers.coefficients import Vector
from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.least_squares import Compiled, iterate
from dsse_opt.solvers.solution import Solution

NAME = "gauss-newton"


def solve(problem: CompiledProblem, options: Mapping[str, Any]) -> Solution:
    return iterate(NAME, Compiled.of(problem, NAME), problem.start, step, options)


def augmented(slopes: Any, normals: Any, damping: float, weight: float = 1.0) -> Any:
    """Hachtel's matrix, over the step, the residuals and the constraints' multipliers."""
    identities = [sparse.eye_array(size) for size in slopes.shape]
    return sparse.block_array(
        [
            [damping * identities[1], slopes.T, normals.T],
            [slopes, -weight * identities[0], None],
            [normals, None, None],
        ],
        format="csc",
    )


def step(slopes: Any, r: Vector, normals: Any, c: Vector, damping: float) -> Vector:
    width, matrix = slopes.shape[1], augmented(slopes, normals, damping)
    matrix.eliminate_zeros()
    right = np.concatenate([np.zeros(width), -r, -c])
    try:
        # A feeder's factors have almost no dense blocks, so looking for them only costs time.
        factors = splu(matrix, relax=1, panel_size=1)
    except RuntimeError:
        return np.full(width, np.nan)
    solution = factors.solve(right)
    return (solution + factors.solve(right - matrix @ solution))[:width]
