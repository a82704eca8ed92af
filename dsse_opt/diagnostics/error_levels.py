"""Learn the levels of the readings' errors from the residuals, by the marginal likelihood.

Each residual i has a variance that is a sum over levels, `v[i] = sum of level[k] * shape[i, k]`.
With the states integrated out, the slope of the log likelihood by the logarithm of a level is

    slope[k] = 1/2 * sum of share[i, k] * (e[i]² - redundancy[i])

where `share` is that level's part of the variance and `e` the residual in sigmas. The curvature is
taken as `1/2 * (share[k] e)ᵀ P (share[l] e)`, where P is the residuals' covariance. Newton's steps
with these are known as average-information REML. Each costs one factorisation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsse_opt.diagnostics.linearization import Linearization
from dsse_opt.diagnostics.significance import critical_value
from dsse_opt.formulations.ivr_matrices import System
from dsse_opt.measurements import meter_errors as names
from dsse_opt.measurements.observations import Observations
from dsse_opt.network.arrays import Floats

# Each level has a log-normal prior. Scatter is centred on the stated class. On field data from a
# campus network its variance was 0.006 to 0.25 of that, so the prior spans a factor of 150 in two
# sigmas. The other centres are the sizes from which such an error shows beside a class 0.5 meter.
_PRIOR_SIGMA = 2.5
_CENTRES = {
    names.ENERGY_TIMING: 1e-3,
    names.VOLTAGE_TIMING: 1e-2,
    names.SOURCE_TIMING: 1e-3**2,
    names.COMMON_DEMAND: 0.1**2,
    names.MOVING_TAP: 0.00625**2,  # one step of a regulator
}
_LARGEST_STEP = 30.0  # a factor on a level: beyond it, the curvature says little
# Exact simulated readings would drive a level to zero, and its weights past what rounding allows.
_LEAST_LEVEL = 1e-4  # of its centre
# The source's deviation and the partial export exist only with these others.
_GOES_WITH = {
    names.SOURCE_TIMING: names.VOLTAGE_TIMING,
    names.PARTIAL_EXPORT: names.UNCOUNTED_EXPORT,
}


def is_scatter(level: str) -> bool:
    """Whether it is the scatter of a kind of channel, which always exists."""
    return level.partition(" ")[0] in ("customer", "network", "pseudo")


def starting_levels(seen: Observations, optional: list[str]) -> dict[str, float]:
    """The stated sigmas, and these other levels. Those start wide, as Newton's steps come down
    more surely than they go up."""
    assert seen.errors is not None
    optional = optional + [name for name, other in _GOES_WITH.items() if other in optional]
    # Nothing can be learned of the source's rough voltage, which is wrong alike at all times.
    kinds = set(seen.errors.kinds.tolist()) - {"pseudo vm"}
    widest = {name: _centre(name) * (_LARGEST_STEP if name in _CENTRES else 1) for name in optional}
    return dict.fromkeys(sorted(kinds), 1.0) | widest


def _centre(level: str) -> float:
    return next((size for name, size in _CENTRES.items() if level.startswith(name)), 1.0)


@dataclass(frozen=True, eq=False)
class LearnedLevels:
    """`log_sigmas` are the standard deviations of the levels' logarithms.

    `memory` is the correlation of each level's residuals from one snapshot to the next. `moved` is
    how far the last step took a level, in its own sigmas, at the most.
    """

    levels: dict[str, float]
    log_sigmas: dict[str, float]
    memory: dict[str, float]
    moved: float
    squares: Floats  # the sum of each reading's squared residuals,
    redundancy: Floats  # and what that should be

    def is_shown(self, name: str) -> bool:
        """Whether the residuals show that a level is above zero."""
        return name in self.levels and bool(1 / self.log_sigmas[name] > critical_value())

    def lasts(self, name: str) -> bool:
        """Whether a level's errors carry over from one snapshot to the next."""
        independent_errors = 2 / self.log_sigmas[name] ** 2
        return bool(self.memory[name] * independent_errors**0.5 > critical_value(len(self.levels)))

    def with_margin(self) -> dict[str, float]:
        """The levels for later estimates. Weights from an uncertain level are a little wrong, and
        add to the estimates' variance about the variance of its logarithm (Kackar and Harville)."""
        widest = 1 / float(critical_value())  # a level that is not shown has little weight anyway
        return {
            name: level * float(np.exp(min(self.log_sigmas[name], widest) ** 2))
            for name, level in self.levels.items()
        }

    def shown(self) -> dict[str, float]:
        """Without the optional levels that the residuals do not show."""
        groups = {_GOES_WITH.get(name, name) for name in self.levels if self.is_shown(name)}
        if names.ENERGY_TIMING in groups:  # a clock that is off shifts the voltage's minutes too
            groups.add(names.VOLTAGE_TIMING)
        return {
            name: level
            for name, level in self.levels.items()
            if is_scatter(name) or _GOES_WITH.get(name, name) in groups
        }


