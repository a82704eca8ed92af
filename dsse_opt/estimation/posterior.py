"""The posterior of a correction's continuous values: the normal equations, with the priors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from dsse_opt.estimation.normal_equations import NormalEquations
from dsse_opt.network.arrays import Bools, Floats
from dsse_opt.unknowns.correction import Correction

# The normal equations are dense. With this many columns, each copy of them takes 650 MB.
MOST_COLUMNS = 9000
_DRAWS = 64  # that stand for a covariance in an estimate, whose sigmas are then off by a tenth


class Posterior:
    """Minimises `chi-square / scale + Σ ((value + change) / prior)²` over the continuous values.

    All other columns stay free, and are called options: those of phase, and any that were added.
    `rest` is that minimum as a quadratic in the options and, last, in one.
    The covariance of the values is `root rootᵀ`.
    """

    def __init__(
        self, equations: NormalEquations, correction: Correction, priors: Floats, scale: float = 1.0
    ) -> None:
        self._correction, self.priors, values = correction, priors, correction.values
        gram, first = equations.gram, len(correction.parameters)
        lasting = first + len(correction.options) + np.arange(len(correction.lasting))
        self.columns = continuous = np.append(np.arange(first), lasting)
        options = np.setdiff1d(np.arange(len(gram)), continuous)
        inner = gram[np.ix_(continuous, continuous)] * np.outer(priors, priors / scale)
        inner[np.diag_indices_from(inner)] += 1
        cross = gram[np.ix_(continuous, options)] * priors[:, None] / scale
        cross[:, -1] += values / priors
        inverse = linalg.lapack.dtrtri(linalg.cholesky(inner))[0] if len(inner) else inner
        whitened = inverse.T @ cross
        self.root = priors[:, None] * inverse
        self.rest = gram[np.ix_(options, options)] / scale - whitened.T @ whitened
        self.rest[-1, -1] += np.square(values / priors).sum()
        self.follows = -self.root @ whitened
        self.sigmas = np.linalg.norm(self.root, axis=1)

    def mean(self, taken: Floats | None = None) -> Floats:
        """The values at the minimum, with these options taken and with no bounds."""
        taken = np.zeros(len(self.rest) - 1) if taken is None else taken
        return self._correction.values + self.follows @ np.append(taken, 1)

    def with_values_following(self, options: Floats) -> Floats:
        """A vector over all the equations' columns, from one over those of `rest`."""
        change = np.zeros(len(self.columns) + len(options))
        change[np.setdiff1d(np.arange(len(change)), self.columns)] = options
        change[self.columns] = self.follows @ options
        return change

    def draws(self, added: Floats, more: Sequence[float] | Floats = ()) -> Floats:
        """Columns with the values' covariance plus `added addedᵀ`, and then independent rows with
        the sigmas `more`."""
        return _draws_of(np.hstack([self.root, added]), more)

    def given(self, mean: Floats, held: Bools, at: Floats) -> Floats:
        """The minimum with some of the values held, from the `mean` with none held."""
        if not held.any():
            return mean
        root = self.root[held]
        pull = linalg.solve(root @ root.T, (at - mean)[held], assume_a="pos")
        return np.where(held, at, mean + self.root @ (root.T @ pull))

    def within_bounds(self, mean: Floats, on_record: Bools | None = None) -> Floats:
        """The minimum at which no parameter is beyond its bounds, and some stay `on_record`."""
        bounds = np.full((len(mean), 2), (-np.inf, np.inf))
        for row, parameter in zip(bounds, self._correction.parameters, strict=False):
            row[:] = parameter.bounds
        held = np.zeros(len(mean), bool) if on_record is None else on_record.copy()
        at = np.zeros(len(mean))
        while True:
            found = self.given(mean, held, at)
            if not (beyond := (inside := found.clip(*bounds.T)) != found).any():
                return found
            held, at = held | beyond, np.where(beyond, inside, at)


def stepped(correction: Correction, values: Floats) -> Correction:
    """Towards these values, as far as the linear model of each parameter holds."""
    steps = zip(correction.parameters, correction.logs.tolist(), values.tolist(), strict=False)
    logs = [parameter.stepped(old, new) for parameter, old, new in steps]
    return correction.with_values(np.append(logs, values[len(logs) :]))


def _draws_of(root: Floats, more: Sequence[float] | Floats) -> Floats:
    """A few columns with the covariance `root rootᵀ`, and then independent rows with these sigmas.

    With more rows than draws they are a fixed sample.
    """
    root = linalg.block_diag(root, np.diag(more)) if len(more) else root
    if root.shape[1] <= _DRAWS:
        return root
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(root.shape[1], _DRAWS)))[0]
    return root @ turn * np.sqrt(root.shape[1] / _DRAWS)
