"""Sum a series' snapshots into its tables of customers, loading and meters' health."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError
from dsse_opt.events.history import OperatingRecord
from dsse_opt.measurements.observations import MeterChanges
from dsse_opt.metrics.health import Health
from dsse_opt.metrics.sentences import distinct, findings, operations
from dsse_opt.metrics.snapshot_figures import Piece, customer_rows
from dsse_opt.metrics.tallies import Customers, Loading
from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.network.network import Network
from dsse_opt.timeseries.clock import Clock

ANSWERS = ("customers", "loading", "meter_health", "events")
LIMITS_PU = (0.9, 1.1)


def checked_limits(lower_pu: float, upper_pu: float) -> tuple[float, float]:
    if not lower_pu < upper_pu:
        raise InputError(
            f"the lower limit {lower_pu} is not below the upper limit {upper_pu}. Give the lower "
            "one first, as in 0.9 1.1"
        )
    return float(lower_pu), float(upper_pu)


@dataclass(frozen=True, eq=False)
class PlotSeries:
    """Buckets of time by the rows of a table. A bucket is named by its start."""

    times: pd.Index
    arrays: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Answers:
    """`summary` is what `summary.json` holds of them, under `answers`."""

    network: Network
    customers: pd.DataFrame
    loading: pd.DataFrame
    meter_health: pd.DataFrame
    events: pd.DataFrame
    summary: dict[str, Any]
    voltage_course: PlotSeries  # `low`, `high` and `sigma`
    loading_course: PlotSeries  # `peak`
    history: OperatingRecord


class Gathering:
    """Its memory does not grow with the times, but for a few numbers for each."""

    def __init__(self, history: OperatingRecord, limits_pu: tuple[float, float]) -> None:
        self._history, self._network = history, (network := history.usual)
        self._clock, self._limits = Clock(history.times), checked_limits(*limits_pu)
        self._customers = Customers(self._clock, self._limits, network)
        self._loading = Loading(self._clock, len(network.grid.branches))
        self._health, self._energy_kwh = Health(self._clock, history), np.zeros(3)
        if history.dead:
            self._customers.expect(customer_rows(history.network)[0])

    def add(self, piece: Piece) -> None:
        positions = self._clock.positions(piece.times)
        for part in (self._customers, self._loading, self._health):
            part.add(piece, positions)
        self._energy_kwh += self._clock.hours[positions] @ np.nan_to_num(piece.powers_kw)

    def answers(self, reference: str, changes: MeterChanges | None) -> Answers:
        clock, network = self._clock, self._network
        customers, loading = self._customers.table(self._history), self._loading.table()
        homes = distinct(customers, network)
        health, fit = self._health.judged(network, reference, changes)
        unbalance = self._customers.unbalance().dropna().sort_values("unbalance_max_percent")
        summary: dict[str, Any] = {
            "limits_pu": list(self._limits),
            "hours": clock.span_hours,
            "is_dated": clock.is_dated,
            "hours_under": float(homes.hours_under.sum()),
            "hours_over": float(homes.hours_over.sum()),
            "hours_off": float(homes.hours_off.sum()),
            "operations": operations(self._history.events),
            "en50160_applies": self._customers.weeks.applies,
            **dict(
                zip(
                    ("supplied_kwh", "losses_kwh", "unaccounted_kwh"),
                    self._energy_kwh.tolist(),
                    strict=True,
                )
            ),
            "unbalance": {"bus": unbalance.index[-1], **unbalance.iloc[-1]}
            if len(unbalance)
            else None,
            **{name: None if pd.isna(value) else value for name, value in fit.items()},
        }
        summary |= findings(
            homes, loading, health, self._history.events, summary, is_calibrated=changes is not None
        )
        extremes, peaks = self._customers.course, {"peak": self._loading.course["peak"]}
        volts = {"low": -extremes["sunk"], "high": extremes["high"], "sigma": extremes["sigma"]}
        voltage_course = PlotSeries(self._starts(self._customers.buckets), volts)
        loading_course = PlotSeries(self._starts(self._loading.buckets), peaks)
        tables = customers, loading, health, self._history.events
        return Answers(network, *tables, summary, voltage_course, loading_course, self._history)

    def _starts(self, buckets: Ints) -> pd.Index:
        """Also of those that hold no snapshot, so that a plot shows the gap."""
        clock, every = self._clock, np.arange(buckets[-1] + 1)
        if not clock.is_dated:
            return clock.times[buckets.searchsorted(every)]
        filled, first = np.unique(buckets, return_index=True)
        return clock.times[0] + pd.to_timedelta(
            np.interp(every, filled, clock.seconds[first]).round(), "s"
        )
