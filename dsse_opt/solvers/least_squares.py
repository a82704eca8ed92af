"""What the three least-squares solvers share: the model's form, and the iteration."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dsse_opt.errors import InputError, SolveError
from dsse_opt.solvers.coefficients import Vector
from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.solution import Solution

_DEFAULTS = {"max_iter": 100, "tol": 1e-6}
_SHORTEST_STEP = 1 / 256
_MEMORY = 5
# Keeps the matrix regular when a variable is free. Damping shortens steps, and moves no optimum.
_LEAST_DAMPING = 1e-10


class LeastSquares(Protocol):
    """Minimise |r(x)|² subject to c(x) = 0."""

    def values(self, x: Vector) -> tuple[Vector, Vector]:
        """r and c."""

    def jacobians(self, x: Vector) -> tuple[Any, Any]:
        """Their sparse derivatives."""


# Minimises |R d + r|² + damping |d|² subject to C d + c = 0, given (R, r, C, c, damping).
Step = Callable[[Any, Vector, Any, Vector, float], Vector]


def obstacle(problem: CompiledProblem) -> str | None:
    """Why a model is not least squares with equality constraints, if it is not."""
    limited = np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
    if (unequal := limited & (problem.row_lower != problem.row_upper)).any():
        return f"{problem.rows[unequal.argmax()].name} is an inequality"
    if (bounded := np.isfinite(problem.lower) | np.isfinite(problem.upper)).any():
        return f"{problem.variables[bounded.argmax()].name} has bounds"
    if len(problem.rows) in problem.nonlinear.rows() or not problem.curved_rows[-1]:
        return "its objective is not quadratic"
    return None


@dataclass(frozen=True, eq=False)
class Compiled:
    """A compiled model whose objective is |root x + offset|² and a constant."""

    problem: CompiledProblem
    root: Any
    offset: Vector
    rows: Vector  # the constraints that are in force

    @classmethod
    def of(cls, problem: CompiledProblem, solver: str) -> Compiled:
        def refuse(cause: str) -> InputError:
            return InputError(
                f"{solver} takes only a sum of squares with equality constraints, such as wls "
                f"gives, but here {cause}: use ipopt"
            )

        if cause := obstacle(problem):
            raise refuse(cause)
        x = problem.start
        entries = problem.hessian(x, np.zeros(len(problem.rows)), 0.5), problem.hessianstructure()
        lower = sparse.csr_array(entries, shape=(len(x), len(x)))
        lower.eliminate_zeros()
        values, vectors = _eigenpairs(lower + sparse.triu(lower.T, 1))
        slope = problem.gradient(x) / 2
        along = vectors @ slope
        if values.min() < 0 or not np.allclose(vectors.T @ along, slope, atol=1e-9):
            raise refuse("its objective is not a sum of squares")
        root = (sparse.diags_array(np.sqrt(values)) @ vectors).tocsr()
        offset = along / np.sqrt(values) - root @ x
        return cls(problem, root, offset, np.flatnonzero(np.isfinite(problem.row_lower)))

    def values(self, x: Vector) -> tuple[Vector, Vector]:
        violation = self.problem.constraints(x)[self.rows] - self.problem.row_lower[self.rows]
        return self.root @ x + self.offset, violation

    def jacobians(self, x: Vector) -> tuple[Any, Any]:
        return self.root, self.problem.jacobian_matrix(x)[self.rows]


def _eigenpairs(matrix: Any) -> tuple[Vector, Any]:
    """The eigenvalues that are not zero, with their vectors as rows. Most blocks are one entry."""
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


def iterate(
    solver: str, model: LeastSquares, x: Vector, step: Step, options: Mapping[str, Any]
) -> Solution:
    """Gauss-Newton steps, shortened if they do not help and mixed if they converge slowly."""
    for name, value in options.items():
        if name not in _DEFAULTS or type(value) not in (int, float) or not value > 0:
            raise InputError(
                f"{solver} takes the positive options max_iter and tol, not {name}={value!r}"
            )
    settings = _DEFAULTS | dict(options)
    tolerance = settings["tol"]
    r, c = model.values(x)
    control = _Control(tolerance)
    for iteration in range(1, int(settings["max_iter"]) + 1):
        slopes, normals = model.jacobians(x)
        d = step(slopes, r, normals, c, control.damping)
        if not np.isfinite(d).all():
            raise SolveError(f"{solver} met a singular matrix in iteration {iteration}")
        effect = np.append(slopes @ d, control.damping**0.5 * d)
        change = float(np.linalg.norm(effect)) / max(float(r @ r), 1) ** 0.5
        d, trusted = control.steer(x, d, effect, change, slopes) if iteration > 1 else (d, False)
        x, r, c = _search(solver, model, (x, r, c), d, tolerance, trusted=trusted or change < 1e-4)
        if change < tolerance and np.abs(c).max(initial=0) < 1e-3 * tolerance:
            return Solution(solver, x, iteration)
    raise SolveError(f"{solver} found no solution in {iteration} iterations", "iteration_limit")


class _Control:
    """Gauss-Newton leaves out the curvature of the residuals. Where the readings determine a
    direction only weakly, that makes it circle or creep, and this makes up for it."""

    def __init__(self, tolerance: float) -> None:
        self.damping, self._tolerance = _LEAST_DAMPING, tolerance
        self._history: deque[tuple[Vector, Vector, Vector]] = deque(maxlen=_MEMORY)
        self._before, self._stalls = np.inf, 0

    def steer(
        self, x: Vector, d: Vector, effect: Vector, change: float, slopes: Any
    ) -> tuple[Vector, bool]:
        """The step to take, and whether it needs no line search."""
        history, before, self._before = self._history, self._before, change
        if change < self._tolerance:
            return d, True
        circles = bool(history) and effect @ history[-1][2] < 0
        self._stalls += bool(circles and change > 0.8 * before)
        if self._stalls > 1 and change > 100 * self._tolerance:
            # Enough of Levenberg's damping to halve a step in this direction.
            self.damping += float(effect @ effect) / float(d @ d)
            self._before, self._stalls = np.inf, 0
            history.clear()
            return d / 2, False
        history.append((x, d, effect))
        if len(history) < 2 or change > 1 or change < 0.1 * before:
            return d, False
        mixed = _extrapolated(history) - x
        if (slopes @ mixed) @ (slopes @ d) > 0:
            return mixed, True
        # The mixing points uphill, to a saddle. Leave it the other way.
        self.damping = max(self.damping / 2, _LEAST_DAMPING)
        history.clear()
        return (d / 2, False) if circles else (3 * d, True)


def _search(
    solver: str,
    model: LeastSquares,
    point: tuple[Vector, Vector, Vector],
    d: Vector,
    tolerance: float,
    *,
    trusted: bool,
) -> tuple[Vector, Vector, Vector]:
    """Halve the step until it lowers the objective or the violation."""
    (x, r, c), length = point, 1.0
    violation = np.abs(c).sum()
    while length >= _SHORTEST_STEP:
        new_r, new_c = model.values(x + length * d)
        closer = np.abs(new_c).sum() < violation and violation > 1e-3 * tolerance
        if trusted or closer or new_r @ new_r < r @ r:
            return x + length * d, new_r, new_c
        length /= 2
    raise SolveError(f"{solver} found no step that helps")


def _extrapolated(history: Iterable[tuple[Vector, Vector, Vector]]) -> Vector:
    """Anderson's mixing: the combination of recent points whose steps cancel best."""
    points, steps, effects = (np.column_stack(part) for part in zip(*history, strict=True))
    weights = np.linalg.lstsq(np.diff(effects), effects[:, -1], rcond=1e-8)[0]
    ends = points + steps
    return ends[:, -1] - np.diff(ends) @ weights
