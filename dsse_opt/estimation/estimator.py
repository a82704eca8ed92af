"""`Estimator`: minimise the readings' errors subject to the power flow, as an OPF would a cost."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from dsse_opt.constraints.base import Constraint
from dsse_opt.criteria import Criterion
from dsse_opt.errors import InputError, warn
from dsse_opt.estimation.changing_network import Following
from dsse_opt.estimation.engine import Engine
from dsse_opt.estimation.method import Method
from dsse_opt.estimation.problem import Problem
from dsse_opt.estimation.pseudo import Pseudo
from dsse_opt.estimation.series_driver import Solver
from dsse_opt.estimation.settings import Calibrated, Readings, Settings
from dsse_opt.estimation.solver_routes import program_for
from dsse_opt.estimation.task import Task
from dsse_opt.events.history import History
from dsse_opt.events.log import states_at_start
from dsse_opt.formulations import Formulation
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.pseudo import StandIns
from dsse_opt.network.network import Network
from dsse_opt.unknowns.base import Unknowns


class Estimator(Method):
    """Estimate the state of one network, from any number of sets of readings.

    The estimate minimises the sum of the criterion over the readings, subject to the
    formulation's laws of Ohm and Kirchhoff, and to the constraints.

    Parameters
    ----------
    network : Network
        The feeder, as it is on record.
    formulation : Formulation or str
        The variables in which the laws are written: `ivr`, `acr`, `acp` or `lindist3flow`.
    criterion : Criterion or str
        The cost of a reading's error, such as `wls` or `wlav`.
    constraints : iterable
        Blocks such as `VoltageBounds`, or functions that take a `Problem` and return a Pyomo
        relation.
    pseudo : bool or Pseudo, optional
        Whether rough values from the records stand in for the meters that are missing.
    reference : {'angles', 'balanced', 'single', 'fixed', 'none'}, optional
        What is known of the source's voltage. By default its angles are, unless the network's
        own sensors call for another choice.
    solver : str or Pyomo solver
        By default the quickest that takes the model.
    solver_options : mapping, optional
        Options that go to the solver unchanged.
    bad_data : {'flag', 'remove'}
        Whether a reading that does not fit is only flagged, or is dropped before solving again.
    reduce : bool
        Whether buses with no meter and no load are eliminated first. The estimate is the same
        either way.
    unknowns : Unknowns or iterable of them
        Parameters to estimate with the state, such as `Taps`. All snapshots of a series share
        them.
    calibration : Calibration or path, optional
        A calibration of this network, or its folder. It turns `pseudo` on.

    References
    ----------
    Vanin, Van Acker, D'hulst and Van Hertem, *A Framework for Constrained Static State
    Estimation in Unbalanced Distribution Networks*.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> readings = dsse.simulate(network).readings
    >>> dsse.Estimator(network, criterion="wlav").solve(readings).status
    'solved'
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
            raise InputError(
                "unknowns and calibrations take no batch that changes the network. Solve the "
                "batch with a plain Estimator"
            )
        return Estimator(network, **self._options)

    def build(self, readings: Readings = None) -> Problem:
        """Assemble the Pyomo model for these readings, without solving it."""
        started, (table, log) = time.perf_counter(), self.settings.readings(readings)
        if "time" in table and table["time"].nunique() > 1:
            raise InputError(
                "one model holds the readings of one time, and these have several. Pick one "
                "time, or call solve"
            )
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
