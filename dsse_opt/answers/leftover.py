"""The residuals of a sample of snapshots, less what some faults of meters explain."""

from __future__ import annotations

import numpy as np

from dsse_opt.diagnostics.linear import Linearization
from dsse_opt.network.arrays import Bools, Floats

_CHECKED = 1e-7  # the redundancy from which a residual says anything
_CURVED = 0.03  # the share of a large error that a linear model gets wrong


class Leftover:
    """Arrays are snapshots by channels, in sigmas. `left` has the sign of z - h.

    An error in one channel shows in all residuals through their covariance, which is a projection.
    `shares` are the fitted sizes of the `effects`, and `spreads` their sigmas.
    """

    def __init__(self, linear: Linearization, is_real: Bools) -> None:
        self._linear, self._is_real = linear, is_real
        self._start, self.variance = -linear.errors, linear.redundancy.copy()
        self._freed: list[Floats] = []
        self.effects: list[Floats] = []
        self._refit()

    def unit_effect(self, channel: int, when: Bools) -> Floats:
        """Of an error in this channel at these times, with a length of one in each snapshot."""
        size = np.sqrt(np.maximum(self.variance[:, channel], _CHECKED))
        return self._effect(channel, when / size)

    def free(self, channel: int, when: Bools) -> None:
        """Let the channel read anything at these times."""
        freed = self.unit_effect(channel, when)
        for columns in (self._start, *self.effects):
            columns -= freed * (freed * columns).sum(axis=1, keepdims=True)
        self.variance = np.maximum(self.variance - freed**2, 0)
        self.variance[when, channel] = 0
        self._freed.append(freed)
        self._refit()

    def fit(self, channel: int, course: Floats) -> None:
        """Let the channel be wrong by any multiple of this. Where it is NaN, by anything."""
        if (unknown := np.isnan(course) & self.checked[:, channel]).any():
            self.free(channel, unknown)
        self.effects.append(self._effect(channel, np.nan_to_num(course)))
        self._refit()

    def _effect(self, channel: int, course: Floats) -> Floats:
        effect = self._linear.error_covariance(np.full((len(course), 1), channel))[..., 0]
        for freed in self._freed:
            effect -= freed * freed[:, [channel]]
        return effect * (course * (self.variance[:, channel] > _CHECKED))[:, None]

    def _refit(self) -> None:
        effects = np.array(self.effects).reshape(-1, self._start.size)
        gram = effects @ effects.T
        inverse = np.linalg.inv(gram + np.diag(1e-9 * gram.diagonal() + 1e-12))
        self.shares = inverse @ (effects @ self._start.ravel())
        self.spreads = np.sqrt(inverse.diagonal())
        self.left = self._start - (self.shares @ effects).reshape(self._start.shape)
        self.checked = (self.variance > _CHECKED) & self._is_real
        variance = np.maximum(self.variance, _CHECKED)
        # Where much has been explained, a little of that is left through the laws' curvature.
        explained = (self.left + self._linear.errors) ** 2 / variance
        self.trust = self.checked / (1 + _CURVED**2 * explained)
        self.squares = self.left**2 / variance * self.trust  # of the normalised residuals
        self.counts = self.checked.sum(axis=0)
        self.totals = self.squares.sum(axis=0)
        self.excess, self.levels = (
            self.totals - self.counts,
            self.totals / np.maximum(self.counts, 1),
        )
