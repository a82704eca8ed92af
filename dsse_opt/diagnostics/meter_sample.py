"""The sample of snapshots in which faulty meters are sought, and the faults to try on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dsse_opt.diagnostics.hours_of_day import HoursOfDay
from dsse_opt.diagnostics.meter_fault_shapes import Shape
from dsse_opt.diagnostics.significance import FALSE_ALARM
from dsse_opt.formulations.ivr_matrices import System
from dsse_opt.measurements.meter_errors import CLASS_SIGMAS, ENERGY_TIMING, channel_names
from dsse_opt.measurements.observations import Observations, Snapshot
from dsse_opt.measurements.quantities import ANGLES, POWERS, VOLTAGES
from dsse_opt.measurements.stuck_readings import LongestRuns, StuckReadings
from dsse_opt.network.arrays import Bools, Floats, Ints
from dsse_opt.network.elements import Injection
from dsse_opt.network.injections import behind_loads
from dsse_opt.network.network import Network
from dsse_opt.timeseries.clock import DAY_HOURS, Clock

# These bound the work and the memory of the search, whatever the length of the series.
_MOST_SNAPSHOTS, _FEWEST_SNAPSHOTS, _MOST_STATE_ENTRIES = 96, 24, 1_000_000
# The prior of a fault's size. A power may be off by all of its value, and a voltage by the 10% that
# EN 50160 allows a supply. A constant offset may be ten times the meter's class.
_POWER_SIZE, _VOLTAGE_SIZE, _OFFSET_SIZE_SIGMAS = 1.0, 0.1, 10 * CLASS_SIGMAS
# Outside the polar circles, no roof gives power for more than this share of a day.
_LONGEST_DAYLIGHT = 0.75


def sampled_snapshots(clock: Clock, network: Network) -> Ints:
    most = _MOST_STATE_ENTRIES // network.grid.assembly.circuit.size
    return clock.sample(int(np.clip(most, _FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS)))


def clock_errors(clock: Clock) -> list[float]:
    """The seconds by which a meter's clock may be late: one or two steps, or hours, either way."""
    sizes = {clock.step_s, 2 * clock.step_s} | ({3600.0, 7200.0} if clock.is_dated else set())
    return sorted(sign * size for size in sizes if size >= clock.step_s for sign in (1, -1))


def is_meter(channels: pd.DataFrame, runs: StuckReadings, network: Network) -> Bools:
    """A pseudo-measurement is none. Nor are the zeros of a generator behind a customer's meter."""
    names, totals, behind = channel_names(channels), runs.totals, behind_loads(network.grid)
    is_zero = (totals["value"] == 0) & (totals["longest"] == totals["readings"])
    is_behind = np.array([name.element in behind for name in names])
    return ~np.array([name.is_pseudo for name in names]) & ~(is_zero & is_behind)


