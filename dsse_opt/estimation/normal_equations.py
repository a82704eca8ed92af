"""The chi-square of many snapshots, as a quadratic in the changes of what they all share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsse_opt.diagnostics.significance import critical_mean_square
from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.solvers.normal_distribution import DenseNormal, Normal, Prior, UpdatedNormal
from dsse_opt.solvers.normal_in_parts import NormalInParts
from dsse_opt.solvers.partitioned_rows import Part, own_curvatures, slopes_at, times

# The snapshots are cut into this many stretches of time: two hours each, if there is one day.
# Even and odd stretches make two halves, and each half has all hours of the day.
STRETCHES = 12


@dataclass(frozen=True, eq=False)
class Unseen:
    """A few `changes` of several columns together, of which the equations are to say nothing.

    Any change d holds `sizesᵀ d` of each.
    """

    changes: Floats
    sizes: Floats

    def out_of_changes(self, columns: Floats) -> Floats:
        return columns - self.changes @ (self.sizes.T @ columns)

    def out_of_slopes(self, rows: Floats) -> Floats:
        return rows - rows @ self.changes @ self.sizes.T if self.changes.size else rows


class NormalEquations(ABC):
    """After a change d of the columns, the chi-square is `[d, 1]ᵀ gram [d, 1]`.

    The vectors that its methods take have an entry for each column, and then that last one.
    """

    def __init__(self, unseen: Unseen) -> None:
        self._unseen = unseen
        self.width = len(unseen.changes)  # the columns, and one for the residuals
        self.slopes = np.zeros((STRETCHES, self.width))  # the gram's last row, by stretch of time
        self.freedom = self.snapshots = 0
        self.gross = 0  # readings that were left out

    @abstractmethod
    def with_prior(self, prior: Prior, scale: float, *, has_options: bool = True) -> Normal:
        """The distribution of the prior's values, if the readings count for `1 / scale`. Unless it
        `has_options`, the other columns are held still."""

    @abstractmethod
    def _squares_by_half(self, changes: Floats) -> Floats:
        """Halves of the snapshots by the columns d of `changes`: that half's `dᵀ gram d`."""

    @abstractmethod
    def _slopes_by_half(self, start: Floats) -> Floats:
        """Each half's `gram @ start`."""

    @abstractmethod
    def _curvatures(self) -> Floats:
        """The gram's diagonal. It may be zero for a few columns where it is costly."""

    def gram_times(self, change: Floats) -> Floats:
        return self._slopes_by_half(change).sum(axis=0)

    def _squares(self, change: Floats) -> Floats:
        return self._squares_by_half(change.reshape(self.width, -1)).reshape(2, *change.shape[1:])

    def costs_by_half(self, start: Floats, change: Floats) -> Floats:
        """What a change adds to each half's chi-square at `start`. It may also be a matrix, with
        a column for each of several changes."""
        return 2 * self._slopes_by_half(start) @ change + self._squares(change)

    def alike_over_time(self) -> float:
        """How much more the slopes differ between stretches than independent errors explain.

        The readings count for that much less. It is the median over the columns, and at least one.
        """
        slopes, curvature = self.slopes[:, :-1], self._curvatures()[:-1]
        slopes = slopes[slopes.any(axis=1)][:, curvature > 0]
        if len(slopes) < 2 or not slopes.size:
            return 1.0
        ratios = len(slopes) * slopes.var(axis=0, ddof=1) / curvature[curvature > 0]
        return max(float(np.median(ratios)), 1.0)

    def disagreement(self, change: Floats, scale: float) -> float:
        """The same along one change, beyond `scale`. It is one unless chance cannot explain it."""
        return float(self.disagreements(change[:, None], scale)[0])

    def disagreements(self, changes: Floats, scale: float) -> Floats:
        """That for each column of `changes`."""
        slopes = self.slopes[self.slopes.any(axis=1)] @ changes
        if len(slopes) < 2:
            return np.ones(changes.shape[1])
        curvatures = np.maximum(self._squares(changes).sum(axis=0) * scale, 1e-300)
        ratios = len(slopes) * slopes.var(axis=0, ddof=1) / curvatures
        return np.where(ratios > critical_mean_square(len(slopes) - 1), ratios, 1.0)


