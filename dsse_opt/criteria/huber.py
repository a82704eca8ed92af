"""Huber's criterion."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.errors import InputError
from dsse_opt.mappings.algebra import Expression


@dataclass(frozen=True, kw_only=True)
class Huber(Criterion):
    """rho = e² up to |e| = threshold, and 2 threshold |e| - threshold² beyond.

    It is the least of u² + 2 threshold |e - u| over u, which is smooth once the absolute value
    is split. The default keeps 95% of the efficiency of WLS on clean normal readings.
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
