"""The criterion rWLAV: weighted least absolute value, written with two inequalities."""

from __future__ import annotations

from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.mappings.algebra import Expression


class RWLAV(Criterion):
    """Relaxed weighted least absolute value: each reading costs a variable above e and -e.

    Minimising makes one of those bounds tight, so the optimum is that of `WLAV`.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> readings = dsse.simulate(network).readings
    >>> dsse.Estimator(network, criterion=dsse.RWLAV()).solve(readings).status
    'solved'
    """

    name = "rwlav"

    def residual(self, term: Term) -> Expression:
        rho = term.variable(start=1)
        term.require(rho >= term.error)
        term.require(rho >= -term.error)
        return rho
