"""An estimate, as labelled tables."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt._version import __version__
from dsse_opt.io.output import staged, write_csv, write_json
from dsse_opt.measurements.observations import Observations
from dsse_opt.network.arrays import Complexes, Floats
from dsse_opt.network.network import Network
from dsse_opt.network.state import State

FORMAT_VERSION = 1


class Result(State):
    """A converged estimate: `voltages`, `flows`, `injections`, `residuals` and `summary`."""

    def __init__(
        self, network: Network, vector: Complexes, residuals: pd.DataFrame, summary: dict[str, Any]
    ) -> None:
        super().__init__(network, vector)
        self.residuals = residuals
        self.summary: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "status": "solved",
            "network": network.name,
            **summary,
            "dead_buses": list(network.dead_buses),
        }

    @property
    def status(self) -> str:
        return self.summary["status"]

    @property
    def objective(self) -> float:
        """The plain sum of residuals: for WLS, of ((z - h) / sigma)²."""
        return self.summary["objective"]

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the four tables as CSV and `summary.json`, all of them or none."""
        with staged(folder) as scratch:
            for name in ("voltages", "flows", "injections", "residuals"):
                write_csv(getattr(self, name), scratch / f"{name}.csv")
            write_json(self.summary, scratch / "summary.json")

    def _title(self) -> str:
        return f"Estimate of {self.network.name}"

    def _facts(self) -> dict[str, str]:
        summary = self.summary
        return {
            "status": "{status} by {solver} in {iterations} iterations".format_map(summary),
            "model": "{formulation}, {criterion}, reference {reference}".format_map(summary),
            "objective": "{objective:.5g} over {readings} readings".format_map(summary),
            **super()._facts(),
        }


def residual_table(observations: Observations, errors: Floats) -> pd.DataFrame:
    """The readings in their own order and units, with `estimate` and `residual = z - h`."""
    table = observations.table
    residual = np.full(len(table), np.nan)
    residual[observations.rows] = -errors
    residual *= table["sigma"].to_numpy()
    return table.assign(estimate=table["value"] - residual, residual=residual)
