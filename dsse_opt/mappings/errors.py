"""Tie each reading to the model: `sigma * error = h(variables) - value`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from dsse_opt.mappings.algebra import Expression, add_variables
from dsse_opt.measurements.observations import Observations
from dsse_opt.measurements.probes import Probe


def add_errors(
    model: pyo.ConcreteModel,
    express: Callable[[Probe, float], Expression],
    probes: Sequence[Probe],
    observations: Observations,
) -> list[Any]:
    """Add `error`, in sigmas, with the mutable parameters `measured` and `sigma`, in per unit.

    A variable for the scaled error keeps the objective's Hessian constant and near one,
    however far the readings' weights differ.
    """
    readings = range(len(probes))
    values, sigmas = observations.value.tolist(), observations.sigma.tolist()
    model.measured = pyo.Param(readings, initialize=values, mutable=True)
    model.sigma = pyo.Param(readings, initialize=sigmas, mutable=True)
    errors = add_variables(model, "error", np.zeros(len(probes)))
    rows = model.readings = pyo.ConstraintList()
    expressions: dict[Probe, Expression] = {}
    for index, probe in enumerate(probes):
        if probe not in expressions:
            expressions[probe] = express(probe, sigmas[index])
        rows.add(expressions[probe] - model.sigma[index] * errors[index] == model.measured[index])
    return errors
