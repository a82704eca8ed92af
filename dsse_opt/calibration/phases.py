"""Choose each connection's phase, from a quadratic in the options.

An option is 1 where its connection moves to its phase, and at most one of a connection's is.
Costs are on the scale of chi-square: minus twice the logarithm of a probability.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.network.connections import Connection

# The share of phases that are right on record, before any is seen. It is an assumption, which
# counts as much as the verdicts on so many customers.
_RIGHT_SHARE, _PRIOR_CUSTOMERS = 0.85, 20
_ROUNDING = 1e-6  # of a cost
Option = tuple[Connection, int]


def right_share(tested: int, moved: int) -> float:
    """The chance that a phase on record is right, after so many others have been tested."""
    return (tested - moved + _RIGHT_SHARE * _PRIOR_CUSTOMERS) / (tested + _PRIOR_CUSTOMERS)


def prior(item: Connection, phase: int, right: float) -> float:
    return right if phase == item.phase else (1 - right) / (len(item.options) - 1)


class Choice:
    """`taken` minimises `[x, 1]ᵀ quadratic [x, 1]` and the priors' cost, against any change of one
    connection or of two. `chances` are those of each phase of each connection. `right` is the
    prior chance that a phase on record is right.

    Where few meters check each other, the quadratic is poor for several moves at once. `singly`
    takes only the best one.
    """

    def __init__(
        self,
        quadratic: Floats,
        options: Sequence[Option],
        now: dict[Connection, int],
        right: float,
        *,
        singly: bool = False,
    ) -> None:
        # Staying is an option too, with no effect, so that every connection takes exactly one.
        items = list(dict.fromkeys(item for item, _ in options))
        every = [*options, *((item, now[item]) for item in items)]
        number = {c: k for k, c in enumerate(items)}
        self._owner = np.array([number[item] for item, _ in every], np.intp)
        self._square = np.pad(quadratic[:-1, :-1], (0, len(items)))
        self._linear = 2 * np.pad(quadratic[-1, :-1], (0, len(items)))
        self._linear -= 2 * np.log([prior(*option, right) for option in every])
        # Many wrong phases hide each other, so one start is the rounded relaxation. In that,
        # a share from 0 to 1 has a prior sigma of one half.
        count, staying = len(options), len(options) + np.arange(len(items))
        shares = np.linalg.solve(quadratic[:-1, :-1] + 4 * np.eye(count), -quadratic[-1, :-1])
        shares = np.append(shares, 1 - np.bincount(self._owner[:count], shares, len(items)))
        order = np.lexsort((-shares, self._owner))
        rounded = order[np.searchsorted(self._owner[order], np.arange(len(items)))]
        held = min((self._descended(start) for start in (staying, rounded)), key=self._cost)
        if singly and len(staying):
            held, one = staying.copy(), self._changes(staying)[0]
            held[self._owner[one.argmin()]] = (
                one.argmin() if one.min() < -_ROUNDING else held[self._owner[one.argmin()]]
            )
        self._singly = singly
        self.taken = np.isin(np.arange(count), held).astype(float)
        self.phases = {item: every[k][1] for item, k in zip(items, held.tolist(), strict=True)}
        self.chances = dict(zip(every, self._chances(held).tolist(), strict=True))

    def _cost(self, held: Ints) -> float:
        return float(self._square[np.ix_(held, held)].sum() + self._linear[held].sum())

    def _changes(self, held: Ints) -> tuple[Floats, Floats]:
        """What it costs to take each option, and each two options, in place of those held."""
        old = held[self._owner]
        across = self._square - self._square[old]
        across -= across[:, old]
        slope = 2 * self._square[held].sum(axis=0) + self._linear
        one = slope - slope[old] + across.diagonal()
        apart = self._owner[:, None] != self._owner
        return one, np.where(apart, one[:, None] + one + 2 * across, np.inf)

    def _descended(self, held: Ints) -> Ints:
        held = held.copy()
        while len(held):
            slope = 2 * self._square[held].sum(axis=0) + self._linear
            old, diagonal = held[self._owner], self._square.diagonal()
            one = (
                slope
                - slope[old]
                + diagonal
                + diagonal[old]
                - 2 * self._square[old, range(len(old))]
            )
            if one.min() < -_ROUNDING:
                best = np.array([one.argmin()])
            elif (two := self._changes(held)[1]).min() < -_ROUNDING:
                best = np.array(np.unravel_index(two.argmin(), two.shape))
            else:
                break
            held[self._owner[best]] = best
        return held

    def _chances(self, held: Ints) -> Floats:
        """Two connections that could have changed places add to each other's doubt."""
        one, two = self._changes(held)
        odds = np.exp(-np.maximum(one, 0) / 2)
        if not self._singly:
            odds += np.maximum(np.exp(-two / 2) - np.outer(odds, odds), 0).sum(axis=1)
        odds[held] = 1
        return odds / np.bincount(self._owner, odds)[self._owner]
