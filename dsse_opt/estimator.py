"""State estimation as an optimal power flow.

minimise    the sum of residuals              <- criterion
subject to  Ohm's and Kirchhoff's laws        <- formulation
            measured quantity = g(variables)  <- mapping
            anything else the user knows      <- constraints
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from dsse_opt.analysis.tie_break import add_tie_break
from dsse_opt.constraints.base import Constraint
from dsse_opt.constraints.rows import LimitRows
from dsse_opt.criteria import Criterion
from dsse_opt.criteria.objective import add_objective
from dsse_opt.formulations import Formulation
from dsse_opt.io.profiles import Pseudo
from dsse_opt.mappings.errors import Errors
from dsse_opt.network.network import Network
from dsse_opt.problem import Problem
from dsse_opt.result import Result
from dsse_opt.settings import Readings, Settings, Task


class Estimator:
    """Estimates the state of one network from any number of sets of readings.

    formulation, criterion  blocks, or their names
    constraints             blocks such as `VoltageBounds`, or functions of a `Problem` that
                            return a Pyomo relation
    pseudo                  True or a `Pseudo`, to stand in for meters that are missing
    reference               what is known of the sources' EMF
    solver, solver_options  a name or a Pyomo solver, and options that go to it as they are
    reduce                  False keeps every bus in the model: the same estimate, more slowly
    """

    def __init__(
        self,
        network: Network,
        *,
        formulation: Formulation | str = "ivr",
        criterion: Criterion | str = "wls",
        constraints: Iterable[Constraint | Callable[[Problem], Any]] = (),
        pseudo: Pseudo | bool | None = None,
        reference: str = "angles",
        solver: Any = "auto",
        solver_options: Mapping[str, Any] | None = None,
        reduce: bool = True,
    ) -> None:
        self.network = network
        self._settings = Settings.checked(
            network,
            formulation=formulation,
            criterion=criterion,
            constraints=constraints,
            pseudo=pseudo,
            reference=reference,
            solver=solver,
            solver_options=solver_options,
            reduce=reduce,
        )

    def build(self, readings: Readings = None) -> Problem:
        """Assemble the Pyomo model for these readings, without solving it."""
        with PauseGC():
            return self._assemble(self._settings.prepare(readings))

    def solve(self, readings: Readings = None) -> Result:
        """Estimate the state. Raises `InputError` for bad input and `SolveError` on failure."""
        return self.build(readings).solve()

    def _assemble(self, task: Task) -> Problem:
        settings, layout, observations = task.settings, task.layout, task.observations
        model = pyo.ConcreteModel(self.network.name)

        formulation = settings.formulation._bound(model, layout, settings.reference)
        formulation.variables()
        formulation.ohms_law()
        formulation.kirchhoffs_law()
        errors = Errors(model, formulation._express, layout.probes, observations.snapshot)
        add_objective(model, task.criteria, errors.variables, observations)
        limits = LimitRows(model, formulation._express, layout, settings.limits)
        if task.is_underdetermined:
            add_tie_break(formulation, layout.unmetered_legs)

        return Problem(task, formulation, errors, limits)

    def __repr__(self) -> str:
        settings = self._settings
        return (
            f"<Estimator of {self.network.name!r}: {settings.formulation!r}, "
            f"{settings.criterion!r}, reference {settings.reference!r}>"
        )
