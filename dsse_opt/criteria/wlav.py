"""Weighted least absolute value."""

from __future__ import annotations

from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.mappings.algebra import Expression


class WLAV(Criterion):
    """rho = e⁺ + e⁻, with e = e⁺ - e⁻ and both parts non-negative. At the optimum it is |e|."""

    name = "wlav"

    def residual(self, term: Term) -> Expression:
        above = term.variable(start=1, lower=0)
        below = term.variable(start=1, lower=0)
        term.require(term.error == above - below)
        return above + below
