"""Subspace least squares (Picallo et al.): the linear constraints are eliminated once.

With x = x0 + F y, where F spans their null space, each iteration is a small dense problem in y.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg, sparse

from dsse_opt.errors import InputError
from dsse_opt.solvers.coefficients import Vector
from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.elimination import Elimination
from dsse_opt.solvers.fronts import Plan
from dsse_opt.solvers.least_squares import Compiled, iterate
from dsse_opt.solvers.orthogonal import unit_rows
from dsse_opt.solvers.solution import Solution
from dsse_opt.solvers.threads import one_thread

NAME = "subspace"
MAX_DIMENSION = 5000


@one_thread
def solve(problem: CompiledProblem, options: Mapping[str, Any]) -> Solution:
    model, x = Compiled.of(problem, NAME), problem.start
    curved = problem.curved_rows[model.rows]
    linear, nonlinear = np.flatnonzero(~curved), np.flatnonzero(curved)
    if (dimension := len(x) - len(linear)) > MAX_DIMENSION:
        raise InputError(
            f"{NAME} is dense and takes at most {MAX_DIMENSION} free variables, not {dimension}: "
            "use gauss-newton"
        )
    laws = unit_rows(model.jacobians(x)[1][linear], -model.values(x)[1][linear])
    nothing = sparse.csr_array((0, len(x))), np.zeros((0, 1))
    eliminated = Elimination(Plan(laws[0]), laws, nothing, damping=1.0)
    basis = eliminated.root()
    reduced = model.root @ basis
    gain, lengths = reduced.T @ reduced, basis.T @ basis

    def step(_: Any, r: Vector, normals: Any, c: Vector, damping: float) -> Vector:
        border = normals[nonlinear] @ basis
        matrix = np.block(
            [[gain + damping * lengths, border.T], [border, np.zeros((len(border),) * 2)]]
        )
        right = -np.concatenate([reduced.T @ r, c[nonlinear]])
        solution, failed = linalg.lapack.dgesv(matrix, right)[2:]
        return basis @ solution[: len(gain)] * (np.nan if failed else 1)

    return iterate(NAME, model, x + eliminated.x[:, 0], step, options)
