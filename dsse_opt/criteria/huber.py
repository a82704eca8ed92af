"""Huber's criterion: the square of a small error, and the absolute value of a large one."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.errors import InputError
from dsse_opt.mappings.algebra import Expression


@dataclass(frozen=True, kw_only=True)
class Huber(Criterion):
    """Huber's criterion: a square for small errors, and an absolute value for large ones.

    An error of e sigmas costs e² up to the threshold k, and 2 k |e| - k² beyond it. That is the
    least of u² + 2 k |e - u| over u, which is how the model holds it.

    Parameters
    ----------
    threshold : float
        k, in sigmas. The default keeps 95% of the efficiency of `WLS` on clean normal readings.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> readings = dsse.simulate(network).readings
    >>> dsse.Estimator(network, criterion=dsse.Huber(threshold=2)).solve(readings).status
    'solved'
    """

    name = "huber"
    threshold: float = 1.345

    def __post_init__(self) -> None:
        if not 0 < self.threshold < math.inf:
            raise InputError(f"Huber's threshold must be above zero, not {self.threshold}")

    def residual(self, term: Term) -> Expression:
        inner = term.variable()
        above, below = term.variable(start=1, lower=0), term.variable(start=1, lower=0)
        term.require(term.error == inner + above - below)
        return inner**2 + 2 * self.threshold * (above + below)
