"""The estimator that assembles blocks into an optimal power flow."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from dsse_opt.constraints.base import Constraint
from dsse_opt.criteria import Criterion
from dsse_opt.errors import InputError, warn
from dsse_opt.estimation.engine import Engine
from dsse_opt.estimation.following import Following
from dsse_opt.estimation.method import Method, Solver
from dsse_opt.estimation.problem import Problem
from dsse_opt.estimation.pseudo import Pseudo
from dsse_opt.estimation.routes import program_for
from dsse_opt.estimation.settings import Calibrated, Readings, Settings
from dsse_opt.estimation.task import Task
from dsse_opt.events.history import History
from dsse_opt.events.log import states_at_start
from dsse_opt.formulations import Formulation
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.pseudo import StandIns
from dsse_opt.network.network import Network
from dsse_opt.unknowns.base import Unknowns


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
    unknowns                blocks such as `Taps`: parameters to estimate too. A series shares them.
    calibration             a `Calibration` of this network, or its folder. It turns `pseudo` on.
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
        unknowns: Iterable[Unknowns] | Unknowns = (),
        calibration: Calibrated | str | os.PathLike[str] | None = None,
    ) -> None:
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
            unknowns=list(unknowns) if isinstance(unknowns, Iterable) else [unknowns],
            calibration=calibration,
        )
        super().__init__(Settings.checked(network, **self._options))

    def _on(self, network: Network) -> Estimator:
        if self.settings.unknowns or self.settings.correction:
            raise InputError("unknowns and calibrations take no batch that changes the network")
        return Estimator(network, **self._options)

    def build(self, readings: Readings = None) -> Problem:
        """Assemble the Pyomo model for these readings, without solving it."""
        started, (table, log) = time.perf_counter(), self.settings.readings(readings)
        if "time" in table and table["time"].nunique() > 1:
            raise InputError("one model holds the readings of one time: pick one, or call solve")
        if self.settings.about.removes:
            warn("a built model keeps its readings, so it removes no bad data: call solve for that")
        times = pd.Index(table["time"].iloc[:1]) if "time" in table else None
        settings = self.settings.operated(*states_at_start(log, self.network, times), ())
        block = StandIns(settings.pseudo).added(Block.single(table))
        return Problem(program_for(Task.of(settings, block.channels), block, started))

    def _solver(self) -> Solver:
        return Engine(self.settings)

    def _following(self, history: History) -> Solver:
        return Following(self.settings, history)

    def __repr__(self) -> str:
        settings = self.settings
        return (
            f"<Estimator of {self.network.name!r}: {settings.formulation!r}, "
            f"{settings.criterion!r}, reference {settings.reference!r}>"
        )
