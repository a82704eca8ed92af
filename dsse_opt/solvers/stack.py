"""Sparse matrices that share one pattern: one for each snapshot."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.fronts import Dealt, Plan


@dataclass(frozen=True, eq=False)
class Stack:
    """`values` has a row of entries for each snapshot, or one row that holds for all.

    Dense arrays that go with a stack also have the snapshots as their first axis.
    """

    pattern: Any
    dealt: Dealt
    values: Vector

    @classmethod
    def of(cls, plan: Plan, matrix: Any, group: int = 1) -> Stack:
        """One matrix. Each `group` rows in a row stay together in one front."""
        matrix = sparse.csr_array(matrix)
        return cls(matrix, plan.deal(matrix, group), matrix.data[None])

    def matrix(self) -> Any:
        """That of the first snapshot."""
        pattern = self.pattern
        return sparse.csr_array((self.values[0], pattern.indices, pattern.indptr), pattern.shape)

    def with_values(self, values: Vector) -> Stack:
        # In any other order, numpy would copy them all each time that a front takes its few.
        return replace(self, values=np.ascontiguousarray(values))

    def scaled(self, rows: Vector) -> Stack:
        """With each row of each snapshot times its factor."""
        return self.with_values(self.values * rows.repeat(np.diff(self.pattern.indptr), axis=1))

    def times(self, columns: Vector) -> Vector:
        return self._product(self._joined, columns)

    def transposed_times(self, columns: Vector) -> Vector:
        return self._product(self._joined.T, columns)

    def _product(self, matrix: Any, columns: Vector) -> Vector:
        count, size, *rest = columns.shape
        if len(self.values) == count:
            return (matrix @ columns.reshape(count * size, *rest)).reshape(count, -1, *rest)
        found = matrix @ columns.swapaxes(0, 1).reshape(size, -1)
        return found.reshape(-1, count, *rest).swapaxes(0, 1)

    @cached_property
    def _joined(self) -> Any:
        """All the snapshots' matrices along one diagonal."""
        pattern, (height, width) = self.pattern, self.pattern.shape
        count, first = len(self.values), np.arange(len(self.values))[:, None]
        pointers = np.append(pattern.indptr[:-1] + pattern.nnz * first, self.values.size)
        entries = self.values.ravel(), (pattern.indices + width * first).ravel(), pointers
        return sparse.csr_array(entries, shape=(count * height, count * width))