def learn_levels(
    system: System,
    seen: Observations,
    numbers: tuple[Floats, Floats],
    x: Floats,
    *,
    most_steps: int,
    spare: float = 1.0,
) -> LearnedLevels:
    """From the levels that `seen` has, with the model linearised at the unknowns `x`.

    `numbers` are the readings' values and stated sigmas, in their own units. `spare` is the share
    of the residuals' freedom that fitted parameters have not used up.
    """
    assert seen.errors is not None
    levels = dict(seen.errors.levels)
    centres = np.array([_centre(name) for name in levels])
    for _ in range(most_steps):
        seen, system = seen.with_levels(levels), system.with_levels(levels)
        now = seen.in_per_unit(*numbers)
        linear = Linearization(system.model(now), x, now.weight > 0)
        errors, shares = linear.residuals, _shares(system, seen, numbers, list(levels))
        redundancy = np.clip(1 - linear.variances(linear.factors.slopes), 0, 1)
        found, expected = (np.einsum("ti,tik->k", a, shares) for a in (errors**2, redundancy))
        pulls = shares * errors[..., None]
        curvature = np.einsum("tik,til->kl", pulls, linear.unexplained(pulls), optimize=True)
        # The average information is the expected one times the misfit, which far from the optimum
        # would make the steps crawl upwards and leap downwards.
        misfit = (found + 1) / (spare * expected + 1)
        curvature /= np.sqrt(np.outer(misfit, misfit))
        logs = np.log(np.array(list(levels.values())) / centres)
        slope = (spare * expected + 1) * np.log(misfit) / 2 - logs / _PRIOR_SIGMA**2
        precision = curvature / 2 + np.eye(len(levels)) / _PRIOR_SIGMA**2
        # The damping fades with the slope. Without it, two levels that explain the same residuals
        # would swing against each other.
        step = np.linalg.solve(precision + np.diag(np.abs(slope)) / np.log(_LARGEST_STEP), slope)
        after = np.maximum(logs + step, np.log(_LEAST_LEVEL))
        levels = dict(zip(levels, (centres * np.exp(after)).tolist(), strict=True))
        sigmas = np.sqrt(np.linalg.inv(precision).diagonal())
        if (moved := float(np.abs((after - logs) / sigmas).max(initial=0))) < 1:
            break
    weighed = np.sqrt(shares) * errors[..., None]
    memory = np.einsum("tik,tik->k", weighed[1:], weighed[:-1]) / np.maximum(found, 1)
    named = (dict(zip(levels, part.tolist(), strict=True)) for part in (sigmas, memory))
    sums = (
        (part[:, : len(seen)] * (now.weight > 0)).sum(axis=0) for part in (errors**2, redundancy)
    )
    return LearnedLevels(levels, next(named), next(named), moved, next(sums), next(sums))


def _shares(
    system: System, seen: Observations, numbers: tuple[Floats, Floats], levels: list[str]
) -> Floats:
    """Snapshots by residuals by levels: each level's part of each residual's variance."""
    assert seen.errors is not None
    now, (value, sigma) = seen.in_per_unit(*numbers), (part / seen.unit for part in numbers)
    sigma = np.where(now.weight > 0, sigma, np.nan)  # one that is left out is infinite
    priors = list(system.prior_variances(now))
    height = len(seen) + sum(variance.shape[1] for _, variance in priors)
    shares = np.zeros((len(value), height, len(levels)))
    readings, total = shares[:, : len(seen)], seen.errors.variance(value, sigma)
    for name, channels, variance in seen.errors.terms(value, sigma):
        if name in levels:
            share = seen.errors.levels[name] * variance / total[:, channels]
            readings[:, channels, levels.index(name)] = share
    readings[(now.weight == 0) | now.exact] = 0
    first = len(seen)
    for name, variance in priors:
        shares[:, first : (first := first + variance.shape[1]), levels.index(name)] = 1
    return shares
