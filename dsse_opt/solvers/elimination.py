"""Sparse least squares with equality constraints, for a stack of snapshots at once.

    minimise |slopes x + residuals|² + |damping x_free|²    subject to    laws x + violations = 0

In each front, the laws' null space leaves a few free variables, and a QR factorisation solves the
least squares in those, so weights may differ by many orders.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from contextlib import suppress
from functools import cache, cached_property

import numpy as np
from scipy.linalg import blas

from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.null_space import NullSpace
from dsse_opt.solvers.stack import Stack

# One over the width of a prior on every free variable. A wider one would show the rounding.
DAMPING = 1e-6
_SMALL_PIVOT = 0.1
_CACHE_ENTRIES = 60_000
_QUICK_RANGE = 5e5  # of a front's norm over the pivots. Cholesky's method loses its square.


class Elimination:
    """In each front, `z_free = spread w + gain z_shared` for standard normal w.

    Arrays are snapshots by rows by columns. A covariance is that of x when the residuals have
    unit variance.
    """

    def __init__(
        self,
        laws: NullSpace,
        slopes: Stack,
        damping: Vector | float = DAMPING,
        *,
        quick: bool = False,
    ) -> None:
        """`quick` allows Cholesky's method in the fronts, which keeps only a few digits of a
        variance. That is enough for a step, and for a sigma that is finite."""
        self.laws, self.slopes, self._count = laws, slopes, len(slopes.values)
        self._damping = np.reshape(damping, (-1, 1, 1))
        if quick and self._damping.max() <= DAMPING:
            with suppress(np.linalg.LinAlgError):
                return self._factorize(quick=True)
        self._factorize(quick=False)

    def _factorize(self, *, quick: bool) -> None:
        nodes, slopes = self.laws.nodes, self.slopes
        largest, least = np.zeros(self._count), np.full(self._count, np.inf)
        self.is_quick = quick
        rows: list[Vector] = []
        # Damping costs rows, and changes nothing until a front has a pivot that is small.
        self._first_damped = 0 if self._damping.max() > DAMPING else len(nodes)
        left: dict[int, Vector] = {}
        for index, node in enumerate(nodes):
            columns, front_slopes = slopes.dealt.block(index, slopes.values)
            parts = [(front_slopes, node.basis[:, columns])]
            parts += [(left.pop(child), nodes[child].link) for child in node.children]
            free, size, top = node.free, node.basis.shape[2], 0
            block = np.empty((self._count, sum(part.shape[1] for part, _ in parts) + free, size))
            for part, basis in parts:
                np.matmul(part, basis, out=block[:, top : (top := top + part.shape[1])])
            if index < self._first_damped:
                upper = _triangle(block[:, :top], quick)
                pivots = np.abs(upper.diagonal(0, 1, 2)[:, :free]).min(axis=1, initial=np.inf)
                if quick:
                    largest = np.maximum(largest, np.sqrt(squared(upper.reshape(self._count, -1))))
                    if (largest > _QUICK_RANGE * (least := np.minimum(least, pivots))).any():
                        raise np.linalg.LinAlgError
                elif top < free or pivots.min() < _SMALL_PIVOT:
                    self._first_damped = index
            if index >= self._first_damped:
                block[:, top:] = self._damping * np.eye(free, size)
                upper = _triangle(block, quick)
            rows.append(upper[:, :free].copy())
            left[index] = upper[:, free:, free:]
        self._laws = _solved(rows)  # [spread, gain]

    def renew(self, snapshots: Vector, other: Elimination) -> None:
        """Take the quick factors of some snapshots from another elimination on the same laws."""
        for law, new in zip(self._laws, other._laws, strict=True):
            law[snapshots] = new
        values = self.slopes.values.copy()
        values[snapshots] = other.slopes.values
        self.slopes = self.slopes.with_values(values)

    def take(self, snapshots: Vector) -> Elimination:
        """The factors of some of the snapshots, whose laws are those of all."""
        some = copy.copy(self)
        vars(some).update(
            slopes=self.slopes.with_values(self.slopes.values[snapshots]),
            _count=len(snapshots),
            _damping=np.broadcast_to(self._damping, (self._count, 1, 1))[snapshots],
            _laws=[law[snapshots] for law in self._laws],
        )
        return some

    def step(self, slopes: Stack, residuals: Vector, violations: Vector) -> Vector:
        """The solution. With newer `slopes` than were factorised, a step towards theirs."""
        step: Vector | float = 0.0
        if np.abs(violations).max(initial=0) > 1e-14:
            step = towards = self.laws.particular(-violations)
            residuals = residuals + slopes.times(towards)
        return step - self.covariance_times(slopes.transposed_times(residuals))

    def covariance_times(self, vectors: Vector) -> Vector:
        nodes, draws, (order, back, spans) = self.laws.nodes, [], self.laws.plan.by_front
        x = vectors.take(order, axis=1)
        passed: dict[int, Vector] = {}
        for index, (node, law) in enumerate(zip(nodes, self._laws, strict=True)):
            pull = product(node.basis[:, : len(node.eliminated)].mT, x[:, spans[index]])
            for child in node.children:
                pull += product(nodes[child].link.mT, passed.pop(child))
            draws.append(law.mT @ pull[:, : node.free])
            passed[index] = draws[-1][:, node.free :] + pull[:, node.free :]
        for node, law, z, span in reversed(list(zip(nodes, self._laws, draws, spans, strict=True))):
            z[:, : node.free] = law @ z
            x[:, span] = product(node.basis[:, : len(node.eliminated)], z)
            for child in node.children:
                draws[child][:, nodes[child].free :] = product(nodes[child].link, z)
        return x.take(back, axis=1)

    def null_probes(self, count: int) -> Vector:
        """Columns in which random numbers pull on the damping, and nothing else pulls.

        Their mean square is the part of a variance that is owed to the damping.
        """
        damped = self.laws.nodes[self._first_damped :]
        loose = np.concatenate([node.loose for node in damped])
        pulls = np.zeros((self._count, self.laws.plan.width, count))
        pulls[:, loose] = self._damping * np.random.default_rng(0).normal(size=(len(loose), count))
        return self.covariance_times(pulls)

    @cached_property
    def nullity(self) -> Vector:
        """How many directions only the damping determines: its share of all that is known."""
        total = np.zeros(self._count)
        for index, node in list(enumerate(self.laws.nodes))[self._first_damped :]:
            total += squared(self._roots[index][:, : node.free]).sum(axis=1)
        return np.rint(total * self._damping[:, 0, 0] ** 2).astype(np.intp)

    def variances(self, outputs: Stack, mix: Vector | None = None) -> Vector:
        """Of each row of `outputs`, or of the combinations `mix` of each group of its rows.

        The result has the snapshots first; see `_mixed` for the other axes.
        """
        count, total = self._count, outputs.pattern.shape[0]
        found = np.zeros((total, count) if mix is None else (*mix.shape[:2], count))
        for index, (node, root) in enumerate(zip(self.laws.nodes, self._roots, strict=True)):
            if not (len(rows := outputs.dealt.rows(index)) and root.size):
                continue
            columns, block = outputs.dealt.block(index, outputs.values)
            block = block @ node.basis[:, columns]
            if mix is None:
                found[rows] = squared(block @ root).T
                continue
            group, flat = mix.shape[2], root.transpose(1, 2, 0).reshape(root.shape[1], -1)
            size = group * max(_CACHE_ENTRIES // (group * flat.shape[1]), 1)
            for first in range(0, len(rows), size):
                groups = rows[first : first + size : group] // group
                part = block[:, first : first + size]
                # With laws that all snapshots share, one large product does for many small ones.
                part = part[0] @ flat if len(part) == 1 else (part @ root).transpose(1, 2, 0)
                found[groups] = _mixed(mix[groups], part)
        return np.moveaxis(found, -1, 0)

    @cached_property
    def _roots(self) -> list[Vector]:
        """Of each front's z. So a small variance is never the difference of two large ones."""
        roots: dict[int, Vector] = {}
        for index, node in reversed(list(enumerate(self.laws.nodes))):
            parent, free, law = self.laws.plan.fronts[index].parent, node.free, self._laws[index]
            above = (
                law[:, :0, :0]
                if parent < 0
                else _triangle((node.link @ roots[parent]).mT, self.is_quick).mT
            )
            root = roots[index] = np.zeros((self._count, law.shape[2], free + above.shape[2]))
            root[:, :free, :free], root[:, free:, free:] = law[:, :, :free], above
            root[:, :free, free:] = law[:, :, free:] @ above
        return [roots[index] for index in range(len(roots))]


