"""Tie each reading to the model: `sigma * error = h(variables) - measured`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dsse_opt.lazy_pyomo import pyo
from dsse_opt.mappings.algebra import Expression, add_variables
from dsse_opt.mappings.base import Near
from dsse_opt.measurements.observations import Snapshot
from dsse_opt.measurements.probes import Probe

Express = Callable[[Probe, Near], Expression]


class Errors:
    """Adds `model.error`, in sigmas, and the mutable parameters `measured` and `sigma`.

    A variable for the scaled error keeps the objective's Hessian constant and near one,
    however far the readings' weights differ. A reading whose gain is not None is that times h.
    An exact reading's row has no error in it.
    """

    def __init__(
        self,
        model: pyo.ConcreteModel,
        express: Express,
        probes: Sequence[Probe],
        now: Snapshot,
        gains: Sequence[Expression],
    ) -> None:
        readings = range(len(probes))
        model.measured = pyo.Param(readings, initialize=now.value.tolist(), mutable=True)
        model.sigma = pyo.Param(readings, initialize=now.sigma.tolist(), mutable=True)
        model.derived = pyo.Param(pyo.NonNegativeIntegers, mutable=True)
        self._model, self._now = model, now
        self._derived: list[tuple[str, int, Callable[[float], float]]] = []
        self.variables: list[Any] = add_variables(model, "error", np.zeros(len(probes)))
        rows, exact = pyo.ConstraintList(), now.exact
        model.readings = rows
        for index, (probe, error) in enumerate(zip(probes, self.variables, strict=True)):
            near = Near(float(now.sigma[index]), partial(self._derive, "value", index))
            quantity = express(probe, near)
            if not math.isnan(now.direction[index]):
                across = express(probe.as_quantity(f"{probe.quantity[0]}i"), near)
                cos, sin = (self._derive("direction", index, f) for f in (math.cos, math.sin))
                quantity = cos * quantity + sin * across
            quantity = quantity if gains[index] is None else gains[index] * quantity
            miss = 0 if exact[index] else model.sigma[index] * error
            rows.add(quantity - miss == model.measured[index])

    def _derive(self, source: str, index: int, function: Callable[[float], float]) -> Any:
        """A parameter that is a function of one reading's value or direction."""
        key = len(self._derived)
        self._derived.append((source, index, function))
        self._model.derived[key] = function(float(getattr(self._now, source)[index]))
        return self._model.derived[key]

    def update(self, now: Snapshot) -> None:
        """Take another snapshot's numbers. A reading that is missing keeps its last ones."""
        present, model = now.weight > 0, self._model
        for parameter, numbers in ((model.measured, now.value), (model.sigma, now.sigma)):
            pairs = zip(np.flatnonzero(present).tolist(), numbers[present].tolist(), strict=True)
            parameter.store_values(dict(pairs), check=False)
        for key, (source, index, function) in enumerate(self._derived):
            if present[index]:
                model.derived[key].value = function(float(getattr(now, source)[index]))

    def are_as_read(self) -> bool:
        """Whether the parameters still hold the numbers that the model was built with."""
        model, now = self._model, self._now
        pairs = (model.measured, now.value), (model.sigma, now.sigma)
        return all(
            list(parameter.extract_values().values()) == read.tolist() for parameter, read in pairs
        )

    def values(self) -> np.ndarray:
        return np.array([variable.value for variable in self.variables])
