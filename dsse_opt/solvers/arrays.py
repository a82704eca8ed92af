"""The type of the solvers' arrays, which hold numbers, indices or flags."""

from typing import Any

from numpy.typing import NDArray

Vector = NDArray[Any]
