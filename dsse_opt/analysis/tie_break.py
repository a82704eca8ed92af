"""Single out one solution when the readings leave many."""

from __future__ import annotations

from itertools import compress

import numpy as np
import pyomo.environ as pyo

from dsse_opt.analysis.linear import Linearization
from dsse_opt.analysis.system import System
from dsse_opt.formulations import Formulation
from dsse_opt.mappings.algebra import Workspace
from dsse_opt.measurements.layout import Layout
from dsse_opt.measurements.observations import Snapshot
from dsse_opt.network.arrays import Bools

# The pull costs one at this many times what an injection can draw, so it is felt only where the
# readings say nothing.
_WIDTH = 10.0


def is_underdetermined(system: System, now: Snapshot, reference: str) -> bool:
    """Whether the readings leave something free at the starting state."""
    layout = system.layout
    if is_fully_metered(layout, now.weight > 0, reference):
        return False
    return not Linearization(system, layout.start, now).is_determined


def is_fully_metered(layout: Layout, present: Bools, reference: str) -> bool:
    """Whether every injection has its own meter, and something fixes the sources."""
    voltages = (probe.quantity[0] in "vw" for probe in compress(layout.probes, present))
    anchored = reference == "fixed" or (reference in ("angles", "balanced") and any(voltages))
    return anchored and not layout.own_meters.unmetered(present).any()


def add_tie_break(formulation: Formulation, legs: np.ndarray) -> None:
    """Add a faint pull of these legs' currents, and of the EMF, towards where they start.

    Without it Newton's method has no curvature to work with, and may explain a little noise by
    absurd currents. The pull is a square, or an absolute value where that keeps the model an LP.
    """
    model, circuit, start = formulation.model, formulation.circuit, formulation.start
    # What one injection can draw when all draw alike is 1 / √legs in per unit.
    capacity = 3 / np.sqrt(max(circuit.legs.shape[0], 1))
    changes = [change / _WIDTH for change in model.emf.values()]
    for index in (legs + circuit.nodes + circuit.series).tolist():
        current, first = formulation.current(((index, 1.0),)), complex(start[index])
        scale = float(1 / (_WIDTH * max(abs(first), capacity)))
        changes += [scale * (current.re - first.real), scale * (current.im - first.imag)]
    rows = model.component_data_objects(pyo.Constraint, active=True)
    workspace = Workspace(model, "tie_break_sizes")
    if all(item.expr.polynomial_degree() in (0, 1) for item in (model.objective, *rows)):
        terms = [workspace.variable(lower=0) for _ in changes]
        for size, change in zip(terms, changes, strict=True):
            workspace.require(size >= change)
            workspace.require(size >= -change)
    else:  # as variables, so that the objective stays a plain sum of squares
        terms = [workspace.variable() for _ in changes]
        for size, change in zip(terms, changes, strict=True):
            workspace.require(size == change)
        terms = [size**2 for size in terms]
    model.tie_break = pyo.Expression(expr=sum(terms))
    model.objective.set_value(model.objective.expr + model.tie_break.expr)