class DenseEquations(NormalEquations):
    """They hold any number of snapshots, and their size is the square of the columns'."""

    def __init__(self, unseen: Unseen) -> None:
        super().__init__(unseen)
        self._halves = np.zeros((2, self.width, self.width))

    def add(self, rows: Floats, stretches: Ints) -> None:
        """`rows` has the square root of each snapshot's equations."""
        rows = self._unseen.out_of_slopes(rows)
        np.add.at(self.slopes, stretches, (rows[:, :, -1:].mT @ rows)[:, 0])
        for half, gram in enumerate(self._halves):
            flat = rows[stretches % 2 == half].reshape(-1, self.width)
            gram += flat.T @ flat

    def with_prior(self, prior: Prior, scale: float, *, has_options: bool = True) -> Normal:
        gram = self._halves.sum(axis=0)
        if not has_options:
            kept = np.append(prior.columns, self.width - 1)
            gram = gram[np.ix_(kept, kept)]
            prior = Prior(np.arange(len(prior.columns)), prior.sigmas, prior.offsets)
        return DenseNormal(gram, prior, scale)

    def _squares_by_half(self, changes: Floats) -> Floats:
        return (self._halves @ changes * changes).sum(axis=1)

    def _slopes_by_half(self, start: Floats) -> Floats:
        return self._halves @ start

    def _curvatures(self) -> Floats:
        return self._halves.diagonal(0, 1, 2).sum(axis=0)


class EquationsInParts(NormalEquations):
    """Their size is that of the network times the number of snapshots."""

    _parts: list[Part]
    _stretches: Ints

    def hold(self, parts: list[Part], stretches: Ints) -> None:
        """Take the square roots of all the snapshots' equations, at once."""
        self._parts, self._stretches = parts, stretches
        unchanged = (np.arange(self.width) == self.width - 1).astype(float)
        np.add.at(self.slopes, stretches, self._unseen.out_of_slopes(slopes_at(parts, unchanged)))

    def with_prior(self, prior: Prior, scale: float, *, has_options: bool = True) -> Normal:
        options = np.setdiff1d(np.arange(self.width), prior.columns)[0 if has_options else -1 :]
        normal, unseen = NormalInParts(self._parts, prior, options, scale), self._unseen
        if not (count := unseen.changes.shape[1]):
            return normal
        # An unseen change may span all the parts. With U its changes, V its sizes and G the parts'
        # own gram, taking it out adds `V (UᵀGU) Vᵀ - V (GU)ᵀ - (GU) Vᵀ`, which has a low rank.
        pulls, identity = self._unseen_pulls / scale, np.eye(count)
        middle = np.block([[unseen.changes.T @ pulls, -identity], [-identity, 0 * identity]])
        both = np.hstack([unseen.sizes, pulls])
        return UpdatedNormal(normal, both[prior.columns], both[options], middle)

    @cached_property
    def _unseen_pulls(self) -> Floats:
        changes = self._unseen.changes.T
        return np.array([slopes_at(self._parts, change).sum(axis=0) for change in changes]).T

    def _by_half(self, by_snapshot: Floats) -> Floats:
        return (self._stretches % 2 == np.arange(2)[:, None]) @ by_snapshot

    def _squares_by_half(self, changes: Floats) -> Floats:
        errors = times(self._parts, self._unseen.out_of_changes(changes))
        return self._by_half(np.sum([np.square(part).sum(axis=1) for part in errors], axis=0))

    def _slopes_by_half(self, start: Floats) -> Floats:
        slopes = slopes_at(self._parts, self._unseen.out_of_changes(start))
        return self._unseen.out_of_slopes(self._by_half(slopes))

    def _curvatures(self) -> Floats:
        return own_curvatures(self._parts, self.width) * ~self._unseen.changes.any(axis=1)
