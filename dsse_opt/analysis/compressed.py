"""A dense response of a feeder, in a form that is several times quicker to multiply by.

A few conductors join one stretch of a feeder to the rest, so what its currents do elsewhere has
low rank. The grouping decides only the speed, never the product.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import depth_first_order

from dsse_opt.network.arrays import Complexes, Ints, selection
from dsse_opt.network.circuit import Circuit

_GROUP = 80  # legs in a stretch


def stretches(circuit: Circuit) -> Ints:
    """For each entry of a state, its stretch of a depth-first walk over the buses."""
    buses, paths = circuit.node_bus.max() + 1, circuit.paths
    touches = abs(paths) @ selection(circuit.node_bus, buses)
    walk = depth_first_order(touches.T @ touches, circuit.node_bus[0], return_predecessors=False)
    step = np.zeros(buses, np.intp)
    step[walk] = np.arange(len(walk))
    node = np.concatenate(
        [np.arange(circuit.nodes), np.append(paths.indices, 0)[paths.indptr[:-1]]]
    )
    place = step[circuit.node_bus[node]]
    return np.searchsorted(np.sort(place[circuit.nodes + circuit.series :]), place) // _GROUP


@dataclass(frozen=True, eq=False)
class Compressed:
    """Each group of columns is dense on its own rows, and `far @ basis` on the others."""

    groups: list[tuple[Ints, Ints, Complexes, Complexes]]  # rows, columns, near and basis
    far: Complexes
    shape: tuple[int, ...]
    transposed: bool = False

    @property
    def T(self) -> Compressed:
        return replace(self, transposed=not self.transposed)

    def __matmul__(self, vectors: Complexes) -> Complexes:
        if not self.transposed:
            own = [vectors[columns] for _, columns, _, _ in self.groups]
            pairs = list(zip(self.groups, own, strict=True))
            result = self.far @ np.vstack([basis @ part for (*_, basis), part in pairs])
            for (rows, _, near, _), part in pairs:
                result[rows] += near @ part
            return result
        result = np.empty((self.shape[1], vectors.shape[1]), self.far.dtype)
        shared = self.far.T @ vectors
        for rows, columns, near, basis in self.groups:
            result[columns] = near.T @ vectors[rows] + basis.T @ shared[: len(basis)]
            shared = shared[len(basis) :]
        return result


def compressed(matrix: Complexes, row_group: Ints, column_group: Ints) -> Compressed | Complexes:
    """In single precision. The plain matrix where compression would save less than half."""
    groups, fars = [], []
    rounding = 1e-9 * np.abs(matrix).max(axis=1, keepdims=True, initial=1e-100)
    for group in np.unique(column_group):
        rows, columns = np.flatnonzero(row_group == group), np.flatnonzero(column_group == group)
        far = matrix[:, columns]
        near, far[rows] = far[rows], 0
        even = far / (np.linalg.norm(far, axis=1, keepdims=True) + rounding)
        weights, vectors = np.linalg.eigh(even.conj().T @ even)
        kept = vectors[:, weights > 1e-14 * weights[-1]]
        groups.append(
            (rows, columns, near.astype(np.complex64), kept.T.conj().astype(np.complex64))
        )
        fars.append(far @ kept)
    entries = sum(near.size + basis.size for *_, near, basis in groups) + sum(f.size for f in fars)
    if 2 * entries >= matrix.size:
        return matrix.astype(np.complex64)
    return Compressed(groups, np.hstack(fars).astype(np.complex64), matrix.shape)
