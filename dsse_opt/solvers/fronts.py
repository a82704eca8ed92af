"""Plan a sparse factorisation as a tree of small dense matrices, the multifrontal method's
fronts."""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dsse_opt.solvers.arrays import Vector


@dataclass(frozen=True, slots=True)
class Front:
    """`columns` are those that it eliminates, and then those it shares with `parent`."""

    columns: Vector
    eliminated_count: int
    parent: int
    in_parent: Vector  # where the shared columns stand among the parent's


class Plan:
    """Fronts, children first, such that each row of `pattern` lies within one of them.

    Columns with the same label in `groups` are eliminated together, and the least label last.
    Fronts are merged up to `most` columns: below that, their cost is Python's and not LAPACK's.
    """

    def __init__(self, pattern: Any, groups: Vector | None = None, most: int = 64) -> None:
        pattern = sparse.csr_array(pattern)
        self.width = pattern.shape[1]
        groups = (
            np.arange(self.width) if groups is None else np.unique(groups, return_inverse=True)[1]
        )
        touched = sparse.csr_array(
            (np.ones(pattern.nnz), groups[pattern.indices], pattern.indptr.copy()),
            shape=(pattern.shape[0], groups.max() + 1),
        )
        graph = sparse.csr_array(touched.T @ touched)
        tree = _leaves_first(graph) or _minimum_degree(graph)
        self.front_of = _merge(*tree, np.bincount(groups), most)[groups]
        # Columns are ranked by front, so that sorting a front's columns puts its own first.
        order = np.argsort(self.front_of, kind="stable")
        self._rank = np.argsort(order)
        count = self.front_of.max() + 1
        starts = np.searchsorted(self.front_of[order], np.arange(count + 1))
        entry_front = np.repeat(self._row_fronts(pattern), np.diff(pattern.indptr))
        keys = np.unique(entry_front * self.width + self._rank[pattern.indices])
        direct = np.split(
            keys % self.width, np.searchsorted(keys, np.arange(1, count) * self.width)
        )
        # The columns in that order, their way back, and each front's own among them.
        self.by_front = order, self._rank, list(map(slice, starts[:-1], starts[1:]))

        inherited: list[list[Vector]] = [[] for _ in range(count)]
        ranks, parents = [], []
        for index in range(count):
            eliminated = np.arange(starts[index], starts[index + 1])
            ranks.append(np.unique(np.concatenate([eliminated, direct[index], *inherited[index]])))
            shared = ranks[index][len(eliminated) :]
            parents.append(int(self.front_of[order[shared[0]]]) if len(shared) else -1)
            if len(shared):
                inherited[parents[index]].append(shared)
        self.fronts = [
            Front(order[rank], count, parent, np.searchsorted(ranks[parent], rank[count:]))
            for rank, count, parent in zip(ranks, np.diff(starts).tolist(), parents, strict=True)
        ]
        self._keys = np.concatenate([index * self.width + rank for index, rank in enumerate(ranks)])
        self._widths = np.array([len(rank) for rank in ranks])

    def _row_fronts(self, matrix: Any) -> Vector:
        """The first front that each row touches. An empty row goes to the last."""
        fronts, filled = np.full(matrix.shape[0], self.front_of.max()), np.diff(matrix.indptr) > 0
        if matrix.nnz:
            entry_fronts = self.front_of[matrix.indices]
            fronts[filled] = np.minimum.reduceat(entry_fronts, matrix.indptr[:-1][filled])
        return fronts

    def deal(self, matrix: Any, group: int = 1) -> Dealt:
        """Share out the rows of a CSR matrix among the fronts, `group` rows at a time."""
        fronts = self._row_fronts(matrix).reshape(-1, group).min(axis=1).repeat(group)
        order, limits = np.argsort(fronts, kind="stable"), np.arange(len(self.fronts) + 1)
        starts, counts = np.searchsorted(fronts[order], limits), np.diff(matrix.indptr)[order]
        pointers = np.append(0, np.cumsum(counts))
        entries = np.arange(matrix.nnz) + (matrix.indptr[order] - pointers[:-1]).repeat(counts)
        front = fronts[order].repeat(counts)
        keys = front * self.width + self._rank[matrix.indices[entries]]
        found = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        if (self._keys[found] != keys).any():
            raise ValueError("a row is not within the pattern that was planned")
        is_used = np.bincount(found, minlength=len(self._keys)) > 0
        count, firsts = np.append(0, np.cumsum(is_used)), np.append(0, np.cumsum(self._widths))
        spans = count[firsts]  # of each front's used columns, among all that are used
        columns = np.flatnonzero(is_used) - firsts[:-1].repeat(np.diff(spans))
        row = (np.arange(len(order)) - starts[fronts[order]]).repeat(counts)
        places = row * np.diff(spans)[front] + count[found] - spans[front]
        bounds = (part.tolist() for part in (starts, pointers[starts], spans))
        return Dealt(order, entries, places, columns, *bounds)


