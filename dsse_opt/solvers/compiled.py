"""Compile a Pyomo model once into arrays that give values and exact sparse derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.repn import generate_standard_repn
from scipy import sparse

from dsse_opt.errors import InputError
from dsse_opt.solvers.nonlinear import NonlinearTerms

Vector = NDArray[Any]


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
    methods are those that cyipopt calls. The objective is kept as one more row, the last.
    """

    def __init__(self, model: pyo.ConcreteModel) -> None:
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise InputError(f"the model needs one active objective, not {len(objectives)}")
        self.variables: list[Any] = []
        self._column_of: dict[int, int] = {}
        self.nonlinear = NonlinearTerms(self.column)
        with PauseGC():
            self.rows = list(model.component_data_objects(pyo.Constraint, active=True))
            bounded = [row.to_bounded_expression(evaluate_bounds=True) for row in self.rows]
            goal = objectives[0].expr if objectives[0].is_minimizing() else -objectives[0].expr
            self._collect([body for _, body, _ in bounded] + [goal])
        self.row_lower = _numbers([lower for lower, _, _ in bounded], -np.inf)
        self.row_upper = _numbers([upper for _, _, upper in bounded], np.inf)
        for variable in self.variables:
            if not variable.is_continuous():
                raise InputError(f"{variable.name} is not continuous: pass a solver that takes it")
        bounds = [variable.bounds for variable in self.variables]
        self.lower = _numbers([lower for lower, _ in bounds], -np.inf)
        self.upper = _numbers([upper for _, upper in bounds], np.inf)
        self.start = _numbers([variable.value for variable in self.variables], 0.0)
        self._lay_out()

    def column(self, variable: Any) -> int:
        """A variable's index in `x`."""
        index = self._column_of.get(id(variable))
        if index is None:
            index = self._column_of[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return index

    def _collect(self, bodies: list[Any]) -> None:
        constants, counts, columns, weights, products = [], [], [], [], []
        column = self.column
        for row, body in enumerate(bodies):
            if _is_plain_sum(body):  # most rows, and Pyomo's general analysis is much slower
                constants.append(0.0)
                counts.append(len(body.args))
                columns += [column(term.args[1]) for term in body.args]
                weights += [term.args[0] for term in body.args]
                continue
            parts = generate_standard_repn(body, quadratic=True)
            constants.append(parts.constant)
            counts.append(len(parts.linear_vars))
            columns += map(column, parts.linear_vars)
            weights += parts.linear_coefs
            for pair, weight in zip(parts.quadratic_vars, parts.quadratic_coefs, strict=True):
                products.append((row, column(pair[0]), column(pair[1]), weight))
            if parts.nonlinear_expr is not None:
                self.nonlinear.add(row, parts.nonlinear_expr)
        self.nonlinear.finish()
        self._constant = np.array(constants, dtype=float)
        self._linear = sparse.csr_array(
            (np.array(weights, dtype=float), columns, np.cumsum([0, *counts])),
            shape=(len(bodies), len(self.variables)),
        )
        table = np.array(products, dtype=float).reshape(-1, 4).T
        self._row, self._left, self._right = table[:3].astype(np.intp)
        self._weight = table[3]

    def _lay_out(self) -> None:
        linear, width = self._linear, max(len(self.variables), 1)
        linear_rows = np.repeat(np.arange(linear.shape[0]), np.diff(linear.indptr))
        rows, columns = self.nonlinear.jacobian_positions()
        self._first = _Pattern.of(
            [linear_rows, self._row, self._row, *rows],
            [linear.indices, self._left, self._right, *columns],
            width,
        )
        self._split = int(np.searchsorted(self._first.rows, len(self.rows)))
        rows, columns = self.nonlinear.hessian_positions()
        self._second = _Pattern.of(
            [np.maximum(self._left, self._right), *rows],
            [np.minimum(self._left, self._right), *columns],
            width,
        )
        self._cached: tuple[Vector, Vector] | None = None

    @property
    def curved_rows(self) -> NDArray[np.bool_]:
        """Which constraints are not linear, and last whether the objective is not."""
        curved = np.zeros(len(self.rows) + 1, bool)
        curved[self._row] = curved[self.nonlinear.rows()] = True
        return curved

    @property
    def kind(self) -> str:
        """`LP`, `QP` (a quadratic objective and linear constraints) or `NLP`."""
        curved = self.curved_rows
        if curved[:-1].any() or len(self.nonlinear.rows()):
            return "NLP"
        return "QP" if curved[-1] else "LP"

    def _values(self, x: Vector) -> Vector:
        values = self._constant + self._linear @ x
        products = self._weight * x[self._left] * x[self._right]
        values += np.bincount(self._row, products, len(values))
        self.nonlinear.add_values(x, values)
        return values

    def _slopes(self, x: Vector) -> Vector:
        # Solvers ask for the gradient and the Jacobian at the same point, one after the other.
        if self._cached is None or not np.array_equal(x, self._cached[0]):
            products = [self._weight * x[self._right], self._weight * x[self._left]]
            entries = [self._linear.data, *products, *self.nonlinear.jacobian(x)]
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

    def load(self, x: Vector) -> None:
        """Put a solution into the Pyomo model."""
        for variable, value in zip(self.variables, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)


def _is_plain_sum(body: Any) -> bool:
    """Whether this is a sum of floats times free variables, and nothing else."""
    return type(body) is LinearExpression and all(
        type(term) is MonomialTermExpression
        and type(term.args[0]) is float
        and not term.args[1].fixed
        for term in body.args
    )


def _numbers(values: list[Any], default: float) -> Vector:
    return np.array([default if value is None else value for value in values], dtype=float)
