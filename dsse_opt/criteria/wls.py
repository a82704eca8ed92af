"""Weighted least squares."""

from __future__ import annotations

from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.mappings.algebra import Expression


class WLS(Criterion):
    """Weighted least squares: each reading costs e².

    Here e = (h - z) / sigma is a reading's error: its estimate h less its value z, over its
    sigma. It is the most precise criterion for normal noise, but a gross error pulls the estimate
    far.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> readings = dsse.simulate(network).readings
    >>> dsse.Estimator(network, criterion=dsse.WLS()).solve(readings).status
    'solved'
    """

    name = "wls"

    def residual(self, term: Term) -> Expression:
        return term.error**2
