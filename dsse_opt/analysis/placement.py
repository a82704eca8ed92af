"""Choose the meters that most lower the worst voltage's sigma."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy import sparse

from dsse_opt.analysis.linear import Linearization
from dsse_opt.analysis.uncertainty import voltage_rows
from dsse_opt.measurements.observations import Snapshot
from dsse_opt.network.arrays import Complexes, Floats, Ints, Sparse

_WATCHED = 300  # voltages whose covariance with every candidate is computed
_POWER = 6  # of the variances that are summed: near the maximum, but it sees every improvement
_WIDE_PU = 10.0  # stands in for "undetermined" while candidates are compared


class Placement:
    """`rows` are the candidates' readings over sigma, and `meters` says which go together."""

    def __init__(
        self,
        base: Linearization,
        now: Snapshot,
        state: Complexes,
        rows: Sparse,
        meters: Sequence[Ints],
    ) -> None:
        self._base, self._now, self._rows, self._meters = base, now, rows, meters
        self._voltages = voltage_rows(base, state)[0]
        self._pairs = np.array(
            [pair for own in meters for pair in combinations(own, 2)], np.intp
        ).reshape(-1, 2)

    def _with(self, chosen: Sequence[int], **options: float) -> Linearization:
        rows = self._rows[
            np.concatenate([np.zeros(0, np.intp), *(self._meters[k] for k in chosen)])
        ]
        return Linearization(self._base.system, self._base.state, self._now, extra=rows, **options)

    def sigmas(self, chosen: Sequence[int]) -> Floats:
        """Of every node's |V|, with these meters added."""
        return self._with(chosen).sigmas(self._voltages)

    def best_addition(self, chosen: Sequence[int]) -> int:
        linear = (
            self._base
            if self._base.is_determined and not chosen
            else self._with(chosen, **({} if self._base.is_determined else {"prior_pu": _WIDE_PU}))
        )
        variance = linear.variances(self._voltages)
        order = np.argsort(-variance)
        spread = np.linspace(0, len(order) - 1, _WATCHED // 2).astype(np.intp)
        watched = (
            order if len(order) <= _WATCHED else np.union1d(order[: _WATCHED // 2], order[spread])
        )
        cross = self._rows @ linear.covariance_times(self._voltages[watched])
        scores = []
        for own, covariance in zip(self._meters, self._own_covariances(linear), strict=True):
            gain = np.linalg.solve(covariance + np.eye(len(own)), cross[own])
            left = np.maximum(variance[watched] - (gain * cross[own]).sum(axis=0), 0)
            scores.append(np.sum((left / (variance.max() or 1)) ** _POWER))
        ranked = np.argsort(scores, kind="stable").tolist()
        return next(index for index in ranked if index not in chosen)

    def _own_covariances(self, linear: Linearization) -> Iterator[Floats]:
        """Between each meter's own readings, from the variances of their differences."""
        first, second = self._pairs.T
        found = linear.variances(
            sparse.vstack([self._rows, self._rows[first] - self._rows[second]])
        )
        single = found[: self._rows.shape[0]]
        between, used = (single[first] + single[second] - found[len(single) :]) / 2, 0
        for own in self._meters:
            upper, block = np.triu_indices(len(own), 1), np.diag(single[own])
            block[upper] = block[upper[::-1]] = between[used : used + len(upper[0])]
            used += len(upper[0])
            yield block
