"""The criterion of maximum likelihood, for readings whose errors are not normal."""

from __future__ import annotations

import re
from contextlib import suppress

from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.criteria.densities import DENSITIES
from dsse_opt.errors import InputError, unknown_choice
from dsse_opt.mappings.algebra import Expression

_CALL = re.compile(r"([^(]*)(?:\((.*)\))?", re.DOTALL)
_ALIASES = {"": "normal", "gaussian": "normal", "gmm": "mixture", "gaussianmixture": "mixture"}


class MLE(Criterion):
    """Maximum likelihood, for the density f in each reading's `distribution` column.

    A reading costs -2 log(f(h) / max f) at its estimate h. A normal reading, which is the
    default, costs exactly what it does in `WLS`.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> readings = dsse.simulate(network).readings
    >>> dsse.Estimator(network, criterion=dsse.MLE()).solve(readings).status
    'solved'
    """

    name = "mle"

    def residual(self, term: Term) -> Expression:
        found = _CALL.fullmatch(term.distribution)
        name = re.sub(r"[\s_-]", "", found[1]) if found else term.distribution
        name = _ALIASES.get(name, name)
        if not found or name not in DENSITIES:
            raise InputError(unknown_choice("distribution", term.distribution, DENSITIES))
        words = re.split(r"[\s,;|]+", found[2].strip()) if found[2] else []
        with suppress(ValueError):
            numbers = [float(word) for word in words]
            if all(abs(number) < 1e100 for number in numbers):
                words = []
        if words:
            raise InputError(f"the parameters of {term.distribution!r} are not all numbers")
        return DENSITIES[name](term, numbers)
