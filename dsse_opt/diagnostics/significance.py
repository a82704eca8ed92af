"""The one false-alarm rate from which the thresholds of the diagnostics follow."""

from __future__ import annotations

import numpy as np
from scipy import special

from dsse_opt.network.arrays import Floats, Ints

# The chance that a search names anything, where the records and the meters are all sound.
FALSE_ALARM = 0.01


def critical_value(tests: int | Ints = 1) -> Floats:
    """In sigmas, for the largest of so many tests, with Šidák's correction."""
    each = -np.expm1(np.log1p(-FALSE_ALARM) / np.maximum(tests, 1))
    return -special.ndtri(each / 2)


def critical_mean_square(count: Floats | float, tests: int = 1) -> Floats:
    """The mean square of `count` standard normal errors that any of so many tests seldom passes."""
    count = np.maximum(count, 1)
    return special.chdtri(count, FALSE_ALARM / max(tests, 1)) / count


def robust_sigma(errors: Floats, counted: Floats) -> Floats:
    """Each column's sigma, from the median size of its `counted` errors. Zero if it has none."""
    sizes = np.sort(np.where(counted, np.abs(errors), np.inf), axis=0)
    middle = np.take_along_axis(sizes, counted.sum(axis=0, keepdims=True) // 2, axis=0)[0]
    return np.where(np.isfinite(middle), middle, 0) / special.ndtri(0.75)
