"""Arrays of coefficients that follow a model's mutable parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyomo.core.expr.numvalue import native_numeric_types

Vector = NDArray[Any]


class Coefficients:
    """`values` holds the numbers. `refresh` evaluates again those that are expressions."""

    def __init__(self, entries: Sequence[Any]) -> None:
        self._varying = [
            k for k, item in enumerate(entries) if type(item) not in native_numeric_types
        ]
        self._expressions = [entries[k] for k in self._varying]
        numbers = list(entries)
        for k in self._varying:
            numbers[k] = 0.0
        self.values: Vector = np.array(numbers, dtype=float)
        self.refresh()

    def refresh(self) -> None:
        self.values[self._varying] = [expression() for expression in self._expressions]
