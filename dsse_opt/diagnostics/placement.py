"""Choose the meters that most lower the worst voltage's sigma."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
from scipy import sparse

from dsse_opt.diagnostics.assessment import Assessment
from dsse_opt.diagnostics.linearization import Linearization
from dsse_opt.network.arrays import Floats, Ints, Sparse, scaled
from dsse_opt.solvers.elimination import DAMPING
from dsse_opt.solvers.model import Model
from dsse_opt.solvers.null_space import NullSpace
from dsse_opt.solvers.stack import Stack

_WATCHED = 300  # voltages whose covariance with every candidate is computed
_POWER = 6  # of the variances that are summed: near the maximum, but it sees every improvement
_WIDE_PU = 10.0  # stands in for "undetermined" while candidates are compared


@dataclass(frozen=True, eq=False)
class _WithMeters:
    """A model of one snapshot, with more readings that fit it exactly."""

    model: Model
    rows: Sparse

    def values(self, x: Floats) -> tuple[Floats, Floats]:
        errors, violations = self.model.values(x)
        return np.pad(errors, ((0, 0), (0, self.rows.shape[0]))), violations

    def derivatives(self, x: Floats) -> tuple[Stack, NullSpace]:
        slopes, laws = self.model.derivatives(x)
        return Stack.of(laws.plan, sparse.vstack([slopes.matrix(), self.rows])), laws

    def take(self, snapshots: Ints) -> Self:
        return self


class Placement:
    """`rows` are the candidates' readings over sigma, and `meters` says which go together."""

    def __init__(self, base: Assessment, rows: Sparse, meters: Sequence[Ints]) -> None:
        system, self._rows, self._meters = base.system, rows, meters
        self._base, self._plan = base.linear, system.plan
        pick, state = system.layout.network.grid.assembly.node_rows, base.full_states()[0]
        along = scaled(np.exp(-1j * np.angle(pick @ state)), pick, np.ones(len(state)))
        self._voltages = system.real(along @ system.layout.reduction.restore)
        self._pairs = np.array(
            [pair for rows in meters for pair in combinations(rows, 2)], np.intp
        ).reshape(-1, 2)

    def _with(self, chosen: Sequence[int], damping: float = DAMPING) -> Linearization:
        rows = self._rows[
            np.concatenate([np.zeros(0, np.intp), *(self._meters[k] for k in chosen)])
        ]
        present = np.pad(self._base.present, ((0, 0), (0, rows.shape[0])), constant_values=True)
        return Linearization(_WithMeters(self._base.model, rows), self._base.x, present, damping)

    def sigmas(self, chosen: Sequence[int]) -> Floats:
        """Of every node's |V|, with these meters added."""
        return self._with(chosen).sigmas(Stack.of(self._plan, self._voltages))[0]

    def best_addition(self, chosen: Sequence[int]) -> int:
        linear = self._base
        if chosen or not linear.is_determined[0]:
            linear = self._with(chosen, DAMPING if linear.is_determined[0] else 1 / _WIDE_PU)
        variance = linear.variances(Stack.of(self._plan, self._voltages))[0]
        order = np.argsort(-variance)
        spread = np.linspace(0, len(order) - 1, _WATCHED // 2).astype(np.intp)
        watched = (
            order if len(order) <= _WATCHED else np.union1d(order[: _WATCHED // 2], order[spread])
        )
        cross = self._rows @ linear.covariance_times(self._voltages[watched].toarray().T[None])[0]
        lefts = []
        for meter_rows, covariance in zip(self._meters, self._own_covariances(linear), strict=True):
            gain = np.linalg.solve(covariance + np.eye(len(meter_rows)), cross[meter_rows])
            lefts.append(np.maximum(variance[watched] - (gain * cross[meter_rows]).sum(axis=0), 0))
        # A voltage that no candidate can help would drown what they do for the others.
        is_helped = np.delete(lefts, chosen, axis=0).min(axis=0) < 0.999 * variance[watched]
        worst = variance[watched][is_helped].max(initial=0) or 1
        scores = ((np.array(lefts)[:, is_helped] / worst) ** _POWER).sum(axis=1)
        ranked = np.argsort(scores, kind="stable").tolist()
        return next(index for index in ranked if index not in chosen)

    def _own_covariances(self, linear: Linearization) -> Iterator[Floats]:
        """Between each meter's own readings, from the variances of their differences."""
        first, second = self._pairs.T
        rows = sparse.vstack([self._rows, self._rows[first] - self._rows[second]])
        found = linear.variances(Stack.of(self._plan, rows))[0]
        single = found[: self._rows.shape[0]]
        between, used = (single[first] + single[second] - found[len(single) :]) / 2, 0
        for meter_rows in self._meters:
            upper, block = np.triu_indices(len(meter_rows), 1), np.diag(single[meter_rows])
            block[upper] = block[upper[::-1]] = between[used : used + len(upper[0])]
            used += len(upper[0])
            yield block
