"""Running totals of the customers' voltages and of the branches' loading."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtr

from dsse_opt.events.history import OperatingRecord
from dsse_opt.measurements.running_totals import RunningTotals
from dsse_opt.metrics.en50160 import Weeks
from dsse_opt.metrics.snapshot_figures import Piece
from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.network.network import Network
from dsse_opt.timeseries.clock import Clock

_MOST_CELLS = 1_000_000  # of buckets by customers or branches, in what is kept for plots
_UNBALANCE_PERCENT = 2.0  # EN 50160's limit


class Customers:
    """`course` has each bucket's `high`est, `sunk` (minus the lowest) and widest `sigma`."""

    def __init__(self, clock: Clock, limits_pu: tuple[float, float], network: Network) -> None:
        self._clock, self._limits, self.weeks = clock, limits_pu, Weeks(clock, network)
        count = len(network.grid.assembly.leg_of)
        self.buckets = clock.buckets(_MOST_CELLS // max(count, 1))
        self._totals = RunningTotals(
            sunk=-np.inf, high=-np.inf, sunk_at=-1, high_at=-1, under=0, over=0, known=0
        )
        rows = np.nan, int(self.buckets[-1]) + 1
        self.course = RunningTotals(sunk=rows, high=rows, sigma=rows)
        self._buses = RunningTotals(worst=-np.inf, hours=0)

    def add(self, piece: Piece, positions: Ints) -> None:
        totals, hours, vm = self._totals, self._clock.hours[positions], piece.vm_pu
        slots, (lower, upper) = totals.of(piece.customers), self._limits
        totals.raise_to("sunk", slots, -vm, sunk_at=positions[:, None])
        totals.raise_to("high", slots, vm, high_at=positions[:, None])
        totals["under"][slots] += hours @ _chance(lower - vm, piece.vm_sigma_pu)
        totals["over"][slots] += hours @ _chance(vm - upper, piece.vm_sigma_pu)
        totals["known"][slots] += hours @ ~np.isnan(vm)
        slots, rows = self.course.of(piece.customers), self.buckets[positions]
        for name, values in (("sunk", -vm), ("high", vm), ("sigma", piece.vm_sigma_pu + 0 * vm)):
            self.course.raise_rows(name, slots, rows, values)
        self.weeks.add(piece, positions)
        slots = self._buses.of(piece.buses)
        self._buses.raise_to("worst", slots, piece.unbalance)
        self._buses["hours"][slots] += hours @ (piece.unbalance > _UNBALANCE_PERCENT)

    def expect(self, customers: list[tuple[str, str, str]]) -> None:
        """They get their rows, in this order, even if they never have a supply."""
        for slots in (self._totals, self.course, self.weeks.slots):
            slots.of(customers)

    def table(self, history: OperatingRecord) -> pd.DataFrame:
        totals, clock = self._totals, self._clock
        table = pd.DataFrame(list(totals.labels), columns=["element", "phase", "bus"], dtype=object)
        off = history.hours_off(table.bus.tolist())
        table = table.assign(
            vm_min_pu=-_seen(totals["sunk"]),
            vm_max_pu=_seen(totals["high"]),
            hours_under=totals["under"],
            hours_over=totals["over"],
            hours_unknown=np.round(clock.span_hours - totals["known"] - off, 6) + 0,
            min_time=_times(clock, totals["sunk_at"]),
            max_time=_times(clock, totals["high_at"]),
            **self.weeks.columns(),
        )
        return table.join(self.unbalance(), on="bus").assign(hours_off=off)

    def unbalance(self) -> pd.DataFrame:
        """For each three-phase bus that is a junction or has a customer."""
        columns = {"unbalance_max_percent": _seen(self._buses["worst"])}
        columns["hours_unbalanced"] = self._buses["hours"]
        return pd.DataFrame(columns, index=pd.Index(list(self._buses.labels), dtype=object))


class Loading:
    """`course` has each bucket's `peak`."""

    def __init__(self, clock: Clock, count: int) -> None:
        self._clock, self.buckets = clock, clock.buckets(_MOST_CELLS // max(count, 1))
        self._totals = RunningTotals(peak=-np.inf, sigma=np.nan, at=-1, over=0, known=0)
        self.course = RunningTotals(peak=(np.nan, int(self.buckets[-1]) + 1))

    def add(self, piece: Piece, positions: Ints) -> None:
        totals, hours, percent = self._totals, self._clock.hours[positions], piece.percent
        slots = totals.of(piece.branches)
        totals.raise_to("peak", slots, percent, sigma=piece.percent_sigma, at=positions[:, None])
        totals["over"][slots] += hours @ _chance(percent - 100, piece.percent_sigma)
        totals["known"][slots] += hours @ ~np.isnan(percent)
        rows = self.buckets[positions]
        self.course.raise_rows("peak", self.course.of(piece.branches), rows, percent)

    def table(self) -> pd.DataFrame:
        totals, clock = self._totals, self._clock
        about = pd.DataFrame(list(totals.labels), columns=["element", "amps", "is_default"])
        columns = {
            "element": about.element.astype(object),
            "peak_percent": _seen(totals["peak"]),
            "peak_sigma_percent": totals["sigma"],
            "peak_time": _times(clock, totals["at"]),
            "hours_over": totals["over"],
            "hours_unknown": np.round(clock.span_hours - totals["known"], 6) + 0,
            "rating_a": about.amps.astype(float),
            "rating_is_default": about.is_default.astype(bool),
        }
        return pd.DataFrame(columns)


def _chance(excess: Floats, sigma: Floats) -> Floats:
    """That the true excess is above zero. Most are so far below that it need not be worked out."""
    chance, near = np.zeros(excess.shape), excess > -6 * sigma
    chance[near] = ndtr(excess[near] / np.maximum(sigma[near], 1e-12))
    return chance


def _seen(largest: Floats) -> Floats:
    return np.where(np.isinf(largest), np.nan, largest)


def _times(clock: Clock, positions: Floats) -> pd.Series:
    return pd.Series(clock.times).reindex(positions.astype(np.intp)).reset_index(drop=True)
