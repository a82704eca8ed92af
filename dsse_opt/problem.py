"""An assembled model, which the user may extend before solving it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from dsse_opt.analysis.direct import Direct
from dsse_opt.analysis.linear import Linearization
from dsse_opt.constraints.rows import LimitRows
from dsse_opt.errors import SolveError
from dsse_opt.formulations import Formulation
from dsse_opt.mappings.base import Near
from dsse_opt.mappings.errors import Errors
from dsse_opt.measurements.function import MeasurementFunction
from dsse_opt.result import Result
from dsse_opt.settings import Task
from dsse_opt.solvers import dispatch


class Problem:
    """What `Estimator.build` returns. `model` is an ordinary Pyomo `ConcreteModel`."""

    def __init__(
        self, task: Task, formulation: Formulation, errors: Errors, limits: LimitRows
    ) -> None:
        self.model: pyo.ConcreteModel = formulation.model
        self._task, self._formulation = task, formulation
        self._errors, self._limits = errors, limits
        self._own = set(self.model.component_map())
        self.model.rules = pyo.ConstraintList()
        for rule in task.settings.rules:
            found = rule(self)
            for relation in found if isinstance(found, list | Iterator) else [found]:
                if relation is not None:
                    self.model.rules.add(relation)
        self._build_s = time.perf_counter() - task.started

    def expression(
        self, element: str, quantity: str, phase: str | int, *, side: int | None = None
    ) -> Any:
        """A Pyomo expression for anything that a reading could hold, in its default unit."""
        layout, locator = self._task.layout, self._task.settings.locator
        probe = locator.probe(element, quantity.lower(), str(phase).lower(), side)
        probe = probe.on(layout.reduction)
        start = MeasurementFunction([probe], len(layout.start))(layout.start)[0]
        return probe.base * self._formulation._express(probe, Near.fixed(float(start)))

    def solve(self) -> Result:
        """Solve the model as it now stands. Raises `SolveError` unless the solver converges."""
        return self._solve()._announced()

    def _solve(self) -> Result:
        task = self._task
        runs = [self._run()]
        while self._limits.tighten(task.layout.reduction.restore @ self._formulation.state()):
            runs.append(self._run())
        run = replace(
            runs[-1],
            objective=runs[-1].objective - pyo.value(getattr(self.model, "tie_break", 0)),
            iterations=runs[-1].iterations and sum(run.iterations or 0 for run in runs),
            compile_s=sum(run.compile_s for run in runs),
            solve_s=sum(run.solve_s for run in runs),
        )
        linear = Linearization(task.system, self._formulation.state(), task.observations.snapshot)
        result = Result(task, linear, self._errors.values(), run, self._build_s)
        if self._has_active_constraint():
            result.summary["approximate"].append("a constraint is active, which they do not count")
        return result

    def _has_active_constraint(self) -> bool:
        """Among the limits and whatever the user has added."""
        for component in self.model.component_map().values():
            if component.name in ("limits", "rules") or component.name not in self._own:
                rows = component.values() if component.ctype is pyo.Constraint else ()
                if component.ctype is pyo.Block:
                    rows = component.component_data_objects(pyo.Constraint)
                if any(row.active and row.slack() < 1e-6 * max(abs(row()), 1) for row in rows):
                    return True
        return False

    def _run(self) -> dispatch.Run:
        settings = self._task.settings
        try:
            return dispatch.solve(self.model, settings.solver, settings.solver_options)
        except SolveError as error:
            if error.status != "infeasible":
                raise
            message = f"the constraints are infeasible: no state meets them all. {error}"
            raise SolveError(message, error.status) from None

    def __repr__(self) -> str:
        return (
            f"<Problem of {self._task.settings.network.name!r}: {self.model.nvariables()} "
            f"variables, {self.model.nconstraints()} constraints>"
        )


def solve_directly(task: Task) -> Result:
    """IVR with WLS needs no Pyomo model: Gauss-Newton takes the same equations as arrays."""
    built, now = time.perf_counter(), task.observations.snapshot
    state, errors, iterations = Direct(task.system, now).solve(task.layout.start)
    run = dispatch.Run(
        "gauss-newton", float(errors @ errors), iterations, 0.0, time.perf_counter() - built
    )
    return Result(task, Linearization(task.system, state, now), errors, run, built - task.started)
