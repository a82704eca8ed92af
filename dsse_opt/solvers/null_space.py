"""Solve linear constraints for as many variables as they determine, front by front.

That gives a sparse basis of their null space. Constraints that depend on each other do no harm.
Constraints that are the same in every snapshot are factorised once for all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.fronts import Plan
from dsse_opt.solvers.stack import Stack

# For rows whose largest entry is one. Dividing by a weak pivot would blow up the rounding, so
# its variable is handed to the parent front, where the row has a strong one.
_ZERO_PIVOT = 1e-13
_WEAK_PIVOT = 1e-3
# Each loop of a mesh has weak pivots, its impedances. If all were handed up, the last fronts would
# be as wide as the mesh has loops. So a front hands up only its weakest few, as many as three
# loops of three phases have, and any that would cost half of a number's digits.
_MOST_HANDED_UP = 18
_RUINOUS_PIVOT = 1e-8


@dataclass(slots=True)
class Node:
    """A front, in coordinates z: its `free` variables, and then those it shares with its parent.

    Its columns are the plan's, and then those that its children handed up. They are `basis z`.
    """

    eliminated: Vector  # the plan's columns that it eliminates, which are its first
    width: int
    children: list[int] = field(default_factory=list)
    free: int = 0
    basis: Vector = field(init=False)
    loose: Vector = field(init=False)  # the plan's columns that are among the free variables
    in_parent: Vector = field(init=False)  # the shared variables, among the parent's columns
    link: Vector = field(init=False)  # the shared variables, from the parent's z
    # What carries a right-hand side: the rows that are solved and their columns, that block's
    # inverse, the rows that are left, and their entries in those columns.
    pivots: tuple[Vector, Vector, Vector, Vector, Vector] = field(init=False)


class NullSpace:
    """The first snapshot chooses the pivots for all. Nothing is factorised until it is needed."""

    def __init__(self, plan: Plan, rows: Stack) -> None:
        self.plan, self.rows = plan, rows

    @property
    def free(self) -> int:
        """The dimension."""
        return sum(node.free for node in self.nodes)

    @cached_property
    def loose(self) -> Vector:
        """The columns that are among the free variables."""
        return np.concatenate([node.loose for node in self.nodes])

    @cached_property
    def scale(self) -> Vector:
        """The factor on each row that makes its largest entry one."""
        pattern = self.rows.pattern
        peaks, rows = np.zeros(pattern.shape[0]), np.arange(pattern.shape[0])
        np.maximum.at(peaks, rows.repeat(np.diff(pattern.indptr)), np.abs(self.rows.values[0]))
        return 1 / np.where(peaks > 0, peaks, 1)

    @cached_property
    def nodes(self) -> list[Node]:
        fronts, values = self.plan.fronts, self.rows.scaled(self.scale[None]).values
        nodes = [
            Node(front.columns[: front.eliminated_count], len(front.columns)) for front in fronts
        ]
        left: dict[int, Vector] = {}
        for index, (front, node) in enumerate(zip(fronts, nodes, strict=True)):
            parts = [self.rows.dealt.block(index, values)]
            parts += [(nodes[child].in_parent, left.pop(child)) for child in node.children]
            block, top = np.zeros((len(values), sum(p.shape[1] for _, p in parts), node.width)), 0
            for columns, part in parts:
                block[:, top : (top := top + part.shape[1]), columns] = part
            left[index], weak = _eliminate(node, block, len(front.columns))
            for child in node.children:
                nodes[child].link = node.basis[:, nodes[child].in_parent]
            if front.parent >= 0:
                parent = nodes[front.parent]
                node.in_parent = np.append(parent.width + np.arange(weak), front.in_parent)
                parent.width += weak
                parent.children.append(index)
        return nodes

    def particular(self, right: Vector) -> Vector:
        """Columns x with `rows x = right`, whose free variables are zero."""
        nodes, dealt, right = self.nodes, self.rows.dealt, right * self.scale[:, None]
        left: dict[int, Vector] = {}
        solved = []
        for index, node in enumerate(nodes):
            rows, _, inverse, others, below = node.pivots
            parts = [right[:, dealt.rows(index)], *(left.pop(child) for child in node.children)]
            mine = np.concatenate(parts, axis=1)
            solved.append(inverse @ mine[:, rows])
            left[index] = mine[:, others] - below @ solved[-1]
        return self._spread(solved, [node.pivots[1] for node in nodes])

    def basis(self) -> Vector:
        """Dense columns that span the first snapshot's null space."""
        ends = np.cumsum([node.free for node in self.nodes])
        units = np.split(np.eye(self.free), ends[:-1])
        parts = [n.basis[:1, :, : n.free] @ u for n, u in zip(self.nodes, units, strict=True)]
        return self._spread(parts, [slice(None)] * len(parts))[0]

    def _spread(self, offsets: list[Vector], places: Sequence[Vector | slice]) -> Vector:
        """Down the tree, with an offset in some columns of each front."""
        nodes, x = self.nodes, np.empty((len(offsets[0]), self.plan.width, offsets[0].shape[2]))
        shared: dict[int, Vector] = {}
        for index, node in reversed(list(enumerate(nodes))):
            mine = node.basis[:, :, node.free :] @ shared.pop(index, x[:, :0])
            mine[:, places[index]] += offsets[index]
            x[:, node.eliminated] = mine[:, : len(node.eliminated)]
            shared |= {child: mine[:, nodes[child].in_parent] for child in node.children}
        return x