@dataclass(frozen=True, eq=False)
class MeterSample:
    """Arrays are snapshots by channels, or run over the channels.

    The sigmas in `now` are the stated ones, or the learned ones where those are wider.
    `class_sigma` is the stated sigma over that.
    """

    system: System
    now: Snapshot
    class_sigma: Floats
    shapes: list[Shape]  # the first is a wrong scale of a power or a current
    runs: LongestRuns
    day: HoursOfDay
    is_zero: Bools  # the readings that are exactly zero
    is_meter: Bools
    is_voltage: Bools
    is_flow: Bools  # a power or a current's magnitude
    is_active_power: Bools  # of a meter
    has_loose_clocks: bool  # whether errors of some minutes are a part of the model
    meter: Ints  # a number that the channels of one meter share

    @classmethod
    def of(
        cls,
        system: System,
        seen: Observations,
        numbers: Callable[[Ints], Floats],
        snapshots: Ints,
        clock: Clock,
        runs: StuckReadings,
    ) -> MeterSample:
        """`numbers` gives the values and sigmas at some positions in the series, and `runs` those
        of the whole series. Both run over all the rows of the table that `seen` was made of."""

        def read(positions: Ints) -> Snapshot:
            value, sigma = numbers(positions.clip(0))[:, :, seen.rows]
            return seen.in_per_unit(np.where(positions[:, None] >= 0, value, np.nan), sigma)

        network, names = system.layout.network, channel_names(seen.table.iloc[seen.rows])
        meters, now = is_meter(seen.table, runs, network)[seen.rows], read(snapshots)
        value, sigma = numbers(snapshots)[:, :, seen.rows]
        stated = replace(seen, errors=None).in_per_unit(value, sigma).sigma
        widest = np.maximum(now.sigma, stated)
        # Pseudo-measurements must convict no meter. Until they are learned, they may be wrong alike
        # for all customers at all times, and count for next to nothing. Afterwards an unmetered
        # customer may still charge a car for hours, so the limit of its spread is taken as usual.
        widest[:, ~seen.is_real] *= 1 / FALSE_ALARM if seen.errors is None else CLASS_SIGMAS
        now = replace(now, sigma=widest)
        is_guessed = ~seen.is_real | (seen.errors is not None and seen.errors.is_exporter)
        quantity = np.array([name.quantity for name in names])
        is_flow, is_voltage = np.isin(quantity, (*POWERS, "cm")), quantity == "vm"
        is_backwards = _is_backwards(network, [name.element for name in names], now)
        is_backwards &= (quantity == "p") & meters & (clock.span_hours >= DAY_HOURS)

        in_sigmas = np.nan_to_num(now.value * now.weight)
        is_read = now.weight > 0
        usual = np.where(is_read, widest, 0).sum(axis=0) / np.maximum(is_read.sum(axis=0), 1)
        # Such a load is reversed unless the residuals show that it does export.
        backwards_odds = is_backwards * np.log(meters.sum() / FALSE_ALARM**3 + 1)
        shapes = [
            Shape("scaled", in_sigmas * is_flow, size_sigma=_POWER_SIZE, may_start_or_end=True),
            Shape(
                "scaled", in_sigmas * is_voltage, size_sigma=_VOLTAGE_SIZE, may_start_or_end=True
            ),
            Shape("reversed", in_sigmas * np.isin(quantity, POWERS), 2.0, log_odds=backwards_odds),
            Shape(
                "offset",
                usual * now.weight * ~is_voltage,
                size_sigma=_OFFSET_SIZE_SIGMAS,
                may_start_or_end=True,
            ),
        ]
        day, is_active_power = HoursOfDay(clock, snapshots), (quantity == "p") & meters
        if day.count > 1:
            shapes.append(
                Shape(
                    "scaled",
                    in_sigmas * is_active_power * (value != 0),
                    size_sigma=_POWER_SIZE,
                    day=day,
                )
            )
        for seconds in clock_errors(clock):
            change = (now.value - read(clock.later(snapshots, seconds)).value) * now.weight
            shapes.append(
                Shape("shifted", change * ~np.isin(quantity, ANGLES), 1.0, seconds=seconds)
            )
        longest = runs.longest(
            seen.table, clock.step_s, numbers(snapshots)[0], snapshots, FALSE_ALARM
        )
        longest = longest.take(seen.rows)
        return cls(
            system=system,
            now=now,
            class_sigma=np.where(
                is_guessed, 1, stated / np.where(np.isinf(widest), np.nan, widest)
            ),
            shapes=shapes,
            runs=replace(longest, is_frozen=longest.is_frozen & meters),
            day=day,
            is_zero=(value == 0) & (now.weight > 0),
            is_meter=meters,
            is_voltage=np.isin(quantity, VOLTAGES),
            is_flow=is_flow,
            is_active_power=is_active_power,
            has_loose_clocks=seen.errors is not None and ENERGY_TIMING in seen.errors.levels,
            meter=pd.factorize(pd.Series([(name.element, name.side) for name in names]))[0],
        )

    def with_under_reading(self, ratio: Floats) -> MeterSample:
        """With the sigmas of readings that must be multiplied by `ratio` to give the truth.

        Their own errors are multiplied too. What has been learned beyond those is an error of
        timing, whose variance grows as the power does.
        """
        if (ratio == 1).all():
            return self
        stated = np.nan_to_num(self.class_sigma, nan=1) ** 2
        wider = np.sqrt(stated * ratio**2 + (1 - stated) * ratio)
        return replace(
            self,
            now=replace(self.now, sigma=self.now.sigma * wider),
            class_sigma=self.class_sigma * ratio / wider,
            shapes=[replace(shape, values=shape.values / wider) for shape in self.shapes],
        )


def _is_backwards(network: Network, elements: list[str], now: Snapshot) -> Bools:
    """The loads that export for longer than the sun shines."""
    grid = network.grid
    is_load = [
        isinstance(item, Injection) and not item.produces and grid.nominal_kva(item).real >= 0
        for item in map(grid.elements.get, elements)
    ]
    exports = (now.value < -CLASS_SIGMAS * now.sigma).sum(axis=0)
    return is_load & (exports > _LONGEST_DAYLIGHT * np.maximum((now.weight > 0).sum(axis=0), 1))
