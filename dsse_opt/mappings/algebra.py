"""Complex expressions over Pyomo's real variables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from dsse_opt.lazy_pyomo import expressions, pyo

Expression: TypeAlias = Any  # a Pyomo expression, a variable or a number


class Phasor(NamedTuple):
    """The real and the imaginary part of a complex expression."""

    re: Expression
    im: Expression

    def times(self, other: Phasor | complex) -> Phasor:
        if isinstance(other, Phasor):
            re, im = other
        elif other.imag == 0:
            return Phasor(other.real * self.re, other.real * self.im)
        else:
            re, im = other.real, other.imag
        return Phasor(re * self.re - im * self.im, re * self.im + im * self.re)

    def times_conjugate(self, other: Phasor) -> Phasor:
        """`self * conj(other)`: a voltage and a current give their power."""
        return Phasor(
            self.re * other.re + self.im * other.im, self.im * other.re - self.re * other.im
        )

    def squared(self) -> Expression:
        """The square of the magnitude."""
        return self.re**2 + self.im**2

    def value(self) -> complex:
        return complex(pyo.value(self.re), pyo.value(self.im))


def total(phasors: Iterable[Phasor]) -> Phasor:
    parts = list(phasors)
    if len(parts) == 1:
        return parts[0]
    return Phasor(sum(part.re for part in parts), sum(part.im for part in parts))


def combine(
    terms: Sequence[tuple[int, complex]], real: Sequence[Any], imaginary: Sequence[Any]
) -> Phasor:
    """The sum of `weight * (real[k] + j imaginary[k])` over `(k, weight)`, for variables."""
    if len(terms) == 1 and terms[0][1] == 1:
        return Phasor(real[terms[0][0]], imaginary[terms[0][0]])
    re, im = [], []
    for index, weight in terms:
        if along := weight.real:
            re.append(expressions.MonomialTermExpression((along, real[index])))
            im.append(expressions.MonomialTermExpression((along, imaginary[index])))
        if across := weight.imag:
            re.append(expressions.MonomialTermExpression((-across, imaginary[index])))
            im.append(expressions.MonomialTermExpression((across, real[index])))
    return Phasor(expressions.LinearExpression(re), expressions.LinearExpression(im))


def weighted(parts: Iterable[tuple[complex, Phasor]]) -> Phasor:
    """The sum of `weight * phasor`, for phasors that are any expressions."""
    re, im = [], []
    for weight, phasor in parts:
        if along := weight.real:
            re.append(expressions.ProductExpression((along, phasor.re)))
            im.append(expressions.ProductExpression((along, phasor.im)))
        if across := weight.imag:
            re.append(expressions.ProductExpression((-across, phasor.im)))
            im.append(expressions.ProductExpression((across, phasor.re)))
    return (
        Phasor(expressions.SumExpression(re), expressions.SumExpression(im))
        if re
        else Phasor(0.0, 0.0)
    )


def add_variables(block: pyo.Block, name: str, start: Iterable[float]) -> list[Any]:
    """An indexed variable with these starting values, as a plain list for fast look-up."""
    values = [float(value) for value in start]
    block.add_component(name, pyo.Var(range(len(values))))
    variables = list(block.component(name).values())
    for variable, value in zip(variables, values, strict=True):
        variable.set_value(value, skip_validation=True)
    return variables


class Workspace:
    """A Pyomo block to which a mapping, criterion or constraint adds what it needs."""

    def __init__(self, parent: pyo.Block, name: str) -> None:
        self.block = pyo.Block(concrete=True)
        parent.add_component(name, self.block)
        self.block.extra = pyo.VarList()
        self.block.rows = pyo.ConstraintList()

    def variable(
        self, *, start: float = 0.0, lower: float | None = None, upper: float | None = None
    ) -> Any:
        """A new variable."""
        variable = self.block.extra.add()
        variable.set_value(float(start), skip_validation=True)
        if lower is not None or upper is not None:
            variable.bounds = (lower, upper)
        return variable

    def require(self, relation: Any) -> None:
        """A new constraint, such as `x >= y` or `(lower, x, upper)`."""
        self.block.rows.add(relation)
