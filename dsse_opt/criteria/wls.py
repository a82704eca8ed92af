"""Weighted least squares."""

from __future__ import annotations

from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.mappings.algebra import Expression


class WLS(Criterion):
    """rho = e², with e = (h - z) / sigma."""

    name = "wls"

    def residual(self, term: Term) -> Expression:
        return term.error**2
