import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from dsse_opt.solvers.elimination import Elimination
from dsse_opt.solvers.fronts import Plan
from dsse_opt.solvers.null_space import NullSpace
from dsse_opt.solvers.shared_parameters import Columns, projected
from dsse_opt.solvers.stack import Stack


def banded(rng, rows, width):
    """Rows that each touch a few nearby columns, some of them only faintly."""
    matrix = np.zeros((rows, width))
    for row, first in zip(matrix, np.linspace(0, width - 9, rows).astype(int), strict=True):
        row[first + rng.choice(9, 4, replace=False)] = rng.normal(size=4) * [1, 1, 1, 1e-7]
    return matrix


def stack_of(plan, matrices):
    pattern = sparse.csr_array(matrices[0])
    return Stack.of(plan, pattern).with_values(np.array([m[pattern.nonzero()] for m in matrices]))


@given(st.integers(0, 10**6), st.booleans())
def test_against_a_dense_null_space(seed, laws_differ):
    rng, width = np.random.default_rng(seed), 200
    hard, soft = banded(rng, 80, width), np.vstack([banded(rng, 150, width), 0.1 * np.eye(width)])
    hards = [hard, hard * rng.uniform(0.99, 1.01, hard.shape) if laws_differ else hard]
    hards = [np.vstack([matrix, matrix[5] + matrix[6]]) for matrix in hards]  # one says nothing new
    softs = [soft, soft * rng.uniform(0.5, 2, soft.shape)]
    c = np.array([matrix @ rng.normal(size=(width, 2)) for matrix in hards])
    b = rng.normal(size=(2, len(soft), 2))
    plan = Plan(sparse.csr_array(np.vstack([hards[0], soft])))
    assert len(plan.fronts) > 2
    laws = NullSpace(plan, stack_of(plan, hards[: 1 + laws_differ]))
    got = Elimination(laws, slopes := stack_of(plan, softs), 1e-9)
    x = got.step(slopes, -b, -c)
    columns = [
        Columns(*np.indices(matrix.shape[1:]).reshape(2, -1), -matrix.reshape(2, -1))
        for matrix in (b, c)
    ]
    shared = projected(laws, slopes, *columns, 2) if not laws_differ else None
    variances = got.variances(slopes)
    covariances = got.covariance_times(np.array([soft[:3].T] * 2))

    for k, (hard, matrix) in enumerate(zip(hards, softs, strict=True)):
        basis, particular = linalg.null_space(hard), linalg.lstsq(hard, c[k], 1e-12)[0]
        root = basis @ linalg.pinv(matrix @ basis)
        want = particular + root @ (b[k] - matrix @ particular)
        assert (laws.free, got.nullity[k]) == (basis.shape[1], 0)
        assert x[k] == pytest.approx(want, abs=1e-6)
        if shared is not None:
            left = matrix @ want - b[k]
            assert shared[k].T @ shared[k] == pytest.approx(left.T @ left, rel=1e-6, abs=1e-6)
        assert variances[k] == pytest.approx(np.square(matrix @ root).sum(axis=1), abs=1e-7)
        assert covariances[k] == pytest.approx(root @ root.T @ soft[:3].T, abs=1e-6)


def test_renewed_factors_bring_their_slopes():
    """A step with one snapshot's new factors and its old slopes is no least-squares step."""
    rng, width = np.random.default_rng(0), 60
    hard, soft = banded(rng, 20, width), np.vstack([banded(rng, 50, width), np.eye(width)])
    newer = soft * rng.uniform(0.5, 2, soft.shape)
    plan = Plan(sparse.csr_array(np.vstack([hard, soft])))
    laws = NullSpace(plan, stack_of(plan, [hard]))
    factors = Elimination(laws, stack_of(plan, [soft, soft]), quick=True)
    factors.renew(np.array([1]), Elimination(laws, stack_of(plan, [newer]), quick=True))
    b, basis = rng.normal(size=(2, len(soft), 1)), linalg.null_space(hard)
    want = basis @ linalg.lstsq(newer @ basis, b[1])[0]
    assert factors.step(factors.slopes, -b, np.zeros(1))[1] == pytest.approx(want, abs=1e-6)
