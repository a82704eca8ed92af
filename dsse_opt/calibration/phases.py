"""Choose each connection's phase, from a quadratic in the options.

An option is 1 where its connection moves to its phase, and at most one of a connection's is.
Costs are on the scale of chi-square: minus twice the logarithm of a probability.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.network.connections import Connection

# The share of phases that are right on record, before any is seen. It is an assumption, which
# counts as much as the verdicts on so many customers.
_RIGHT_SHARE, _PRIOR_CUSTOMERS = 0.85, 20
_ROUNDING = 1e-6  # of a cost
_PAIRS_AT_ONCE = 250_000  # which bounds the memory
Option = tuple[Connection, int]


def right_share(tested: int, moved: int) -> float:
    """The chance that a phase on record is right, after so many others have been tested."""
    return (tested - moved + _RIGHT_SHARE * _PRIOR_CUSTOMERS) / (tested + _PRIOR_CUSTOMERS)


def prior(item: Connection, phase: int, right: float) -> float:
    return right if phase == item.phase else (1 - right) / max(len(item.options) - 1, 1)


class Choice:
    """`taken` minimises `[x, 1]ᵀ quadratic [x, 1]` and the priors' cost, against any change of one
    connection or of two. `chances` are those of each phase of each connection. `right` is the
    prior chance that a phase on record is right.

    Where few meters check each other, the quadratic is poor for several moves at once. `singly`
    takes only the best one, and those that have little to do with the better ones.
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
        # All that stay share one row of the square, which is zero.
        self._square = np.pad(quadratic[:-1, :-1], (0, 1))
        self._row = np.minimum(np.arange(len(every)), len(options))
        self._linear = 2 * np.pad(quadratic[-1, :-1], (0, len(items)))
        self._linear -= 2 * np.log([prior(*option, right) for option in every])
        # Many wrong phases hide each other, so one start is the rounded relaxation. In that,
        # a share from 0 to 1 has a prior sigma of one half.
        count, staying = len(options), len(options) + np.arange(len(items))
        relaxed = quadratic[:-1, :-1].copy()
        relaxed[range(count), range(count)] += 4
        shares = np.linalg.solve(relaxed, -quadratic[-1, :-1])
        shares = np.append(shares, 1 - np.bincount(self._owner[:count], shares, len(items)))
        order = np.lexsort((-shares, self._owner))
        rounded = order[np.searchsorted(self._owner[order], np.arange(len(items)))]
        held = min((self._descended(start) for start in (staying, rounded)), key=self._cost)
        held = self._independent_moves(staying) if singly else held
        self._singly = singly
        self.taken = np.isin(np.arange(count), held).astype(float)
        self.phases = {item: every[k][1] for item, k in zip(items, held.tolist(), strict=True)}
        self.chances = dict(zip(every, self._chances(held).tolist(), strict=True))
        del self._square  # which is large

    def _taken_rows(self, held: Ints) -> Ints:
        return held[held < len(self._square) - 1]

    def _cost(self, held: Ints) -> float:
        taken = self._taken_rows(held)
        return float(self._square[np.ix_(taken, taken)].sum() + self._linear[held].sum())

    def _single_changes(self, held: Ints) -> Floats:
        """What it costs to take each option in place of the one that is held."""
        square, row, old = self._square, self._row, held[self._owner]
        slope = 2 * square[self._taken_rows(held)].sum(axis=0)[row] + self._linear
        diagonal_entry = square.diagonal()[row]
        return slope - slope[old] + diagonal_entry + diagonal_entry[old] - 2 * square[row[old], row]

    def _paired_changes(self, held: Ints, one: Floats) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Some of the options that are not held, all of those, and what each two cost together."""
        others = np.setdiff1d(np.arange(len(one)), held)
        owner = self._owner[others]
        new, old = self._row[others], self._row[held[owner]]
        size = _PAIRS_AT_ONCE // (len(others) + 1) + 1
        for some in (slice(first, first + size) for first in range(0, len(others), size)):
            across = self._square[new[some]] - self._square[old[some]]
            two = 2 * (across.take(new, axis=1) - across.take(old, axis=1))
            two += one[others[some], None] + one[others]
            two[owner[some, None] == owner] = np.inf
            yield others[some], others, two

    def _best_pair(self, held: Ints, one: Floats) -> Ints:
        """It is empty if no two options lower the cost."""
        least, best = -_ROUNDING, held[:0]
        for some, others, two in self._paired_changes(held, one):
            first, second = np.unravel_index(two.argmin(), two.shape)
            if two[first, second] < least:
                least, best = two[first, second], np.array([some[first], others[second]])
        return best

    def _descended(self, held: Ints) -> Ints:
        held = held.copy()
        while len(held):
            one = self._single_changes(held)
            is_single = one.min() < -_ROUNDING
            best = np.array([one.argmin()]) if is_single else self._best_pair(held, one)
            if not len(best):
                break
            held[self._owner[best]] = best
        return held

    def _independent_moves(self, staying: Ints) -> Ints:
        """Each must keep half of its own gain, even if all the better moves worked against it."""
        held, one = staying.copy(), self._single_changes(staying)
        for k in np.argsort(one)[: (one < -_ROUNDING).sum()].tolist():
            against = 2 * np.abs(self._square[k, self._taken_rows(held)]).sum()
            if held[self._owner[k]] == staying[self._owner[k]] and against < -one[k] / 2:
                held[self._owner[k]] = k
        return held

    def _chances(self, held: Ints) -> Floats:
        """Two connections that could have changed places add to each other's doubt."""
        one = self._single_changes(held)
        alone = np.exp(-np.maximum(one, 0) / 2)
        odds = alone.copy()
        for some, others, two in () if self._singly else self._paired_changes(held, one):
            apart = np.outer(alone[some], alone[others])
            odds[some] += np.maximum(np.exp(-two / 2) - apart, 0).sum(axis=1)
        odds[held] = 1
        return odds / np.bincount(self._owner, odds)[self._owner]
