"""The estimates of snapshots that were solved together, from which every table is made."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt._version import __version__
from dsse_opt.diagnostics.assessment import Assessment, linearized
from dsse_opt.errors import DsseError, SolveError
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.observations import MeterChanges
from dsse_opt.network.arrays import Floats
from dsse_opt.network.network import Network
from dsse_opt.network.tables import port_tables, voltage_table
from dsse_opt.solvers.solution import Run
from dsse_opt.unknowns.origin import Origin

FORMAT_VERSION = 1
TABLES = ("voltages", "flows", "injections", "residuals")


@dataclass(frozen=True, eq=False)
class About:
    """What made the estimates."""

    network: Network
    method: str
    formulation: str
    criterion: str
    reference: str
    gives_hints: bool  # only for exact laws, on the network as it is on record
    removes: bool  # bad data
    parameters: pd.DataFrame | None = None  # of the unknowns
    meters: MeterChanges | None = None
    calibration: Origin | None = None
    warnings: Sequence[str] = ()  # about the calibration, which have been issued already

    def summary(self, status: str) -> dict[str, Any]:
        words = {k: getattr(self, k) for k in ("method", "formulation", "criterion", "reference")}
        head = {"format_version": FORMAT_VERSION, "version": __version__, "status": status}
        return {**head, "network": self.network.name, **words}


@dataclass(frozen=True, eq=False)
class Failure:
    """One snapshot that has no estimate."""

    block: Block
    error: DsseError


@dataclass(frozen=True, eq=False)
class Blackout(Failure):
    """One snapshot in which no meter has a supply, so that there is nothing to solve.

    The `dead` buses are at zero volts, and the voltage of the others is not known.
    """

    network: Network
    dead: frozenset[str]

    @classmethod
    def of(cls, block: Block, network: Network, dead: frozenset[str]) -> Blackout:
        return cls(block, SolveError("no meter has a supply at this time"), network, dead)

    def tables(self, names: Collection[str]) -> dict[str, pd.DataFrame]:
        if "voltages" not in names or self.block.times is None:
            return {}
        network, assembly = self.network, self.network.grid.assembly
        is_dead = np.isin(network.buses, list(self.dead))[assembly.node_bus]
        sigma = np.where(is_dead, 0, np.inf)
        more = {"vm_sigma_pu": sigma, "va_sigma_deg": np.nan * sigma, "observable": is_dead}
        nothing = np.zeros((1, assembly.circuit.size), complex)
        table = voltage_table(network, nothing, more | {"vm_sigma_wide_pu": sigma})
        table.loc[~is_dead, ["vm_v", "vm_pu", "va_deg"]] = np.nan
        table["energized"] &= ~is_dead
        table["bus"] = pd.Categorical.from_codes(assembly.node_bus, network.buses)
        table.insert(0, "time", self.block.times.repeat(len(table)))
        return {"voltages": table}


@dataclass(frozen=True, eq=False)
class Estimates:
    """Converged, and on one model. `errors` are (h - z) / sigma, snapshots by observations."""

    about: About
    block: Block
    assessment: Assessment
    errors: Floats
    runs: list[Run]
    warnings: list[str]  # about the readings
    approximate: list[str]  # why the sigmas may not be these estimates' own
    notes: dict[str, Any] = field(default_factory=dict)  # for the summary of a lone snapshot
    removed: dict[int, tuple[float, float]] = field(default_factory=dict)  # see `_residuals`
    referred: Block | None = None  # the readings that were fitted, if they are not those as read

    @property
    def fitted(self) -> Block:
        return self.referred or self.block

    def one(self, k: int) -> Estimates:
        """One of the snapshots, whose messages name its own rows."""
        if len(self.runs) == 1:
            return replace(self, block=replace(self.block, times=None))
        block, old = replace(self.block.take(np.array([k])), times=None), self.assessment
        rows, lines = block.rows(), block.channels.index.to_numpy(dtype=object, copy=True)
        lines[rows.channel] = rows.table.index
        table = block.channels.assign(value=block.value[0], sigma=block.sigma[0])
        seen = replace(
            old.observations, table=table.set_axis(pd.Index(lines, name=table.index.name))
        )
        fitted, movement = self.fitted.take(np.array([k])), old.movement and old.movement.take(k)
        linear = linearized(old.system, old.states[[k]], seen.snapshots(fitted))
        return replace(
            self,
            block=block,
            referred=self.referred and fitted,
            assessment=Assessment(old.system, linear, seen, old.effects, old.widening[k], movement),
            errors=self.errors[[k]],
            runs=[self.runs[k]],
        )

    def tables(self, names: Collection[str]) -> dict[str, pd.DataFrame]:
        """Snapshot after snapshot. Those of a series have the time in front."""
        network, assessment, tables = self.about.network, self.assessment, {}
        states = assessment.full_states() if set(names) & set(TABLES[:3]) else assessment.states
        if "voltages" in names:
            tables["voltages"] = voltage_table(network, states, assessment.voltage_columns)
        if "flows" in names or "injections" in names:
            amps = assessment.port_currents() if self.referred else None
            tables |= port_tables(network, states, assessment.port_columns(), amps)
        if (times := self.block.times) is not None:
            if "voltages" in tables:
                codes = np.tile(network.grid.assembly.node_bus, len(times))
                tables["voltages"]["bus"] = pd.Categorical.from_codes(codes, network.buses)
            for table in tables.values():
                table.insert(0, "time", times.repeat(len(table) // len(times)))
        if "residuals" in names:
            tables["residuals"] = self._residuals()
        return tables

    def _residuals(self) -> pd.DataFrame:
        """A channel that was `removed` as bad data has its residual and normalised residual."""
        rows = self.block.rows()
        seen = self.assessment.observations
        verdict = self.assessment.verdict
        index = np.full(len(self.block.channels) + 1, -1)
        index[seen.rows] = np.arange(len(seen))
        at, table = (rows.snapshot, index[rows.channel]), rows.table
        fitted = (at[1] >= 0) & self.assessment.linear.present[at]
        sigma = seen.used_sigmas(self.block)[rows.snapshot, rows.channel]
        residual = np.where(fitted, -self.errors[at], np.nan) * sigma
        normalized = np.where(fitted, verdict.normalized[at], np.nan)
        removed = np.isin(rows.channel, list(self.removed))
        for row in np.flatnonzero(removed):
            residual[row], normalized[row] = self.removed[rows.channel[row]]
        table = table.assign(
            estimate=table["value"].to_numpy() - residual,
            residual=residual,
            normalized=normalized,
            flagged=fitted & verdict.flagged[at] | removed,
            critical=fitted & verdict.critical[at],
            detectable=np.where(fitted, verdict.detectable[at], np.nan) * sigma,
            **({"removed": removed} if self.about.removes else {}),
        )
        if self.block.times is not None:
            table.insert(0, "time", self.block.times[rows.snapshot])
        return table


Outcome = Estimates | Failure
