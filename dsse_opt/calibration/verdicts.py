"""A verdict on each record: `right`, `changed`, `suspect` or `unknown`.

A record is `changed` only if the finding

1. is probable, allowing for how many were tested, and beats its rivals;
2. is large enough to act on: beyond the meters' class, or half a tap step;
3. improves each half of the snapshots on its own;
4. leaves the meters near it fitting. Otherwise the cause is something that the model lacks.

A finding that is likelier than not, and large enough, but fails another rule, is `suspect`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from dsse_opt.calibration import phases
from dsse_opt.calibration.procedure import Pass
from dsse_opt.calibration.unexplained import Unexplained
from dsse_opt.diagnostics.significance import FALSE_ALARM, critical_value
from dsse_opt.measurements.meter_errors import CLASS_SIGMAS
from dsse_opt.network.arrays import Bools, Floats
from dsse_opt.network.connections import Connection

RIGHT, CHANGED, SUSPECT, UNKNOWN = "right", "changed", "suspect", "unknown"
TAP_STEP = 0.00625  # of a regulator with 16 steps to 10%, the finest in use
_TRIED_AT_ONCE, _TAPS_AT_ONCE = 16, 256  # these bound the memory

# Why a finding is not `changed`.
UNSURE, SMALL, ONE_HALF, MISFIT_NEAR = "unsure", "small", "one half", "misfit near"
IN_A_ROW = "in a row"


@dataclass(frozen=True)
class Judgement:
    """`failed` is the first rule that a finding fails. `effect` is the most that it moves any
    reading's residual, in that reading's default unit, and `channel` is that reading."""

    verdict: str
    probability: float = np.nan
    failed: str = ""
    effect: float = np.nan
    channel: int = -1


@dataclass(frozen=True)
class _Trial:
    """Of taking one finding back, while all else follows."""

    inflation: float  # of its variance, where the stretches of time disagree more than by chance
    is_beyond_class: bool
    is_in_both_halves: bool
    fits_near: bool
    effect: float
    channel: int


class Judge:
    """Of the last pass. Its continuous values are numbered as in `Correction.values`."""

    def __init__(self, last: Pass, unexplained: Unexplained) -> None:
        self._last, self._unexplained, posterior = last, unexplained, last.posterior
        self.values, self.sigmas = last.target, posterior.sigmas
        # What the readings alone say of each value, without its own prior.
        known = np.maximum(1 - (self.sigmas / posterior.priors) ** 2, np.finfo(float).eps)
        self.read_values, self.read_sigmas = self.values / known, self.sigmas / known**0.5
        self._step = np.zeros(last.equations.width)
        self._step[posterior.columns] = last.target - last.fitting.correction.values
        self._step[-1] = 1

    def confirms(self, k: int, tolerance: float) -> bool:
        """Whether the readings alone put a value within this of its record."""
        return bool(abs(self.read_values[k]) + critical_value() * self.read_sigmas[k] < tolerance)

    def parameters(self) -> Iterator[Judgement]:
        """One in each kind is expected to be wrong, before the readings are seen."""
        parameters, priors = self._last.fitting.correction.parameters, self._last.posterior.priors
        counts, count = Counter(item.name for item in parameters), len(parameters)
        prior_odds = -np.log([counts[item.name] for item in parameters])
        log_odds = prior_odds + _log_bayes_factors(self.values, self.sigmas, priors)[:count]
        together = self._taps_together(log_odds, prior_odds)
        found = np.flatnonzero(np.maximum(log_odds, together) > 0).tolist()
        trials = dict(zip(found, self.trials(self.all_taken_back(found)), strict=True))
        for k, item in enumerate(parameters):
            tolerance = TAP_STEP / 2 if item.ratio_of else item.sigma
            if k not in trials:
                yield Judgement(RIGHT if self.confirms(k, tolerance) else UNKNOWN)
                continue
            trial = trials[k]
            # An impedance or a core is seen through the powers, so those must add up.
            if self._unexplained.has_powers and not item.ratio_of:
                trial = replace(trial, fits_near=False)
            sigma = self.sigmas[k] * trial.inflation**0.5
            odds = prior_odds[k] + _log_bayes_factors(self.values[k], sigma, max(priors[k], sigma))
            is_sure = abs(self.values[k]) > critical_value(len(self.values)) * sigma
            is_large = abs(self.values[k]) > tolerance if item.ratio_of else trial.is_beyond_class
            if together[k] > max(log_odds[k], 0) and not is_sure:
                yield Judgement(SUSPECT, float(expit(together[k])), IN_A_ROW)
            elif not is_large and self.confirms(k, tolerance):
                yield Judgement(RIGHT)
            else:
                yield judged(trial, float(expit(odds)), is_sure=is_sure, is_large=is_large)

    def _taps_together(self, log_odds: Floats, prior_odds: Floats) -> Floats:
        """Taps in a row share their doubt, though their differences may be plain. These are the
        log odds that are left when the least likely to be wrong are put on record one by one."""
        posterior, taps = (
            self._last.posterior,
            np.array(self._last.fitting.correction.taps, np.intp),
        )
        covariance = np.empty((len(taps), len(taps)))
        for some in _batches(len(taps), _TAPS_AT_ONCE):
            covariance[:, some] = posterior.covariance(taps[some])[taps]
        mean, variances = self.values[taps], covariance.diagonal().copy()
        explained = np.empty_like(
            covariance
        )  # a row of Cholesky's factor for each that is put back
        together, free = np.full(len(log_odds), -np.inf), np.ones(len(taps), bool)
        for count in range(len(taps)):
            sigmas = np.sqrt(variances[free])
            odds = prior_odds[taps[free]] + _log_bayes_factors(
                mean[free], sigmas, posterior.priors[taps[free]]
            )
            odds[np.abs(mean[free]) < TAP_STEP / 2] = np.minimum(odds, 0)[
                np.abs(mean[free]) < TAP_STEP / 2
            ]
            if odds.min() > 0:
                # The readings fit as well with another of them on record, so each is at most even.
                together[taps[free]] = np.minimum(
                    odds, -prior_odds[taps[free]] + np.finfo(float).eps
                )
                break
            k = np.flatnonzero(free)[odds.argmin()]
            left = covariance[k] - explained[:count, k] @ explained[:count]
            explained[count] = left / left[k] ** 0.5
            mean, variances = mean - left / left[k] * mean[k], variances - explained[count] ** 2
            free[k] = False
        return together

    def connections(
        self, is_metered: Mapping[Connection, bool], is_the_one: Mapping[Connection, float]
    ) -> Iterator[tuple[Connection, Judgement]]:
        """`is_the_one` is the chance that a moved customer with no meter is the right one."""
        last, correction = self._last, self._last.fitting.correction
        option = {option: k for k, option in enumerate(correction.options)}
        moved = [item for item in correction.moves if (item, item.phase) in option]
        changes = self._moved_back([option[item, item.phase] for item in moved])
        trials = dict(zip(moved, self.trials(changes), strict=True))
        for item, phase in correction.phases.items():
            prior = phases.prior(item, phase, last.right_share)
            chance = last.choice.chances.get((item, phase), prior)
            if item in trials:
                trial = trials[item]
                chance = float(expit(logit(min(chance, 1 - 1e-16)) / trial.inflation))
                chance *= is_the_one.get(item, 1)
                yield item, judged(trial, chance, is_sure=True, is_large=True, is_applied=True)
            elif not is_metered[item] or (item, phase) not in last.choice.chances:
                yield item, Judgement(UNKNOWN, min(chance, prior))
            else:
                yield item, Judgement(RIGHT if chance > 1 - FALSE_ALARM else UNKNOWN, chance)

    def taken_back(self, k: int) -> tuple[Floats, Floats]:
        """The change of all columns that puts one value on record, and that value's part of it."""
        return self.all_taken_back([k])[0]

    def all_taken_back(self, values: list[int]) -> list[tuple[Floats, Floats]]:
        """That for each of these values."""
        posterior, chosen = self._last.posterior, np.array(values, np.intp)
        whole, alone = np.zeros((2, len(values), len(self._step)))
        whole[:, posterior.columns] = (posterior.covariance(chosen) / self.sigmas[chosen] ** 2).T
        alone[range(len(values)), posterior.columns[chosen]] = 1
        sizes = -self.values[chosen, None]
        return list(zip(sizes * whole, sizes * alone, strict=True))

    def _moved_back(self, options: list[int]) -> list[tuple[Floats, Floats]]:
        posterior = self._last.posterior
        taken = np.arange(len(posterior.rest))[:, None] == np.array(options, np.intp)
        whole = posterior.with_values_following(taken.astype(float)).T
        alone = whole.copy()
        alone[:, posterior.columns] = 0
        return list(zip(whole, alone, strict=True))

    def trials(self, changes: list[tuple[Floats, Floats]]) -> Iterator[_Trial]:
        last, seen, now = self._last, self._last.fitting.seen, self._last.sample.now
        assert seen.errors is not None
        stated = np.nan_to_num(
            np.maximum(last.sample.numbers[1] / seen.unit, now.sigma), nan=np.inf
        )
        is_voltage = np.array([name.quantity == "vm" for name in seen.errors.names])
        unexplained = (self._unexplained.variances * now.weight**2).mean(axis=0)
        batches = [changes[some] for some in _batches(len(changes), _TRIED_AT_ONCE)]
        alone = (np.array([part[:-1] for _, part in some]).T for some in batches)
        visible = last.fitting.visible_effects_in_turn(last.sample, alone)
        for some in batches:
            effects = np.moveaxis(next(visible) * seen.is_real[:, None], 2, 0)
            wholes = np.array([whole for whole, _ in some]).T
            inflations = last.equations.disagreements(wholes, last.scale).tolist()
            in_both_halves = self._is_in_both_halves(wholes).tolist()
            for effect, inflation, is_in_both in zip(
                effects, inflations, in_both_halves, strict=True
            ):
                size = np.abs(effect) * np.where(now.weight > 0, now.sigma, 0)
                worst = np.unravel_index((size / stated).argmax(), size.shape)
                # Volts say more to an engineer than one meter's part of a balance of powers.
                told = np.unravel_index((size / stated * is_voltage).argmax(), size.shape)
                told = told if is_voltage[told[1]] and size[told] > stated[told] else worst
                near = np.square(effect).mean(axis=0)
                yield _Trial(
                    inflation=inflation,
                    is_beyond_class=bool(size[worst] > CLASS_SIGMAS * stated[worst]),
                    is_in_both_halves=is_in_both,
                    fits_near=bool(near @ near >= critical_value() ** 2 * (near @ unexplained)),
                    effect=float(size[told] * seen.errors.base[told[1]]),
                    channel=int(told[1]),
                )

    def _is_in_both_halves(self, changes: Floats) -> Bools:
        """Whether each half fits worse without each finding. Each bears half the priors' cost."""
        last, posterior = self._last, self._last.posterior
        before, after = (
            np.square(values / posterior.priors).sum(axis=-1)
            for values in (self.values, self.values + changes[posterior.columns].T)
        )
        costs = last.equations.costs_by_half(self._step, changes) / last.scale
        return np.all(costs + (after - before) / 2 > 0, axis=0)


def _batches(count: int, size: int) -> Iterator[slice]:
    return (slice(first, first + size) for first in range(0, count, size))


def judged(
    trial: _Trial, probability: float, *, is_sure: bool, is_large: bool, is_applied: bool = False
) -> Judgement:
    """By the four rules. A phase that `is_applied` differs from its record however likely it is."""
    rules = {
        SMALL: is_large,
        UNSURE: is_sure and probability > 1 - FALSE_ALARM,
        ONE_HALF: trial.is_in_both_halves,
        MISFIT_NEAR: trial.fits_near,
    }
    failed = next((rule for rule, holds in rules.items() if not holds), "")
    verdict = SUSPECT if failed else CHANGED
    if failed == SMALL or (probability < 1 / 2 and not is_applied):
        verdict = UNKNOWN
    return Judgement(verdict, probability, failed, trial.effect, trial.channel)


def _log_bayes_factors(values: Floats, sigmas: Floats, priors: Floats) -> Floats:
    """That a value is as its prior allows, against that it is exactly on record (Savage-Dickey)."""
    return (values / sigmas) ** 2 / 2 + np.log(sigmas / priors)
