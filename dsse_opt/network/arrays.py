"""Array types, and the sparse operations that SciPy lacks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

Floats: TypeAlias = NDArray[Any]  # NumPy's own types do not follow real and complex arithmetic
Complexes: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse.csr_array
Terms: TypeAlias = tuple[tuple[int, complex], ...]  # one sparse row: (column, coefficient)


def block_diagonal(blocks: Sequence[NDArray[Any]]) -> Sparse:
    """Many small dense blocks along a diagonal, with no SciPy object for each."""
    shapes = np.array([block.shape for block in blocks], dtype=np.intp).reshape(-1, 2)
    heights, widths = shapes.T
    row_widths = np.repeat(widths, heights)
    pointers = np.concatenate([[0], np.cumsum(row_widths)])
    first_columns = np.repeat(np.cumsum(widths) - widths, heights)
    columns = np.arange(pointers[-1]) + np.repeat(first_columns - pointers[:-1], row_widths)
    data = np.concatenate([np.zeros(0), *(block.ravel() for block in blocks)])
    matrix = sparse.csr_array((data, columns, pointers), shape=(heights.sum(), widths.sum()))
    matrix.eliminate_zeros()
    return matrix


def as_rows(matrix: Sparse) -> Sparse:
    """In the format CSR. On a small network, making a SciPy object costs more than using it."""
    return matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix)


def entry_rows(matrix: Sparse) -> Ints:
    """The row of each entry of a CSR matrix."""
    return np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))


def side_by_side(*matrices: Sparse) -> Sparse:
    """`sparse.hstack`, which is quick only if all are CSR."""
    return sparse.hstack([as_rows(matrix) for matrix in matrices], format="csr")


def selection(columns: Ints, width: int) -> Sparse:
    """Row `k` picks `columns[k]`, or nothing where that is negative."""
    picked, pointers = columns[columns >= 0], np.append(0, np.cumsum(columns >= 0))
    return sparse.csr_array((np.ones(len(picked)), picked, pointers), (len(columns), width))


def scaled(rows: NDArray[Any], matrix: Sparse, columns: NDArray[Any]) -> Sparse:
    """`diag(rows) @ matrix @ diag(columns)`."""
    matrix = as_rows(matrix)
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def row_peaks(matrix: Sparse) -> Floats:
    """The largest magnitude in each row."""
    matrix = as_rows(matrix)
    peaks = np.zeros(matrix.shape[0])
    np.maximum.at(peaks, entry_rows(matrix), np.abs(matrix.data))
    return peaks


def row_terms(matrix: Sparse) -> list[Terms]:
    """Every row as plain Python numbers, which Pyomo takes much faster than NumPy's."""
    matrix = sparse.csr_array(matrix)
    entries = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
    ends = matrix.indptr.tolist()
    return [tuple(entries[ends[row] : ends[row + 1]]) for row in range(matrix.shape[0])]


def one_row(matrix: Sparse, row: int) -> Terms:
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return tuple(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))


def components(size: int, first: Ints, second: Ints) -> Ints:
    """A label for each of `size` vertices, shared by those that the edges join."""
    graph = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def solve_blocks(matrix: Sparse, right: Sparse) -> Sparse:
    """`matrix⁻¹ right`, sparse, for a matrix that falls into many independent blocks.

    Columns of `right` that meet different blocks share one dense right-hand side, so the cost
    is one factorisation and as many solves as the busiest block has columns.
    """
    size, width = right.shape
    entries, pattern = sparse.coo_array(right), sparse.coo_array(matrix)
    if entries.nnz == 0:
        return sparse.csr_array((size, width), dtype=complex)
    block = components(size, pattern.row, pattern.col)
    pairs, pair = np.unique(block[entries.row] * width + entries.col, return_inverse=True)
    pair_block, pair_column = np.divmod(pairs, width)
    colour = np.arange(len(pairs)) - np.searchsorted(pair_block, pair_block)
    packed = np.zeros((size, colour.max() + 1), dtype=complex)
    packed[entries.row, colour[pair]] = entries.data
    column_of = np.zeros((block.max() + 1, packed.shape[1]), dtype=np.intp)
    column_of[pair_block, colour] = pair_column
    solved = splu(sparse.csc_array(matrix, dtype=complex)).solve(packed)
    rows, colours = np.nonzero(solved)
    columns = column_of[block[rows], colours]
    return sparse.csr_array((solved[rows, colours], (rows, columns)), shape=(size, width))
