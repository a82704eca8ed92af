"""Least squares and least absolute value with no weights."""

from __future__ import annotations

from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.criteria.wlav import WLAV
from dsse_opt.mappings.algebra import Expression


class LS(Criterion):
    """rho = (h - z)², in each reading's own unit."""

    name = "ls"

    def residual(self, term: Term) -> Expression:
        return term.sigma**2 * term.error**2


class LAV(Criterion):
    """rho = |h - z|, in each reading's own unit."""

    name = "lav"

    def residual(self, term: Term) -> Expression:
        return term.sigma * WLAV().residual(term)