def _solved(fronts: list[Vector]) -> list[Vector]:
    """R⁻¹ [I, -S] in place of each front's rows [R, S], by substitution, which is stable.

    Fronts of one shape go together and the snapshots last, so each row is one long operation.
    """
    if len(fronts[0]) == 1:  # with one snapshot, no row is long enough for that
        for (rows,) in fronts:
            if free := len(rows):
                right = np.negative(rows, order="F")
                right[:, :free] = np.eye(free)
                rows[:] = blas.dtrsm(1.0, rows[:, :free], right, overwrite_b=True)
        return fronts
    alike = defaultdict(list)
    for rows in fronts:
        alike[rows.shape].append(rows)
    for (count, free, width), same_shape in alike.items():
        size = max(_CACHE_ENTRIES // (count * free * width + 1), 1)
        for some in (same_shape[first : first + size] for first in range(0, len(same_shape), size)):
            upper = np.concatenate(some).transpose(1, 2, 0)
            upper, law = upper[:, :free].copy(), np.negative(upper, order="C")
            law[:, :free] = np.eye(free)[:, :, None]
            for k in reversed(range(free)):
                law[k, k:] -= np.einsum("is,ijs->js", upper[k, k + 1 :], law[k + 1 :, k:])
                law[k, k:] /= upper[k, k]
            for k, rows in enumerate(some):
                rows[:] = law[:, :, k * count : (k + 1) * count].transpose(2, 0, 1)
    return fronts


def _triangle(matrices: Vector, quick: bool) -> Vector:
    """The R of each one's QR factorisation."""
    if quick:
        gram = matrices.mT @ matrices
        diagonal = np.einsum("sii->si", gram)  # a view; rounding must leave the matrix definite
        diagonal += 1e-14 * diagonal + 1e-30
        return np.linalg.cholesky(gram.mT, upper=True)
    upper = matrices[:, : matrices.shape[2]]
    if matrices.size:
        upper = np.linalg.qr(matrices, "raw")[0].mT[:, : matrices.shape[2]]
    return np.multiply(upper, _upper(*upper.shape[1:]), order="C")


def product(matrices: Vector, columns: Vector) -> Vector:
    """`matrices @ columns`. One matrix and a column for each snapshot make one large product."""
    if len(matrices) == 1 == columns.shape[2]:
        return (columns[:, :, 0] @ matrices[0].T)[:, :, None]
    return matrices @ columns


def _mixed(mix: Vector, roots: Vector) -> Vector:
    """The squared length of each combination of each group of rows of `roots`.

    `mix` is groups by combinations by rows by snapshots, and `roots` rows by columns by snapshots.
    """
    groups, _, rows, count = mix.shape
    combined = np.einsum("gcrs,grks->gcks", mix, roots.reshape(groups, rows, -1, count))
    return np.einsum("gcks,gcks->gcs", combined, combined)


def squared(rows: Vector) -> Vector:
    """The squared length along the last axis."""
    return np.einsum("...k,...k->...", rows, rows)


@cache
def _upper(height: int, width: int) -> Vector:
    return np.tri(width, height).T.copy()
