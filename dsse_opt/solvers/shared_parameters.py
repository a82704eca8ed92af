"""Parameters that all snapshots share: eliminate each snapshot's own unknowns, and keep the rest.

A parameter touches few rows, so a front carries only those of the fronts below it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.fronts import Dealt
from dsse_opt.solvers.null_space import NullSpace
from dsse_opt.solvers.partitioned_rows import Part
from dsse_opt.solvers.stack import Stack


@dataclass(frozen=True, eq=False)
class Columns:
    """Derivatives by the parameters, as distinct entries. `values` has a row for each snapshot."""

    row: Vector
    parameter: Vector
    values: Vector

    def times(self, changes: Vector, height: int) -> Vector:
        """The change of each of `height` rows, for each column of changes of the parameters."""
        count = len(self.values)
        rows = (self.row + height * np.arange(count)[:, None]).ravel()
        entries = self.values.ravel(), (rows, np.tile(self.parameter, count))
        return (sparse.csr_array(entries, (count * height, len(changes))) @ changes).reshape(
            count, height, -1
        )

    def beside(self, other: Columns, first: int) -> Columns:
        """With the columns of `other` too, whose parameters are counted from `first`."""
        row, values = np.append(self.row, other.row), np.hstack([self.values, other.values])
        return Columns(row, np.append(self.parameter, first + other.parameter), values)

    def without(self, parameters: list[int]) -> Columns:
        """With zeros for these."""
        return replace(self, values=self.values * ~np.isin(self.parameter, parameters))

    def by_front(self, dealt: Dealt) -> list[tuple[Vector, Vector, Vector]]:
        """Each front's entries, with their rows counted within it."""
        place = np.argsort(dealt.order)[self.row]
        order = np.argsort(place, kind="stable")
        ends = np.searchsorted(place[order], dealt.row_starts[1:-1])
        parts = zip(np.split(order, ends), dealt.row_starts, strict=False)
        return [
            (place[entries] - first, self.parameter[entries], self.values[:, entries])
            for entries, first in parts
        ]


def projected(laws: NullSpace, slopes: Stack, soft: Columns, hard: Columns, width: int) -> Vector:
    """Rows E, snapshots by rows by parameters, such that |E change|² is the least squares that
    the change leaves once each snapshot's unknowns have followed it. EᵀE is the Schur complement.

    `soft` is of the residuals and `hard` of the laws, which must be the same in all snapshots.
    """
    sweep = _Sweep(laws, slopes, soft, hard)
    return _stacked([sweep.rows(front) for front in range(len(laws.nodes))], np.arange(width), 0)


def projected_parts(
    laws: NullSpace, slopes: Stack, soft: Columns, hard: Columns, may_be_own: Vector, least: int
) -> list[Part]:
    """The same rows in parts, children first, of at least `least` parameters where that can be.

    `may_be_own` says of each parameter whether a part that alone touches it may own it. The last
    parameter is shared by every part.
    """
    sweep, width = _Sweep(laws, slopes, soft, hard), len(may_be_own)
    touched = [np.append(a[1], b[1]) for a, b in zip(sweep.by_soft, sweep.by_hard, strict=True)]
    groups = _cut(laws, touched, may_be_own, len(slopes.values), least)
    direct = [np.unique(np.concatenate([[width - 1], *(touched[k] for k in g)])) for g in groups]
    is_own = may_be_own & (np.bincount(np.concatenate(direct), minlength=width) == 1)
    # Above its part, the coordinates of a message are numbered as further parameters.
    sent: dict[int, tuple[int, Vector]] = {}
    parts, first = list[Part](), width
    for fronts, parameters in zip(groups, direct, strict=True):
        emitted = [sweep.rows(front) for front in fronts]
        below = [sent.pop(c) for front in fronts for c in laws.nodes[front].children if c in sent]
        local, shared = parameters[is_own[parameters]], parameters[~is_own[parameters]]
        columns = np.concatenate([local, shared, *(coordinates for _, coordinates in below)])
        place = np.zeros(first, np.intp)
        place[columns] = np.arange(len(columns))
        known, rows = sweep.replace_by_message(fronts[-1], first)
        message = np.zeros((*rows.shape[:2], len(columns)))
        message[:, :, place[known]] = rows
        sent[fronts[-1]] = len(parts), np.arange(first, first := first + rows.shape[1])
        ends = np.cumsum([0, *(len(coordinates) for _, coordinates in below)]).tolist()
        children = {child: slice(*ends[k : k + 2]) for k, (child, _) in enumerate(below)}
        blocks = [(place[known], rows) for known, rows in emitted]
        rows = _stacked(blocks, np.arange(len(columns)), 0)
        parts.append(Part(local, shared, children, rows, message))
    return parts


