"""The criterion rWLS: weighted least squares, relaxed to an inequality."""

from __future__ import annotations

from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.mappings.algebra import Expression


class RWLS(Criterion):
    """Relaxed weighted least squares: each reading costs a variable that is at least e².

    Minimising makes that bound tight, so the optimum is that of `WLS`.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> readings = dsse.simulate(network).readings
    >>> dsse.Estimator(network, criterion=dsse.RWLS()).solve(readings).status
    'solved'
    """

    name = "rwls"

    def residual(self, term: Term) -> Expression:
        rho = term.variable(start=1)
        term.require(rho >= term.error**2)
        return rho
