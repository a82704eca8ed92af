"""What each metered customer usually draws, for the times at which its meter has not reported.

A power is its usual value for the hour and the kind of day, plus a few factors that move all powers
together, such as the weather, plus its own scatter:

    power[t, c] = mean[day, hour, c] + sigma[hour, c] * (loadings[c] · factors[t] + scatter[t, c])

A few days say little of one customer. So its means are drawn towards those of all customers, by as
much as their noise calls for (Efron and Morris, 1975). The meters that do report, the substation's
among them, tell the factors, as in probabilistic principal components (Tipping and Bishop, 1999).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.measurements.table import REQUIRED
from dsse_opt.network.arrays import Bools, Floats, Ints
from dsse_opt.timeseries.clock import DAY_HOURS, hour_of_day

_SATURDAY = 5
_MOST_FACTORS = 3  # which bounds the work
# So many days of all customers' variance count beside a customer's own. It is a weak prior: it
# keeps a variance from one or two days away from zero, and a week of readings outweighs it.
_PRIOR_DAYS = 2
_LEAST_KW = 0.002  # about what a meter itself consumes


def _kinds_of_day(times: pd.DatetimeIndex) -> Ints:
    return (times.day_of_week >= _SATURDAY).astype(np.intp)


def _at_hours(table: Floats, times: pd.DatetimeIndex, kinds: Ints, centre: float) -> Floats:
    """Between the values of whole hours, each of which holds so far past its start."""
    hour = hour_of_day(times) - centre
    before, share = np.floor(hour).astype(np.intp), (hour % 1)[:, None]
    first, second = (table[kinds, (before + k) % DAY_HOURS] for k in (0, 1))
    return first + share * (second - first)


def _smoothed(by_hour: Floats) -> Floats:
    return (np.roll(by_hour, 1, axis=-2) + 2 * by_hour + np.roll(by_hour, -1, axis=-2)) / 4


@dataclass(frozen=True, eq=False)
class Habits:
    """The last axis runs over the `rows`, which are an element, `p` or `q`, and a phase.

    `mean` and `variance` are kinds of day by hours by rows, in kW and kvar. Within its hour, each
    holds at the `centre`. `loadings` are factors by rows.
    """

    rows: list[tuple[str, str, str]]
    centre: float
    mean: Floats
    variance: Floats
    loadings: Floats

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows, columns=list(REQUIRED[:3]))

    def usual(self, times: pd.DatetimeIndex) -> tuple[Floats, Floats]:
        """Each power's mean and sigma, before any meter is looked at."""
        kinds = _kinds_of_day(times)
        mean, variance = (
            _at_hours(table, times, kinds, self.centre) for table in (self.mean, self.variance)
        )
        return mean, np.sqrt(variance)

    def expected(self, times: pd.DatetimeIndex, read: Floats) -> tuple[Floats, Floats]:
        """The same, given the powers that are `read` at those times. The others are NaN."""
        mean, sigma = self.usual(times)
        unshared = 1 - np.square(self.loadings).sum(axis=0)
        weights = np.isfinite(read) / unshared
        precision = np.einsum("ac,tc,bc->tab", self.loadings, weights, self.loadings)
        covariance = np.linalg.inv(precision + np.eye(len(self.loadings)))
        pull = (np.nan_to_num((read - mean) / sigma) * weights) @ self.loadings.T
        factors = np.einsum("tab,tb->ta", covariance, pull)
        doubt = np.einsum("ac,tab,bc->tc", self.loadings, covariance, self.loadings)
        return mean + sigma * (factors @ self.loadings), sigma * np.sqrt(unshared + doubt)

    def as_json(self) -> dict[str, Any]:
        parts = {item.name: getattr(self, item.name) for item in fields(self)}
        digits = np.vectorize(lambda number: float(f"{number:.4g}"), otypes=[float])
        return {k: digits(v).tolist() if isinstance(v, np.ndarray) else v for k, v in parts.items()}

    @classmethod
    def of(cls, stored: dict[str, Any]) -> Habits:
        rows = [(element, quantity, phase) for element, quantity, phase in stored["rows"]]
        mean, variance = (
            np.reshape(stored[k], (2, DAY_HOURS, len(rows))) for k in ("mean", "variance")
        )
        loadings = np.reshape(stored["loadings"], (len(stored["loadings"]), len(rows)))
        return cls(rows, float(stored["centre"]), mean, variance, loadings)


Powers = Callable[[], Iterable[tuple[pd.DatetimeIndex, Floats]]]  # some snapshots at a time


