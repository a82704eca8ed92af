"""Terms that are neither linear nor quadratic, differentiated by CasADi.

A network repeats a few formulas thousands of times. So terms are grouped by their shape, CasADi
differentiates each shape once, and one mapped call evaluates all terms that share it.
"""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import native_numeric_types

from dsse_opt.errors import InputError
from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.coefficients import Coefficients

_BINARY = {"prod": operator.mul, "mon": operator.mul, "div": operator.truediv, "pow": operator.pow}
_FUNCTIONS = frozenset(
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log log10 sqrt".split()  # noqa: SIM905
)
_NUMBER = "number"


@dataclass
class _Found:
    """The terms that have one shape, and each use of one of them in a row."""

    columns: list[list[int]] = field(default_factory=list)
    numbers: list[Any] = field(default_factory=list)
    uses: list[tuple[int, int, Any]] = field(default_factory=list)  # row, term, factor


class NonlinearTerms:
    """The nonlinear parts of numbered rows. `column` gives a variable's index in `x`."""

    def __init__(self, column: Callable[[Any], int]) -> None:
        self._column = column
        self._found: dict[tuple[Any, ...], _Found] = defaultdict(_Found)
        self._seen: dict[int, tuple[_Found, int, Any]] = {}  # the last item keeps the id alive
        self._shapes: list[_Shape] = []

    def knows(self, expression: Any) -> bool:
        return id(expression) in self._seen

    def add(self, row: int, expression: Any, factor: Any) -> None:
        """Add `factor * expression` to a row. An expression that rows share is evaluated once."""
        if not self.knows(expression):
            shape: list[Any] = []
            columns: list[int] = []
            numbers: list[Any] = []
            self._walk(expression, shape, columns, numbers)
            found = self._found[tuple(shape)]
            self._seen[id(expression)] = found, len(found.columns), expression
            found.columns.append(columns)
            found.numbers += numbers
        found, term, _ = self._seen[id(expression)]
        found.uses.append((row, term, factor))

    def _walk(self, node: Any, shape: list[Any], columns: list[int], numbers: list[Any]) -> None:
        """Write a term in postfix, with its variables and numbers taken out."""
        if is_number(node) or ((is_variable := node.is_variable_type()) and node.fixed):
            shape.append(_NUMBER)
            numbers.append(node)
        elif is_variable:
            column = self._column(node)
            if column not in columns:
                columns.append(column)
            shape.append(columns.index(column))
        elif node.is_named_expression_type():
            self._walk(node.expr, shape, columns, numbers)
        else:
            name, arguments = node.getname(), node.args
            if name == "pow" and type(arguments[1]) in native_numeric_types:
                self._walk(arguments[0], shape, columns, numbers)
                shape.append(("power", float(arguments[1])))  # x² is then smooth at x ≤ 0
                return
            if name not in _BINARY and name not in _FUNCTIONS and name not in ("sum", "neg"):
                raise InputError(
                    f"{name} is not a smooth function, in {str(node)[:100]}. Write it with a "
                    "further variable t and inequalities: for |x|, t >= x and t >= -x. In a "
                    "criterion, term.variable and term.require make those"
                )
            for argument in arguments:
                self._walk(argument, shape, columns, numbers)
            shape.append((name, len(arguments)))

    def finish(self) -> None:
        self._shapes = [_Shape(shape, found) for shape, found in self._found.items()]
        self._found, self._seen = {}, {}

    def coefficients(self) -> list[Coefficients]:
        return [part for shape in self._shapes for part in (shape.numbers, shape.factors)]

    def rows(self) -> Vector:
        return np.concatenate([np.zeros(0, np.intp), *(shape.rows for shape in self._shapes)])

    def jacobian_positions(self) -> tuple[list[Vector], list[Vector]]:
        rows = [np.repeat(shape.rows, shape.columns.shape[1]) for shape in self._shapes]
        return rows, [shape.columns[shape.terms].ravel() for shape in self._shapes]

    def hessian_positions(self) -> tuple[list[Vector], list[Vector]]:
        pairs = [[s.columns[:, index].ravel() for index in s.triangle] for s in self._shapes]
        return [np.maximum(*pair) for pair in pairs], [np.minimum(*pair) for pair in pairs]

    def add_values(self, x: Vector, values: Vector) -> None:
        for shape in self._shapes:
            values += np.bincount(shape.rows, shape.used(0, x), len(values))

    def jacobian(self, x: Vector) -> list[Vector]:
        return [shape.used(1, x) for shape in self._shapes]

    def hessian(self, x: Vector, row_factors: Vector) -> list[Vector]:
        entries = []
        for shape in self._shapes:
            weights = np.bincount(shape.terms, row_factors[shape.rows] * shape.factors.values)
            entries.append((shape.evaluate(2, x) * weights[:, None]).ravel())
        return entries


class _Shape:
    """All terms with one formula."""

    def __init__(self, shape: tuple[Any, ...], found: _Found) -> None:
        import casadi

        rows, terms, factors = zip(*found.uses, strict=True)
        self.rows, self.terms = np.array(rows, np.intp), np.array(terms, np.intp)
        self.factors, self.numbers = Coefficients(factors), Coefficients(found.numbers)
        self.columns = np.array(found.columns, np.intp)
        self._x = np.zeros(self.columns.shape)
        x, p = casadi.SX.sym("x", self.columns.shape[1]), casadi.SX.sym("p", shape.count(_NUMBER))
        formula = _formula(shape, x.nonzeros(), p.nonzeros(), casadi)
        hessian, gradient = casadi.hessian(casadi.cse(formula), x)
        lower = casadi.tril(hessian)
        self.triangle = [np.array(index, np.intp) for index in lower.sparsity().get_triplet()]
        self._calls = []
        for output in (casadi.densify(formula), casadi.densify(gradient), lower):
            function = casadi.Function("term", [x, p], [output]).map(len(self.columns))
            result = np.zeros((len(self.columns), output.nnz()))
            buffer, call = function.buffer()
            buffer.set_arg(0, self._x.data)
            buffer.set_arg(1, self.numbers.values.data)
            buffer.set_res(0, result.data)
            self._calls.append((call, result, buffer))

    def evaluate(self, order: int, x: Vector) -> Vector:
        """Each term's value (0), gradient (1) or Hessian (2), one row for each term."""
        call, result, _ = self._calls[order]
        np.take(x, self.columns, out=self._x)
        call()
        return result

    def used(self, order: int, x: Vector) -> Vector:
        """The same for each use of a term, times its factor."""
        return (self.evaluate(order, x)[self.terms] * self.factors.values[:, None]).ravel()


def is_number(node: Any) -> bool:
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
