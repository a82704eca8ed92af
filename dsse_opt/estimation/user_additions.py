"""Notice what a user has added to a Pyomo model, so that the sigmas can take it into account."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from dsse_opt.diagnostics.user_model import Parts, UserModelAnalysis, linearized_own, positions
from dsse_opt.formulations import is_stock
from dsse_opt.formulations.base import Formulation
from dsse_opt.formulations.ivr_matrices import System
from dsse_opt.measurements.observations import Snapshot
from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.components import CHOICES, held_by_choices, rows_in_force

_COSTS = ("criterion", "tie_break_sizes")  # blocks that only shape the objective


class Additions:
    def __init__(self, given: Formulation, bound: Formulation, errors: list[Any]) -> None:
        self._formulation, self._model, self._errors = bound, bound.model, errors
        self._is_stock = is_stock(given)
        self._before: list[Any] | None = None
        self._parts: Parts | None = None

    def watch(self) -> None:
        """Before the user gets at the model."""
        self._before = self._before or self._marks()

    def forget(self) -> None:
        """The model's rows may have changed since it was last analysed."""
        self._parts = None

    def _marks(self) -> list[Any]:
        """What any change shows in. Rows of limits, and others that do not bind, are left out."""
        model, limits = self._model, self._model.limits
        rows = [row for row in rows_in_force(model) if row.parent_block() is not limits]
        if self._before is not None:
            known = {id(expression) for expression in self._before[0]}
            rows = [row for row in rows if id(row.expr) in known or _binds(row)]
        goals = model.component_data_objects(pyo.Objective, active=True)
        variables = [(v.fixed, v.bounds) for v in model.component_data_objects(pyo.Var)]
        choices = len(list(model.component_data_objects(CHOICES, active=True)))
        return [[item.expr for item in (*rows, *goals)], variables, choices]

    def are_changed(self) -> bool:
        """Whether the network's own equations no longer describe the present solution."""
        if not self._is_stock or any(map(_binds, self._model.limits.rows.values())):
            return True
        if self._before is None:
            return False
        (old, *was), (new, *now) = self._before, self._marks()
        return was != now or list(map(id, old)) != list(map(id, new))

    def analysed(self, system: System, now: Snapshot) -> UserModelAnalysis:
        """At the variables' present values."""
        self._parts = self._parts or self._compiled()
        self._parts.problem.numbers()
        return linearized_own(system, self._parts, self._formulation.state(), now)

    def _compiled(self) -> Parts:
        model, formulation = self._model, self._formulation
        costs = [block for name in _COSTS if (block := model.component(name)) is not None]
        rows = [
            row for row in rows_in_force(model) if not any(row.parent_block() is b for b in costs)
        ]
        nodes, held = formulation.circuit.nodes, list(held_by_choices(model))
        state = [
            part
            for k in range(formulation.circuit.size)
            for part in (formulation.voltage if k < nodes else formulation.current)(((k, 1.0),))
        ]
        problem = CompiledProblem(model, rows, [*state, *held])
        costed = [
            *self._errors,
            *(variable for block in costs for variable in block.extra.values()),
        ]
        return Parts(
            problem,
            state_rows=len(rows) + np.arange(len(state)),
            held_rows=len(rows) + len(state) + np.arange(len(held)),
            reading_rows=positions(list(model.readings.values()), rows),
            error_columns=positions(self._errors, problem.variables),
            is_costed=positions(problem.variables, costed) >= 0,
        )


def _binds(row: Any) -> bool:
    return row.active and (row.equality or row.slack() < 1e-6 * max(abs(row()), 1))
