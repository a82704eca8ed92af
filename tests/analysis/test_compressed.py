import numpy as np
import pytest

from dsse_opt.analysis.compressed import Compressed, compressed


@pytest.mark.parametrize("shuffled", [False, True])
def test_products_equal_the_dense_ones_however_it_is_grouped(shuffled):
    """Along one line, a transfer impedance is that of the path which both places share."""
    rng = np.random.default_rng(0)
    path = np.cumsum(rng.uniform(size=400) + 1j * rng.uniform(size=400))
    units = 10.0 ** rng.integers(-4, 4, size=(400, 1))
    matrix = units * path[np.minimum.outer(np.arange(400), np.arange(400))]
    groups = rng.permutation(400) // 50 if shuffled else np.arange(400) // 50
    short = compressed(matrix, groups, groups)
    assert isinstance(short, Compressed) != shuffled
    each = np.eye(400, dtype=np.complex64)
    peaks = np.abs(matrix).max(axis=1, keepdims=True)
    assert (np.abs(short @ each - matrix) < 1e-6 * peaks).all()
    assert (np.abs((short.T @ each).T - matrix) < 1e-6 * peaks).all()
