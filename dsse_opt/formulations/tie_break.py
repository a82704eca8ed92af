"""Single out one solution when the readings leave many.

The currents of loads with no meter, and the source's voltage, get a faint pull towards where they
start. Without it Newton's method has no curvature to work with, and may explain a little noise by
absurd currents.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dsse_opt.formulations.base import Formulation
from dsse_opt.lazy_pyomo import pyo
from dsse_opt.mappings.algebra import Workspace
from dsse_opt.network.arrays import Bools, Floats, Ints
from dsse_opt.network.circuit import Circuit

# The pull costs one at this many times what an injection can draw, so it is felt only where the
# readings say nothing.
_WIDTH = 10.0
_FAINT = 100.0  # variances in those widths, summed: beyond this the readings say next to nothing


@dataclass(frozen=True, eq=False)
class Pull:
    """The residuals `weight (x[columns] - centre)`, over the unknowns of the IVR equations."""

    columns: Ints
    weight: Floats
    centre: Floats

    @classmethod
    def of(cls, circuit: Circuit, start: Floats, unmetered: Bools) -> Pull:
        """`start` and `unmetered`, which runs over the legs, have a row for each snapshot."""
        legs = np.flatnonzero(unmetered.any(axis=0))
        currents = 2 * (legs + circuit.nodes + circuit.series)[:, None] + np.arange(2)
        columns = np.append(currents, np.arange(2 * circuit.size, start.shape[1]))
        # What one injection can draw when all draw alike is 1 / √legs in per unit.
        capacity = 3 / np.sqrt(max(circuit.legs.shape[0], 1))
        size = np.maximum(np.linalg.norm(start[:, currents], axis=2), capacity)
        weight = np.ones((len(start), len(columns)))
        weight[:, : currents.size] = (unmetered[:, legs] / size).repeat(2, axis=1)
        return cls(columns, weight / _WIDTH, start[:, columns])

    def outweighs(self, covariance_times: Callable[[Floats], Floats], width: int) -> Bools:
        """Whether the readings leave these unknowns far wider than the pull does, by probing."""
        signs = np.random.default_rng(0).normal(size=(width, 8))
        probes = np.zeros((len(self.weight), *signs.shape))
        probes[:, self.columns] = self.weight[..., None] * signs[self.columns]
        return (probes * covariance_times(probes)).sum(axis=1).mean(axis=1) > _FAINT

    def take(self, snapshots: Ints) -> Pull:
        return Pull(self.columns, self.weight[snapshots], self.centre[snapshots])


def add_tie_break(formulation: Formulation, pull: Pull) -> None:
    """The pull is a square, or an absolute value where that keeps the model an LP."""
    model, size = formulation.model, formulation.circuit.size
    changes = []
    for column, weight, centre in zip(
        pull.columns.tolist(), pull.weight[0], pull.centre[0], strict=True
    ):
        index, part = divmod(column, 2)
        unknown = (
            formulation.current(((index, 1.0),))[part]
            if index < size
            else model.emf[column - 2 * size]
        )
        changes.append(float(weight) * (unknown - float(centre)))
    rows = model.component_data_objects(pyo.Constraint, active=True)
    workspace = Workspace(model, "tie_break_sizes")
    if all(item.expr.polynomial_degree() in (0, 1) for item in (model.objective, *rows)):
        terms = [workspace.variable(lower=0) for _ in changes]
        for term, change in zip(terms, changes, strict=True):
            workspace.require(term >= change)
            workspace.require(term >= -change)
    else:  # as variables, so that the objective stays a plain sum of squares
        terms = [workspace.variable() for _ in changes]
        for term, change in zip(terms, changes, strict=True):
            workspace.require(term == change)
        terms = [term**2 for term in terms]
    model.tie_break = pyo.Expression(expr=sum(terms))
    model.objective.set_value(model.objective.expr + model.tie_break.expr)
