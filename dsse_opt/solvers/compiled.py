"""Compile a Pyomo model once into arrays that give values and exact sparse derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from dsse_opt.errors import InputError
from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.coefficients import Coefficients
from dsse_opt.solvers.components import first_choice
from dsse_opt.solvers.terms import Terms

Numbers = list[Vector]


@dataclass(frozen=True)
class _Pattern:
    """The distinct positions among entries that may repeat, and how to add those up."""

    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    slot: NDArray[np.intp]

    @classmethod
    def of(cls, rows: list[Any], columns: list[Any], width: int) -> _Pattern:
        keys = np.concatenate(rows).astype(np.int64) * width + np.concatenate(columns)
        distinct, slot = np.unique(keys, return_inverse=True)
        return cls(*np.divmod(distinct, width), slot)

    def add(self, values: list[Vector]) -> Vector:
        return np.bincount(self.slot, np.concatenate(values), len(self.rows))


class CompiledProblem:
    """Minimise `objective(x)` with `constraints(x)` and `x` between their bounds.

    Linear and quadratic terms are arrays, and CasADi differentiates whatever is left. The
    methods are those that cyipopt calls. The objective is kept as one more row, the last, and
    is the model's own times `sign`.
    """

    def __init__(
        self, model: pyo.ConcreteModel, rows: Sequence[Any] | None = None, more: Sequence[Any] = ()
    ) -> None:
        """To analyse a solution, give the `rows` in force, and `more` expressions as free rows."""
        if rows is None and (choice := first_choice(model)):
            raise InputError(f"{choice} is discrete, not continuous: use the solver auto or highs")
        self._cached: tuple[Vector, Vector] | None = None
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise InputError(
                f"the model needs one active objective, not {len(objectives)}. Add your terms to "
                "the objective that it has"
            )
        terms = Terms()
        with PauseGC():
            if rows is None:
                rows = list(model.component_data_objects(pyo.Constraint, active=True))
            self.rows, lower, upper = [*rows, *more], [], []
            bounded = chain(
                (row.to_bounded_expression() for row in rows), ((None, e, None) for e in more)
            )
            for index, (low, body, high) in enumerate(bounded):
                terms.add(index, body)
                lower.append(-np.inf if low is None else low)
                upper.append(np.inf if high is None else high)
            goal = objectives[0]
            self.sign = 1.0 if goal.is_minimizing() else -1.0
            terms.add(len(self.rows), goal.expr, self.sign)
            terms.nonlinear.finish()
        self.variables, self.nonlinear = terms.variables, terms.nonlinear
        self.integers = np.array(
            [v.domain is not pyo.Reals and not v.is_continuous() for v in self.variables], bool
        )
        bounds = [variable.bounds for variable in self.variables]
        self.lower = _numbers([low for low, _ in bounds], -np.inf)
        self.upper = _numbers([high for _, high in bounds], np.inf)
        self.start = _numbers([variable.value for variable in self.variables], 0.0)

        (self._constant_row,), constant = _split(terms.constant, 1)
        (self._linear_row, self._column), linear = _split(terms.linear, 2)
        (self._row, self._left, self._right), quadratic = _split(terms.quadratic, 3)
        parts = constant, linear, quadratic, Coefficients(lower), Coefficients(upper)
        self._constant, self._linear, self._weight, self.row_lower, self.row_upper = (
            coefficients.values for coefficients in parts
        )
        self._varying = [
            part for part in (*parts, *self.nonlinear.coefficients()) if len(part.varying)
        ]
        self._lay_out()

    def numbers(self) -> Numbers:
        """What follows from the present values of the model's mutable parameters."""
        for part in self._varying:
            part.refresh()
        self._cached = None
        return [part.values[part.varying] for part in self._varying]

    def restore(self, numbers: Numbers) -> None:
        for part, values in zip(self._varying, numbers, strict=True):
            part.values[part.varying] = values
        self._cached = None

    def _lay_out(self) -> None:
        width = max(len(self.variables), 1)
        rows, columns = self.nonlinear.jacobian_positions()
        self._first = _Pattern.of(
            [self._linear_row, self._row, self._row, *rows],
            [self._column, self._left, self._right, *columns],
            width,
        )
        self._split = int(np.searchsorted(self._first.rows, len(self.rows)))
        rows, columns = self.nonlinear.hessian_positions()
        self._second = _Pattern.of(
            [np.maximum(self._left, self._right), *rows],
            [np.minimum(self._left, self._right), *columns],
            width,
        )

    @property
    def curved_rows(self) -> NDArray[np.bool_]:
        """Which constraints are not linear, and last whether the objective is not."""
        curved = np.zeros(len(self.rows) + 1, bool)
        curved[self._row] = curved[self.nonlinear.rows()] = True
        return curved

    @property
    def linear_columns(self) -> NDArray[np.bool_]:
        """Which variables no constraint holds in any other way than linearly."""
        linear, curved = np.ones(len(self.variables), bool), self._row < len(self.rows)
        for columns in (
            self._left[curved],
            self._right[curved],
            *self.nonlinear.jacobian_positions()[1],
        ):
            linear[columns] = False
        return linear

    def linear_slopes(self) -> Vector:
        """The Jacobian's entries, without what any curved term adds."""
        return np.bincount(self._first.slot[: len(self._linear)], self._linear)

    def first_curved(self) -> str:
        """The name of a row that is not linear, for messages."""
        row = int(self.curved_rows.argmax())
        return self.rows[row].name if row < len(self.rows) else "the objective"

    @property
    def kind(self) -> str:
        """`LP`, `QP` (a quadratic objective and linear constraints) or `NLP`."""
        curved = self.curved_rows
        if curved[:-1].any() or len(self.nonlinear.rows()):
            return "NLP"
        return "QP" if curved[-1] else "LP"

    def _values(self, x: Vector) -> Vector:
        values = np.zeros(len(self.rows) + 1)
        for rows, entries in (
            (self._constant_row, self._constant),
            (self._linear_row, self._linear * x[self._column]),
            (self._row, self._weight * x[self._left] * x[self._right]),
        ):
            values += np.bincount(rows, entries, len(values))
        self.nonlinear.add_values(x, values)
        return values

    def _slopes(self, x: Vector) -> Vector:
        # Solvers ask for the gradient and the Jacobian at the same point, one after the other.
        if self._cached is None or not np.array_equal(x, self._cached[0]):
            products = [self._weight * x[self._right], self._weight * x[self._left]]
            entries = [self._linear, *products, *self.nonlinear.jacobian(x)]
            self._cached = x.copy(), self._first.add(entries)
        return self._cached[1]

    def objective(self, x: Vector) -> float:
        return float(self._values(x)[-1])

    def constraints(self, x: Vector) -> Vector:
        return self._values(x)[:-1]

    def gradient(self, x: Vector) -> Vector:
        gradient = np.zeros(len(x))
        gradient[self._first.columns[self._split :]] = self._slopes(x)[self._split :]
        return gradient

    def jacobianstructure(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        return self._first.rows[: self._split], self._first.columns[: self._split]

    def jacobian(self, x: Vector) -> Vector:
        return self._slopes(x)[: self._split]

    def jacobian_matrix(self, x: Vector) -> Any:
        shape = len(self.rows), len(x)
        return sparse.csr_array((self.jacobian(x), self.jacobianstructure()), shape=shape)

    def hessianstructure(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        return self._second.rows, self._second.columns

    def hessian(self, x: Vector, multipliers: Vector, objective_factor: float) -> Vector:
        """The lower triangle of the Lagrangian's Hessian."""
        factors = np.append(multipliers, objective_factor)
        products = factors[self._row] * self._weight * (1 + (self._left == self._right))
        return self._second.add([products, *self.nonlinear.hessian(x, factors)])

    def objective_curvature(self, x: Vector) -> Any:
        """Half the objective's Hessian."""
        entries = self.hessian(x, np.zeros(len(self.rows)), 0.5), self.hessianstructure()
        lower = sparse.csr_array(entries, shape=(len(x), len(x)))
        lower.eliminate_zeros()
        return lower + sparse.triu(lower.T, 1)

    def load(self, x: Vector) -> None:
        """Put a solution into the Pyomo model."""
        for variable, value in zip(self.variables, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)


def _split(entries: Sequence[tuple[Any, ...]], indices: int) -> tuple[Vector, Coefficients]:
    """Tuples of indices and a coefficient, as arrays."""
    *columns, weights = zip(*entries, strict=True) if entries else [()] * (indices + 1)
    return np.array(columns, dtype=np.intp), Coefficients(weights)


def _numbers(values: list[Any], default: float) -> Vector:
    return np.array([default if value is None else value for value in values], dtype=float)
