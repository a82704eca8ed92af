"""An estimate, as labelled tables."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.special import ndtr

from dsse_opt.diagnostics.hints import hints
from dsse_opt.diagnostics.islands import described, islands
from dsse_opt.errors import warn
from dsse_opt.io.folder import ESTIMATE
from dsse_opt.io.output import TableWriter, write_json
from dsse_opt.io.staging import staged, write_text
from dsse_opt.metrics.series_tables import checked_limits
from dsse_opt.network.state import State
from dsse_opt.report.estimate import page
from dsse_opt.results.estimates import TABLES, Estimates


class Result(State):
    """A converged estimate: `voltages`, `flows`, `injections`, `residuals` and `summary`.

    Each estimated column has a sigma beside it, which is infinite where the readings do not
    determine the quantity. `parameters` is the table of the estimator's unknowns, or None.
    `estimates` is the package's own, and may change in any release.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> result = dsse.Estimator(network).solve(dsse.simulate(network).readings)
    >>> bool(result.voltages.vm_sigma_pu.max() < 0.002)
    True
    """

    def __init__(self, estimates: Estimates) -> None:
        about, assessment, notes = estimates.about, estimates.assessment, estimates.notes
        super().__init__(about.network, assessment.full_states()[0])
        self.estimates, named = estimates, notes.get("hints", [])
        if assessment.verdict.suspects[0] and about.gives_hints:
            named = named + hints(assessment)
        parts = [] if assessment.is_observable[0] else islands(assessment)
        told = [
            *estimates.warnings,
            *assessment.warnings(0, described(parts)),
            *notes.get("warnings", []),
        ]
        remarks = assessment.notes(0)
        self.parameters = about.parameters
        self.summary: dict[str, Any] = {
            **about.summary("solved"),
            **asdict(estimates.runs[0]),
            **assessment.summary(0),
            "islands": parts,
            "dead_buses": list(self.network.dead_buses),
            "approximate": estimates.approximate,
            "notes": remarks,
            "hints": named,
            "removed": notes.get("removed", []),
            "warnings": told + remarks + [f"hint: {hint['message']}" for hint in named],
        }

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
        return self._tables("residuals")["residuals"]

    def probability_outside(self, lower_pu: float = 0.9, upper_pu: float = 1.1) -> pd.DataFrame:
        """`bus, phase, vm_pu, vm_sigma_pu, p_outside`: the chance that |V| is outside the limits.

        It is NaN for a neutral, a dead node, and a voltage that the readings do not determine.
        """
        checked_limits(lower_pu, upper_pu)
        table, assembly = self.voltages, self.network.grid.assembly
        is_phase = table.energized & (np.abs(assembly.no_load[assembly.node_state]) > 0.5)
        sigma = table.vm_sigma_pu.where(is_phase & table.observable).clip(lower=1e-12)
        chance = ndtr((lower_pu - table.vm_pu) / sigma) + ndtr((table.vm_pu - upper_pu) / sigma)
        return table[["bus", "phase", "vm_pu", "vm_sigma_pu"]].assign(p_outside=chance)

    def save(self, folder: str | os.PathLike[str], *, format: str = "csv") -> None:
        """Write the four tables, as `csv` or `parquet`, and `summary.json`: all of them or none."""
        with staged(folder, ESTIMATE) as scratch:
            write(self, scratch, format, TABLES)

    def report(
        self, path: str | os.PathLike[str], *, lower_pu: float = 0.9, upper_pu: float = 1.1
    ) -> None:
        """Write one self-contained HTML page. Needs the extra `plots`."""
        risk, limits = self.probability_outside(lower_pu, upper_pu), (lower_pu, upper_pu)
        write_text(path, page(self, self.summary, self._facts(), self.residuals, risk, limits))

    def _tables(self, name: str) -> dict[str, pd.DataFrame]:
        return self.estimates.tables([name])

    def _title(self) -> str:
        return f"Estimate of {self.network.name}"

    def _facts(self) -> dict[str, str]:
        summary, sigmas = self.summary, self.voltages.vm_sigma_pu
        steps = "" if summary["iterations"] is None else f" in {summary['iterations']} iterations"
        fit = "passed" if summary["chi_square_passed"] else "FAILED"
        fit += " the chi-square test (p = {p_value:.2g}), {flagged} flagged".format_map(summary)
        causes = ", and ".join(summary["approximate"])
        unknown = f"NONE for {summary['unobservable_nodes']} nodes, which are only a guess"
        return {
            "status": f"{summary['status']} by {summary['solver']}{steps}",
            "model": "{formulation}, {criterion}, reference {reference}".format_map(summary),
            "objective": "{objective:.5g} over {readings} readings".format_map(summary),
            "readings": fit if summary["degrees_of_freedom"] else "too few to check each other",
            **super()._facts(),
            "sigma of |V|": unknown if np.isinf(sigmas).any() else f"at most {sigmas.max():.2g} pu",
            **({"caution": f"the sigmas are approximate, because {causes}"} if causes else {}),
        }


def announced(estimates: Estimates) -> Result:
    """The result of one snapshot, with its warnings issued. Its notes stay in the summary."""
    result = Result(estimates)
    for message in result.summary["warnings"]:
        if message not in result.summary["notes"]:
            warn(message)
    return result


class HasTables(Protocol):
    summary: dict[str, Any]
    parameters: pd.DataFrame | None


def write(result: HasTables, folder: Path, format: str, tables: Iterable[str]) -> None:
    """Some of a result's or a series' tables, and its summary."""
    for name in tables:
        with TableWriter(folder, name, format) as writer:
            writer.write(getattr(result, name))
    if result.parameters is not None:
        with TableWriter(folder, "parameters", format) as writer:
            writer.write(result.parameters)
    write_json(result.summary, folder / "summary.json")
