"""State estimation as an optimal power flow.

minimise    the sum of residuals              <- criterion
subject to  Ohm's and Kirchhoff's laws        <- formulation
            measured quantity = g(variables)  <- mapping
            anything else the user knows      <- constraints
"""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from typing import Any, TypeAlias

import pandas as pd
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from dsse_opt.criteria import CRITERIA, Criterion
from dsse_opt.criteria.objective import add_objective
from dsse_opt.errors import InputError, unknown_choice
from dsse_opt.formulations import FORMULATIONS, Formulation
from dsse_opt.io.readings import read_measurements
from dsse_opt.mappings.errors import add_errors
from dsse_opt.measurements.layout import lay_out
from dsse_opt.measurements.observations import observe
from dsse_opt.measurements.probes import Locator
from dsse_opt.network.network import Network
from dsse_opt.network.reference import REFERENCES
from dsse_opt.problem import Problem, Settings
from dsse_opt.result import Result
from dsse_opt.solvers import dispatch

Readings: TypeAlias = "pd.DataFrame | str | os.PathLike[str]"


class Estimator:
    """Estimates the state of one network from any number of sets of readings.

    `formulation` and `criterion` are blocks or their names. `reference` says what is known of
    the sources' EMF. `solver_options` go to the solver as they are. With `reduce=False` every
    bus stays in the model, which gives the same estimate more slowly.
    """

    def __init__(
        self,
        network: Network,
        *,
        formulation: Formulation | str = "ivr",
        criterion: Criterion | str = "wls",
        reference: str = "angles",
        solver: Any = "auto",
        solver_options: Mapping[str, Any] | None = None,
        reduce: bool = True,
    ) -> None:
        if not isinstance(network, Network):
            raise InputError(f"expected a Network, as read_network gives, not {network!r}")
        if str(reference).lower() not in REFERENCES:
            raise InputError(unknown_choice("reference", reference, REFERENCES))
        self.network = network
        self._locator, self._reduce = Locator(network), reduce
        self._settings = Settings(
            formulation=_block("formulation", formulation, Formulation, FORMULATIONS),
            criterion=_block("criterion", criterion, Criterion, CRITERIA),
            reference=reference.lower(),
            solver=dispatch.check(solver),
            solver_options=dict(solver_options or {}),
        )

    def build(self, readings: Readings) -> Problem:
        """Assemble the Pyomo model for these readings, without solving it."""
        started, settings = time.perf_counter(), self._settings
        with PauseGC():
            observations = observe(self._locator, read_measurements(readings))
            layout = lay_out(self.network, observations, reduce=self._reduce)

            model = pyo.ConcreteModel(self.network.name)
            formulation = settings.formulation._bound(model, layout, settings.reference)
            formulation.variables()
            formulation.ohms_law()
            formulation.kirchhoffs_law()
            errors = add_errors(model, formulation._express, layout.probes, observations)
            add_objective(model, settings.criterion, errors)

        seconds = time.perf_counter() - started
        return Problem(formulation, self._locator, observations, layout, settings, seconds)

    def solve(self, readings: Readings) -> Result:
        """Estimate the state. Raises `InputError` for bad input and `SolveError` on failure."""
        return self.build(readings).solve()

    def __repr__(self) -> str:
        settings = self._settings
        return (
            f"<Estimator of {self.network.name!r}: {settings.formulation!r}, "
            f"{settings.criterion!r}, reference {settings.reference!r}>"
        )


def _block(what: str, choice: Any, base: type, known: Mapping[str, type]) -> Any:
    """A block, from an instance, its class or its name."""
    if isinstance(choice, str):
        choice = known.get(choice.lower(), choice)
    if isinstance(choice, type) and issubclass(choice, base):
        choice = choice()
    if not isinstance(choice, base):
        raise InputError(unknown_choice(what, choice, known))
    return choice
