"""Weighted least absolute value, relaxed."""

from __future__ import annotations

from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.mappings.algebra import Expression


class RWLAV(Criterion):
    """rho ≥ e and rho ≥ -e. Minimising makes one tight, so the optimum is that of WLAV."""

    name = "rwlav"

    def residual(self, term: Term) -> Expression:
        rho = term.variable(start=1)
        term.require(rho >= term.error)
        term.require(rho >= -term.error)
        return rho