@dataclass(frozen=True, slots=True)
class Dealt:
    """A matrix's rows, entries and columns, sorted by front, and where each front's begin."""

    order: Vector
    entries: Vector
    places: Vector  # of each entry, in its front's dense block
    columns: Vector
    row_starts: list[int]
    entry_starts: list[int]
    column_starts: list[int]

    def rows(self, front: int) -> Vector:
        return self.order[self.row_starts[front] : self.row_starts[front + 1]]

    def block(self, front: int, values: Vector) -> tuple[Vector, Vector]:
        """The columns of a front that its rows use, and each snapshot's rows, dense over those."""
        columns = self.columns[self.column_starts[front] : self.column_starts[front + 1]]
        span, height = slice(*self.entry_starts[front : front + 2]), len(self.rows(front))
        block = np.zeros((len(values), height * len(columns)))
        block[:, self.places[span]] = values.take(self.entries[span], axis=1)
        return columns, block.reshape(len(values), height, len(columns))


def _leaves_first(graph: sparse.csr_array) -> tuple[list[int], list[int]] | None:
    """The vertices from the last to the first, if that order causes no fill, and their parents.

    So it is in a tree that is numbered from its root. Each front then meets the rest at one place.
    """
    lower, count = sparse.coo_array(sparse.tril(graph, -1)), graph.shape[0]
    vertex, earlier = lower.row.astype(np.int64), lower.col.astype(np.int64)
    parent = np.full(count, -1)
    np.maximum.at(parent, vertex, earlier)
    # There is no fill if each vertex's other neighbours are its parent's too.
    passed_on = (parent[vertex] * count + earlier)[parent[vertex] != earlier]
    if not np.isin(passed_on, vertex * count + earlier).all():
        return None
    return list(range(count))[::-1], parent.tolist()


def _minimum_degree(graph: sparse.csr_array) -> tuple[list[int], list[int]]:
    """An elimination order of the graph's vertices, and each one's parent or -1."""
    ends, indices = graph.indptr.tolist(), graph.indices.tolist()
    around = [set(indices[ends[k] : ends[k + 1]]) - {k} for k in range(graph.shape[0])]
    heap = [(len(neighbours), k) for k, neighbours in enumerate(around)][1:]
    heapq.heapify(heap)
    order: list[int] = []
    place = [-1] * len(around)
    while heap:
        degree, vertex = heapq.heappop(heap)
        neighbours = around[vertex]
        if place[vertex] >= 0 or degree != len(neighbours):
            continue
        place[vertex] = len(order)
        order.append(vertex)
        for other in neighbours:
            theirs = around[other]
            theirs |= neighbours
            theirs -= {other, vertex}
            if other:
                heapq.heappush(heap, (len(theirs), other))
    place[0] = len(order)
    order.append(0)
    return order, [min(neighbours, key=place.__getitem__, default=-1) for neighbours in around]


def _merge(order: list[int], parent: list[int], sizes: Vector, most: int) -> Vector:
    """The front of each vertex: small ones join their parent, or else their siblings."""
    size, leader = sizes.tolist(), list(range(len(order)))
    waiting: dict[int, int] = {}  # for a parent, the last child that it had no room for
    for vertex in order:
        above = parent[vertex]
        if above >= 0 and size[above] + size[vertex] <= most:
            size[above] += size[vertex]
            leader[vertex] = above
            continue
        sibling = waiting.get(above)
        if sibling is not None and size[sibling] + size[vertex] <= most:
            size[vertex] += size[sibling]
            leader[sibling] = vertex
        waiting[above] = vertex
    number = {vertex: k for k, vertex in enumerate(v for v in order if leader[v] == v)}
    front = [0] * len(order)
    for vertex in reversed(order):
        front[vertex] = number[vertex] if leader[vertex] == vertex else front[leader[vertex]]
    return np.array(front)
