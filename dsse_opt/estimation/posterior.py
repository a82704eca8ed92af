"""Combine a calibration's normal equations with its priors, to get its values and sigmas."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from dsse_opt.estimation.normal_equations import NormalEquations
from dsse_opt.network.arrays import Bools, Floats, Ints
from dsse_opt.solvers.normal_distribution import Normal, Prior
from dsse_opt.unknowns.correction import Correction

_DRAWS = 64  # that stand for a covariance in an estimate, whose sigmas are then off by a tenth
# This bounds the work. With more values held, it costs less to eliminate the others anew.
_MOST_HELD = 300


def continuous_columns(correction: Correction) -> Ints:
    """Where the correction's values stand among the columns of its normal equations."""
    first = len(correction.parameters)
    lasting = first + len(correction.options) + np.arange(len(correction.lasting))
    return np.append(np.arange(first), lasting)


class Posterior:
    """Minimises `chi-square / scale + Σ ((value + change) / prior)²` over the continuous values.

    All other columns stay free, and are called options: those of phase, and any that were added.
    `rest` is that minimum as a quadratic in the options and, last, in one.
    """

    def __init__(
        self, equations: NormalEquations, correction: Correction, priors: Floats, scale: float = 1.0
    ) -> None:
        self._equations, self._correction, self._scale = equations, correction, scale
        self.priors, self.columns = priors, continuous_columns(correction)

    @cached_property
    def _normal(self) -> Normal:
        prior = Prior(self.columns, self.priors, self._correction.values / self.priors)
        return self._equations.with_prior(prior, self._scale)

    def release(self) -> None:
        """Drop the factors, which are large. They are made again if they are needed."""
        vars(self).pop("_normal", None)

    @property
    def rest(self) -> Floats:
        return self._normal.rest

    @cached_property
    def sigmas(self) -> Floats:
        return np.sqrt(self._normal.variances())

    def mean(self, taken: Floats | None = None) -> Floats:
        """The values at the minimum, with these options taken and with no bounds."""
        taken = np.zeros(len(self.rest) - 1) if taken is None else taken
        return (
            self._correction.values + self.with_values_following(np.append(taken, 1))[self.columns]
        )

    def with_values_following(self, options: Floats) -> Floats:
        """A vector over all the equations' columns, from one over those of `rest`. It may also be
        a matrix, with a column for each."""
        change = np.zeros((self._equations.width, *options.shape[1:]))
        change[np.setdiff1d(np.arange(len(change)), self.columns)] = options
        following = self._normal.following(options.reshape(len(options), -1))
        change[self.columns] = following.reshape(len(following), *options.shape[1:])
        return change

    def covariance(self, values: Ints) -> Floats:
        """Of all the values with these few, as columns."""
        units = (np.arange(len(self.priors))[:, None] == values).astype(float)
        return self._normal.root_times(self._normal.pulled(units)[0])

    def draws(self, added: Floats, more: Sequence[float] | Floats = ()) -> Floats:
        """Columns with the values' covariance plus `added addedᵀ`, and then independent rows with
        the sigmas `more`. If that needs more columns than there are draws, they are a fixed sample.
        """
        ends = np.cumsum([len(self.priors), added.shape[1], len(more)])
        if ends[-1] <= _DRAWS:
            noise = np.eye(ends[-1])
        else:
            noise = np.linalg.qr(np.random.default_rng(0).normal(size=(ends[-1], _DRAWS)))[0]
            noise *= np.sqrt(ends[-1] / _DRAWS)
        of_present, of_added, of_more = np.split(noise, ends[:-1])
        values = self._normal.root_times(of_present) + added @ of_added
        return np.vstack([values, np.reshape(more, (-1, 1)) * of_more])

    def given(self, mean: Floats, held: Bools, at: Floats) -> Floats:
        """The minimum with some of the values held, from the `mean` with none held."""
        if not held.any():
            return mean
        if held.sum() <= _MOST_HELD:
            covariance = self.covariance(np.flatnonzero(held))
            pull = linalg.solve(covariance[held], (at - mean)[held], assume_a="pos")
            return np.where(held, at, mean + covariance @ pull)
        change = np.zeros(self._equations.width)
        change[self.columns] = np.where(held, at - mean, 0)
        pull = self._equations.gram_times(change)[self.columns, None] / self._scale
        prior = Prior(self.columns, self.priors * ~held, np.zeros(len(held)))
        others = self._equations.with_prior(prior, self._scale, has_options=False)
        return np.where(held, at, mean - others.root_times(others.pulled(pull)[0])[:, 0])

    def within_bounds(self, mean: Floats, on_record: Bools | None = None) -> Floats:
        """The minimum at which no parameter is beyond its bounds, and some stay `on_record`."""
        bounds = np.full((len(mean), 2), (-np.inf, np.inf))
        for row, parameter in zip(bounds, self._correction.parameters, strict=False):
            row[:] = parameter.bounds
        for k, error in enumerate(self._correction.lasting, len(self._correction.parameters)):
            bounds[k] = bounds[k] if error.known is None else error.known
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
