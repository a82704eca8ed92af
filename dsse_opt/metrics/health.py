"""Each meter's health: counts over the whole series, and a search for faults in a sample of it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.diagnostics.faulty_meters import (
    MISFIT,
    Fault,
    Findings,
    as_misfit,
    find_faulty_meters,
)
from dsse_opt.diagnostics.meter_fault_evidence import fault_evidence
from dsse_opt.diagnostics.meter_sample import MeterSample, clock_errors, is_meter, sampled_snapshots
from dsse_opt.diagnostics.significance import critical_mean_square, critical_value
from dsse_opt.events.history import OperatingRecord
from dsse_opt.formulations.ivr_matrices import System
from dsse_opt.formulations.shared_errors import system_for
from dsse_opt.formulations.starts import Starts
from dsse_opt.measurements.layout import lay_out
from dsse_opt.measurements.meter_errors import MeterErrors
from dsse_opt.measurements.observations import MeterChanges, Observations, buses_of, observe
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.running_totals import RunningTotals
from dsse_opt.measurements.stuck_readings import StuckReadings
from dsse_opt.metrics import verdicts
from dsse_opt.metrics.snapshot_figures import Piece
from dsse_opt.network.arrays import Bools, Floats, Ints
from dsse_opt.network.network import Network
from dsse_opt.solvers.gauss_newton import least_squares
from dsse_opt.solvers.threads import one_thread
from dsse_opt.timeseries.clock import Clock


class Health:
    def __init__(self, clock: Clock, history: OperatingRecord) -> None:
        self._clock, self._chosen = clock, sampled_snapshots(clock, history.usual)
        self._history = history
        later = [clock.later(self._chosen, seconds) for seconds in clock_errors(clock)]
        self._kept = np.unique(np.concatenate([self._chosen, *later]))
        rows = np.nan, len(self._kept)
        self.totals = RunningTotals(
            **dict.fromkeys(("fitted", "sum", "squares"), 0),
            **dict.fromkeys(("value", "sigma", "residual"), rows),
        )
        self._runs = StuckReadings()
        self._is_usual = np.zeros(len(clock.times), bool)
        self._channels: list[pd.DataFrame] = []
        self.snapshots, self._freedom, self._chi_square = 0, 0, 0.0
        self._critical: set[Any] = set()

    def add(self, piece: Piece, positions: Ints) -> None:
        totals, known = self.totals, len(self.totals.labels)
        slots = totals.of(piece.keys)
        if len(totals.labels) > known:
            self._channels.append(piece.channels[slots >= known])
        self.snapshots += len(positions)
        self._critical.update(piece.critical)
        self._freedom += int(np.maximum(piece.freedom, 0).sum())
        self._chi_square += float(piece.chi_square.sum())
        totals["fitted"][slots] += (~np.isnan(piece.residual)).sum(axis=0)
        totals["sum"][slots] += np.nansum(piece.residual * piece.used_sigma, axis=0)
        totals["squares"][slots] += np.nansum(np.square(piece.residual), axis=0)
        self._runs.add(piece.keys, piece.as_read, positions)
        rows = np.flatnonzero(np.isin(positions, self._kept))
        cells = np.ix_(self._kept.searchsorted(positions[rows]), slots)
        for name in ("value", "sigma", "residual"):
            totals[name][cells] = getattr(piece, name)[rows]
        self._is_usual[positions] = piece.is_usual

    @one_thread
    def judged(
        self, network: Network, reference: str, changes: MeterChanges | None
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The table, and what the summary says of the fit."""
        totals, channels = self.totals, pd.concat(self._channels)
        channels.attrs = self._channels[0].attrs
        meters = is_meter(channels, self._runs, network)
        frozen = self._runs.frozen(channels, self._clock.step_s) & meters
        said = dict.fromkeys(np.flatnonzero(frozen).tolist(), ("stuck", ""))
        misfit = self._chi_square / self._freedom if self._freedom else np.nan
        fit = {"misfit": misfit, "misfit_without_faults": misfit, "is_explained": True}
        errors = (changes and changes.errors) or MeterErrors()
        rows = np.flatnonzero(self._is_usual[self._chosen])
        if len(rows) and self._is_worth_a_search(rows, meters, channels):
            seen = observe(Locator(network), channels.assign(value=1.0, sigma=1.0), changes)
            findings = self._search(seen, rows, network, reference)
            # Where the calibration could not explain the readings, a fault for a stretch of time
            # may be that same unknown cause.
            faults = [
                as_misfit(fault)
                if not errors.is_explained and fault.kind == "scaled" and not fault.when.all()
                else fault
                for fault in findings.faults
            ]
            said |= self._in_words(faults, seen, rows)
            left = findings.misfit if findings.faults else misfit
            fit |= {"misfit_without_faults": left, "is_explained": findings.is_explained}
        fit["is_explained"] = fit["is_explained"] and errors.is_explained
        known = [fault for fault in errors.faults if fault.covers(self._clock.times).any()]
        known, off = [*self._history.faults, *known], self._snapshots_off(channels)
        facts = verdicts.Facts(totals, self._runs, self._clock, self.snapshots, said, known, off)
        critical = np.array([key in self._critical for key in totals.labels])
        return verdicts.table(channels, meters, critical, facts), fit

    def _snapshots_off(self, channels: pd.DataFrame) -> Ints:
        """How often each channel had no supply, in the snapshots that were estimated."""
        history = self._history
        if not history.dead:
            return np.zeros(len(channels), np.intp)
        snapshots, is_off = history.is_off(buses_of(Locator(history.usual), channels))
        return is_off[~np.isin(snapshots, list(history.blackouts))].sum(axis=0)

    def _at(self, name: str, positions: Ints) -> Floats:
        return self.totals[name][self._kept.searchsorted(positions)]

    def _is_worth_a_search(self, rows: Ints, meters: Bools, channels: pd.DataFrame) -> bool:
        """Sound meters have residuals of about one sigma, which do not follow their readings, and
        most of them import on the whole."""
        residual, value, sigma = (
            self._at(name, self._chosen[rows])[:, meters] for name in ("residual", "value", "sigma")
        )
        tests, counts = int(meters.sum()), (~np.isnan(residual)).sum(axis=0)
        pulls = np.nan_to_num(residual * value / sigma)
        follows = pulls.sum(axis=0) ** 2 > critical_value(tests) ** 2 * np.square(pulls).sum(axis=0)
        is_large = np.nansum(residual**2, axis=0) > counts * critical_mean_square(counts, tests)
        is_load = channels["element"].str.lower().str.startswith("load.") & (
            channels["quantity"] == "p"
        )
        exports = is_load.to_numpy()[meters] & (2 * (value < 0).sum(axis=0) > len(rows))
        return bool((follows | is_large | exports).any())

    def _search(self, seen: Observations, rows: Ints, network: Network, reference: str) -> Findings:
        def numbers(positions: Ints) -> Floats:
            return np.array([self._at(name, positions) for name in ("value", "sigma")])

        plain = System(lay_out(network, seen, reduce=True), reference)
        system = system_for(plain, seen)
        sample = MeterSample.of(system, seen, numbers, self._chosen[rows], self._clock, self._runs)
        start = system.unknowns(Starts(plain)(sample.now))
        found = least_squares(system.model(sample.now), start, tol=1e-3)
        states = system.states(np.where(found.iterations[:, None] > 0, found.x, start))
        # A gross fault at the head bends the estimate, so it is held to the customers' own powers.
        held = system.layout.held_to(states, sample.now, seen.is_real)
        return find_faulty_meters(sample, system.unknowns(held))

    def _in_words(
        self, faults: list[Fault], seen: Observations, rows: Ints
    ) -> Iterator[tuple[int, tuple[str, str]]]:
        """Each channel's verdict and evidence. Of two faults in one channel, the surer is last."""
        times, quantities = self._clock.times[self._chosen[rows]], seen.column("quantity")
        for fault in sorted(faults, key=lambda fault: (fault.kind != MISFIT, fault.sigmas)):
            k = fault.channel
            text = fault_evidence(fault, quantities[k], seen.probes[k].base, times)
            yield int(seen.rows[k]), (verdicts.OK if fault.kind == MISFIT else fault.kind, text)
