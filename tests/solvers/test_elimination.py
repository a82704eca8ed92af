import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from dsse_opt.solvers.elimination import Elimination
from dsse_opt.solvers.fronts import Plan


def banded(rng, rows, width):
    """Rows that each touch a few nearby columns, some of them only faintly."""
    matrix = np.zeros((rows, width))
    for row, first in zip(matrix, np.linspace(0, width - 9, rows).astype(int), strict=True):
        row[first + rng.choice(9, 4, replace=False)] = rng.normal(size=4) * [1, 1, 1, 1e-7]
    return matrix


@given(st.integers(0, 10**6))
def test_against_a_dense_null_space(seed):
    rng, width = np.random.default_rng(seed), 200
    hard, soft = banded(rng, 80, width), np.vstack([banded(rng, 150, width), 0.1 * np.eye(width)])
    hard = np.vstack([hard, hard[5] + hard[6]])  # a constraint that says nothing new
    c, b = hard @ rng.normal(size=(width, 1)), rng.normal(size=(len(soft), 1))
    plan = Plan(sparse.csr_array(np.vstack([hard, soft])))
    assert len(plan.fronts) > 2
    got = Elimination(plan, (sparse.csr_array(hard), c), (sparse.csr_array(soft), b), 1e-9)

    basis, particular = linalg.null_space(hard), linalg.lstsq(hard, c, 1e-12)[0]
    root = basis @ linalg.pinv(soft @ basis)
    assert got.free == basis.shape[1]
    assert got.x == pytest.approx(particular + root @ (b - soft @ particular), abs=1e-6)
    variances = np.square(soft @ root).sum(axis=1)
    assert got.variances(sparse.csr_array(soft)) == pytest.approx(variances, abs=1e-7)
    assert got.covariance_times(soft[:3].T) == pytest.approx(root @ root.T @ soft[:3].T, abs=1e-6)
