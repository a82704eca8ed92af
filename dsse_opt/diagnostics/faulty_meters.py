"""The search for faulty meters, which both a calibration and an estimate use.

One faulty meter spoils its neighbours' residuals. So the likeliest fault is taken out before the
next is sought, and all are fitted together. A misfit that no fault describes sets its channel free.
At the end each fault must earn its place again beside all the others. It is named only if

1. it is probable, allowing for how many channels were tested, and beats every other meter's;
2. it is beyond the meter's class;
3. both halves of the snapshots show it;
4. the meters near it fit afterwards. Otherwise the cause is something that the model lacks.

What fails the first or the last of these is a `misfit`: something is wrong there, but the readings
do not show that it is the meter.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from dsse_opt.diagnostics.daily_zeros import daily_zeros, in_whole_meter, score_of_zeros, with_size
from dsse_opt.diagnostics.fit_near_faulty_meter import fits_near
from dsse_opt.diagnostics.linearization import Linearization
from dsse_opt.diagnostics.meter_fault import MISFIT, Fault, as_misfit
from dsse_opt.diagnostics.meter_fault_shapes import (
    Scores,
    ShapeCandidate,
    all_scores,
    confirmed,
    scores_beside,
    with_exact_span,
    with_widest_hours,
)
from dsse_opt.diagnostics.meter_sample import MeterSample
from dsse_opt.diagnostics.sampled_residuals import SampledResiduals, correlation, memory
from dsse_opt.diagnostics.significance import (
    FALSE_ALARM,
    critical_mean_square,
    critical_value,
    robust_sigma,
)
from dsse_opt.measurements.meter_errors import CLASS_SIGMAS
from dsse_opt.measurements.quantities import POWERS
from dsse_opt.network.arrays import Bools, Floats
from dsse_opt.solvers.gauss_newton import least_squares
from dsse_opt.solvers.threads import one_thread

__all__ = ["MISFIT", "Fault", "Findings", "as_misfit", "find_faulty_meters"]

# These two bound the work, and no verdict. With more faults than this the search gives up, and
# says that the misfit is not explained.
_MOST_STEPS, _CANDIDATES_TRIED = 40, 8


@dataclass(frozen=True, eq=False)
class Findings:
    """`misfit` is the chi-square for each degree of freedom, without the faults that are named."""

    faults: list[Fault]
    misfit: float
    is_explained: bool


@one_thread
def find_faulty_meters(sample: MeterSample, x: Floats) -> Findings:
    """`x` are the unknowns at which the laws are linearised first."""
    search = _Search(sample, x)
    if search.fitted or search.freed:
        # A gross fault bends the state. Without it, the laws can be linearised near the truth.
        corrected = replace(sample.now, value=search.corrected_values())
        solved = least_squares(sample.system.model(corrected), x, tol=1e-3)
        x = np.where(solved.iterations[:, None] > 0, solved.x, x)
        search = _Search(sample.with_under_reading(search.truth_over_reading()), x)
    return search.judged()


class _Search:
    """Constructing it runs the search. `fitted` have a shape, and `freed` are left out."""

    def __init__(self, sample: MeterSample, x: Floats) -> None:
        self._sample, now = sample, sample.now
        linear = Linearization(sample.system.model(now), x, now.weight > 0)
        self._residuals = residuals = SampledResiduals(linear, sample.is_meter, sample.class_sigma)
        self._channels = max(int((residuals.counts > 0).sum()), 1)
        self._lasting = sample.class_sigma * np.where(sample.is_flow & (now.value < 0), -1, 1)
        self._spikes: list[tuple[np.ndarray, Bools]] = []
        self._zeros = daily_zeros(sample)
        self.fitted: list[ShapeCandidate] = []
        self.freed: list[Fault] = []
        for channel in np.flatnonzero(sample.runs.is_frozen).tolist():
            self._free(Fault(channel, "stuck", sample.runs.in_run[:, channel], sigmas=np.inf))
        self._fit_whole_meter()
        self._is_finished = not all(self._step() for _ in range(_MOST_STEPS))

    def _step(self) -> bool:
        """Take out the likeliest fault. Returns whether there was any."""
        shaped, _ = self._likeliest_shaped()
        stuck_score, stuck = self._likeliest_stuck()
        zeros_score, zeros = self._likeliest_zeros()
        shaped_score = shaped.score * self._residuals.by_class[shaped.channel] ** 2 if shaped else 0
        if zeros and zeros_score > max(stuck_score, shaped_score):
            for fault in in_whole_meter(zeros, self._sample):
                self._free(fault)
        elif stuck and (shaped is None or stuck_score > shaped.score):
            self._free(stuck)
        elif shaped:
            self._fit(shaped)
        elif not self._free_spikes():
            if (noisy := self._likeliest_noisy()) is None:
                return False
            self._free(noisy)
        return True

    def _fit_whole_meter(self) -> None:
        """One wrong factor on all the powers of a three-phase meter spoils several balances at
        once. No one of its channels then stands out, so they are tried together first."""
        sample, residuals, shape = self._sample, self._residuals, self._sample.shapes[0]
        flows = np.flatnonzero(sample.is_flow & (residuals.counts > 0))
        pulls = np.bincount(sample.meter[flows], (shape.values * residuals.left).sum(axis=0)[flows])
        pulls *= np.bincount(sample.meter[flows]) > len(POWERS)
        # It must be beyond the class, and explain more than anything in one channel could.
        beyond_class = (
            len(shape.values) * (CLASS_SIGMAS * residuals.by_class[flows].max(initial=0)) ** 2
        )
        best, chosen = (
            max(np.square(residuals.normalized).sum(axis=0).max(), beyond_class),
            flows[:0],
        )
        for meter in np.argsort(-np.abs(pulls))[: min(_CANDIDATES_TRIED, np.count_nonzero(pulls))]:
            channels = flows[sample.meter[flows] == meter]
            effect = sum(residuals.effect(k, shape.values[:, k]) for k in channels.tolist())
            if (gain := pulls[meter] ** 2 / (shape.values * effect)[:, channels].sum()) > best:
                best, chosen = gain, channels
        for channel in chosen.tolist():
            self._fit(ShapeCandidate(shape, channel, 0, len(shape.values), 0, 0, 0, np.inf))

    def _fit(self, found: ShapeCandidate) -> None:
        self.fitted.append(found)
        self._residuals.fit(found.channel, found.error)

    def _free(self, fault: Fault) -> None:
        self.freed.append(fault)
        self._residuals.leave_out(fault.channel, fault.when)

    def _tests(self, kind: str) -> Floats:
        """Among how many channels each is sought: a meter with such a fault is singled out."""
        meter = self._sample.meter
        alike = {kind, "scaled"} if kind == "reversed" else {kind}
        known = [found.channel for found in self.fitted if found.shape.kind in alike]
        known += [fault.channel for fault in self.freed if fault.kind == kind]
        return np.where(np.isin(meter, meter[known]), 1, self._channels)

    def _all_scores(self) -> Iterator[Scores]:
        sample, residuals = self._sample, self._residuals
        for shape in sample.shapes:
            yield from all_scores(residuals, shape, self._tests(shape.kind))
        # A meter's reactive powers and currents go through the same sensors as its active power.
        for found in self.fitted:
            if found.shape.day and sample.is_active_power[found.channel]:
                is_own = (sample.meter == sample.meter[found.channel]) & ~sample.is_active_power
                yield scores_beside(found, residuals, sample.shapes[0], is_own)

    def _likeliest_shaped(self) -> tuple[ShapeCandidate | None, Floats]:
        """The best that is confirmed, and each channel's best score as its rival.

        A gain is in units of its own channel's `by_class`. Faults of different channels must be
        compared in one likelihood, so they are ranked in that of the learned sigmas.
        """
        residuals, every = self._residuals, list(self._all_scores())
        learned = residuals.by_class**2
        # The linear model gets a gross fault slightly wrong, so the priors decide a near tie.
        gains = [scores.gains * learned[scores.channels] for scores in every]
        blur = max(FALSE_ALARM * np.concatenate(gains).max(initial=0), learned.min())

        def rank(item: ShapeCandidate) -> float:
            return item.cost - item.gain * learned[item.channel] / blur

        found = [
            scores.candidate(k)
            for scores, gain in zip(every, gains, strict=True)
            for k in np.argsort(scores.costs - gain / blur)[:_CANDIDATES_TRIED]
        ]
        found = sorted((item for item in found if item.score > 0), key=rank)[:_CANDIDATES_TRIED]
        exact = (with_exact_span(item, residuals, self._tests(item.shape.kind)) for item in found)
        best = np.full(len(learned), -np.inf)
        for candidate in sorted(exact, key=rank):
            if sure := confirmed(candidate, residuals, self._lasting):
                for scores, gain in zip(every, gains, strict=True):
                    np.maximum.at(
                        best, scores.channels, gain / learned[sure.channel] - scores.costs
                    )
                return sure, best
        return None, best

    def _freeing_gains(self, when: Bools) -> tuple[Floats, Floats]:
        """For each channel, what a wider scatter at these times gains, and its variance."""
        residuals = self._residuals
        counts = (residuals.checked & when).sum(axis=0)
        squares = np.square(residuals.normalized * when).sum(axis=0)
        level = np.maximum(squares / np.maximum(counts, 1), 1)
        return counts * (level - 1 - np.log(level)), level

    def _likeliest_stuck(self) -> tuple[float, Fault | None]:
        """A run of one value, in which the channel misfits beyond its class."""
        runs, residuals = self._sample.runs, self._residuals
        gain, level = self._freeing_gains(runs.in_run)
        # A meter at zero that misses an export is not stuck: it counts no export.
        is_export = (runs.value == 0) & ((residuals.normalized * runs.in_run).sum(axis=0) > 0)
        score = gain - 2 * np.log(runs.chance * self._tests("stuck") / FALSE_ALARM)
        score[is_export | (level < CLASS_SIGMAS**2)] = 0
        if score[channel := int(score.argmax())] <= 0:
            return 0, None
        when, scatter = runs.in_run[:, channel], float(level[channel] ** 0.5)
        return score[channel], Fault(channel, "stuck", when, scatter=scatter, sigmas=scatter)

    def _likeliest_zeros(self) -> tuple[float, Fault | None]:
        tests = self._tests("scaled")
        zeros = [f for f in self._zeros if all(f.channel != c.channel for c in self.fitted)]
        scored = ((score_of_zeros(fault, self._residuals, tests), fault) for fault in zeros)
        return max(scored, key=lambda pair: pair[0], default=(0.0, None))

    def _free_spikes(self) -> bool:
        """In each snapshot, the reading that stands farthest out from its channel's others."""
        residuals = self._residuals
        usual = np.maximum(robust_sigma(residuals.normalized, residuals.checked), 1)
        size = np.abs(residuals.normalized)
        size *= size > usual * critical_value(int(residuals.counts.sum()))
        if is_any := size.any():
            self._spikes.append((size.argmax(axis=1), np.array(size.any(axis=1))))
            residuals.leave_out(*self._spikes[-1])
        return bool(is_any)

    def _likeliest_noisy(self) -> Fault | None:
        """A channel that scatters beyond its class, and that far beyond most others."""
        residuals, always = self._residuals, np.ones(len(self._sample.now.value), bool)
        scatter = residuals.mean_squares() - residuals.means() ** 2
        is_voltage = self._sample.is_voltage & (residuals.counts > 0)
        usual = max(float(np.median(scatter[is_voltage])), 1) if is_voltage.any() else 1
        least = np.maximum(critical_mean_square(residuals.counts, self._channels), CLASS_SIGMAS**2)
        gain, level = self._freeing_gains(always[:, None])
        gain *= scatter > least * usual
        if gain[channel := int(gain.argmax())] <= 0:
            return None
        sizes, now = (
            residuals.normalized[read := residuals.checked[:, channel], channel],
            self._sample.now,
        )
        errors = sizes * now.sigma[read, channel] / residuals.root_redundancy[read, channel]
        # Noise has no mean and no memory. The misfit of a wrong record follows the loads, and so
        # goes with what the other meters predict.
        follows = correlation(errors, now.value[read, channel] - errors)
        chance = critical_value() / len(sizes) ** 0.5
        is_noise = max(memory(sizes), abs(follows)) < chance
        is_noise &= abs(sizes.mean()) < chance * sizes.std() + CLASS_SIGMAS
        spread, size = float(np.sqrt(np.mean(errors**2))), float(level[channel] ** 0.5)
        fault = Fault(channel, "noisy", always, spread=spread, scatter=size)
        fault = self._against_rivals(fault, gain, gain[channel], 1)
        return fault if is_noise else replace(fault, kind=MISFIT)

    def _against_rivals(self, fault: Fault, scores: Floats, score: float, scale: float) -> Fault:
        """`scores` are each channel's best. A misfit that is left over blurs them by `scale`."""
        meter = self._sample.meter
        by_meter = np.full(meter.max() + 1, -np.inf)
        np.maximum.at(by_meter, meter, scores)
        by_meter[meter[fault.channel]] = score
        log_odds = (np.append(by_meter, 0) - score) / (2 * scale)
        probability = float(np.exp(-logsumexp(log_odds)))
        # The fewest other meters beside which it is sure: without them, the rest are improbable.
        others = np.sort(np.exp(np.delete(log_odds[:-1], meter[fault.channel]).clip(max=0)))
        rivals = int((others.cumsum() > FALSE_ALARM).sum())
        fault = replace(fault, probability=probability, rivals=rivals)
        return as_misfit(fault) if rivals else fault

    def corrected_values(self) -> Floats:
        now, residuals = self._sample.now, self._residuals
        value = now.value.copy()
        for (channel, shape), size in zip(residuals.errors, residuals.sizes, strict=True):
            value[:, channel] -= size * shape * now.sigma[:, channel]
        value[self._was_freed()] = np.nan
        return value

    def truth_over_reading(self) -> Floats:
        """Above 1 while a meter of power or current reads too little for a part of the time."""
        ratio = np.ones(self._sample.now.value.shape)
        for found, size in zip(self.fitted, self._residuals.sizes, strict=True):
            is_flow = found.shape.kind == "scaled" and self._sample.is_flow[found.channel]
            if is_flow and not found.when.all():
                ratio[found.when, found.channel] -= size
        return np.maximum(ratio, 1)

    def _was_freed(self) -> Bools:
        freed = np.zeros(self._sample.now.value.shape, bool)
        for fault in self.freed:
            freed[fault.when, fault.channel] = True
        for channels, when in self._spikes:
            freed[when, channels[when]] = True
        return freed

    def judged(self) -> Findings:
        shaped, residuals = list(self._earned_again()), self._residuals
        freed = [self._sized_anew(fault) if fault.hours else fault for fault in self.freed]
        # What is left of a meter's large fault is no second one.
        meter = self._sample.meter
        named = [fault.channel for fault, _ in shaped if fault.kind != MISFIT]
        standing = [fault for fault in freed if fault.kind == "stuck" or fault.hours]
        named += [fault.channel for fault in standing]
        freed = [f for f in freed if f in standing or meter[f.channel] not in meter[named]]

        residuals.reset()
        effects = [
            residuals.effect(found.channel, np.nan_to_num(found.error)) for _, found in shaped
        ]
        effects = [found.size * effect for (_, found), effect in zip(shaped, effects, strict=True)]
        for fault in freed:
            size = fault.scatter / residuals.root_redundancy[:, fault.channel].clip(1e-9)
            effects.append(residuals.effect(fault.channel, size * fault.when))
        effects = [
            np.square(effect / np.where(residuals.checked, residuals.root_redundancy, np.inf)).mean(
                0
            )
            for effect in effects
        ]
        for fault in self.freed:
            if fault.kind != MISFIT or meter[fault.channel] in meter[named]:
                residuals.leave_out(fault.channel, fault.when)
        for spikes in self._spikes:
            residuals.leave_out(*spikes)
        for fault, found in shaped:
            if fault.kind != MISFIT:
                residuals.fit(found.channel, found.error)
        faults = [
            fault
            if self._is_plain(fault) or fits_near(fault, effect, residuals, meter, self._channels)
            else as_misfit(fault)
            for fault, effect in zip([fault for fault, _ in shaped] + freed, effects, strict=True)
        ]
        misfits = [fault for fault in faults if fault.kind == MISFIT]
        faults = [as_misfit(f) if self._coincides(f, misfits) else f for f in faults]
        if self._sample.has_loose_clocks:
            faults = [fault for fault in faults if fault.resembles != "shifted"]
        freedom = (residuals.redundancy * residuals.checked).sum()
        misfit = float(np.square(residuals.left * residuals.checked).sum() / max(freedom, 1))
        is_explained = self._is_finished and all(fault.kind != MISFIT for fault in faults)
        return Findings(faults, misfit, is_explained)

    def _sized_anew(self, zeros: Fault) -> Fault:
        """What a meter's daily zeros miss, with all the other faults taken out."""
        residuals = self._residuals
        residuals.reset()
        for fault in self.freed:
            if fault is not zeros and fault.kind != MISFIT:
                residuals.leave_out(fault.channel, fault.when)
        for found in self.fitted:
            residuals.fit(found.channel, found.error)
        return with_size(zeros, self._sample, residuals)

    def _earned_again(self) -> Iterator[tuple[Fault, ShapeCandidate]]:
        """Each fitted fault is taken back, and sought anew with all the others in place.

        A channel's windows of hours are taken back together, as they may be pieces of one.
        """
        waiting = set(self.fitted)
        for first in list(self.fitted):
            daily_shapes = {c for c in waiting if c.channel == first.channel and c.shape.day}
            taken = waiting & ({first} | (daily_shapes if first.shape.day else set()))
            for candidate in taken:
                self._residuals.unfit(self.fitted.index(candidate))
                self.fitted.remove(candidate)
            waiting -= taken
            for _ in taken:
                found, scores = self._likeliest_shaped()
                if found is not None:
                    if found.shape.day and self._sample.is_active_power[found.channel]:
                        found = with_widest_hours(found, self._residuals)
                    self._fit(found)
                    left = self._residuals.mean_squares() - self._residuals.means() ** 2
                    scale = max((left / self._residuals.by_class**2)[found.channel], 1)
                    yield (
                        self._against_rivals(self._described(found), scores, found.score, scale),
                        found,
                    )

    def _described(self, found: ShapeCandidate) -> Fault:
        sample, channel, kind = self._sample, found.channel, found.shape.kind
        errors = found.size * found.error * sample.now.sigma[:, channel]
        fault = Fault(
            channel,
            kind,
            found.when,
            error=float(np.nanmean(errors[found.when])),
            spread=float(np.sqrt(np.nanmean(errors**2))),
            seconds=found.shape.seconds,
            hours=found.shape.day.hours(found.first, found.last) if found.shape.day else None,
            sigmas=abs(found.size) / found.size_sigma,
        )
        if kind in ("offset", "shifted"):
            # A steady power that no record holds would look just like an offset of its meter.
            return as_misfit(fault) if kind == "offset" and sample.is_flow[channel] else fault
        # The size is the share of the reading that is error. If that may be all of it, no power
        # flows there, as when the customer is on another phase.
        chance = critical_value(self._channels) * found.size_sigma
        if abs(found.size - 1) < chance:
            return as_misfit(fault)
        if sample.is_voltage[channel]:
            kind = "offset"
        elif abs(found.size - 2) < chance:
            kind = "reversed"
        return replace(fault, kind=kind, gain=1 / (1 - found.size))

    def _coincides(self, fault: Fault, misfits: list[Fault]) -> bool:
        """What comes and goes together with another meter's misfit is an event in the network."""
        meter = self._sample.meter
        return not (fault.when.all() or self._is_plain(fault)) and any(
            2 * (fault.when & other.when).sum() > (fault.when | other.when).sum()
            for other in misfits
            if meter[other.channel] != meter[fault.channel] and not other.when.all()
        )

    def _is_plain(self, fault: Fault) -> bool:
        """A voltage that stands still is a fault of its meter, whatever else is wrong."""
        sample, channel = self._sample, fault.channel
        return fault.kind == "stuck" and (sample.runs.is_frozen | sample.is_voltage)[channel]