def _usable_pivots(sizes: Vector) -> int:
    """How many of these pivots, which fall in size, a front uses itself. It hands up the rest."""
    strong, tolerable = (int((sizes > size).sum()) for size in (_WEAK_PIVOT, _RUINOUS_PIVOT))
    return max(strong, min(len(sizes) - _MOST_HANDED_UP, tolerable))


def _eliminate(node: Node, block: Vector, planned: int) -> tuple[Vector, int]:
    """Fill in a node. Returns the rows that are left, and the number of weak pivots.

    The rows are over the shared variables: a new one for each weak pivot, and then the plan's.
    """
    candidates = np.append(np.arange(len(node.eliminated)), np.arange(planned, node.width))
    rows, rank, strong = np.arange(block.shape[1]), 0, 0
    if len(rows):
        packed, order = lapack.dgeqp3(block[0][:, candidates])[:2]
        candidates, sizes = candidates[order - 1], np.abs(packed.diagonal())
        rank = int(np.count_nonzero(sizes > _ZERO_PIVOT))
        strong = _usable_pivots(sizes[:rank]) if planned > len(node.eliminated) else rank
    if rank:
        swaps = lapack.dgetrf(block[0][:, candidates[:rank]])[1]
        rows = lapack.dlaswp(rows[:, None].astype(float), swaps)[:, 0].astype(np.intp)
    bound, loose, weak = candidates[:strong], candidates[rank:], rank - strong
    rest = np.concatenate(
        [loose, candidates[strong:rank], np.arange(len(node.eliminated), planned)]
    )
    block, free = block[:, rows[:, None], np.append(bound, rest)], len(loose)
    inverse, below = np.linalg.inv(block[:, :strong, :strong]), block[:, strong:, :strong]
    tied = inverse @ block[:, :strong, strong:]
    left = block[:, strong:, strong:] - below @ tied

    node.free, node.loose = free, node.eliminated[loose[loose < len(node.eliminated)]]
    node.basis = basis = np.zeros((len(block), node.width, len(rest)))
    basis[:, rest, np.arange(len(rest))] = 1
    if weak:  # `pivot (x + mix loose) + ...` becomes `pivot y + ...`, and y is handed up
        mix = np.linalg.solve(left[:, :weak, free : free + weak], left[:, :weak, :free])
        basis[:, candidates[strong:rank], :free] = -mix
        tied[:, :, :free] -= tied[:, :, free : free + weak] @ mix
    basis[:, bound] = -tied
    said = np.abs(left[0, :, free:]).max(axis=1, initial=0) > _ZERO_PIVOT
    node.pivots = rows[:strong], bound, inverse, rows[strong:][said], below[:, said]
    return left[:, said, free:], weak
