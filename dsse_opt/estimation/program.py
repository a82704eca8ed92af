"""State estimation as an optimal power flow, in a Pyomo model that the user may extend.

minimise    the sum of residuals              <- criterion
subject to  Ohm's and Kirchhoff's laws        <- formulation
            measured quantity = g(variables)  <- mapping
            anything else the user knows      <- constraints
with        parameters that are in doubt      <- unknowns
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from dsse_opt.constraints.rows import LimitRows
from dsse_opt.criteria import CRITERIA
from dsse_opt.criteria.objective import add_objective
from dsse_opt.errors import SolveError
from dsse_opt.estimation.parameters import fitted
from dsse_opt.estimation.problem import Problem
from dsse_opt.estimation.task import Task
from dsse_opt.estimation.user_additions import Additions
from dsse_opt.formulations.base import bound, express
from dsse_opt.formulations.tie_break import Pull, add_tie_break
from dsse_opt.mappings.errors import Errors
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.pseudo import StandIns
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.network.arrays import Complexes
from dsse_opt.results.estimates import Estimates
from dsse_opt.solvers import dispatch
from dsse_opt.solvers.solution import Run
from dsse_opt.unknowns.variables import Variables


class Program:
    """The blocks' model, with the values of the task's own table. `block` holds those."""

    def __init__(self, task: Task, block: Block, started: float) -> None:
        settings, layout, seen = task.settings, task.layout, task.observations
        self.task, self._block = task, block
        self.model = model = pyo.ConcreteModel(settings.network.name)
        with PauseGC():
            formulation = bound(settings.formulation, model, layout, task.start, settings.reference)
            before = set(model.component_map(pyo.Var))
            formulation.variables()
            added = (
                item for name, item in model.component_map(pyo.Var).items() if name not in before
            )
            self._scaled = [variable for item in added for variable in item.values()]
            self._unknowns = unknowns = Variables(task.record, formulation)
            formulation.ohms_law()
            formulation.kirchhoffs_law()
            self.formulation, self.express = formulation, partial(express, formulation)
            as_read = partial(express, unknowns.as_metered(seen, layout.probes))
            self.errors = Errors(model, as_read, layout.probes, task.snapshot, unknowns.gains(seen))
            add_objective(model, task.criteria, self.errors.variables, seen)
            unknowns.add_priors(formulation)
            self._limits = LimitRows(model, self.express, layout, settings.limits)
            self._break_ties()
            self.additions = Additions(settings.formulation, formulation, self.errors.variables)
            self._add_rules()
        self._build_s = time.perf_counter() - started

    def _break_ties(self) -> None:
        task, now, start = self.task, self.task.observations.snapshot[None], self.task.start[None]
        if task.underdetermined(now, start)[0]:
            legs = task.layout.injection_meters.unmetered(now.weight > 0)
            add_tie_break(
                self.formulation, Pull.of(task.layout.circuit, task.system.unknowns(start), legs)
            )

    def _add_rules(self) -> None:
        self.model.rules = pyo.ConstraintList()
        for rule in self.task.settings.rules:
            found = rule(Problem(self))
            for relation in found if isinstance(found, list | Iterator) else [found]:
                if relation is not None:
                    self.model.rules.add(relation)

    def tighten(self) -> bool:
        """Add the limits that the variables' values break. Returns whether there were any."""
        return self._limits.tighten(self.task.layout.reduction.restore @ self.formulation.state())

    def solve(self) -> Estimates:
        """Raises `SolveError` unless the solver converges."""
        self.additions.forget()
        runs = [self._run()]
        while self.tighten():
            runs.append(self._run())
        run = replace(
            runs[-1],
            objective=runs[-1].objective - pyo.value(getattr(self.model, "tie_break", 0)),
            iterations=runs[-1].iterations and sum(run.iterations or 0 for run in runs),
            compile_s=sum(run.compile_s for run in runs),
            solve_s=sum(run.solve_s for run in runs),
            build_s=self._build_s,
        )
        state, errors = self.formulation.state(), self.errors.values()
        task, is_own = self.task, self.additions.are_changed() or not self.errors.are_as_read()
        if not task.record.parameters:
            analysis = is_own and self.additions.analysed(task.system, task.snapshot)
            return task.estimates(self._block, analysis or state[None], errors[None], [run])
        task, state = self._corrected(state)
        found = task.estimates(self._block, state[None], errors[None], [run])
        found.approximate.extend(["with unknowns, they count no other addition"] * is_own)
        return found

    def _corrected(self, state: Complexes) -> tuple[Task, Complexes]:
        """The task on the network that the unknowns have found, and the same state there."""
        task, found = self.task, replace(self.task.record, logs=self._unknowns.logs())
        with SnapshotStore([self._block], StandIns(None)) as store:
            judged = fitted(found, store, task.settings.reference, is_optimum=True)
        corrected_task = Task.of(task.settings.corrected(*judged), task.observations.table)
        return corrected_task, corrected_task.layout.reduction.reduced(
            task.layout.reduction.restore @ state
        )

    def _run(self) -> Run:
        settings = self.task.settings
        try:
            return dispatch.solve(
                self.model, settings.solver, settings.solver_options, self._scaled
            )
        except SolveError as error:
            if exact := self.task.observations.snapshot.exact.sum():
                message = f"{error}. Do the {exact} exact readings contradict each other?"
                error = SolveError(message, error.status)
            if not self.task.uses(*CRITERIA.values()).all():
                message = (
                    f"{error}. The criterion is your own: check that it stays finite for an error "
                    "of thousands of sigmas, or solve with wlav to find a bad reading"
                )
                error = SolveError(message, error.status)
            if error.status != "infeasible":
                raise error from None
            message = f"the constraints are infeasible: no state meets them all. {error}"
            raise SolveError(message, error.status) from None
