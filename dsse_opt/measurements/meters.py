"""Sets of simulated meters: what each reads, and how well."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from dsse_opt.measurements.probes import Locator

CLASS_HALF = 0.005 / 3  # a class 0.5 meter, whose limit is three sigma


class SimulatedChannel(NamedTuple):
    """One thing that a meter reads. Its sigma is `max(relative * |truth|, floor)`."""

    element: str
    quantity: str
    phase: str
    relative: float
    floor: float


class Meters(ABC):
    """A set of simulated meters."""

    @abstractmethod
    def _channels(
        self, locator: Locator, rng: np.random.Generator
    ) -> Iterator[SimulatedChannel]: ...


@dataclass(frozen=True, kw_only=True)
class _PowerMeters(Meters):
    quantities: Sequence[str] = ("vm", "p", "q")
    vm_relative: float = CLASS_HALF
    vm_floor_v: float = 0.01
    power_relative: float = CLASS_HALF
    power_floor_kw: float = 0.01 / 3

    def _read(
        self, locator: Locator, element: str, bus_wide: bool = False
    ) -> Iterator[SimulatedChannel]:
        bus, phases = _connection(locator, element)
        for phase in map(str, locator.nodes(bus)) if bus_wide else phases:
            if "vm" in self.quantities:
                yield SimulatedChannel(bus, "vm", phase, self.vm_relative, self.vm_floor_v)
        for phase, quantity in product(phases, "pq"):
            if quantity in self.quantities:
                yield SimulatedChannel(
                    element, quantity, phase, self.power_relative, self.power_floor_kw
                )


@dataclass(frozen=True, kw_only=True)
class SmartMeters(_PowerMeters):
    """|V|, P and Q on each phase of the injections in `elements`, or of all.

    With `all_phases`, |V| is read on every node of a customer's bus and not only on its own.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> readings = dsse.simulate(dsse.cases.ieee13(), dsse.SmartMeters()).readings
    >>> sorted(set(readings.quantity))
    ['p', 'q', 'vm']
    """

    elements: Sequence[str] | None = None
    all_phases: bool = False

    def _channels(self, locator: Locator, rng: np.random.Generator) -> Iterator[SimulatedChannel]:
        every = [injection.name for injection in locator.network.grid.injections]
        for element in every if self.elements is None else locator.matching(self.elements):
            yield from self._read(locator, element, self.all_phases)


@dataclass(frozen=True, kw_only=True)
class SubstationMeters(_PowerMeters):
    """|V|, P and Q on each phase of every source.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> readings = dsse.simulate(dsse.cases.ieee13(), dsse.SubstationMeters()).readings
    >>> sorted(set(readings.quantity))
    ['p', 'q', 'vm']
    """

    def _channels(self, locator: Locator, rng: np.random.Generator) -> Iterator[SimulatedChannel]:
        for source in locator.network.grid.sources:
            yield from self._read(locator, source.name)


@dataclass(frozen=True, kw_only=True)
class PMUs(Meters):
    """Voltage phasors at each of `elements`, and current phasors unless it is a bus.

    By default there is one at every source and injection. `quantities` narrows what they read.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> readings = dsse.simulate(dsse.cases.ieee13(), dsse.PMUs()).readings
    >>> sorted(set(readings.quantity))
    ['ca', 'cm', 'va', 'vm']
    """

    elements: Sequence[str] | None = None
    quantities: Sequence[str] = ("vm", "va", "cm", "ca")
    relative: float = CLASS_HALF
    angle_deg: float = 0.1
    vm_floor_v: float = 0.01
    cm_floor_a: float = 0.01

    def _channels(self, locator: Locator, rng: np.random.Generator) -> Iterator[SimulatedChannel]:
        network = locator.network
        every = [
            *(s.name for s in network.grid.sources),
            *(i.name for i in network.grid.injections),
        ]
        for element in every if self.elements is None else locator.matching(self.elements):
            bus, phases = _connection(locator, element)
            for phase in phases:
                channels = [
                    SimulatedChannel(bus, "vm", phase, self.relative, self.vm_floor_v),
                    SimulatedChannel(bus, "va", phase, 0.0, self.angle_deg),
                    SimulatedChannel(element, "cm", phase, self.relative, self.cm_floor_a),
                    SimulatedChannel(element, "ca", phase, 0.0, self.angle_deg),
                ]
                for channel in channels[: 2 if element == bus else 4]:
                    if channel.quantity in self.quantities:
                        yield channel


@dataclass(frozen=True, kw_only=True)
class AMIMeters(Meters):
    """The metering of Gao and Yu: only P and |V| at customers, on or across their own phases.

    The substation gives |V|, |I|, P and Q: into the branch `head`, or at each source. Every
    sigma is `sigma_pu` of the bus's voltage base and of `base_kva` for one phase. Since no
    angle is read, estimate with `reference="single"`.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> readings = dsse.simulate(dsse.cases.ieee13(), dsse.AMIMeters()).readings
    >>> sorted(set(readings.quantity))
    ['cm', 'p', 'q', 'vm']
    """

    sigma_pu: float = 0.01
    base_kva: float = 1000.0
    head: str | None = None

    def _channels(self, locator: Locator, rng: np.random.Generator) -> Iterator[SimulatedChannel]:
        network = locator.network
        heads = locator.matching(self.head or [source.name for source in network.grid.sources])
        for element in (*heads, *(injection.name for injection in network.grid.injections)):
            bus, phases = _connection(locator, element)
            base_v = float(network.grid.assembly.bus_base_v[locator.bus(element)])
            bases = {"vm": base_v, "p": self.base_kva}
            if element in heads:
                bases |= {"q": self.base_kva, "cm": self.base_kva * 1e3 / base_v}
            for phase, (quantity, base) in product(phases, bases.items()):
                name = bus if quantity == "vm" else element
                yield SimulatedChannel(name, quantity, phase, 0.0, self.sigma_pu * base)


@dataclass(frozen=True, kw_only=True)
class RandomMeters(Meters):
    """A random `share` of the quantities in matrix completion's table.

    Those are P, Q and the current's parts into each line, each injection's P and Q and, with
    `voltages`, each node's |V| and its parts. With one seed, a larger share holds a smaller one.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> readings = dsse.simulate(dsse.cases.ieee13(), dsse.RandomMeters()).readings
    >>> sorted(set(readings.quantity))
    ['ci', 'cr', 'p', 'q']
    """

    share: float = 0.5
    voltages: bool = False
    relative: float = CLASS_HALF
    floor: float = 0.01  # in each quantity's own unit

    def _channels(self, locator: Locator, rng: np.random.Generator) -> Iterator[SimulatedChannel]:
        network = locator.network
        lines = [name for name in network.elements if name.startswith("line.")]
        places = [
            (lines, ("p", "q", "cr", "ci")),
            ([injection.name for injection in network.grid.injections], ("p", "q")),
            (locator.matching("bus.*") if self.voltages else [], ("vm", "vr", "vi")),
        ]
        channels = [
            SimulatedChannel(element, quantity, phase, self.relative, self.floor)
            for elements, quantities in places
            for element in elements
            for phase, quantity in product(locator.phases(element), quantities)
        ]
        chosen = rng.permutation(len(channels))[: max(round(self.share * len(channels)), 0)]
        yield from (channels[index] for index in sorted(chosen))


def channels_of(
    meters: Meters, locator: Locator, rng: np.random.Generator
) -> Iterator[SimulatedChannel]:
    return meters._channels(locator, rng)


METERS: dict[str, type[Meters]] = {
    "substation": SubstationMeters,
    "smart": SmartMeters,
    "pmu": PMUs,
    "ami": AMIMeters,
}


def _connection(locator: Locator, element: str) -> tuple[str, list[str]]:
    return f"bus.{locator.network.grid.buses[locator.bus(element)].name}", locator.phases(element)
