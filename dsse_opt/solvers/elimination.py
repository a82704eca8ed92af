"""Sparse least squares with equality constraints, by orthogonal elimination.

    minimise |soft x - b|² + |damping x|²    subject to    hard x = c

In each front, a QR factorisation with pivoting solves the constraints for as many variables as
it can. That is one block of a sparse null-space basis. A second QR solves the least squares in
the others. No gain matrix is formed, so the conditioning is that of the problem and not its
square, and constraints that depend on each other do no harm.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from dsse_opt.solvers.coefficients import Vector
from dsse_opt.solvers.fronts import Dealt, Plan
from dsse_opt.solvers.threads import one_thread

# For constraints whose largest entry is about one. Dividing by a weak pivot would blow up the
# rounding, so its variable is handed to the parent front, where the row has a strong one.
_ZERO_PIVOT = 1e-13
_WEAK_PIVOT = 1e-3


@dataclass(slots=True)
class _Node:
    """A front as it was eliminated: `x[own] = offset + gain x[shared] + spread w`.

    Its columns are the variables that its children handed up, then those of the plan, then
    the ones that it hands up itself. `w` is standard normal.
    """

    handed: list[int] = field(default_factory=list)
    passed: list[tuple[Vector, Vector, Vector]] = field(default_factory=list)  # columns, hard, soft
    own: Vector = field(init=False)
    shared: Vector = field(init=False)
    in_parent: Vector = field(init=False)  # counted from the plan's first column; handed ones < 0
    gain: Vector = field(init=False)
    spread: Vector = field(init=False)


class Elimination:
    """The solution `x`, one column for each right-hand side, and its covariance.

    `damping` weighs only the variables that the constraints leave free. With `probes`, `x` gets
    that many more columns, in which random numbers pull on the damping and nothing else pulls:
    they show how much of a variance is owed to the damping and not to `soft`.
    """

    @one_thread
    def __init__(
        self,
        plan: Plan,
        hard: tuple[Any, Vector],
        soft: tuple[Any, Vector],
        damping: float,
        probes: int = 0,
    ) -> None:
        self.plan, self._damping, self._width = plan, damping, plan.width
        self._sides = hard[1].shape[1] + probes
        self._probes, self._rng = probes, np.random.default_rng(0)
        self._nodes = [_Node() for _ in plan.fronts]
        dealt, offsets = (plan.deal(hard[0]), plan.deal(soft[0])), []
        for index in range(len(plan.fronts)):
            blocks = (
                self._gather(index, 1, dealt[0], hard[1]),
                self._gather(index, 2, dealt[1], soft[1]),
            )
            offsets.append(self._eliminate(index, *blocks))
        self.x = self._substitute(offsets)

    @cached_property
    def free(self) -> int:
        """The dimension of the constraints' null space."""
        return sum(node.spread.shape[1] for node in self._nodes)

    def _gather(self, index: int, kind: int, rows: Dealt, right: Vector) -> Vector:
        """A front's own rows and those its children passed up, with right-hand sides at the end."""
        node, mine = self._nodes[index], rows.rows(index)
        first, top = len(node.handed), len(mine)
        width = first + len(self.plan.fronts[index].columns)
        height = top + sum(len(item[kind]) for item in node.passed)
        block = np.zeros((height, width + self._sides), order="F")
        rows.fill(index, block[:, first:])
        block[:top, width : width + right.shape[1]] = right[mine]
        for item in node.passed:
            columns, part = item[0] + first, item[kind]
            block[top : top + len(part), columns] = part[:, : len(columns)]
            block[top : top + len(part), width:] = part[:, len(columns) :]
            top += len(part)
        return block

    def _eliminate(self, index: int, hard: Vector, soft: Vector) -> Vector:
        """Fill in the front's node, pass what is left to its parent, and return its offset."""
        front, node = self.plan.fronts[index], self._nodes[index]
        node.own = np.append(node.handed[::-1], front.columns[: front.own]).astype(np.intp)
        own, old = len(node.own), len(front.columns) - front.own
        order, tied, hard, weak = _solve_constraints(hard, own, old)
        bound, loose = order[: len(tied)], order[len(tied) :]
        free, shared = len(loose), old + weak

        rows = np.zeros((len(soft) + free, tied.shape[1]), order="F")
        rows[: len(soft), :free] = soft[:, loose]
        rows[: len(soft), free : free + old] = soft[:, own : own + old]
        rows[: len(soft), free + shared :] = soft[:, own + old :]
        rows[: len(soft)] -= soft[:, bound] @ tied
        np.fill_diagonal(rows[len(soft) :, :free], self._damping)
        if self._probes:
            rows[len(soft) :, -self._probes :] = self._rng.standard_normal((free, self._probes))
        # Householder's QR takes very unequal weights well only with the heavy rows first.
        weights = np.abs(rows[:, : free + shared]).max(axis=1, initial=0)
        upper = triangle(rows[np.argsort(-weights)])

        law = np.zeros((own, tied.shape[1]))  # columns: spread, -gain, offset
        if free:
            right = upper[:free].copy()
            right[:, :free] = np.eye(free)
            law[loose] = lapack.dtrtrs(upper[:free, :free], right)[0]
        law[bound, free:] = tied[:, free:]
        law[bound] -= tied[:, :free] @ law[loose]
        node.spread, node.gain = law[:, :free], -law[:, free : free + shared]

        added = self._width + np.arange(weak)
        self._width += weak
        node.shared, node.passed = np.append(front.columns[front.own :], added), []
        if front.parent >= 0:
            parent = self._nodes[front.parent]
            node.in_parent = np.append(front.in_parent, -1 - len(parent.handed) - np.arange(weak))
            parent.handed += added.tolist()
            parent.passed.append((node.in_parent, hard, upper[free : free + shared, free:]))
        return law[:, free + shared :]

    def _substitute(self, offsets: list[Vector]) -> Vector:
        x = np.zeros((self._width, offsets[0].shape[1]))
        for node, offset in zip(reversed(self._nodes), reversed(offsets), strict=True):
            x[node.own] = offset + node.gain @ x[node.shared]
        return x[: self.plan.width]

    def root(self) -> Vector:
        """A dense square root of the covariance, whose columns span the null space."""
        offsets, first = [], 0
        for node in self._nodes:
            free = node.spread.shape[1]
            offsets.append(np.pad(node.spread, ((0, 0), (first, self.free - first - free))))
            first += free
        return self._substitute(offsets)

    @one_thread
    def covariance_times(self, vectors: Vector) -> Vector:
        """The covariance of `x` times these columns."""
        vectors, offsets = np.pad(vectors, ((0, self._width - len(vectors)), (0, 0))), []
        for node in self._nodes:
            mine = vectors[node.own]
            vectors[node.shared] += node.gain.T @ mine
            offsets.append(node.spread @ (node.spread.T @ mine))
        return self._substitute(offsets)

    @one_thread
    def variances(self, outputs: Any) -> Vector:
        """The variance of each entry of `outputs @ x`. Its rows must be within the plan.

        A square root of the covariance goes down the tree, so that a small variance is never
        the difference of two large ones.
        """
        fronts, dealt = self.plan.fronts, self.plan.deal(outputs)
        result = np.zeros(outputs.shape[0])
        last_child = {front.parent: k for k, front in reversed(list(enumerate(fronts)))}
        roots: dict[int, Vector] = {}
        for index in reversed(range(len(fronts))):
            node, parent = self._nodes[index], fronts[index].parent
            above = np.zeros((0, 0))
            if parent >= 0:
                shared = roots[parent][node.in_parent + len(self._nodes[parent].handed)]
                above = triangle(shared.T).T
                if last_child[parent] == index:
                    del roots[parent]
            own, free = node.spread.shape
            root = np.zeros((own + len(above), free + above.shape[1]))
            root[:own, :free], root[:own, free:] = node.spread, node.gain @ above
            root[own:, free:] = above
            if index in last_child:
                roots[index] = root
            if len(rows := dealt.rows(index)):
                block = np.zeros((len(rows), len(root)))
                dealt.fill(index, block[:, len(node.handed) :])
                result[rows] = np.square(block @ root).sum(axis=1)
        return result


