"""How real readings differ from the truth, beyond what their stated sigmas say.

A stated sigma is an accuracy class. Most of a real meter's error lasts, and only a share of it is
fresh in each reading. For channel c at time t:

    reading[t, c] = gain[c] * truth[t, c] + offset[c] + scatter[t, c]

The scatter's variance is a sum of terms, each a known shape times one learned *level*:

    rounding[c] + level[kind of c] * class[t, c] + level[energy timing] * demand[t, c] + ...

The errors that several readings share are in `formulations/shared_errors.py`.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from dsse_opt.measurements.block import Block
from dsse_opt.measurements.probes import Probe
from dsse_opt.measurements.quantities import parse_phase
from dsse_opt.measurements.table import parse_side
from dsse_opt.network.arrays import Bools, Floats
from dsse_opt.network.elements import Injection
from dsse_opt.network.network import Network
from dsse_opt.timeseries.clock import DAY_HOURS, hour_of_day

# A class is a limit of error, and the readers of meter files take it for this many sigmas.
CLASS_SIGMAS = 3.0
# The variance of a household's reactive power over that of its active power: the square of
# tan(phi) at the power factor of 0.95 that planners assume.
REACTIVE_SHARE = 0.108
# The floor of `switching_kw`, as a share of the median customer's power. On the five-minute
# household profiles that ENWL published, this fits better than one or three times that power.
_FLOOR_SHARE = 0.3

# The levels that are not the scatter of a kind of channel.
ENERGY_TIMING = "energy timing"  # kW: a meter counts energy over other minutes than it says
UNCOUNTED_EXPORT = "uncounted export"  # kW², while a meter that counts no export reads zero
PARTIAL_EXPORT = "partial export"  # kW², of the same meters while the others read zero
VOLTAGE_TIMING = "voltage timing"  # kW: the loads differ from their means while voltage is read
SOURCE_TIMING = "source timing"  # pu²: and so does the source's voltage
COMMON_DEMAND = "common demand"  # a share, squared: all unmetered loads draw more or less together
MOVING_TAP = (
    "moving tap"  # followed by the transformer's name; the variance of the log of its ratio
)

# How the names of the loads begin that a calibration adds. Their powers keep their stated sigmas.
UNRECORDED_LOAD = "load.unrecorded_connection_"

Levels = Mapping[str, float]


class ChannelName(NamedTuple):
    """What one channel reads, spelled in one way. The phase is that on record."""

    element: str
    quantity: str
    phase: str
    side: int
    is_pseudo: bool


def channel_names(channels: pd.DataFrame) -> list[ChannelName]:
    blank = [""] * len(channels)
    columns = ("element", "quantity", "phase", "side", "pseudo")
    cells = (channels[name].tolist() if name in channels else blank for name in columns)
    return [
        ChannelName(
            element.lower(),
            quantity,
            "-".join(map(str, parse_phase(phase))) or "total",
            (side and parse_side(side)) or 1,
            pseudo is True,
        )
        for element, quantity, phase, side, pseudo in zip(*cells, strict=True)
    ]


def serial_numbers(channels: pd.DataFrame) -> list[str]:
    """Each channel's meter as the register or the column `id` names it, or else an empty text."""
    names = channels["id"].tolist() if "id" in channels else [""] * len(channels)
    return ["" if pd.isna(name) else str(name) for name in names]


@dataclass(frozen=True)
class KnownFault:
    """A meter's fault that a calibration found.

    Its readings are left out from `start` to `end`, both included. Each is a time as text, or a
    number, or None if the fault was there when the calibration's readings began or ended.

    A fault that comes and goes each day has `hours`: those of the day at which it begins and ends.
    The readings at other hours are kept. `zone` names the time zone of those hours, if any.
    """

    channel: ChannelName
    verdict: str
    evidence: str
    start: str | float | None = None
    end: str | float | None = None
    hours: Sequence[float] | None = None
    zone: str | None = None

    def __post_init__(self) -> None:
        if self.hours is not None:
            first, last = map(float, self.hours)  # JSON gives a list
            object.__setattr__(self, "hours", (first, last))

    def covers(self, times: pd.Index | None) -> Bools:
        """Readings with no time, or with times of another kind, are taken to be the latest.

        As their hour of the day is not known, it may be one of the fault's.
        """
        edges = [edge for edge in (self.start, self.end) if edge is not None]
        is_dated = isinstance(times, pd.DatetimeIndex)
        if times is None or any(isinstance(edge, str) != is_dated for edge in edges):
            return np.full(1 if times is None else len(times), self.end is None)
        covered = np.ones(len(times), bool)
        if self.start is not None:
            covered &= times >= _comparable(self.start, times)
        if self.end is not None:
            covered &= times <= _comparable(self.end, times)
        if self.hours is not None and is_dated:
            local = times.tz_convert(self.zone) if self.zone and times.tz else times
            (first, last), hour = self.hours, hour_of_day(local)
            covered &= (hour - first) % DAY_HOURS < (last - first) % DAY_HOURS
        return covered


