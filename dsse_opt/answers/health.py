"""Each meter's health: counts over the whole series, and a sample of it for `faults.py`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.answers import verdicts
from dsse_opt.answers.faults import Fault, Sample, Search
from dsse_opt.answers.watch import Piece
from dsse_opt.diagnostics.assessment import linearized
from dsse_opt.formulations.shortcut import System
from dsse_opt.measurements.clock import Clock
from dsse_opt.measurements.layout import Layout, lay_out
from dsse_opt.measurements.observations import MeterChanges, Snapshot, observe
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.quantities import POWERS, VOLTAGES
from dsse_opt.measurements.runs import Runs
from dsse_opt.measurements.slots import Slots
from dsse_opt.network.arrays import Bools, Complexes, Floats, Ints
from dsse_opt.network.injections import behind_loads
from dsse_opt.network.network import Network
from dsse_opt.solvers.threads import one_thread

_SAMPLE, _SAMPLE_ENTRIES = 96, 1_000_000
_PSEUDO_WIDENING = 50
_RUN = 8  # readings of one value, from which a meter may be stuck


def sampled(clock: Clock, network: Network) -> Ints:
    size = network.grid.assembly.circuit.size
    return clock.sample(int(np.clip(_SAMPLE_ENTRIES // size, 24, _SAMPLE)))


class Health:
    def __init__(self, clock: Clock, network: Network) -> None:
        self._clock, self._chosen = clock, sampled(clock, network)
        steps = {clock.step_s, 2 * clock.step_s} | ({3600.0, 7200.0} if clock.is_dated else set())
        shifts = sorted(sign * s for s in steps if s >= clock.step_s for sign in (1, -1))
        self._later = {seconds: clock.later(self._chosen, seconds) for seconds in shifts}
        self._kept = np.unique(np.concatenate([self._chosen, *self._later.values()]))
        rows, count = (np.nan, len(self._kept)), len(self._chosen)
        self.totals = Slots(
            **dict.fromkeys(("fitted", "sum", "squares", "sigmas"), 0),
            **dict.fromkeys(("value", "sigma", "residual", "runs"), rows),
        )
        self._runs = Runs()
        self._states: list[Complexes | None] = [None] * count
        self._channels: list[pd.DataFrame] = []
        self.snapshots = self.freedom = 0
        self._critical: set[Any] = set()

    def add(self, piece: Piece, positions: Ints) -> None:
        totals, known = self.totals, len(self.totals.labels)
        slots = totals.of(piece.keys)
        if len(totals.labels) > known:
            self._channels.append(piece.channels[slots >= known])
        self.snapshots += len(positions)
        self._critical.update(piece.critical)
        self.freedom += int(np.maximum(piece.freedom, 0).sum())
        is_read, residual = ~np.isnan(piece.value), np.nan_to_num(piece.residual)
        totals["fitted"][slots] += (~np.isnan(piece.residual)).sum(axis=0)
        totals["sum"][slots] += np.nansum(residual * piece.sigma, axis=0)
        totals["squares"][slots] += np.square(residual).sum(axis=0)
        totals["sigmas"][slots] += np.nansum(piece.sigma * is_read, axis=0)
        runs = self._runs.add(piece.keys, piece.value, positions)
        rows = np.flatnonzero(np.isin(positions, self._kept))
        cells = np.ix_(self._kept.searchsorted(positions[rows]), slots)
        for name in ("value", "sigma", "residual"):
            totals[name][cells] = getattr(piece, name)[rows]
        totals["runs"][cells] = runs[rows]
        for row, state in piece.states.items():
            self._states[self._chosen.searchsorted(positions[row])] = state

    @one_thread
    def judged(
        self, network: Network, reference: str, changes: MeterChanges | None
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The table, and what the summary says of the fit."""
        totals, channels = self.totals, pd.concat(self._channels)
        channels.attrs = self._channels[0].attrs
        is_real = ~channels.get("pseudo", pd.Series(False, channels.index)).eq(True).to_numpy()
        # A generator behind a customer's meter has readings of zero, and no meter.
        is_zero = (self._runs.totals["value"] == 0) & (
            self._runs.totals["longest"] == self._runs.totals["readings"]
        )
        is_real &= ~(
            is_zero & channels["element"].str.lower().isin(behind_loads(network.grid)).to_numpy()
        )
        frozen = self._runs.frozen(channels, self._clock.step_s) & is_real
        faults: dict[int, Fault] = {}
        misfit = float(totals["squares"].sum() / self.freedom) if self.freedom else np.nan
        fit = {"misfit": misfit, "misfit_without_faults": misfit, "is_explained": True}
        rows = np.flatnonzero([state is not None for state in self._states])
        backwards = self._backwards(channels, rows, is_real, network)
        if len(rows) and (backwards.any() or self._is_worth_a_search(rows, is_real)):
            table = channels.assign(value=1.0, sigma=1.0)
            found, search = self._search(
                table, rows, is_real, frozen, backwards, network, reference, changes
            )
            faults = dict(sorted(found, key=_precedence))
            left = search.scale if faults or frozen.any() else misfit
            fit |= {"misfit_without_faults": left, "is_explained": search.is_explained}
        times = self._clock.times[self._chosen[rows]]
        facts = verdicts.Facts(
            totals, self._runs.totals, self._clock, self.snapshots, times, frozen, faults
        )
        critical = np.array([key in self._critical for key in totals.labels])
        return verdicts.table(channels, is_real, critical, facts), fit

    def _backwards(
        self, channels: pd.DataFrame, rows: Ints, is_real: Bools, network: Network
    ) -> Bools:
        """The loads that export whenever nearly all others import, as they do at night."""
        grid = network.grid
        loads = {
            item.name
            for item in grid.injections
            if not item.produces and grid.nominal_kva(item).real >= 0
        }
        is_load = channels["element"].str.lower().isin(loads) & (channels["quantity"] == "p")
        is_load = is_load.to_numpy() & is_real
        value, sigma = (self._at(name, self._chosen[rows]) for name in ("value", "sigma"))
        is_read, exports = ~np.isnan(value) & is_load, (value < -2 * sigma) & is_load
        is_night = exports.sum(axis=1) <= np.maximum(0.1 * is_read.sum(axis=1), 1)
        counts = is_read[is_night].sum(axis=0)
        is_long = self._clock.hours.sum() >= 20 and is_load.sum() >= 5
        return is_long & (counts >= _RUN) & (exports[is_night].sum(axis=0) > 0.75 * counts)

    def _at(self, name: str, positions: Ints) -> Floats:
        found = self.totals[name][self._kept.searchsorted(positions)]
        return np.where(positions[:, None] >= 0, found, np.nan)

    def _is_worth_a_search(self, rows: Ints, is_real: Bools) -> bool:
        """Sound meters have residuals of about one sigma, which do not follow their readings."""
        residual, value, sigma = (
            np.nan_to_num(self._at(name, self._chosen[rows]))[:, is_real]
            for name in ("residual", "value", "sigma")
        )
        pulls = residual * value / np.where(sigma, sigma, 1)
        follows = pulls.sum(axis=0) ** 2 > 20 * np.square(pulls).sum(axis=0)
        is_large = np.square(residual).sum(axis=0) > 2 * (sigma > 0).sum(axis=0) + 10
        return bool((follows | is_large).any())

    def _search(
        self,
        channels: pd.DataFrame,
        rows: Ints,
        is_real: Bools,
        frozen: Bools,
        backwards: Bools,
        network: Network,
        reference: str,
        changes: MeterChanges | None,
    ) -> tuple[list[tuple[int, Fault]], Search]:
        seen, chosen = observe(Locator(network), channels, changes), self._chosen[rows]
        system = System(lay_out(network, seen, reduce=True), reference)
        value, sigma, runs = (
            self._at(name, chosen)[:, seen.rows] for name in ("value", "sigma", "runs")
        )
        states = [system.layout.reduction.reduced(self._states[k]) for k in rows.tolist()]
        usual = (self.totals["sigmas"] / np.maximum(self._runs.totals["readings"], 1))[seen.rows]
        # The start of a run is known only once it has gone on.
        is_longest = (value == self._runs.totals["value"][seen.rows]) & (runs > 0)
        is_longest &= self._runs.totals["longest"][seen.rows] >= _RUN
        meters = zip(*map(seen.column, ("element", "side")), strict=True)
        # A pseudo-measurement is wrong alike at all times and for all customers.
        sigma = sigma * np.where(seen.is_real, 1, _PSEUDO_WIDENING)
        now = seen.in_per_unit(value, sigma)
        flow = system.layout.starts(now)
        is_turned = is_real[seen.rows] & _opposed(system.layout, flow, now)
        sign = np.where(is_turned, -1, 1)
        now = seen.in_per_unit(value * sign, sigma)
        near = _unbent(system.layout, np.array(states), flow, now, seen.is_real)
        sample = Sample(
            linear=linearized(system, near, now),
            value=sign * value / sigma,
            unit=np.nan_to_num(usual / sigma),
            later={
                s: sign * self._at("value", own[rows])[:, seen.rows] / sigma
                for s, own in self._later.items()
            },
            repeats=(runs >= _RUN) | is_longest,
            is_frozen=frozen[seen.rows],
            is_backwards=backwards[seen.rows],
            is_real=is_real[seen.rows],
            is_voltage=np.isin(seen.column("quantity"), VOLTAGES),
            is_reactive=np.array(seen.column("quantity")) == "q",
            owner=pd.factorize(pd.Series([(name.lower(), side) for name, side in meters]))[0],
        )
        search = Search(sample)
        always = np.ones(len(rows), bool)
        turned = [
            Fault(k, "opposed", always, sigmas=np.inf) for k in np.flatnonzero(is_turned).tolist()
        ]
        return [(int(seen.rows[own.channel]), own) for own in search.run() + turned], search


