"""State estimation as an optimal power flow.

minimise    the sum of residuals              <- criterion
subject to  Ohm's and Kirchhoff's laws        <- formulation
            measured quantity = g(variables)  <- mapping
            anything else the user knows      <- constraints
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from dsse_opt.analysis.hints import hint_after_failure
from dsse_opt.analysis.tie_break import add_tie_break
from dsse_opt.constraints.base import Constraint
from dsse_opt.constraints.rows import LimitRows
from dsse_opt.criteria import WLS, Criterion
from dsse_opt.criteria.objective import add_objective
from dsse_opt.errors import SolveError
from dsse_opt.formulations import Formulation
from dsse_opt.io.profiles import Pseudo
from dsse_opt.mappings.errors import Errors
from dsse_opt.network.network import Network
from dsse_opt.problem import Problem, solve_directly
from dsse_opt.removal import without_bad_data
from dsse_opt.result import Result
from dsse_opt.series.method import Method
from dsse_opt.settings import Readings, Settings, Task


class Estimator(Method):
    """Estimates the state of one network from any number of sets of readings.

    formulation, criterion  blocks, or their names
    constraints             blocks such as `VoltageBounds`, or functions of a `Problem` that
                            return a Pyomo relation
    pseudo                  True or a `Pseudo`, to stand in for meters that are missing
    reference               what is known of the sources' EMF; "angles" unless the network's
                            own sensors call for another
    solver, solver_options  a name or a Pyomo solver, and options that go to it as they are
    bad_data                "flag", or "remove" to drop the worst reading and solve again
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
        reference: str | None = None,
        solver: Any = "auto",
        solver_options: Mapping[str, Any] | None = None,
        bad_data: str = "flag",
        reduce: bool = True,
    ) -> None:
        self.network = network
        self._options: dict[str, Any] = dict(  # noqa: C408
            formulation=formulation,
            criterion=criterion,
            constraints=list(constraints) if isinstance(constraints, Iterable) else [constraints],
            pseudo=pseudo,
            reference=reference,
            solver=solver,
            solver_options=solver_options,
            reduce=reduce,
            bad_data=bad_data,
        )
        self._settings = Settings.checked(network, **self._options)

    def _on(self, network: Network) -> Estimator:
        return Estimator(network, **self._options)

    def build(self, readings: Readings = None) -> Problem:
        """Assemble the Pyomo model for these readings, without solving it."""
        with PauseGC():
            return self._assemble(self._settings.prepare(readings))

    def _solve_one(self, table: pd.DataFrame | None, started: float) -> Result:
        task = self._settings.task(table, started)
        try:
            if self._settings.bad_data == "remove":
                return without_bad_data(task, self._solve_task)
            return self._solve_task(task)
        except SolveError as error:
            if error.status in ("failed", "iteration_limit") and not self._settings.solver_options:
                hint = hint_after_failure(self.network, task.observations, self._settings.reference)
                error.args = (f"{error} Hint: {hint}",) if hint else error.args
            raise

    def _solve_task(self, task: Task) -> Result:
        if task.is_plain(WLS) and not task.is_underdetermined:
            with suppress(SolveError), np.errstate(all="ignore"):  # Ipopt takes over
                return solve_directly(task)
        with PauseGC():
            problem = self._assemble(task)
        return problem._solve()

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