def _comparable(edge: str | float, times: pd.Index) -> Any:
    """Where only one of the two has a time zone, both are read on the wall clock."""
    if not isinstance(edge, str):
        return edge
    stamp = pd.Timestamp(edge)
    if (stamp.tz is None) == (times.tz is None):
        return stamp
    return stamp.tz_localize(None).tz_localize(times.tz, True, "shift_forward")


@dataclass(frozen=True, eq=False)
class MeterErrors:
    """What a calibration has learned of the meters. Sizes are in each quantity's default unit.

    A meter's gain is its reading over the truth. That of a pseudo-measurement is the reverse.
    """

    levels: Levels = field(default_factory=dict)
    gains: Mapping[ChannelName, float] = field(default_factory=dict)
    offsets: Mapping[ChannelName, float] = field(default_factory=dict)
    resolutions: Mapping[ChannelName, float] = field(default_factory=dict)  # of the last digit
    extra_scatter: Mapping[ChannelName, float] = field(default_factory=dict)  # a sigma to add
    # How much more than the others an unmetered customer varies: a factor on its variance.
    spreads: Mapping[ChannelName, float] = field(default_factory=dict)
    exporters: Sequence[ChannelName] = ()  # the powers that read zero in place of an export
    export_kw: float = 0.0  # the mean export that such a zero hides
    faults: Sequence[KnownFault] = ()
    # The elements and quantities whose pseudo-measurements are habits, and have their own sigmas.
    habitual: Collection[tuple[str, str]] = ()
    unexplained_pu: float = 0.0  # a lasting misfit of the voltages, for which no cause was found
    is_explained: bool = (
        True  # false if there is such a misfit, of the voltages or of anything else
    )

    def faulty(self, names: Sequence[ChannelName], times: pd.Index | None) -> Bools:
        """Times by channels: the readings that are known to be faulty."""
        found = np.zeros((1 if times is None else len(times), len(names)), bool)
        for fault in self.faults:
            found[:, [name == fault.channel for name in names]] |= fault.covers(times)[:, None]
        return found

    def without_faults(self, block: Block) -> Block:
        if not self.faults:
            return block
        return block.without(self.faulty(channel_names(block.channels), block.times))


