"""An estimate, as labelled tables."""

from __future__ import annotations

import os
from dataclasses import asdict
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from dsse_opt._version import __version__
from dsse_opt.analysis.assessment import Assessment
from dsse_opt.analysis.linear import Linearization
from dsse_opt.errors import warn
from dsse_opt.io.output import staged, write_csv, write_json
from dsse_opt.network.arrays import Floats
from dsse_opt.network.state import State
from dsse_opt.settings import Task
from dsse_opt.solvers.dispatch import Run

FORMAT_VERSION = 1


class Result(State):
    """A converged estimate: `voltages`, `flows`, `injections`, `residuals` and `summary`.

    Each estimated column has a sigma beside it, which is infinite where the readings do not
    determine the quantity.
    """

    def __init__(
        self,
        task: Task,
        linear: Linearization,
        errors: Floats,
        run: Run,
        build_s: float,
        method: str = "static",
    ) -> None:
        settings, assessment = task.settings, Assessment(linear, task.observations)
        super().__init__(settings.network, assessment.full_state)
        self._task, self._assessment, self._errors = task, assessment, errors
        self.summary: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "status": "solved",
            "network": self.network.name,
            "method": method,
            "formulation": settings.formulation.name,
            "criterion": settings.criterion.name,
            "reference": settings.reference,
            **asdict(run),
            "build_s": build_s,
            "readings": len(task.observations),
            **assessment.summary(),
            "dead_buses": list(self.network.dead_buses),
            "warnings": [*task.warnings, *assessment.warnings()],
        }

    def _announced(self) -> Self:
        for message in self.summary["warnings"]:
            warn(message)
        return self

    @property
    def status(self) -> str:
        return self.summary["status"]

    @property
    def objective(self) -> float:
        """The plain sum of residuals: for WLS, of ((z - h) / sigma)²."""
        return self.summary["objective"]

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """The readings in their own order and units, and how each fits."""
        observations, verdict = self._assessment.observations, self._assessment.verdict
        table = observations.table

        def spread(values: np.ndarray, otherwise: float | bool) -> np.ndarray:
            column = np.full(len(table), otherwise)
            column[observations.rows] = values
            return column

        residual = spread(-self._errors, np.nan) * table["sigma"].to_numpy()
        return table.assign(
            estimate=table["value"] - residual,
            residual=residual,
            normalized=spread(verdict.normalized, np.nan),
            flagged=spread(verdict.flagged, False),
            critical=spread(verdict.critical, False),
        )

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the four tables as CSV and `summary.json`, all of them or none."""
        with staged(folder) as scratch:
            for name in ("voltages", "flows", "injections", "residuals"):
                write_csv(getattr(self, name), scratch / f"{name}.csv")
            write_json(self.summary, scratch / "summary.json")

    def _more_voltage_columns(self) -> dict[str, Any]:
        return self._assessment.voltage_columns

    def _more_port_columns(self) -> dict[str, Any]:
        return self._assessment.port_columns

    def _title(self) -> str:
        return f"Estimate of {self.network.name}"

    def _facts(self) -> dict[str, str]:
        summary, sigmas = self.summary, self.voltages.vm_sigma_pu
        steps = "" if summary["iterations"] is None else f" in {summary['iterations']} iterations"
        fit = "passed" if summary["chi_square_passed"] else "FAILED"
        fit += " the chi-square test (p = {p_value:.2g}), {flagged} flagged".format_map(summary)
        unknown = f"NONE for {summary['unobservable_nodes']} nodes, which are only a guess"
        return {
            "status": f"{summary['status']} by {summary['solver']}{steps}",
            "model": "{formulation}, {criterion}, reference {reference}".format_map(summary),
            "objective": "{objective:.5g} over {readings} readings".format_map(summary),
            "readings": fit if summary["degrees_of_freedom"] else "too few to check each other",
            **super()._facts(),
            "sigma of |V|": unknown if np.isinf(sigmas).any() else f"at most {sigmas.max():.2g} pu",
        }
