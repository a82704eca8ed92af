"""Sort the terms of Pyomo expressions into constant, linear, quadratic and nonlinear ones."""

from __future__ import annotations

from typing import Any

from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.core.expr.numvalue import native_numeric_types
from pyomo.repn import generate_standard_repn

from dsse_opt.solvers.nonlinear import NonlinearTerms, is_number


class Terms:
    """Lists of entries that add up to numbered rows.

    A coefficient is a number or, where it holds a mutable parameter, a Pyomo expression. Plain
    sums are taken apart here, because Pyomo's general analysis is several times slower.
    """

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self._column_of: dict[int, int] = {}
        self.constant: list[tuple[int, Any]] = []  # row, coefficient
        self.linear: list[tuple[int, int, Any]] = []  # row, column, coefficient
        self.quadratic: list[tuple[int, int, int, Any]] = []  # row, two columns, coefficient
        self.nonlinear = NonlinearTerms(self.column)

    def column(self, variable: Any) -> int:
        """A variable's index in `x`."""
        index = self._column_of.get(id(variable))
        if index is None:
            index = self._column_of[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return index

    def add(self, row: int, node: Any, factor: Any = 1.0) -> None:
        """Add `factor * node` to a row."""
        kind = type(node)
        if kind is MonomialTermExpression:
            weight, variable = node.args
            if variable.fixed:
                self.constant.append((row, factor * node))
            else:
                self.linear.append((row, self.column(variable), factor * weight))
        elif kind is LinearExpression or kind is SumExpression:
            for term in node.args:
                self.add(row, term, factor)
        elif kind is NegationExpression:
            self.add(row, node.args[0], -factor)
        elif kind is ProductExpression and is_number(node.args[0]):
            self.add(row, node.args[1], factor * node.args[0])
        elif kind in native_numeric_types or not node.is_potentially_variable():
            self.constant.append((row, factor * node))
        elif node.is_variable_type():
            self.add(row, MonomialTermExpression((1.0, node)), factor)
        elif self.nonlinear.knows(node) or node.polynomial_degree() not in (0, 1, 2):
            self.nonlinear.add(row, node, factor)
        else:
            self._add_polynomial(row, node, factor)

    def _add_polynomial(self, row: int, node: Any, factor: Any) -> None:
        parts = generate_standard_repn(node, quadratic=True, compute_values=False)
        self.constant.append((row, factor * parts.constant))
        for variable, weight in zip(parts.linear_vars, parts.linear_coefs, strict=True):
            self.linear.append((row, self.column(variable), factor * weight))
        for pair, weight in zip(parts.quadratic_vars, parts.quadratic_coefs, strict=True):
            self.quadratic.append((row, *map(self.column, pair), factor * weight))  # type: ignore[arg-type]
        if parts.nonlinear_expr is not None:
            self.nonlinear.add(row, parts.nonlinear_expr, factor)