def learned_habits(
    rows: list[tuple[str, str, str]], is_customer: Bools, powers: Powers, sample: Powers
) -> Habits | None:
    """Of the rows that are read at every hour of the day. `sample` has some of the snapshots."""
    count, total, squares = np.zeros((3, 2, DAY_HOURS, len(rows)))
    dates: list[set[object]] = [set(), set()]
    within = []
    for times, kw in powers():
        at = _kinds_of_day(times), times.hour.to_numpy()
        for sums, terms in ((count, np.isfinite(kw)), (total, kw), (squares, kw**2)):
            np.add.at(sums, at, np.nan_to_num(terms * 1.0))
        for kind, own_dates in enumerate(dates):
            own_dates.update(times[at[0] == kind].date)
        within.append((hour_of_day(times) % 1).mean())
    # The hours that a sample of the snapshots misses are filled in from their neighbours.
    is_known = _smoothed(count.sum(axis=0)).min(axis=0) > 0
    if not (is_known & is_customer).any():
        return None
    rows = [row for row, known in zip(rows, is_known, strict=True) if known]
    count, total, squares = (sums[..., is_known] for sums in (count, total, squares))
    groups = [(element.partition(".")[0], quantity) for element, quantity, _ in rows]
    group = pd.factorize(pd.Series(groups))[0]
    group = np.where(is_customer[is_known], group, len(rows) + np.arange(len(rows)))
    mean, variance = _profiles(
        count, total, squares, group, np.array([len(of_kind) for of_kind in dates])
    )
    habits = Habits(rows, float(np.mean(within)), mean, variance, np.zeros((0, len(rows))))
    scores = []
    for times, kw in sample():
        usual, sigma = habits.usual(times)
        scores.append(np.nan_to_num((kw[:, is_known] - usual) / sigma))
    return Habits(
        rows, habits.centre, mean, variance, _loadings(np.vstack(scores), is_customer[is_known])
    )


def _ratio(over: Floats, under: Floats) -> Floats:
    return over / np.where(under > 0, under, np.inf)


def _of_group(values: Floats, group: Ints) -> Floats:
    """For each row, the mean of its group's."""
    members = group[:, None] == np.unique(group)
    return (values @ members / members.sum(axis=0)) @ members.T


def _profiles(
    count: Floats, total: Floats, squares: Floats, group: Ints, days: Ints
) -> tuple[Floats, Floats]:
    """From sums by kind of day, hour and row: the means and the variances."""
    every, all_days = count.sum(axis=0), days.sum()

    def by_hour(sums: Floats) -> Floats:
        sums = sums.sum(axis=0)
        return np.where(every > 0, _ratio(sums, every), _ratio(_smoothed(sums), _smoothed(every)))

    hourly_mean, mean_square = by_hour(total), by_hour(squares)
    size = np.maximum(np.sqrt(mean_square.mean(axis=0)), _LEAST_KW)
    shape = _of_group(hourly_mean / size, group) * size
    common = shape + (hourly_mean - shape).mean(axis=0)
    around_common = np.maximum(mean_square - 2 * hourly_mean * common + common**2, 0)
    # What one day's hour differs by from the customer's true mean. One day alone cannot tell that
    # from a habit, and then half of the difference is taken to be either.
    noise = (
        (mean_square - hourly_mean**2) * all_days / (all_days - 1)
        if all_days > 1
        else around_common / 2
    )

    def shrunk(difference: Floats, sample_days: float) -> Floats:
        difference, error = _smoothed(difference), noise.mean(axis=0) / sample_days / 2
        spread = np.square(difference).mean(axis=0)
        return difference * np.clip(1 - _ratio(error, spread), 0, 1)

    usual = common + shrunk(hourly_mean - common, all_days)
    mean = np.array([usual, usual])
    for kind in (0, 1) if days.all() else ():
        difference = np.where(count[kind] > 0, _ratio(total[kind], count[kind]) - hourly_mean, 0)
        shared = _of_group(difference / size, group) * size
        mean[kind] += _smoothed(shared) + shrunk(difference - shared, days[kind])
    left = by_hour(np.maximum(squares - 2 * total * mean + count * mean**2, 0))
    left = _smoothed(np.maximum(left, noise)) * (1 + 1 / all_days)
    level = np.maximum(left.mean(axis=0), _LEAST_KW**2)
    variance = all_days * left + _PRIOR_DAYS * _of_group(left / level, group) * level
    variance = np.maximum(variance / (all_days + _PRIOR_DAYS), _LEAST_KW**2)
    return mean, np.array([variance, variance])


def _loadings(scores: Floats, is_customer: Bools) -> Floats:
    """Of the customers' principal components that are larger than noise alone would give, by the
    law of Marchenko and Pastur. Every row is then regressed on those."""
    snapshots, count = len(scores), int(is_customer.sum())
    scores = scores / np.maximum(np.sqrt(np.square(scores).mean(axis=0)), 1e-9)
    factors, sizes, _ = np.linalg.svd(scores[:, is_customer], full_matrices=False)
    variances = sizes[:_MOST_FACTORS] ** 2 / snapshots
    edge = (1 + np.sqrt(count / snapshots)) ** 2
    kept = np.flatnonzero(variances > edge)
    shares = np.sqrt(1 - edge / variances[kept])[:, None]
    return shares * factors[:, kept].T @ scores / np.sqrt(snapshots)
