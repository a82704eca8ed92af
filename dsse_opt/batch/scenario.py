"""Simulate one feeder of a study: its true state under the study's loads, and its readings."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.batch.study import ReadingErrors, Records, Study
from dsse_opt.batch.wrong_readings import IS_GROSS, spoiled
from dsse_opt.batch.wrong_records import wrong_records
from dsse_opt.calibration.calibration import Calibration
from dsse_opt.measurements.simulation import Simulation, read_state, simulate
from dsse_opt.network.arrays import Floats
from dsse_opt.network.network import Network
from dsse_opt.network.power_flow import power_flow
from dsse_opt.network.state import State
from dsse_opt.unknowns.correction import Correction


@dataclass(eq=False)
class Scenario:
    """All that a worker needs, so that it reads no file.

    Randomness depends only on the case's name, the seed and the step.
    """

    case: str
    network: Network
    study: Study
    load: Floats | None = None
    pv: Floats | None = None
    blocks: dict[str, Any] = field(default_factory=dict)  # the user's own, by their paths
    calibrations: dict[Any, Calibration] = field(default_factory=dict, repr=False)
    _last: tuple[Any, Simulation] | None = field(default=None, repr=False)

    def seed(self, seed: int, step: float | None = None) -> int:
        return zlib.crc32(f"{self.case} {seed} {step}".encode())

    def powers(self, step: float) -> dict[str, complex]:
        """Each load's kVA: column i of the profiles, or the sum of some that are drawn once."""
        profiles = self.study.profiles
        assert profiles is not None and self.load is not None
        loads = [item for item in self.network.grid.injections if not item.produces]
        nominal = np.array([self.network.grid.nominal_kva(item) for item in loads])
        columns = np.arange(len(loads))[:, None]
        if profiles.customers > 1:
            shape = len(loads), profiles.customers
            columns = np.random.default_rng(0).integers(self.load.shape[1], size=shape)

        def at_step(table: Floats) -> tuple[Floats, Floats]:
            """The loads' values now, between two rows if the step is not whole, and their means."""
            row, share = int(step), step % 1
            now = (1 - share) * table[row] + share * table[min(row + 1, len(table) - 1)]
            wrapped = columns % table.shape[1]
            return now[wrapped].sum(axis=1), table.mean(axis=0)[wrapped].sum(axis=1)

        kw, mean = at_step(self.load)
        if profiles.mode == "shape":
            kw = kw / np.where(mean, mean, 1) * nominal.real
        own_ratio = nominal.imag / np.where(nominal.real, nominal.real, np.inf)
        ratio = own_ratio if profiles.load_q_ratio is None else profiles.load_q_ratio
        power = profiles.scale * kw * (1 + 1j * ratio)
        if self.pv is not None:
            power -= at_step(self.pv)[0] * (1 + 1j * profiles.pv_q_ratio)
        return dict(zip((item.name for item in loads), power.tolist(), strict=True))

    def simulation(
        self, meters: str, seed: int, step: float | None, records: str = ""
    ) -> Simulation:
        key = meters, seed, step, records
        if self._last is None or self._last[0] != key:
            network = self.network if step is None else self.network.with_powers(self.powers(step))
            if spread := self.study.load_spread:
                network = _scattered(network, spread, np.random.default_rng([self.seed(seed), 2]))
            self._last = key, self._read(network, meters, seed, records, self.seed(seed, step))
        return self._last[1]

    def readings(
        self, simulated: pd.DataFrame, job: dict[str, Any], snapshot: float | None
    ) -> tuple[pd.DataFrame, pd.Series]:
        """What reaches the job's estimator, and which of those readings have a gross error."""
        errors = self.study.errors.get(job.get("errors", ""), ReadingErrors())
        table = spoiled(simulated, errors, self.seed(job["seed"]), self.seed(job["seed"], snapshot))
        table = self.thinned(table, job["metered"], job["seed"])
        return table.drop(columns=IS_GROSS), table[IS_GROSS]

    def real_feeder(self, loaded: Network, meters: str, seed: int, records: str) -> Correction:
        """How the feeder differs from its record. The loads have no part in that."""
        rng, groups = (
            np.random.default_rng([self.seed(seed), 3]),
            self.study.meters[meters].groups(),
        )
        return wrong_records(loaded, groups, self.study.records[records], rng)

    def _read(
        self, loaded: Network, meters: str, seed: int, records: str, noise: int
    ) -> Simulation:
        groups = self.study.meters[meters].groups()
        if not records:
            return simulate(loaded, groups, seed=noise)
        real = self.real_feeder(loaded, meters, seed, records)
        truth, record = power_flow(real.network), (self.network, real.meters)
        return Simulation(read_state(truth, groups, seed=noise, noise=True, record=record), truth)

    def history(self, job: dict[str, Any]) -> pd.DataFrame:
        """Other snapshots of the same feeder, to calibrate with: evenly through the profiles, or
        else with each load anywhere from nothing to twice its own."""
        meters, seed, records = job["meters"], job["seed"], job.get("records", "")
        count = self.study.records.get(records, Records()).snapshots
        rng, parts = np.random.default_rng([self.seed(seed), 4]), []
        for k in range(count):
            if self.load is None:
                loaded = _scattered(self.network, 1.0, rng)
            else:
                rows = min(len(table) for table in (self.load, self.pv) if table is not None)
                loaded = self.network.with_powers(self.powers((k + 0.5) * (rows - 1) / count))
            found = self._read(loaded, meters, seed, records, int(rng.integers(2**32)))
            parts.append(self.readings(found.readings, job, -1 - k)[0].assign(time=k))
        return pd.concat(parts)

    def stream(self, job: dict[str, Any]) -> Iterator[tuple[pd.DataFrame, State]]:
        """What arrives at each step, and the truth then.

        Voltages and currents arrive at every step. Powers arrive at the first, and then at the
        end of each period as their mean over it.
        """
        profiles, period = self.study.profiles, self.study.meters[job["meters"]].period
        window = []
        for count, step in enumerate(profiles.steps if profiles else [None]):
            simulation = self.simulation(job["meters"], job["seed"], step, job.get("records", ""))
            readings = simulation.readings
            is_power = readings.quantity.isin(["p", "q"]).to_numpy()
            window.append(readings[["value", "sigma"]].to_numpy()[is_power])
            if count % period:
                arrived = self.readings(readings, job, step)[0]
                yield arrived[~arrived.quantity.isin(["p", "q"])], simulation.truth
                continue
            readings = readings.copy()
            readings.loc[is_power, ["value", "sigma"]], window = np.mean(window, axis=0), []
            yield self.readings(readings, job, step)[0], simulation.truth

    def expected(self, step: float | None) -> pd.DataFrame | None:
        """A profile for pseudo-measurements: every load follows the course of their sum."""
        if step is None:
            return None
        nominal = sum(
            self.network.grid.nominal_kva(item).real
            for item in self.network.grid.injections
            if not item.produces
        )
        factor = sum(self.powers(step).values()).real / (nominal or 1)
        return pd.DataFrame({"element": ["load.*"], "factor": [factor]})

    def thinned(self, readings: pd.DataFrame, metered: int | None, seed: int) -> pd.DataFrame:
        """The readings of the first `metered` injections in a random order, and of the rest of
        the network. So each number of meters keeps those of the smaller ones."""
        if metered is None:
            return readings
        injections = self.network.grid.injections
        order = np.random.default_rng(self.seed(seed)).permutation(len(injections))
        kept, dropped = ([injections[k] for k in part] for part in np.split(order, [metered]))
        staying = {item.terminals[0].bus for item in (*kept, *self.network.grid.sources)}
        buses = [f"bus.{item.terminal.bus}" for item in dropped if item.terminal.bus not in staying]
        return readings[~readings.element.isin([*buses, *(item.name for item in dropped)])]


def _scattered(network: Network, spread: float, rng: np.random.Generator) -> Network:
    """With each injection's power scaled by a uniform factor within `spread` of one."""
    return network.with_powers(
        {
            item.name: network.grid.nominal_kva(item) * rng.uniform(1 - spread, 1 + spread)
            for item in network.grid.injections
        }
    )
