"""Subspace least squares (Picallo et al.): the linear constraints are eliminated once.

With x = x0 + F y, where F spans their null space, each iteration is a small dense problem in y.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from dsse_opt.errors import InputError
from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.least_squares import LeastSquares
from dsse_opt.solvers.null_space import NullSpace
from dsse_opt.solvers.stack import Stack

MAX_DIMENSION = 5000


class Subspace:
    """Gauss-Newton's factors for one snapshot. `start` meets the linear constraints."""

    def __init__(self, model: LeastSquares, x: Vector) -> None:
        curved = model.problem.curved_rows[model.laws]
        linear, self._curved = np.flatnonzero(~curved), np.flatnonzero(curved)
        if (dimension := x.size - len(linear)) > MAX_DIMENSION:
            raise InputError(
                f"the solver subspace is dense, and takes at most {MAX_DIMENSION} free variables, "
                f"not {dimension}. Use gauss-newton"
            )
        rows = model.derivatives(x)[1].rows.matrix()[linear]
        space = NullSpace(model.plan, Stack.of(model.plan, rows))
        self.start = x - space.particular(model.values(x)[1][:, linear, None])[..., 0]
        self._basis = linalg.qr(space.basis(), mode="economic")[0]

    def __call__(self, laws: NullSpace, slopes: Stack, damping: Vector) -> Subspace:
        reduced = slopes.matrix() @ self._basis
        border = laws.rows.matrix()[self._curved] @ self._basis
        gain = reduced.T @ reduced + max(damping[0], 1e-5) ** 2 * sparse.eye_array(reduced.shape[1])
        matrix = np.block([[gain, border.T], [border, np.zeros((len(border),) * 2)]])
        self.laws, self.slopes, self._factors = laws, slopes, linalg.lapack.dgetrf(matrix)[:2]
        return self

    def step(self, slopes: Stack, residuals: Vector, violations: Vector) -> Vector:
        pull = self._basis.T @ slopes.transposed_times(residuals)[0]
        right = -np.vstack([pull, violations[0, self._curved]])
        return (self._basis @ linalg.lapack.dgetrs(*self._factors, right)[0][: len(pull)])[None]