def _opposed(layout: Layout, flow: Complexes, now: Snapshot) -> Bools:
    """The powers that read just the opposite of a power `flow` from the customers' own meters."""
    found = layout.function(flow, now.direction)
    off, turned = (np.nansum(np.abs(found - s * now.value) * now.weight, 0) for s in (1, -1))
    is_power = np.array([probe.quantity in POWERS for probe in layout.probes])
    return is_power & (turned < 0.15 * off) & (off > 10 * (now.weight > 0).sum(axis=0))


def _unbent(
    layout: Layout, states: Complexes, flow: Complexes, now: Snapshot, is_real: Bools
) -> Complexes:
    """Where to take the slopes. A gross fault at the head bends the estimate far from the truth, so
    it is held to the customers' powers, or left for a power flow that fits the voltages better."""
    both = layout.held_to(states, now, is_real), flow
    is_voltage = is_real & [probe.quantity == "vm" for probe in layout.probes]
    held, flowed = (
        np.nansum(np.abs(layout.function.misfit(own, now)[:, is_voltage]), 1) for own in both
    )
    return np.where((flowed < 0.5 * held)[:, None], both[1], both[0])


def _precedence(item: tuple[int, Fault]) -> tuple[bool, float]:
    """Of two faults in one channel, the later in this order is the one that is told."""
    return item[1].kind != "misfit" and not item[1].rivals, item[1].sigmas
