"""Weighted least squares, relaxed."""

from __future__ import annotations

from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.mappings.algebra import Expression


class RWLS(Criterion):
    """rho ≥ e². Minimising makes it tight, so the optimum is that of WLS."""

    name = "rwls"

    def residual(self, term: Term) -> Expression:
        rho = term.variable(start=1)
        term.require(rho >= term.error**2)
        return rho
