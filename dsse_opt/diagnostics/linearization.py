"""A model's least-squares problem, linearised and factorised at each snapshot's estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from dsse_opt.network.arrays import Bools, Floats, Ints
from dsse_opt.solvers.elimination import DAMPING, Elimination, squared
from dsse_opt.solvers.model import Model, Solutions
from dsse_opt.solvers.stack import Stack

# Every free unknown has a very wide prior. A quantity is undetermined when more than this share
# of its variance comes from that prior.
_TRACE = 1e-2
_PROBES = 8  # random columns that measure that share, which is either near zero or near one
_STIFF = 1e-7  # what one per unit of a free unknown may change a determined quantity by
_MOST_RECHECKS = 500  # of redundancies that may be only rounding, which bounds the work
CRITICAL = 1e-8  # a reading with less redundancy than this is fitted exactly, whatever it says


class Linearization:
    """Arrays have a row for each snapshot. Errors are in sigmas, with the model's sign: h - z.

    Residuals past those that are `present` are priors. They count, and are not tested.
    """

    def __init__(self, model: Model, x: Floats, present: Bools, damping: float = DAMPING) -> None:
        self.model, self.x, self.present, self._damping = model, x, present, damping
        self._was_quick = False
        self._doubt: Sequence[Callable[[Elimination], Floats]] = ()

    def set_doubt(self, sources: Sequence[Callable[[Elimination], Floats]]) -> None:
        """Each gives columns of changes of x, whose squares add to the sigmas' and not to the
        variances."""
        self._doubt = sources
        vars(self).pop("_doubts", None)

    @cached_property
    def factors(self) -> Elimination:
        slopes, laws = self.model.derivatives(self.x)
        return Elimination(laws, slopes, self._damping)

    def restore(self) -> None:
        """For sigmas alone: the factors that solving left, which cost less than exact ones."""
        if self._was_quick and "factors" not in vars(self):
            self.factorize_quickly()

    def factorize_quickly(self) -> None:
        """With factors that keep only a few digits of a variance, where the weights allow it."""
        slopes, laws = self.model.derivatives(self.x)
        self.factors = Elimination(laws, slopes, self._damping, quick=True)

    def release(self, *, keep_exact: bool = False) -> None:
        """Drop the factors, which are large. Exact ones are made when they are needed."""
        is_quick = getattr(vars(self).get("factors"), "is_quick", False)
        self._was_quick |= is_quick
        if keep_exact and not is_quick:
            return
        for name in ("factors", "_probes", "_doubts"):
            vars(self).pop(name, None)

    @cached_property
    def errors(self) -> Floats:
        """After one Gauss-Newton step: the same after WLS, and WLS's after another criterion."""
        return self.residuals[:, : self.present.shape[1]]

    @cached_property
    def residuals(self) -> Floats:
        """Those errors, and then the priors'."""
        return self.model.values(self.x)[0] + self.factors.slopes.times(self.step)

    @property
    def step(self) -> Floats:
        """Gauss-Newton's, from `x`."""
        errors, violations = (part[..., None] for part in self.model.values(self.x))
        return self.factors.step(self.factors.slopes, errors, violations)[..., 0]

    @cached_property
    def _priors(self) -> int:
        return self.factors.slopes.pattern.shape[0] - self.present.shape[1]

    @cached_property
    def chi_square(self) -> Floats:
        priors = self.residuals[:, self.present.shape[1] :] if self._priors else np.zeros((1, 0))
        return squared(self.errors) + squared(priors)

    @cached_property
    def is_determined(self) -> Bools:
        """Whether the readings determine every unknown."""
        return self.factors.nullity == 0

    @cached_property
    def degrees_of_freedom(self) -> Ints:
        """The number of readings less the number of unknowns that they determine."""
        return (
            self.present.sum(axis=1)
            + self._priors
            - (self.factors.laws.free - self.factors.nullity)
        )

    def variances(self, outputs: Stack, mix: Floats | None = None) -> Floats:
        return self.factors.variances(outputs, mix)

    def sigmas(self, outputs: Stack, mix: Floats | None = None) -> Floats:
        """The roots of those variances, and infinite for what is undetermined."""
        variance = self.variances(outputs, mix)
        # The floor is for what is known exactly, where both are only rounding.
        from_prior = self._from_prior(outputs, mix)
        is_free = from_prior > _TRACE * variance + 1e-12
        # No real current moves the voltage across an ideal switch or source. The prior's would.
        if (is_stiff := is_free & (from_prior * self._damping**2 < _STIFF**2)).any():
            narrower = Linearization(self.model, self.x, self.present, 1e3 * self._damping)
            variance = np.where(is_stiff, narrower.variances(outputs, mix), variance)
            is_free &= ~is_stiff
        if self._doubt:
            variance = variance + _moved(outputs, self._doubts, mix)
        return np.where(is_free, np.inf, np.sqrt(variance))

    def _from_prior(self, outputs: Stack, mix: Floats | None = None) -> Floats:
        if self.is_determined.all():
            return np.zeros(1)
        return _moved(outputs, self._probes, mix) / _PROBES

    @cached_property
    def _doubts(self) -> Floats:
        return np.concatenate([source(self.factors) for source in self._doubt], axis=2)

    @cached_property
    def _probes(self) -> Floats:
        return self.factors.null_probes(_PROBES)

    def covariance_times(self, vectors: Floats) -> Floats:
        return self.factors.covariance_times(vectors)

    @cached_property
    def redundancy(self) -> Floats:
        """The variance of each reading's error after the fit, from 0 (critical) to 1."""
        count = self.present.shape[1]
        redundancy = (
            np.clip(1 - self.variances(self.factors.slopes)[:, :count], 0, 1) * self.present
        )
        # The wide prior checks a critical reading very slightly, and the probes show how much.
        from_prior = self._from_prior(self.factors.slopes)[..., :count]
        # It also leaves rounding of about their root. The errors' covariance is a projection, so
        # a column's squared length is its diagonal entry, with the rounding squared.
        unsure = (redundancy > CRITICAL) & (redundancy < 20 * np.sqrt(from_prior))
        doubted = np.argsort(~unsure, axis=1)[:, : min(unsure.sum(axis=1).max(), _MOST_RECHECKS)]
        for first in range(0, doubted.shape[1], 16):
            some = doubted[:, first : first + 16]
            np.put_along_axis(redundancy, some, squared(self._columns(some).mT), axis=1)
        return redundancy * (self.present & (redundancy > 50 * from_prior))

    def error_covariance(self, readings: Ints) -> Floats:
        """The covariance of all fitted errors with a few of each snapshot's, as columns."""
        return self._columns(readings)[:, : self.present.shape[1]]

    def _columns(self, readings: Ints) -> Floats:
        slopes = self.factors.slopes
        units = (np.arange(slopes.pattern.shape[0])[:, None] == readings[:, None]).astype(float)
        return self.unexplained(units)

    def unexplained(self, columns: Floats) -> Floats:
        """What is left of columns of errors, in sigmas, once the unknowns have followed them."""
        slopes = self.factors.slopes
        return columns - slopes.times(self.covariance_times(slopes.transposed_times(columns)))


def _moved(outputs: Stack, columns: Floats, mix: Floats | None) -> Floats:
    """The sum of the outputs' squared changes along each snapshot's columns."""
    if mix is None:
        return squared(outputs.times(columns))
    matrix, found = outputs.matrix(), np.empty((len(columns), *mix.shape[:2]))
    for k, snapshot_columns in enumerate(
        columns
    ):  # one at a time, as there may be many rows and columns
        moved = (matrix @ snapshot_columns).reshape(len(mix), mix.shape[2], -1)
        found[k] = squared(np.ascontiguousarray(mix[..., k]) @ moved)
    return found


def at_optimum(model: Model, solutions: Solutions, present: Bools) -> Linearization:
    """With the factors that least squares has left."""
    linear = Linearization(model, solutions.x, present)
    vars(linear).update(factors=solutions.factors, residuals=solutions.residuals)
    return linear
