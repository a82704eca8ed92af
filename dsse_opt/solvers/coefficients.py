"""Arrays of coefficients that follow a model's mutable parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import native_numeric_types

from dsse_opt.solvers.arrays import Vector


class Coefficients:
    """`values` holds the numbers. `refresh` evaluates again those that are expressions."""

    def __init__(self, entries: Sequence[Any]) -> None:
        numbers = [item if type(item) in native_numeric_types else np.nan for item in entries]
        self.values: Vector = np.array(numbers, dtype=float)
        self.varying = np.array([k for k, n in enumerate(numbers) if n is not entries[k]], np.intp)
        self._expressions = [entries[k] for k in self.varying.tolist()]
        self.refresh()

    def refresh(self) -> None:
        self.values[self.varying] = [expression() for expression in self._expressions]