class ReadingErrors:
    """`MeterErrors`, laid over some located channels. Arrays are snapshots by those, in per unit.

    A channel's kind is its role and its quantity. The roles are `customer` and `network` for
    meters, and `pseudo`, `habit` and `unrecorded` for pseudo-measurements.
    """

    def __init__(
        self,
        errors: MeterErrors,
        network: Network,
        names: Sequence[ChannelName],
        probes: Sequence[Probe],
    ) -> None:
        grid, self.names, self.levels = network.grid, names, errors.levels
        self.unexplained_pu = errors.unexplained_pu
        served = {f"bus.{item.terminal.bus}" for item in grid.injections}
        served -= {f"bus.{item.terminals[0].bus}" for item in grid.sources}
        items = [grid.elements.get(name.element) for name in names]
        roles = np.array(
            [
                "unrecorded"
                if name.is_pseudo and name.element.startswith(UNRECORDED_LOAD)
                else "habit"
                if name.is_pseudo and name[:2] in errors.habitual
                else "pseudo"
                if name.is_pseudo
                else "customer"
                if isinstance(item, Injection) or name.element in served
                else "network"
                for name, item in zip(names, items, strict=True)
            ]
        )
        quantity = np.array([name.quantity for name in names])
        self.kinds = np.char.add(np.char.add(roles, " "), quantity)
        self.base = np.array([probe.base for probe in probes])
        # A PMU's magnitude has become a real part here, and is never a mean over some minutes.
        is_magnitude = np.array([probe.quantity == "vm" for probe in probes])
        self.is_customer_voltage = (roles == "customer") & is_magnitude
        self._produces = np.array([isinstance(i, Injection) and i.produces for i in items])
        unmetered = {names[k].element for k in np.flatnonzero(self.kinds == "pseudo p").tolist()}
        self.is_unmetered_load = (roles == "pseudo") & ~self._produces
        self.is_unmetered_load &= np.isin([name.element for name in names], list(unmetered))
        self._is_pseudo = roles == "pseudo"
        self._factor = np.array([errors.gains.get(name, 1.0) for name in names])
        self._factor[~self._is_pseudo] **= -1
        self._offset, resolution, self._extra = (
            np.array([known.get(name, 0.0) for name in names]) / self.base
            for known in (errors.offsets, errors.resolutions, errors.extra_scatter)
        )
        self._rounding = resolution**2 / 12  # the variance of an even spread over one digit
        self._spread = np.array([errors.spreads.get(name, 1.0) for name in names])
        is_habit = roles == "habit"
        self._factor[is_habit], self._offset[is_habit], self._spread[is_habit] = 1, 0, 1
        exporters = set(errors.exporters)
        self.is_exporter = np.array([name in exporters for name in names])
        self._export = errors.export_kw / self.base

    def with_levels(self, levels: Levels) -> Self:
        changed = copy.copy(self)
        changed.levels = levels
        return changed

    def hides_export(self, value: Floats) -> Bools:
        return self.is_exporter & (value == 0)

    def class_variance(self, sigma: Floats) -> Floats:
        """The stated variance, less the rounding that is in it."""
        return np.maximum(sigma**2 - self._rounding, 0)

    def terms(self, value: Floats, sigma: Floats) -> Iterator[tuple[str, Bools, Floats]]:
        """Each level's name, the channels that it reaches, and their variances at a level of 1."""
        by_class = self.class_variance(sigma) * self._spread
        for kind in np.unique(self.kinds).tolist():
            yield kind, self.kinds == kind, by_class[..., self.kinds == kind]
        if ENERGY_TIMING in self.levels and (powers := self.kinds == "customer p").any():
            kw, base = value[..., powers] * self.base[powers], self.base[powers]
            # A generator behind a customer's meter shows as zero, and is not read at all.
            is_read = (kw != 0) | ~self._produces[powers]
            yield (
                ENERGY_TIMING,
                powers,
                is_read * switching_kw(np.where(is_read, kw, np.nan)) / base**2,
            )
        if UNCOUNTED_EXPORT in self.levels and (exporters := self.is_exporter).any():
            is_zero, one_kw = value[..., exporters] == 0, self.base[exporters] ** -2
            yield UNCOUNTED_EXPORT, exporters, is_zero * one_kw
            sunshine = is_zero.mean(axis=-1, keepdims=True)
            yield PARTIAL_EXPORT, exporters, ~is_zero * sunshine * one_kw

    def variance(self, value: Floats, sigma: Floats) -> Floats:
        """Of the scatter. A kind of channel that has no learned level keeps its stated sigma."""
        total = np.minimum(self._rounding, sigma**2) + self._extra**2
        for name, channels, variance in self.terms(value, sigma):
            total[..., channels] += self.levels.get(name, 1.0) * variance
        return total

    def sigma(self, value: Floats, sigma: Floats) -> Floats:
        """That by which each reading is weighed."""
        return np.sqrt(self.variance(value, sigma))

    def as_read(self, change: Floats) -> Floats:
        """A change of the corrected readings, as the meters would have shown it."""
        return change / self._factor

    def corrected(self, value: Floats, sigma: Floats) -> tuple[Floats, Floats]:
        """The readings without their lasting errors, and the sigmas of what is left."""
        true = value * self._factor - self._offset - self._export * self.hides_export(value)
        return true, self.sigma(value, sigma) * np.where(self._is_pseudo, 1, self._factor)


def switching_kw(kw: Floats) -> Floats:
    """What the variance of each customer's power within an interval is proportional to.

    Appliances switch at random, so the variance grows as the mean power does (Campbell's theorem).
    A net power near zero may be a roof against a busy house, so a floor is added.
    """
    size = np.abs(kw)
    usual = pd.DataFrame(np.atleast_2d(size)).median(axis=1).fillna(0).to_numpy()
    return np.nan_to_num(size) + _FLOOR_SHARE * usual.reshape(*size.shape[:-1], 1)
