"""Terms that are neither linear nor quadratic, differentiated by CasADi.

A network repeats a few formulas thousands of times. So terms are grouped by their shape, CasADi
differentiates each shape once, and one mapped call evaluates all terms that share it.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyomo.core.expr import numeric_expr, value
from pyomo.core.expr.numvalue import native_numeric_types

from dsse_opt.errors import InputError

Vector = NDArray[np.float64]
Indices = NDArray[np.intp]

_BINARY = {"prod": operator.mul, "mon": operator.mul, "div": operator.truediv, "pow": operator.pow}
_FUNCTIONS = frozenset(
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log log10 sqrt".split()  # noqa: SIM905
)
_NUMBER = "number"


class NonlinearTerms:
    """The nonlinear parts of numbered rows. `column` gives a variable's index in `x`."""

    def __init__(self, column: Callable[[Any], int]) -> None:
        self._column = column
        self._found: dict[tuple[Any, ...], list[tuple[int, list[int], list[float]]]] = {}
        self._shapes: list[_Shape] = []

    def add(self, row: int, expression: Any, factor: float = 1.0) -> None:
        """Split an expression into the terms of its outermost sums."""
        kind = type(expression)
        if kind is numeric_expr.SumExpression:
            for term in expression.args:
                self.add(row, term, factor)
        elif kind is numeric_expr.NegationExpression:
            self.add(row, expression.args[0], -factor)
        elif kind is numeric_expr.ProductExpression and _is_number(expression.args[0]):
            self.add(row, expression.args[1], factor * value(expression.args[0]))
        else:
            shape: list[Any] = []
            columns: list[int] = []
            numbers = [factor]
            self._walk(expression, shape, columns, numbers)
            self._found.setdefault(tuple(shape), []).append((row, columns, numbers))

    def _walk(self, node: Any, shape: list[Any], columns: list[int], numbers: list[float]) -> None:
        """Write a term in postfix, with its variables and numbers taken out."""
        if _is_number(node) or (node.is_variable_type() and node.fixed):
            shape.append(_NUMBER)
            numbers.append(value(node))
        elif node.is_variable_type():
            column = self._column(node)
            if column not in columns:
                columns.append(column)
            shape.append(columns.index(column))
        elif node.is_named_expression_type():
            self._walk(node.expr, shape, columns, numbers)
        else:
            name, arguments = node.getname(), node.args
            if name == "pow" and _is_number(arguments[1]):  # a known exponent needs no logarithm
                self._walk(arguments[0], shape, columns, numbers)
                shape.append(("power", float(value(arguments[1]))))
                return
            if name not in _BINARY and name not in _FUNCTIONS and name not in ("sum", "neg"):
                raise InputError(f"{name} is not a smooth function, in {str(node)[:100]}")
            for argument in arguments:
                self._walk(argument, shape, columns, numbers)
            shape.append((name, len(arguments)))

    def finish(self) -> None:
        self._shapes = [_Shape(shape, terms) for shape, terms in self._found.items()]
        self._found = {}

    def rows(self) -> Indices:
        return np.concatenate([np.zeros(0, np.intp), *(shape.rows for shape in self._shapes)])

    def jacobian_positions(self) -> tuple[list[Indices], list[Indices]]:
        rows = [np.repeat(shape.rows, shape.columns.shape[1]) for shape in self._shapes]
        return rows, [shape.columns.ravel() for shape in self._shapes]

    def hessian_positions(self) -> tuple[list[Indices], list[Indices]]:
        pairs = [[s.columns[:, index].ravel() for index in s.triangle] for s in self._shapes]
        return [np.maximum(*pair) for pair in pairs], [np.minimum(*pair) for pair in pairs]

    def add_values(self, x: Vector, values: Vector) -> None:
        for shape in self._shapes:
            values += np.bincount(shape.rows, shape.evaluate(0, x).ravel(), len(values))

    def jacobian(self, x: Vector) -> list[Vector]:
        return [shape.evaluate(1, x).ravel() for shape in self._shapes]

    def hessian(self, x: Vector, factors: Vector) -> list[Vector]:
        return [(s.evaluate(2, x) * factors[s.rows, None]).ravel() for s in self._shapes]


class _Shape:
    """All terms with one formula."""

    def __init__(
        self, shape: tuple[Any, ...], terms: list[tuple[int, list[int], list[float]]]
    ) -> None:
        import casadi

        rows, columns, numbers = zip(*terms, strict=True)
        self.rows, self.columns = np.array(rows, np.intp), np.array(columns, np.intp)
        self._numbers, self._x = np.array(numbers, float), np.zeros(self.columns.shape)
        x = casadi.SX.sym("x", self.columns.shape[1])
        p = casadi.SX.sym("p", self._numbers.shape[1])
        formula = p[0] * _formula(shape, casadi.vertsplit(x), casadi.vertsplit(p)[1:], casadi)
        hessian, gradient = casadi.hessian(formula, x)
        lower = casadi.tril(hessian)
        self.triangle = [np.array(index, np.intp) for index in lower.sparsity().get_triplet()]
        self._calls = []
        for output in (casadi.densify(formula), casadi.densify(gradient), lower):
            function = casadi.Function("term", [x, p], [output]).map(len(rows))
            result = np.zeros((len(rows), output.nnz()))
            buffer, call = function.buffer()
            buffer.set_arg(0, self._x.data)
            buffer.set_arg(1, self._numbers.data)
            buffer.set_res(0, result.data)
            self._calls.append((call, result, buffer))

    def evaluate(self, order: int, x: Vector) -> Vector:
        """Each term's value (0), gradient (1) or Hessian (2), one row for each term."""
        call, result, _ = self._calls[order]
        np.take(x, self.columns, out=self._x)
        call()
        return result


def _is_number(node: Any) -> bool:
    return type(node) in native_numeric_types or not node.is_potentially_variable()


def _formula(shape: tuple[Any, ...], variables: list[Any], numbers: list[Any], casadi: Any) -> Any:
    stack, remaining = [], iter(numbers)
    for token in shape:
        if token == _NUMBER:
            stack.append(next(remaining))
        elif isinstance(token, int):
            stack.append(variables[token])
        elif token[0] == "power":
            stack[-1] = stack[-1] ** token[1]
        elif token[0] == "sum":
            stack[-token[1] :] = [sum(stack[-token[1] :])]
        elif token[0] == "neg":
            stack[-1] = -stack[-1]
        elif token[0] in _BINARY:
            stack[-2:] = [_BINARY[token[0]](*stack[-2:])]
        else:
            stack[-1] = getattr(casadi, token[0])(stack[-1])
    return stack[0]
