"""An assembled model, which the user may extend before solving it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from dsse_opt.criteria import Criterion
from dsse_opt.errors import InputError, warn
from dsse_opt.formulations import Formulation
from dsse_opt.measurements.function import MeasurementFunction
from dsse_opt.measurements.layout import Layout
from dsse_opt.measurements.observations import Observations
from dsse_opt.measurements.probes import Locator
from dsse_opt.result import Result, residual_table
from dsse_opt.solvers import dispatch


@dataclass(frozen=True)
class Settings:
    """An estimator's checked options."""

    formulation: Formulation
    criterion: Criterion
    reference: str
    solver: Any
    solver_options: dict[str, Any]


class Problem:
    """What `Estimator.build` returns. `model` is an ordinary Pyomo `ConcreteModel`."""

    def __init__(
        self,
        formulation: Formulation,
        locator: Locator,
        observations: Observations,
        layout: Layout,
        settings: Settings,
        build_s: float,
    ) -> None:
        self.model: pyo.ConcreteModel = formulation.model
        self._formulation, self._locator, self._layout = formulation, locator, layout
        self._observations, self._settings, self._build_s = observations, settings, build_s

    def expression(
        self, element: str, quantity: str, phase: str | int, *, side: int | None = None
    ) -> Any:
        """A Pyomo expression for anything that a reading could hold, in its default unit."""
        probe = self._locator.probe(element, quantity.lower(), str(phase).lower(), side)
        if probe.quantity not in self._formulation.mappings:
            raise InputError(f"{self._formulation.name} has no expression for {quantity}")
        return probe.base * self._formulation._express(probe.on(self._layout.reduction), 1e-4)

    def solve(self) -> Result:
        """Solve the model as it now stands. Raises `SolveError` unless the solver converges."""
        settings, observations, layout = self._settings, self._observations, self._layout
        run = dispatch.solve(self.model, settings.solver, settings.solver_options)
        state = self._formulation.state()
        estimates = MeasurementFunction(layout.probes, len(state))(state)
        summary = {
            "formulation": settings.formulation.name,
            "criterion": settings.criterion.name,
            "solver": run.solver,
            "reference": settings.reference,
            "objective": run.objective,
            "iterations": run.iterations,
            "readings": len(observations),
            "build_s": self._build_s,
            "compile_s": run.compile_s,
            "solve_s": run.solve_s,
            "warnings": list(observations.warnings),
        }
        for message in observations.warnings:
            warn(message)
        residuals = residual_table(observations, estimates)
        return Result(layout.network, layout.reduction.restore @ state, residuals, summary)

    def __repr__(self) -> str:
        return (
            f"<Problem of {self._layout.network.name!r}: {self.model.nvariables()} variables, "
            f"{self.model.nconstraints()} constraints, {len(self._observations)} readings>"
        )
