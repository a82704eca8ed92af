"""Least squares and least absolute value with no weights."""

from __future__ import annotations

from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.criteria.wlav import WLAV
from dsse_opt.mappings.algebra import Expression


class LS(Criterion):
    """Least squares with no weights: each reading costs (h - z)².

    Here h is the estimate and z the value, in the reading's own unit. Sigmas have no part in it.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> readings = dsse.simulate(network).readings
    >>> dsse.Estimator(network, criterion=dsse.LS()).solve(readings).status
    'solved'
    """

    name = "ls"

    def residual(self, term: Term) -> Expression:
        return term.sigma**2 * term.error**2


class LAV(Criterion):
    """Least absolute value with no weights: each reading costs |h - z|.

    Here h is the estimate and z the value, in the reading's own unit. Sigmas have no part in it.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> readings = dsse.simulate(network).readings
    >>> dsse.Estimator(network, criterion=dsse.LAV()).solve(readings).status
    'solved'
    """

    name = "lav"

    def residual(self, term: Term) -> Expression:
        return term.sigma * WLAV().residual(term)
