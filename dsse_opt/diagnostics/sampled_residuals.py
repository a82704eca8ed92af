"""The residuals of a sample of snapshots, less what some faults of meters explain.

An error f in one channel moves all residuals by P f, where P is their covariance. P is a
projection, so a fault is fitted, or a reading left out, without solving anything again.
"""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np

from dsse_opt.diagnostics.linearization import CRITICAL, Linearization
from dsse_opt.network.arrays import Bools, Floats, Ints

# A redundancy is rounded at about `CRITICAL`. From ten times that, a residual says something.
_LEAST_REDUNDANCY = 10 * CRITICAL
_DRAWS = 8  # in each of 24 or more snapshots, which gives a standard deviation to 5%


class SampledResiduals:
    """Arrays are snapshots by channels, in sigmas. `left` has the sign of z - h.

    `errors` are the fitted faults, each a channel and the shape of its error over time. `sizes`
    are the multiples of those shapes that fit best together.

    Sigmas that were learned may have grown to absorb a fault. `by_class` is the standard deviation
    that each channel's normalised residual would have if all meters kept to their stated sigmas.
    """

    left: Floats
    sizes: Floats
    checked: Bools

    def __init__(self, linear: Linearization, is_meter: Bools, class_sigma: Floats) -> None:
        self._is_meter, self._times = is_meter, np.arange(len(linear.x))
        self._covariance = lambda channels: linear.error_covariance(channels[:, None])[..., 0]
        self._column = cache(lambda channel: self._covariance(np.full(len(linear.x), channel)))
        self._start, self._start_redundancy = -linear.errors, linear.redundancy
        self.reset()
        self.by_class = np.ones(len(is_meter))
        if (class_sigma < 1).any():
            draws = np.random.default_rng(0).normal(size=(*linear.residuals.shape, _DRAWS))
            draws[:, : len(is_meter)] *= np.nan_to_num(class_sigma, nan=0)[..., None]
            squares = np.square(linear.unexplained(draws)[:, : len(is_meter)]).mean(axis=2)
            found, usual = (
                (part * self.checked).sum(axis=0) for part in (squares, self.redundancy)
            )
            self.by_class = np.sqrt(np.divide(found, usual, out=self.by_class, where=usual > 0))

    def reset(self) -> None:
        """Forget every fault, and take every reading in again."""
        self._unfitted, self.redundancy = self._start.copy(), self._start_redundancy.copy()
        self._left_out: list[Floats] = []
        self.errors: list[tuple[int, Floats]] = []
        self.effects: list[Floats] = []
        self._refit()

    def effect(self, channel: int, shape: Floats) -> Floats:
        """How an error of this shape in one channel moves all the residuals."""
        column = self._without_left_out(self._column(channel), np.full(len(shape), channel))
        return column * (shape * self.checked[:, channel])[:, None]

    def leave_out(self, channels: Ints | int, when: Bools) -> None:
        """Let one channel, or one in each snapshot, read anything at these times."""
        column = self._column(channels) if isinstance(channels, int) else self._covariance(channels)
        at = self._times, np.broadcast_to(channels, when.shape)
        scale = (when & self.checked[at]) / np.sqrt(self.redundancy[at].clip(_LEAST_REDUNDANCY))
        direction = self._without_left_out(column, at[1]) * scale[:, None]
        for residuals in (self._unfitted, *self.effects):
            residuals -= direction * (scale * residuals[at])[:, None]
        self.redundancy = np.maximum(self.redundancy - direction**2, 0)
        self.redundancy[at[0][when], at[1][when]] = 0
        self._left_out.append(direction)
        self._refit()

    def fit(self, channel: int, shape: Floats) -> None:
        """Let the channel be wrong by any multiple of this shape. Where it is NaN, by anything."""
        if (unknown := np.isnan(shape) & self.checked[:, channel]).any():
            self.leave_out(channel, unknown)
        self.errors.append((channel, np.nan_to_num(shape)))
        self.effects.append(self.effect(*self.errors[-1]))
        self._refit()

    def unfit(self, number: int) -> None:
        """Take back one of the fitted faults. The others keep their sizes for now."""
        del self.errors[number]
        self.left = self.left + self.sizes[number] * self.effects.pop(number)
        self.sizes = np.delete(self.sizes, number)
        vars(self).pop("normalized", None)

    def _without_left_out(self, column: Floats, channels: Ints) -> Floats:
        for direction in self._left_out:
            column = column - direction * direction[self._times, channels, None]
        return column

    def _best_sizes(self, residuals: Floats) -> Floats:
        """The multiples of the fitted faults that explain these residuals best."""

        def products(vectors: Floats) -> list[Floats]:
            return [shape @ vectors[:, channel] for channel, shape in self.errors]

        count = len(self.errors)
        gram = np.reshape([products(effect) for effect in self.effects], (count, count))
        return np.linalg.lstsq(gram, products(residuals))[0] if count else np.zeros(0)

    def explained_jointly(self, channel: int, shape: Floats) -> Floats:
        """What one more fault would take from its channel's normalised residuals, if the sizes of
        the fitted faults followed it."""
        effect = self.effect(channel, shape)
        sizes = zip(self._best_sizes(effect), self.effects, strict=True)
        channel_effect = effect[:, channel] - sum(size * other[:, channel] for size, other in sizes)
        size = shape @ self.left[:, channel] / max(shape @ channel_effect, np.finfo(float).eps)
        checked = self.checked[:, channel]
        return size * channel_effect / np.where(checked, self.root_redundancy[:, channel], np.inf)

    def _refit(self) -> None:
        self.left, self.sizes = self._unfitted, self._best_sizes(self._unfitted)
        for size, effect in zip(self.sizes, self.effects, strict=True):
            self.left = self.left - size * effect
        self.checked = (self.redundancy > _LEAST_REDUNDANCY) & self._is_meter
        self.counts = self.checked.sum(axis=0)
        for name in ("normalized", "root_redundancy"):
            vars(self).pop(name, None)

    @cached_property
    def root_redundancy(self) -> Floats:
        return np.sqrt(self.redundancy * self.checked)

    @cached_property
    def normalized(self) -> Floats:
        """What is left, over its own standard deviation. Zero where nothing checks a reading."""
        return self.left / np.where(self.checked, self.root_redundancy, np.inf)

    def mean_squares(self) -> Floats:
        """Of each channel's normalised residuals: 1 if it is as good as its sigma says."""
        return np.square(self.normalized).sum(axis=0) / np.maximum(self.counts, 1)

    def means(self) -> Floats:
        return self.normalized.sum(axis=0) / np.maximum(self.counts, 1)


def correlation(first: Floats, second: Floats) -> float:
    """Zero if either does not vary."""
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / max(np.sqrt((first @ first) * (second @ second)), 1e-300))


def memory(series: Floats) -> float:
    """The correlation of some errors with the next ones."""
    return correlation(series[1:], series[:-1]) if len(series) > 1 else 0.0
