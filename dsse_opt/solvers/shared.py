"""Parameters that all snapshots share: eliminate each snapshot's own unknowns, and keep the rest.

A parameter touches few rows, so a front carries only those of the fronts below it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dsse_opt.solvers.coefficients import Vector
from dsse_opt.solvers.fronts import Dealt
from dsse_opt.solvers.null_space import NullSpace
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

    def by_front(self, dealt: Dealt) -> list[tuple[Vector, Vector, Vector]]:
        """Each front's entries, with their rows counted within it."""
        place = np.argsort(dealt.order)[self.row]
        order = np.argsort(place, kind="stable")
        ends = np.searchsorted(place[order], dealt.row_starts[1:-1])
        parts = zip(np.split(order, ends), dealt.row_starts, strict=False)
        return [
            (place[own] - first, self.parameter[own], self.values[:, own]) for own, first in parts
        ]


def projected(laws: NullSpace, slopes: Stack, soft: Columns, hard: Columns, width: int) -> Vector:
    """Rows E, snapshots by rows by parameters, such that |E change|² is the least squares that
    the change leaves once each snapshot's unknowns have followed it. EᵀE is the Schur complement.

    `soft` is of the residuals and `hard` of the laws, which must be the same in all snapshots.
    """
    nodes, count, emitted = laws.nodes, len(slopes.values), []
    by_soft, by_hard = soft.by_front(slopes.dealt), hard.by_front(laws.rows.dealt)
    unmet: dict[int, tuple[Vector, Vector]] = {}  # the laws that are left: parameters, rows
    left: dict[int, tuple[Vector, Vector, Vector]] = {}  # parameters, rows over z, rows over those
    for index, node in enumerate(nodes):
        # What the parameters do to the front's variables through the laws.
        own, (rows, bound, inverse, others, below) = laws.rows.dealt.rows(index), node.pivots
        moving, mine = _joined(by_hard[index], len(own), [unmet.pop(c) for c in node.children])
        mine[:, : len(own)] *= laws.scale[own, None]
        offset = np.zeros((count, node.width, len(moving)))
        offset[:, bound] = solved = -inverse @ mine[:, rows]
        rest = mine[:, others] + below @ solved
        unmet[index] = (moving, rest) if len(others) else (moving[:0], rest[:, :, :0])

        columns, block = slopes.dealt.block(index, slopes.values)
        children = [left.pop(child) for child in node.children]
        passed = [(known, right) for known, _, right in children]
        known, right = _joined(by_soft[index], block.shape[1], passed, moving)
        parts = [(block, columns)]
        parts += [(c[1], nodes[k].in_parent) for c, k in zip(children, node.children, strict=True)]
        right[:, :, np.searchsorted(known, moving)] += np.hstack(
            [a @ offset[:, at] for a, at in parts]
        )
        turn, upper = np.linalg.qr(
            np.hstack([a @ node.basis[:, at] for a, at in parts]), "complete"
        )
        right, kept = turn[:, :, node.free :].mT @ right, upper.shape[2] - node.free
        left[index] = known, upper[:, node.free :, node.free :][:, :kept], right[:, :kept]
        emitted.append((known, right[:, kept:]))
    return _stacked(emitted, np.arange(width), 0)


def _joined(
    entries: tuple[Vector, Vector, Vector],
    height: int,
    blocks: list[tuple[Vector, Vector]],
    more: Vector | None = None,
) -> tuple[Vector, Vector]:
    """The parameters of a front's own entries and of some blocks, and all their rows over those."""
    row, parameter, values = entries
    blocks = [*blocks, (parameter[:0] if more is None else more, values[:, :0, None])]
    known = np.unique(np.concatenate([parameter, *(own for own, _ in blocks)]))
    joined = _stacked(blocks, known, height)
    joined[:, row, np.searchsorted(known, parameter)] = values
    return known, joined


def _stacked(blocks: list[tuple[Vector, Vector]], known: Vector, top: int) -> Vector:
    """Blocks over their own parameters, one under the other, below `top` empty rows."""
    joined = np.zeros((len(blocks[0][1]), top + sum(b.shape[1] for _, b in blocks), len(known)))
    for own, block in blocks:
        joined[:, top : (top := top + block.shape[1]), np.searchsorted(known, own)] = block
    return joined
