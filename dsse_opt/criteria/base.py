"""The base class of a criterion, which gives the cost of a reading's error, and its input
`Term`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from dsse_opt.mappings.algebra import Expression, Workspace


@dataclass(frozen=True, slots=True)
class Term:
    """One reading, as a criterion sees it.

    `error` is the variable (h - z) / sigma, which starts at zero. `value` (z) and `sigma` are
    in the reading's own unit, and `distribution` is the text in its column of that name.
    """

    error: Any
    value: float
    sigma: float
    distribution: str
    _workspace: Workspace

    @property
    def estimate(self) -> Expression:
        """h, in the reading's own unit."""
        return self.value + self.sigma * self.error

    def variable(
        self, *, start: float = 0.0, lower: float | None = None, upper: float | None = None
    ) -> Any:
        """A new variable."""
        return self._workspace.variable(start=start, lower=lower, upper=upper)

    def require(self, relation: Any) -> None:
        """A new constraint, such as `rho >= term.error`."""
        self._workspace.require(relation)


class Criterion(ABC):
    """The cost of one reading's error. The estimate minimises the sum over all readings.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> class Quartic(dsse.Criterion):
    ...     name = "quartic"
    ...
    ...     def residual(self, term):
    ...         return term.error**2 + term.error**4
    >>> result = dsse.Estimator(dsse.cases.ieee13(), criterion=Quartic(), pseudo=True).solve()
    >>> result.summary["criterion"]
    'quartic'
    """

    name: ClassVar[str] = "custom"

    @abstractmethod
    def residual(self, term: Term) -> Expression:
        """A smooth expression for the cost. It may add variables and constraints to `term`."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
