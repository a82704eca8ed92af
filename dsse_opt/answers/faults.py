"""Explain the residuals of a sample of snapshots by a few faults of meters.

A fault adds a known course to one channel's readings: a constant for an offset, the reading itself
for a wrong scale, its difference from a later one for a shift in time. Through the network that
spoils other residuals too, so faults are taken one at a time, the likeliest first, and all are
fitted together. What no such course explains sets the channel free. Only then is a fault named, if
it still stands out, describes its channel, and no other meter's would do as well.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsse_opt.answers.leftover import Leftover
from dsse_opt.diagnostics.linear import Linearization
from dsse_opt.network.arrays import Bools, Floats, Ints

_SURE = 30.0  # of chi-square: one chance in twenty million
_TIE = 12.0
_LEAST_SCALE = 0.05  # of the reading
# Small errors of the model and of other meters last: more snapshots do not shrink them. An offset
# must show in each snapshot alone, by this many sigmas in a voltage and twice that elsewhere.
_LEAST_OFFSET = 2.5
_NOISY = 3.0  # times its sigma
_FEWEST = 6  # readings


@dataclass(frozen=True, eq=False)
class Sample:
    """Arrays are snapshots by channels, or run over the channels. Values are over their sigmas."""

    linear: Linearization
    value: Floats
    unit: Floats  # the channel's usual sigma, over each reading's own
    later: dict[float, Floats]  # the values so many seconds on, or NaN
    repeats: Bools  # the readings that are in a long run of one value
    is_frozen: Bools  # so long that it is stuck, whatever the residuals say
    is_backwards: Bools  # a load that exports even while all the others import
    is_real: Bools
    is_voltage: Bools
    is_reactive: Bools
    owner: Ints  # shared by the channels of one meter


@dataclass(eq=False)
class Fault:
    """`kind` is offset, scaled, shifted, stuck, noisy, backwards, opposed, or else misfit.

    `size` is in sigmas, or the share of the reading that is error, or in seconds.
    """

    channel: int
    kind: str
    when: Bools
    size: float = 0.0
    sigmas: float = 0.0  # how sure it is
    purity: float = 0.0  # the share of its channel's misfit that it explained when it was found
    rivals: int = 0  # other meters, of which a fault would explain as much


class Search:
    """After `run`, `scale` is the usual channel's misfit without the faults."""

    def __init__(self, sample: Sample) -> None:
        self._sample, self._rest = sample, Leftover(sample.linear, sample.is_real)
        self._always = np.ones(len(sample.value), bool)
        self._fitted: list[Fault] = []
        self.scale, self.is_explained = 1.0, True
        self._courses = {("offset", 0.0): sample.unit, ("scaled", 0.0): sample.value}
        self._courses |= {("shifted", s): sample.value - own for s, own in sample.later.items()}

    def run(self) -> list[Fault]:
        sample, rest, loose = self._sample, self._rest, []
        for channel in np.flatnonzero(sample.is_frozen).tolist():
            rest.free(channel, sample.repeats[:, channel])
        for _ in range(min(9 + len(np.unique(sample.owner[sample.is_real])) // 5, 30)):
            if fault := self._likeliest_course():
                self._fitted.append(fault)
                course = self._courses[fault.kind, fault.size][:, fault.channel]
                rest.fit(fault.channel, course * fault.when)
            elif fault := self._likeliest_stuck() or self._likeliest_noisy():
                loose.append(fault)
                rest.free(fault.channel, fault.when)
            else:
                break
        else:
            self.is_explained = False
        levels = rest.levels[rest.counts >= _FEWEST]
        self.scale = max(float(np.median(levels)), 1.0) if len(levels) else 1.0
        found = list(self._judged_courses())
        # What is left of a meter's large fault is no second one.
        named = {sample.owner[fault.channel] for fault in found if fault.kind != "misfit"}
        found += [f for f in loose if f.kind != "noisy" or sample.owner[f.channel] not in named]
        self.is_explained &= self.scale < 2 and all(fault.kind != "misfit" for fault in found)
        blamed = {sample.owner[fault.channel] for fault in found}
        self.is_explained &= len(blamed) <= 3 + len(np.unique(sample.owner[sample.is_real])) / 8
        for fault in () if self.is_explained else found:  # a wrong record can look like most faults
            is_plain = fault.kind == "stuck" and fault.sigmas > 5 * self.scale**0.5
            is_plain |= fault.kind == "offset" and sample.is_voltage[fault.channel]
            is_absent = fault.kind == "scaled" and 0.75 < fault.size < 1.5
            if is_absent or not (is_plain or (fault.sigmas > 20 and fault.purity > 0.9)):
                fault.kind = "misfit"
        return found + list(self._backwards(found))

    def _likeliest_course(self) -> Fault | None:
        """A course may hold throughout, or from some time on, or until then."""
        rest, best, found, count = self._rest, 0.0, None, len(self._always)
        for (kind, seconds), course in self._courses.items():
            course = np.nan_to_num(course)
            own = course * rest.trust
            sums = np.array([own * rest.left, own * course * rest.variance, rest.checked]).cumsum(1)
            cuts = np.arange(_FEWEST, count - _FEWEST + 1)[: 0 if kind == "shifted" else None]
            early, whole = sums[:, cuts - 1], sums[:, -1:]
            pull, size, readings = np.concatenate([whole, early, whole - early], axis=1)
            share = np.ones(pull.shape) if kind == "shifted" else pull / np.maximum(size, 1e-300)
            gain = share * (2 * pull - share * size)
            gain *= self._is_large(kind, share, gain / np.maximum(readings, 1))
            level = np.maximum((rest.totals - gain) / np.maximum(rest.counts, 1), 1)
            gain[1:] -= _SURE * level[1:] + 0.02 * gain[1:]
            gain *= (gain > _SURE * level) & (gain > 0.3 * rest.excess) & (readings >= _FEWEST)
            taken = [fault.channel for fault in self._fitted if fault.kind == kind]
            gain *= np.bincount(taken, minlength=gain.shape[1]) < 2  # before a change, and after
            if gain.max() > best:
                best, (span, channel) = gain.max(), divmod(int(gain.argmax()), gain.shape[1])
                spans = np.arange(count) < cuts[:, None]
                when = np.vstack([self._always, spans, ~spans])[span]
                found = Fault(
                    channel, kind, when, seconds, purity=best / max(rest.excess[channel], 1)
                )
        # A far larger misfit that no course describes spoils these, and must go first.
        return found if best > 0.03 * rest.excess.max() else None

    def _is_large(self, kind: str, share: Floats, each_gain: Floats) -> Bools:
        if kind == "shifted":  # a steady reading's noise, swapped for other noise, gains by chance
            return each_gain > 2
        if kind == "scaled":
            return np.abs(share) > _LEAST_SCALE
        return each_gain > (_LEAST_OFFSET * np.where(self._sample.is_voltage, 1, 2)) ** 2

    def _likeliest_stuck(self) -> Fault | None:
        """A channel that repeats one value goes before any that would explain about as much."""
        rest = self._rest
        repeats = self._sample.repeats & rest.checked
        own, counts = (rest.squares * repeats).sum(axis=0), repeats.sum(axis=0)
        is_stuck = (own > 3 * counts + _SURE) & (own - counts > 0.1 * rest.excess.max())
        for channel in sorted(np.flatnonzero(is_stuck).tolist(), key=lambda k: -own[k]):
            if own[channel] > 0.7 * (repeats[:, channel] @ rest.squares).max():
                sigmas = (own[channel] / counts[channel]) ** 0.5
                return Fault(channel, "stuck", self._sample.repeats[:, channel], sigmas=sigmas)
        return None

    def _likeliest_noisy(self) -> Fault | None:
        rest, owner = self._rest, self._sample.owner
        channel = int(rest.excess.argmax())
        if (level := rest.levels[channel]) < _NOISY**2 or rest.counts[channel] < _FEWEST:
            return None
        sizes = (np.sign(rest.left) * np.sqrt(rest.squares))[rest.checked[:, channel], channel]
        # Noise has no mean and no memory, and is not a few spikes. A wrong model's misfit has some.
        is_noise = abs(sizes.mean()) < 0.4 * level**0.5 and np.median(np.abs(sizes)) > 1.3
        is_noise &= sizes[1:] @ sizes[:-1] < 0.4 * sizes @ sizes
        alike = rest.unit_effect(channel, self._always) ** 2 / np.maximum(rest.variance, 1e-300)
        shared = (rest.squares * np.minimum(alike, 1)).sum(axis=0)
        tied = (shared > rest.totals[channel] - _TIE) & (owner != owner[channel])
        kind, rivals = "noisy" if is_noise else "misfit", len(np.unique(owner[tied]))
        return Fault(channel, kind, self._always, sigmas=level**0.5, rivals=rivals)

    def _judged_courses(self) -> Iterator[Fault]:
        sample, rest = self._sample, self._rest
        for fault, share, spread, effect in zip(
            self._fitted, rest.shares.tolist(), rest.spreads, rest.effects, strict=True
        ):
            channel, level = fault.channel, max(rest.levels[fault.channel], 1)
            fault.sigmas = abs(share) / spread / level**0.5
            each = (share / spread) ** 2 / fault.when.sum()
            is_large = self._is_large(
                fault.kind, *np.full((len(sample.owner), 2), (share, each)).T
            )[channel]
            if fault.sigmas**2 < _SURE or not is_large:
                continue  # it stood in for a fault that was found later
            gains = self._gains(fault, rest.left + share * effect)
            tie = (_TIE + 4 * fault.when.sum() * (fault.kind == "offset")) * level
            tied = (gains > gains[channel] - tie) & (gains < 2 * gains[channel])
            fault.rivals = len(
                np.unique(sample.owner[tied & (sample.owner != sample.owner[channel])])
            )
            if gains[channel] < _SURE * level:
                continue
            describes = (share / spread) ** 2 > 4 * rest.excess[channel]
            if fault.kind == "shifted":
                describes &= abs(share - 1) < 0.3
            else:
                fault.size = share
            if fault.kind == "scaled":  # a customer on another phase seems to draw nothing here
                describes &= abs(1 - share) > max(4 * abs(share) / fault.sigmas, 0.05)
            if sample.is_voltage[channel] and fault.kind == "offset":
                describes &= abs(share) > 4.5 * self._voltage_spread()
            fault.kind = fault.kind if describes else "misfit"
            yield fault

    def _gains(self, fault: Fault, left: Floats) -> Floats:
        """What such a course in each channel would explain, beyond what a constant does."""
        rest, unit = self._rest, self._sample.unit
        course = np.nan_to_num(self._courses[fault.kind, fault.size]) * fault.when[:, None]
        weights = rest.checked * rest.variance
        if fault.kind != "offset":
            mean = (course * unit * weights).sum(0) / np.maximum((unit**2 * weights).sum(0), 1e-300)
            course = course - np.where(self._sample.is_voltage, 0, mean) * unit
        pull = (course * rest.checked * left).sum(axis=0)
        return pull**2 / np.maximum((course**2 * weights).sum(axis=0), 1e-300)

    def _voltage_spread(self) -> float:
        """Of the offsets that voltage meters have through their class or the model, in sigmas."""
        rest, unit = self._rest, self._sample.unit
        weights = (unit**2 * rest.checked * rest.variance).sum(axis=0)
        peers = self._sample.is_voltage & (weights > 1)
        offsets = (unit * rest.checked * rest.left).sum(axis=0)[peers] / weights[peers]
        return 1.48 * float(np.median(np.abs(offsets))) if peers.sum() >= 8 else 0.0

    def _backwards(self, found: list[Fault]) -> Iterator[Fault]:
        """Such a load is reversed unless the residuals say that it does export."""
        sample, rest, course = self._sample, self._rest, 2 * np.nan_to_num(self._sample.value)
        gains = (course * rest.trust * (2 * rest.left - course * rest.variance)).sum(axis=0)
        fitted = {fault.channel for fault in self._fitted}
        named = {fault.channel for fault in found if fault.kind == "scaled" and not fault.rivals}
        for channel in set(np.flatnonzero(self._sample.is_backwards).tolist()) - named:
            if channel in fitted or gains[channel] > -_SURE * max(rest.levels[channel], 1):
                yield Fault(channel, "backwards", self._always)
                # Its reactive power goes through the same wires, and needs only to fit better so.
                beside = sample.is_reactive & (sample.owner == sample.owner[channel]) & (gains > 0)
                for other in np.flatnonzero(beside).tolist():
                    yield Fault(other, "scaled", self._always, 2.0, gains[other] ** 0.5)
