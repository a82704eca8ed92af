"""Weighted least absolute value."""

from __future__ import annotations

from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.mappings.algebra import Expression


class WLAV(Criterion):
    """Weighted least absolute value: each reading costs |e|.

    Here e = (h - z) / sigma is a reading's error: its estimate h less its value z, over its
    sigma. The model splits it into two parts that are not negative, and sums them. A gross error
    pulls no harder than a small one.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> readings = dsse.simulate(network).readings
    >>> dsse.Estimator(network, criterion=dsse.WLAV()).solve(readings).status
    'solved'
    """

    name = "wlav"

    def residual(self, term: Term) -> Expression:
        above = term.variable(start=1, lower=0)
        below = term.variable(start=1, lower=0)
        term.require(term.error == above - below)
        return above + below