def _cut(
    laws: NullSpace, touched: list[Vector], may_be_own: Vector, snapshots: int, least: int
) -> list[list[int]]:
    """The fronts of each part. A part ends only where its message is shorter than the list of its
    parameters, as nothing would be saved otherwise."""
    counted, groups = ~may_be_own, []
    unfinished: dict[int, tuple[list[int], int]] = {}
    for index, (node, front) in enumerate(zip(laws.nodes, laws.plan.fronts, strict=True)):
        below = [unfinished.pop(child) for child in node.children if child in unfinished]
        new = np.unique(touched[index][~counted[touched[index]]])
        counted[new] = True
        fronts = [*(k for indices, _ in below for k in indices), index]
        size = len(new) + sum(child for _, child in below)
        message = node.basis.shape[2] - node.free + len(node.pivots[3])
        if front.parent < 0 or size >= max(least, snapshots * message):
            groups.append(fronts)
        else:
            unfinished[index] = fronts, size
    return groups


class _Sweep:
    """Eliminates the snapshots' unknowns front by front. Children must come before their parent."""

    def __init__(self, laws: NullSpace, slopes: Stack, soft: Columns, hard: Columns) -> None:
        self._laws, self._slopes = laws, slopes
        self.by_soft, self.by_hard = soft.by_front(slopes.dealt), hard.by_front(laws.rows.dealt)
        # What a front leaves to its parent. Of the laws: parameters, and rows over those. Of the
        # residuals: parameters, rows over the shared variables, and rows over those parameters.
        self._unmet: dict[int, tuple[Vector, Vector]] = {}
        self._left: dict[int, tuple[Vector, Vector, Vector]] = {}

    def rows(self, index: int) -> tuple[Vector, Vector]:
        """The rows that hold no unknown after this front: their parameters, and the rows."""
        laws, slopes, unmet, left = self._laws, self._slopes, self._unmet, self._left
        nodes, node = laws.nodes, laws.nodes[index]
        # What the parameters do to the front's variables through the laws.
        law_rows, (rows, bound, inverse, others, below) = laws.rows.dealt.rows(index), node.pivots
        moving, mine = _joined(
            self.by_hard[index], len(law_rows), [unmet.pop(c) for c in node.children]
        )
        mine[:, : len(law_rows)] *= laws.scale[law_rows, None]
        offset = np.zeros((len(slopes.values), node.width, len(moving)))
        offset[:, bound] = solved = -inverse @ mine[:, rows]
        rest = mine[:, others] + below @ solved
        unmet[index] = (moving, rest) if len(others) else (moving[:0], rest[:, :, :0])

        columns, block = slopes.dealt.block(index, slopes.values)
        children = [left.pop(child) for child in node.children]
        passed = [(known, right) for known, _, right in children]
        known, right = _joined(self.by_soft[index], block.shape[1], passed, moving)
        parts = [(block, columns)]
        parts += [(c[1], nodes[k].in_parent) for c, k in zip(children, node.children, strict=True)]
        right[:, :, np.searchsorted(known, moving)] += np.hstack(
            [a @ offset[:, at] for a, at in parts]
        )
        turn, upper = np.linalg.qr(
            np.hstack([a @ node.basis[:, at] for a, at in parts]), "complete"
        )
        kept = upper.shape[2] - node.free
        for_parent, finished = np.split(turn[:, :, node.free :].mT, [kept], axis=1)
        left[index] = known, upper[:, node.free :, node.free :][:, :kept], for_parent @ right
        return known, finished @ right

    def replace_by_message(self, index: int, first: int) -> tuple[Vector, Vector]:
        """Let each row that a front leaves to its parent be a new parameter, numbered from `first`.

        Returns the old parameters, and the new ones as rows over those.
        """
        (moving, laws), (known, upper, right) = self._unmet[index], self._left[index]
        rows = _stacked([(known, right), (moving, laws)], known, 0)
        is_sent = rows.any(axis=(0, 2)) & (self._laws.plan.fronts[index].parent >= 0)
        new = first + np.arange(is_sent.sum())
        units = np.tile(np.eye(rows.shape[1])[:, is_sent], (len(rows), 1, 1))
        self._left[index] = new, upper, units[:, : right.shape[1]]
        self._unmet[index] = new, units[:, right.shape[1] :]
        return known, rows[:, is_sent]


def _joined(
    entries: tuple[Vector, Vector, Vector],
    height: int,
    blocks: list[tuple[Vector, Vector]],
    more: Vector | None = None,
) -> tuple[Vector, Vector]:
    """The parameters of a front's own entries and of some blocks, and all their rows over those."""
    row, parameter, values = entries
    blocks = [*blocks, (parameter[:0] if more is None else more, values[:, :0, None])]
    known = np.unique(np.concatenate([parameter, *(indices for indices, _ in blocks)]))
    joined = _stacked(blocks, known, height)
    joined[:, row, np.searchsorted(known, parameter)] = values
    return known, joined


def _stacked(blocks: list[tuple[Vector, Vector]], known: Vector, top: int) -> Vector:
    """Blocks over their own parameters, one under the other, below `top` empty rows."""
    joined = np.zeros((len(blocks[0][1]), top + sum(b.shape[1] for _, b in blocks), len(known)))
    for indices, block in blocks:
        joined[:, top : (top := top + block.shape[1]), np.searchsorted(known, indices)] = block
    return joined
