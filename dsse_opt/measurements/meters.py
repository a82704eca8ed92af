"""Simulated meters, which read a power flow and add seeded noise."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError
from dsse_opt.measurements.function import MeasurementFunction
from dsse_opt.measurements.probes import DeadBusError, Locator
from dsse_opt.network.network import Network
from dsse_opt.network.power_flow import power_flow
from dsse_opt.network.state import State

CLASS_HALF = 0.005 / 3  # a class 0.5 meter, whose limit is three sigma


class Channel(NamedTuple):
    """One thing that a meter reads. Its sigma is `max(relative * |truth|, floor)`."""

    element: str
    quantity: str
    phase: str
    relative: float
    floor: float


class Meters(ABC):
    """A set of simulated meters."""

    @abstractmethod
    def _channels(self, locator: Locator) -> Iterator[Channel]: ...


@dataclass(frozen=True, kw_only=True)
class _PowerMeters(Meters):
    vm_relative: float = CLASS_HALF
    vm_floor_v: float = 0.01
    power_relative: float = CLASS_HALF
    power_floor_kw: float = 0.01 / 3

    def _read(self, locator: Locator, element: str, bus_wide: bool = False) -> Iterator[Channel]:
        bus, phases = _connection(locator, element)
        for phase in map(str, locator.nodes(bus)) if bus_wide else phases:
            yield Channel(bus, "vm", phase, self.vm_relative, self.vm_floor_v)
        for phase in phases:
            for quantity in "pq":
                yield Channel(element, quantity, phase, self.power_relative, self.power_floor_kw)


@dataclass(frozen=True, kw_only=True)
class SmartMeters(_PowerMeters):
    """|V|, P and Q on each phase of the injections in `elements`, or of all.

    With `all_phases`, |V| is read on every node of a customer's bus and not only on its own.
    """

    elements: Sequence[str] | None = None
    all_phases: bool = False

    def _channels(self, locator: Locator) -> Iterator[Channel]:
        every = [injection.name for injection in locator.network._injections]
        for element in every if self.elements is None else locator.matching(self.elements):
            yield from self._read(locator, element, self.all_phases)


@dataclass(frozen=True, kw_only=True)
class SubstationMeters(_PowerMeters):
    """|V|, P and Q on each phase of every source."""

    def _channels(self, locator: Locator) -> Iterator[Channel]:
        for source in locator.network._sources:
            yield from self._read(locator, source.name)


@dataclass(frozen=True, kw_only=True)
class PMUs(Meters):
    """Voltage phasors at each of `elements`, and current phasors unless it is a bus.

    By default there is one at every source and injection.
    """

    elements: Sequence[str] | None = None
    relative: float = CLASS_HALF
    angle_deg: float = 0.1
    vm_floor_v: float = 0.01
    cm_floor_a: float = 0.01

    def _channels(self, locator: Locator) -> Iterator[Channel]:
        network = locator.network
        every = [*(s.name for s in network._sources), *(i.name for i in network._injections)]
        for element in every if self.elements is None else locator.matching(self.elements):
            bus, phases = _connection(locator, element)
            for phase in phases:
                yield Channel(bus, "vm", phase, self.relative, self.vm_floor_v)
                yield Channel(bus, "va", phase, 0.0, self.angle_deg)
                if element != bus:
                    yield Channel(element, "cm", phase, self.relative, self.cm_floor_a)
                    yield Channel(element, "ca", phase, 0.0, self.angle_deg)


METERS: dict[str, type[Meters]] = {
    "substation": SubstationMeters,
    "smart": SmartMeters,
    "pmu": PMUs,
}


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated `readings`, and the `truth` that they were taken from."""

    readings: pd.DataFrame = field(repr=False)
    truth: State


def simulate(
    network: Network,
    meters: Meters | Iterable[Meters] | None = None,
    *,
    seed: int = 0,
    noise: bool = True,
) -> Simulation:
    """Solve the power flow and read it with `meters`: by default, substation and smart meters.

    Meters that share a bus share its voltage readings, and one with no voltage reads nothing.
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed must be a whole number from 0, not {seed!r}")
    if meters is None:
        meters = (SubstationMeters(), SmartMeters())
    truth, locator = power_flow(network), Locator(network)
    found = {}
    for group in [meters] if isinstance(meters, Meters) else meters:
        for channel in group._channels(locator):
            try:
                found[channel] = locator.probe(*channel[:3])
            except DeadBusError:
                continue
    if not found:
        raise InputError("these meters find nothing to read")
    probes, table = list(found.values()), pd.DataFrame(list(found))
    value = MeasurementFunction(probes, len(truth._vector))(truth._vector)
    value *= [probe.base for probe in probes]
    sigma = np.maximum(table.relative * np.abs(value), table.floor)
    if not (sigma > 0).all():
        raise InputError("a meter's sigma comes out as zero: give it a floor above zero")
    if noise:
        value = value + sigma * np.random.default_rng(seed).normal(size=len(value))
    readings = table[["element", "quantity", "phase"]].assign(value=value, sigma=sigma)
    return Simulation(readings, truth)


def _connection(locator: Locator, element: str) -> tuple[str, list[str]]:
    return f"bus.{locator.network._buses[locator.bus(element)].name}", locator.phases(element)
