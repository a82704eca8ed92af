"""Score every fault of a known shape, in every channel, from one set of residuals.

A fault adds a multiple of a known shape to one channel: the reading itself for a wrong scale, a
constant for an offset, or its difference from a later reading for a wrong clock. The channel's
normalised residual y is then

    y[t] = size * shape[t] * sqrt(redundancy[t]) + lasting + scatter[t]

Sound meters add a lasting error and a scatter of one sigma each. With the lasting error integrated
out, let g and s be the products of the regressor with y and with itself. The best size is g / s,
and it lowers the chi-square by g² / s. A *score* is twice the logarithm of the fault's odds.

A fault may be there for only a stretch of time, or in only a window of hours of each day. Then g
and s are sums over that part, and the fault's prior odds are shared among all such parts.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dsse_opt.diagnostics.hours_of_day import HoursOfDay
from dsse_opt.diagnostics.sampled_residuals import SampledResiduals, memory
from dsse_opt.diagnostics.significance import FALSE_ALARM, critical_value
from dsse_opt.measurements.meter_errors import CLASS_SIGMAS
from dsse_opt.network.arrays import Bools, Floats, Ints

# These bound the work, and no verdict. The start and end of a fault are first sought on a
# coarse grid, in the channels that fit worst, and then exactly for the best of those.
_COARSE_CUTS, _COARSE_CUTS_OF_DAY, _CHANNELS_WITH_SPANS = 17, 24, 500
SHORTEST_SPAN = 4  # snapshots: two in each of the halves that must agree


@dataclass(frozen=True, eq=False)
class Shape:
    """`values` are snapshots by channels, in sigmas, and zero in a channel that cannot have it.

    The fault's size is `fixed_size`, or else has a normal prior with the sigma `size_sigma`.
    `log_odds` adds to the logarithm of each channel's prior odds. With `day`, the meter reads too
    little in one window of those hours, and is sound in the others.
    """

    kind: str
    values: Floats
    fixed_size: float | None = None
    size_sigma: float = 1.0
    may_start_or_end: bool = False
    seconds: float = 0.0  # by which the clock is late
    log_odds: Floats | float = 0.0
    day: HoursOfDay | None = None


@dataclass(frozen=True, eq=False)
class ShapeCandidate:
    """One shape in one channel, in the snapshots `first` up to and without `last`.

    If the shape has a `day`, those two are its slots.
    """

    shape: Shape
    channel: int
    first: int
    last: int
    gain: float  # in chi-square
    cost: float  # minus twice the log of its prior odds, and of the chance of such a size
    size: float
    size_sigma: float
    is_exact: bool = False  # whether `first` and `last` are settled

    @property
    def score(self) -> float:
        return self.gain - self.cost

    @property
    def when(self) -> Bools:
        if self.shape.day:
            return self.shape.day.within(self.first, self.last)
        snapshots = np.arange(len(self.shape.values))
        return (snapshots >= self.first) & (snapshots < self.last)

    @property
    def error(self) -> Floats:
        """Its shape over time."""
        return np.where(self.when, self.shape.values[:, self.channel], 0)


class Stretches(NamedTuple):
    """Where a fault may begin and end. `log_choices` is the log of how many are like each."""

    first: Ints
    last: Ints
    log_choices: Floats
    is_exact: bool


def _stretches(shape: Shape, *, is_exact: bool) -> Stretches:
    if day := shape.day:
        first, last = day.windows(day.count if is_exact else _COARSE_CUTS_OF_DAY)
        log_choices = np.full(len(first), np.log(day.count * (day.count - 1)))
        return Stretches(first, last, log_choices, is_exact)
    count = len(shape.values)
    cuts = np.unique(np.linspace(0, count, _COARSE_CUTS).astype(np.intp))
    cuts = np.arange(count + 1) if is_exact else cuts
    first, last = (cuts[ends] for ends in np.triu_indices(len(cuts), 1))
    kept = last - first >= min(SHORTEST_SPAN, count)
    first, last = first[kept], last[kept]
    # Each end that is not the series' own is one of `count` that could have been.
    ends = (first > 0).astype(int) + (last < count)
    return Stretches(first, last, ends * np.log(count), is_exact)


def _only(first: int, last: int, *, is_exact: bool) -> Stretches:
    return Stretches(np.array([first]), np.array([last]), np.zeros(1), is_exact)


class Scores:
    """Of one shape: for each of some channels, the stretch of time in which it does best.

    `tests` is the number of channels among which each is sought. A fault of the same kind in the
    same meter makes that one.
    """

    def __init__(
        self,
        residuals: SampledResiduals,
        shape: Shape,
        tests: Floats,
        channels: Ints,
        stretches: Stretches,
    ) -> None:
        self.shape, self.channels = shape, channels
        first, last, log_choices, self._is_exact = stretches
        y = residuals.normalized[:, channels] / residuals.by_class[channels]
        regressor = np.nan_to_num(shape.values[:, channels]) / residuals.by_class[channels]
        regressor *= residuals.root_redundancy[:, channels]
        terms = np.array([regressor * y, regressor**2, regressor])
        terms = shape.day.sums(terms) if shape.day else terms
        sums = np.pad(terms, ((0, 0), (1, 0), (0, 0))).cumsum(1)
        g, s, total = sums[:, last] - sums[:, first]
        lasting = total / (residuals.counts[channels] + 1)
        g, s = g - lasting * y.sum(axis=0), np.maximum(s - lasting * total, 1e-300)
        size = g / s if shape.fixed_size is None else np.full(g.shape, shape.fixed_size)
        size = np.minimum(size, 0) if shape.day else size
        gain = size * (2 * g - size * s)
        odds = np.log(FALSE_ALARM / tests) + shape.log_odds
        cost = 2 * (log_choices[:, None] - odds[channels])
        if shape.fixed_size is None:
            cost = cost + np.log1p(s * shape.size_sigma**2)
        # While other faults still spoil the channel, a start or an end must gain that much more.
        counts = residuals.counts[channels]
        before = np.square(y).sum(axis=0) - y.sum(axis=0) ** 2 / (counts + 1)
        scale = np.maximum((before - gain.max(axis=0)) / counts, 1)
        best = (gain / scale - cost).argmax(axis=0), np.arange(len(channels))
        self.gains, self.costs = gain[best], cost[best]
        self._tried, self._merits = (first, last), (gain / scale - cost)
        self._rows = (
            first[best[0]],
            last[best[0]],
            gain[best],
            cost[best],
            size[best],
            s[best] ** -0.5,
        )

    def candidate(self, k: int) -> ShapeCandidate:
        found = ShapeCandidate(
            self.shape, int(self.channels[k]), *(row[k].item() for row in self._rows)
        )
        return replace(found, is_exact=self._is_exact)

    def plausible(self, k: int) -> tuple[Ints, Ints]:
        """The starts and ends of the stretches that fit worse than the best only by chance."""
        merits, (first, last) = self._merits[:, k], self._tried
        is_near = merits >= merits.max() - critical_value() ** 2
        return first[is_near], last[is_near]


def all_scores(residuals: SampledResiduals, shape: Shape, tests: Floats) -> Iterator[Scores]:
    channels = np.flatnonzero(_may_have(residuals, shape))
    if not shape.day:
        always = _only(0, len(shape.values), is_exact=not shape.may_start_or_end)
        yield Scores(residuals, shape, tests, channels, always)
    if shape.may_start_or_end or shape.day:
        worst = channels[np.argsort(-residuals.mean_squares()[channels])[:_CHANNELS_WITH_SPANS]]
        if len((coarse := _stretches(shape, is_exact=False)).first):
            yield Scores(residuals, shape, tests, worst, coarse)


def scores_beside(
    found: ShapeCandidate, residuals: SampledResiduals, shape: Shape, is_tried: Bools
) -> Scores:
    """Of a shape in some channels, in the hours of the day of a fault that their meter has."""
    channels = np.flatnonzero(is_tried & _may_have(residuals, shape))
    hours, tests = _only(found.first, found.last, is_exact=True), np.ones(len(is_tried))
    return Scores(residuals, replace(shape, day=found.shape.day), tests, channels, hours)


def _may_have(residuals: SampledResiduals, shape: Shape) -> Bools:
    return (residuals.counts > 0) & np.nan_to_num(shape.values).any(axis=0)


def with_exact_span(
    found: ShapeCandidate, residuals: SampledResiduals, tests: Floats
) -> ShapeCandidate:
    if found.is_exact:
        return found
    exact = _stretches(found.shape, is_exact=True)
    return Scores(residuals, found.shape, tests, np.array([found.channel]), exact).candidate(0)


def with_widest_hours(found: ShapeCandidate, residuals: SampledResiduals) -> ShapeCandidate:
    """The longest window of hours around a daily fault's own that the readings allow.

    A meter through which little flows at an end of the window shows nothing there. The fault may
    be there all the same, and spoil the readings of a day on which more flows.
    """
    day = found.shape.day
    assert day is not None
    exact, tests = _stretches(found.shape, is_exact=True), np.ones(len(residuals.counts))
    first, last = Scores(residuals, found.shape, tests, np.array([found.channel]), exact).plausible(
        0
    )
    lengths = (last - first) * day.within(first, last)[:, found.when].all(axis=1)
    if not lengths.any():
        return found
    return replace(found, first=int(first[lengths.argmax()]), last=int(last[lengths.argmax()]))


def confirmed(
    found: ShapeCandidate, residuals: SampledResiduals, lasting: Floats
) -> ShapeCandidate | None:
    """The candidate if it is probable, beyond the meter's class, and there in both halves of time.

    Where the channel still misfits afterwards, or its errors are alike from one snapshot to the
    next, the gain counts for that much less. `lasting` is the error that a
    gain of one stated sigma gives each reading, in the sigmas of the residuals.
    """
    checked = residuals.checked[:, found.channel] & ~np.isnan(found.error)
    error, y = found.error[checked], residuals.normalized[checked, found.channel]
    explained = found.size * error * residuals.root_redundancy[checked, found.channel]
    if residuals.errors:
        # A fault of a like shape that was fitted first may have taken a part of this one.
        jointly = residuals.explained_jointly(found.channel, np.nan_to_num(found.error))[checked]
        explained = min(explained, jointly, key=lambda part: np.square(y - part).sum())
    y, explained = (part / residuals.by_class[found.channel] for part in (y, explained))
    if (during := found.when[checked]).sum() < SHORTEST_SPAN:
        return None
    after = y - explained
    alike = np.clip(memory(after), 0, 1 - 2 / len(after))
    scale = max(after.var(), 1) * (1 + alike) / (1 - alike)
    scale = max(scale, _lasting_variance(found, residuals, lasting) * found.size_sigma**2)
    found = replace(found, size_sigma=found.size_sigma * scale**0.5)
    in_classes = (found.size * error / lasting[checked, found.channel])[during]
    if found.gain / scale < found.cost or np.square(in_classes).mean() < CLASS_SIGMAS**2:
        return None
    # Within their class, sound meters drift with the heat and the load. So a fault that is there
    # for only a stretch must stand out from all that the meters together could drift by.
    if not during.all() and np.square(explained[during]).mean() < CLASS_SIGMAS**2:
        return None
    if found.cost < 0:  # it is probable before any residual is seen
        return found
    halves = (np.square(y) - np.square(after))[during]
    least = min(halves[::2].sum(), halves[1::2].sum())
    return found if least > critical_value() ** 2 * max(after.var(), 1) else None


def _lasting_variance(found: ShapeCandidate, residuals: SampledResiduals, lasting: Floats) -> float:
    """The variance of g that the gains of all the sound meters give, as the loads vary."""
    channel, root = found.channel, residuals.root_redundancy[:, found.channel]
    regressor = np.nan_to_num(found.error) * root
    regressor -= regressor.sum() / (residuals.counts[channel] + 1)
    weights = np.divide(regressor, root, out=np.zeros(len(root)), where=root > 0)
    effect = residuals.effect(channel, weights / residuals.by_class[channel] ** 2)
    return float(np.square(np.nansum(effect * lasting, axis=0)).sum())