def triangle(matrix: Vector) -> Vector:
    """The R of a QR factorisation."""
    if not matrix.size:
        return matrix[: matrix.shape[1]]
    packed = lapack.dgeqrf(matrix)[0][: matrix.shape[1]]
    return packed * (np.arange(len(packed))[:, None] <= np.arange(packed.shape[1]))


def _solve_constraints(hard: Vector, own: int, shared: int) -> tuple[Vector, Vector, Vector, int]:
    """Solve for as many of the first `own` variables as the rows determine.

    Returns those variables followed by the others; the matrix T in
    `x_bound + T [x_loose; x_shared; y] = T's last columns`; the rows that are left, over
    `[x_shared; y]`; and the number of new variables y, one for each weak pivot.
    """
    if not len(hard):
        return np.arange(own), np.zeros((0, hard.shape[1])), hard[:, own:], 0
    packed, order, reflectors = lapack.dgeqp3(hard[:, :own])[:3]
    pivots = np.abs(packed.diagonal())
    rank = int(np.count_nonzero(pivots > _ZERO_PIVOT))
    strong = int(np.count_nonzero(pivots > _WEAK_PIVOT)) if shared else rank
    rest = hard[:, own:]
    rest = lapack.dormqr("L", "T", packed[:, : len(reflectors)], reflectors, rest, rest.shape[1])[0]
    tied, left = rest[:rank], rest[strong:]
    if weak := rank - strong:
        # `pivot (x + ...) + rest = c` splits into `x + ... = y` and `pivot y + rest = c`.
        rest = np.insert(rest, [shared] * weak, 0, axis=1)
        tied, left = rest[:rank].copy(), rest[strong:]
        np.fill_diagonal(left[:weak, shared:], packed.diagonal()[strong:rank])
        tied[strong:] = 0
        np.fill_diagonal(tied[strong:, shared:], -packed.diagonal()[strong:rank])
    tied = np.hstack([packed[:rank, rank:], tied])
    if rank:
        tied = lapack.dtrtrs(packed[:rank, :rank], tied)[0]
    return order - 1, tied, left, weak
