"""Turn a compiled Pyomo model into a least-squares problem, for one snapshot or many."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dsse_opt.errors import InputError
from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.fronts import Plan
from dsse_opt.solvers.null_space import NullSpace
from dsse_opt.solvers.stack import Stack

if TYPE_CHECKING:
    from dsse_opt.solvers.compiled import CompiledProblem, Numbers


class LeastSquares:
    """For an objective |root x + offset|² with equality constraints. Raises `InputError`.

    A variable that only its own square and one row hold, as a reading's error is, is solved for:
    that row is then a residual, and no law. The unknowns are the other variables, `kept`.
    """

    def __init__(self, problem: CompiledProblem) -> None:
        self.problem, self._snapshots = problem, [(problem.numbers(), problem.row_lower)]
        root, offset = _squares(problem)
        self.constant = (
            problem.objective(problem.start) - np.square(root @ problem.start + offset).sum()
        )
        rows, columns = problem.jacobianstructure()
        once = (np.bincount(columns, minlength=root.shape[1]) == 1) & problem.linear_columns
        once &= np.bincount(root.indices, minlength=len(once)) == 1
        square = np.full(len(once), -1)
        plain = np.flatnonzero((np.diff(root.indptr) == 1) & (offset == 0))
        square[root.indices[root.indptr[plain]]] = plain
        entries = np.flatnonzero((once & (square >= 0))[columns])
        self._entries = entries = entries[np.unique(rows[entries], return_index=True)[1]]
        self.fitted, self.solved = rows[entries], columns[entries]
        self._weight = root.data[root.indptr[square[self.solved]]]
        self.kept = np.setdiff1d(np.arange(len(once)), self.solved)
        self.laws = np.setdiff1d(np.flatnonzero(np.isfinite(problem.row_lower)), self.fitted)
        others = np.setdiff1d(np.arange(len(offset)), square[self.solved])
        self.residual_columns = np.append(self.solved, np.full(len(others), -1))
        self._root, self._offset = root[others][:, self.kept], offset[others]

        shape = len(problem.rows), len(once)
        slots = sparse.csr_array((np.arange(1, len(rows) + 1), (rows, columns)), shape)
        self._soft, self._hard = (slots[part][:, self.kept] for part in (self.fitted, self.laws))
        residuals = sparse.vstack([self._soft, self._root], format="csr")
        # Laws that are curved are factorised for each snapshot, which smaller fronts make cheaper.
        most = 24 if problem.curved_rows[self.laws].any() else 64
        self.plan = Plan(sparse.vstack([residuals, self._hard]), most=most)
        self._slopes, self._normals = (Stack.of(self.plan, m) for m in (residuals, self._hard))
        self._space: NullSpace | None = None

    def of(self, snapshots: Sequence[tuple[Numbers, Vector]]) -> Self:
        """The stack with these values of the model's parameters, and these right-hand sides.

        A fitted row whose right-hand side is infinite has no weight.
        """
        stack = copy.copy(self)
        vars(stack)["_snapshots"] = list(snapshots)
        return stack

    def take(self, snapshots: Vector) -> Self:
        return self.of([self._snapshots[k] for k in snapshots.tolist()])

    def complete(self, x: Vector, residuals: Vector) -> Vector:
        """Every variable of the problem."""
        whole = np.zeros((len(x), len(self.problem.variables)))
        whole[:, self.kept] = x
        whole[:, self.solved] = residuals[:, : len(self.solved)] / self._weight
        return whole

    def _each(self, x: Vector, function: Callable[[Vector], Vector]) -> tuple[Vector, Vector]:
        """A function of each snapshot, and the factor from each fitted row to its residual."""
        whole, found, factors = np.zeros(len(self.problem.variables)), [], []
        for point, (numbers, right) in zip(x, self._snapshots, strict=True):
            whole[self.kept] = point
            self.problem.restore(numbers)
            found.append(function(whole))
            slopes = self.problem.linear_slopes()[self._entries]
            factors.append(-self._weight * np.isfinite(right[self.fitted]) / slopes)
        return np.array(found), np.array(factors)

    def values(self, x: Vector) -> tuple[Vector, Vector]:
        bodies, factors = self._each(x, self.problem.constraints)
        off = bodies - [right for _, right in self._snapshots]
        fitted = np.where(factors != 0, off[:, self.fitted], 0) * factors
        return np.hstack([fitted, x @ self._root.T + self._offset]), off[:, self.laws]

    def derivatives(self, x: Vector) -> tuple[Stack, NullSpace]:
        entries, factors = self._each(x, self.problem.jacobian)
        soft = entries[:, self._soft.data - 1] * factors.repeat(np.diff(self._soft.indptr), axis=1)
        slopes = np.hstack([soft, np.tile(self._root.data, (len(x), 1))])
        normals = entries[:, self._hard.data - 1]
        normals = normals[:1] if (normals == normals[0]).all() else normals
        if self._space is None or not np.array_equal(self._space.rows.values, normals):
            self._space = NullSpace(self.plan, self._normals.with_values(normals))
        return self._slopes.with_values(slopes), self._space


def _squares(problem: CompiledProblem) -> tuple[Any, Vector]:
    """The objective's `root` and `offset`. The error says why a model has none."""
    limited = np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
    if (unequal := limited & (problem.row_lower != problem.row_upper)).any():
        raise InputError(f"{problem.rows[unequal.argmax()].name} is an inequality")
    if (bounded := np.isfinite(problem.lower) | np.isfinite(problem.upper)).any():
        raise InputError(f"{problem.variables[bounded.argmax()].name} has bounds")
    if len(problem.rows) in problem.nonlinear.rows() or not problem.curved_rows[-1]:
        raise InputError("its objective is not quadratic")
    x = problem.start
    values, vectors = eigenpairs(problem.objective_curvature(x))
    slope = problem.gradient(x) / 2
    along = vectors @ slope
    if values.min() < 0 or not np.allclose(vectors.T @ along, slope, atol=1e-9):
        raise InputError("its objective is not a sum of squares")
    root = (sparse.diags_array(np.sqrt(values)) @ vectors).tocsr()
    return root, along / np.sqrt(values) - root @ x


def eigenpairs(matrix: Any) -> tuple[Vector, Any]:
    """The eigenvalues that are not zero, with their vectors as rows. Most blocks are one entry."""
    (matrix := sparse.csr_array(matrix)).eliminate_zeros()
    labels = connected_components(matrix, directed=False)[1]
    alone = np.bincount(labels)[labels] == 1
    single = np.flatnonzero(alone & (matrix.diagonal() != 0))
    identity = sparse.eye_array(matrix.shape[0], format="csr")
    values, vectors = [matrix.diagonal()[single]], [identity[single]]
    for label in np.unique(labels[~alone]):
        block = np.flatnonzero(labels == label)
        found, basis = np.linalg.eigh(matrix[block][:, block].toarray())
        kept = np.abs(found) > 1e-12 * np.abs(found).max()
        values.append(found[kept])
        vectors.append(sparse.csr_array(basis[:, kept].T) @ identity[block])
    return np.concatenate(values), sparse.vstack(vectors, format="csr")
