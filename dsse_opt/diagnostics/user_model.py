"""The linearisation of a model that the user has changed, in place of the network's own equations.

Its unknowns are a state, tied to the model's variables by the formulation's own expressions, and
then those variables. So every sigma and test reads it as it reads the stock one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse

from dsse_opt.diagnostics.linearization import Linearization
from dsse_opt.formulations.ivr_matrices import System
from dsse_opt.measurements.observations import Snapshot
from dsse_opt.network.arrays import Bools, Complexes, Floats, Ints, Sparse, row_peaks, selection
from dsse_opt.solvers.fronts import Plan
from dsse_opt.solvers.least_squares import eigenpairs
from dsse_opt.solvers.null_space import NullSpace
from dsse_opt.solvers.stack import Stack

if TYPE_CHECKING:
    from dsse_opt.solvers.compiled import CompiledProblem

_ACTIVE = 1e-6  # a limit is met within this, which is above the solvers' tolerance


@dataclass(frozen=True, eq=False)
class Parts:
    """What the rows and columns of a compiled problem are. An index of -1 is for none."""

    problem: CompiledProblem
    state_rows: Ints  # both parts of each entry of a state
    held_rows: Ints  # expressions that stay at their value
    reading_rows: Ints
    error_columns: Ints
    is_costed: Bools  # the columns whose terms in the objective are the stock blocks'


class OwnSystem(System):
    """`rows` are all that the elimination must hold, besides the voltages and flows."""

    def __init__(self, stock: System, width: int, rows: Sparse) -> None:
        super().__init__(stock.layout, stock.reference)
        self.width, self._rows = width, rows

    @cached_property
    def plan(self) -> Plan:
        """Each of the model's variables goes with the bus of the first row that holds it."""
        entries, size = sparse.coo_array(self._rows), 2 * self.circuit.size
        groups = np.pad(self.groups()[:size], (0, self.width - size), constant_values=-1)
        for _ in range(3):  # the formulation's, the mappings', and then those that hang on these
            of_row = np.full(entries.shape[0], -1)
            np.maximum.at(of_row, entries.row, groups[entries.col])
            open_ = np.flatnonzero((groups[entries.col] < 0) & (of_row[entries.row] >= 0))[::-1]
            groups[entries.col[open_]] = of_row[entries.row[open_]]
        groups = np.where(groups < 0, groups.max() + 1 + np.arange(self.width), groups)
        return Plan(sparse.vstack([self._rows, self.local_rows()]), groups)


@dataclass(frozen=True, eq=False)
class _Fixed:
    """A linear model of one snapshot, about the solution."""

    errors: Floats
    slopes: Stack
    laws: NullSpace

    def values(self, x: Floats) -> tuple[Floats, Floats]:
        return self.errors[None], np.zeros((1, self.laws.rows.pattern.shape[0]))

    def derivatives(self, x: Floats) -> tuple[Stack, NullSpace]:
        return self.slopes, self.laws

    def take(self, snapshots: Ints) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class UserModelAnalysis:
    system: System
    linear: Linearization
    approximate: list[str]


def linearized_own(
    stock: System, parts: Parts, state: Complexes, now: Snapshot
) -> UserModelAnalysis:
    """At the variables' present values. What is at a bound is taken to stay there."""
    problem, size = parts.problem, 2 * len(state)
    x = np.array([variable.value or 0.0 for variable in problem.variables])
    matrix, body, count = problem.jacobian_matrix(x), problem.constraints(x), len(x)
    present = (now.weight > 0) & (parts.reading_rows >= 0)

    # Each reading's error is solved for, so that its row becomes a residual.
    readings = selection(np.where(present, parts.reading_rows, -1), len(body)) @ matrix
    to_errors = selection(parts.error_columns, count)
    error_slopes = -(readings.multiply(to_errors)).sum(axis=1)
    is_error = to_errors.sum(axis=0) > 0
    weights = np.where(error_slopes != 0, 1 / np.where(error_slopes, error_slopes, 1), now.weight)
    slopes = sparse.diags_array(weights) @ readings @ sparse.diags_array(~is_error * 1.0)
    kept = np.flatnonzero(~parts.is_costed)
    onto = (sparse.diags_array(~is_error * 1.0) + to_errors.T @ slopes).tocsr()[:, kept]

    is_equality = problem.row_lower == problem.row_upper
    is_law = is_equality | _is_at(body, problem.row_lower) | _is_at(body, problem.row_upper)
    is_law[parts.reading_rows[parts.reading_rows >= 0]] = False
    is_bound = (_is_at(x, problem.lower) | _is_at(x, problem.upper)) & (is_error | ~parts.is_costed)
    causes = ["a constraint is active, which they count as an equality"] * bool(
        (is_law & ~is_equality).any() or (is_bound & ~problem.integers).any()
    )
    is_law[parts.held_rows] = True
    pinned = selection(np.flatnonzero(is_bound | problem.integers), count)
    laws = sparse.vstack([matrix[np.flatnonzero(is_law)], pinned]) @ onto
    laws = sparse.block_array(
        [[sparse.eye_array(size), -matrix[parts.state_rows] @ onto], [None, laws]]
    )
    roots, offsets, is_whole = _priors(problem, x, ~parts.is_costed)
    causes += ["the objective has terms that they do not count"] * (not is_whole)
    slopes = sparse.vstack([slopes, roots]) @ onto
    slopes = sparse.hstack([sparse.csr_array((slopes.shape[0], size)), slopes], format="csr")
    laws = _tidy(laws)
    laws = laws[np.flatnonzero(np.diff(laws.indptr))]
    slopes.eliminate_zeros()

    system = OwnSystem(stock, size + len(kept), sparse.vstack([laws, slopes]))
    errors = np.append(np.where(present, to_errors @ x, 0), offsets)
    space = NullSpace(system.plan, Stack.of(system.plan, laws))
    model = _Fixed(errors, Stack.of(system.plan, slopes), space)
    point = np.append(np.ascontiguousarray(state).view(float), x[kept])[None]
    return UserModelAnalysis(system, Linearization(model, point, present[None]), causes)


def _is_at(values: Floats, bounds: Floats) -> Bools:
    return np.abs(values - bounds) < _ACTIVE * np.maximum(np.abs(values), 1)


def _tidy(rows: Sparse) -> Sparse:
    """Without the entries that are only rounding, which would pass for pivots."""
    rows = sparse.csr_array(rows)
    rows.data[np.abs(rows.data) < 1e-15 * row_peaks(rows).repeat(np.diff(rows.indptr))] = 0
    rows.eliminate_zeros()
    return rows


def _priors(problem: CompiledProblem, x: Floats, among: Bools) -> tuple[Sparse, Floats, bool]:
    """The objective in these columns as squares of residuals, and whether that is all of it."""
    pick = sparse.diags_array(among * 1.0)
    values, vectors = eigenpairs(pick @ problem.objective_curvature(x) @ pick)
    slope, convex = problem.gradient(x) * among / 2, np.flatnonzero(values > 0)
    roots, along = np.sqrt(values[convex]), vectors[convex] @ slope
    is_whole = len(convex) == len(values) and np.allclose(vectors[convex].T @ along, slope)
    return (
        sparse.diags_array(roots, shape=(len(roots),) * 2) @ vectors[convex],
        along / roots,
        is_whole,
    )


def positions(components: Sequence[Any], among: Sequence[Any]) -> Ints:
    place = {id(item): k for k, item in enumerate(among)}
    return np.array([place.get(id(item), -1) for item in components], np.intp)
