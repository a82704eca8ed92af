"""Express the voltage and the current at a meter's place as linear functions of the state."""

from __future__ import annotations

import fnmatch
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsse_opt.errors import InputError, suggestion, unknown_choice
from dsse_opt.measurements import quantities
from dsse_opt.measurements.quantities import CURRENTS, TOTAL, VOLTAGES
from dsse_opt.network.arrays import Terms, one_row
from dsse_opt.network.bases import nominal_ratio
from dsse_opt.network.elements import NEUTRAL, Branch, Injection
from dsse_opt.network.network import Network
from dsse_opt.network.reduction import Reduction


@dataclass(frozen=True, slots=True)
class Site:
    """A voltage and a current in per unit. The power there is `voltage * conj(current)`."""

    voltage: Terms
    current: Terms


@dataclass(frozen=True, slots=True)
class Probe:
    """One quantity at one place. Only a total power has several sites, which add up.

    `base` is one per unit in the quantity's default unit; angles are radians in per unit.
    `buses` must survive a reduction for the probe to stay sparse.
    """

    quantity: str
    sites: tuple[Site, ...]
    base: float
    buses: tuple[int, ...]

    @property
    def phasor(self) -> Terms:
        """The voltage or the current that the quantity is a part of."""
        site = self.sites[0]
        return site.voltage if self.quantity in VOLTAGES else site.current

    def as_quantity(self, quantity: str) -> Probe:
        """Another quantity of the same phasor, in per unit."""
        return Probe(quantity, self.sites, self.base, self.buses)

    def on(self, reduction: Reduction) -> Probe:
        """The same probe over a reduced state."""
        if len(reduction.kept) == reduction.restore.shape[0]:
            return self
        sites = (Site(*map(reduction.terms, (s.voltage, s.current))) for s in self.sites)
        return Probe(self.quantity, tuple(sites), self.base, self.buses)


class DeadBusError(InputError):
    """The place exists, but no source reaches it."""


class Locator:
    """Finds probes in one network, and remembers them."""

    def __init__(self, network: Network) -> None:
        self.network, self._assembly = network, network.grid.assembly
        self._places: dict[tuple[str, str, int | None, bool], Probe] = {}
        self._terminals: dict[tuple[str, int | None], tuple[int, list[int], dict[int, int]]] = {}
        self._last: tuple[object, tuple[dict[int, Terms], tuple[int, ...]]] = None, ({}, ())

    def probe(self, element: str, quantity: str, phase: str, side: int | None = None) -> Probe:
        """Raises `InputError` with the cause alone; the caller knows the file and row."""
        if quantity not in quantities.QUANTITIES:
            raise InputError(unknown_choice("quantity", quantity, quantities.QUANTITIES))
        key = element.lower(), phase, side, quantity in VOLTAGES
        if key not in self._places:
            self._places[key] = self._place(*key)
        place = self._places[key]
        try:
            quantities.check_phase(quantity, phase)
        except ValueError as cause:
            raise InputError(str(cause)) from None
        if quantity in quantities.LOCAL and not place.sites[0].voltage:
            raise InputError(f"{quantity} needs a voltage, and phase {phase!r} has none")
        return Probe(quantity, place.sites, self._base(quantity, place.base), place.buses)

    def nominal_pu(self, probe: Probe) -> float:
        """The nominal voltage across a probe: √3 between two phases, and 1 to ground."""
        voltage = probe.sites[0].voltage
        if self.network.grid.balanced is not None:  # its voltages with no load can be anything
            return sum(abs(weight) for _, weight in voltage)
        ends = [self._assembly.no_load[node] * abs(weight) for node, weight in voltage]
        ratio, nodes = (
            float(nominal_ratio(*np.array([*ends, 0])[:2])),
            self._assembly.nodes_of(probe.buses[0]),
        )
        # Behind an open conductor, the voltages with no load do not show that these are phases.
        phases = [nodes.get(number) for number in (1, 2, 3)]
        is_pair = len(voltage) == 2 and None not in phases and all(k in phases for k, _ in voltage)
        return 3**0.5 if is_pair and ratio == 1 else ratio

    def bus(self, element: str, side: int | None = None) -> int:
        """The bus that is meant by a bus's name, or by one side of an element."""
        kind, _, name = element.partition(".")
        if kind == "bus" and name in self._assembly.bus_index:
            sides = [name]
        elif element in self.network.grid.elements:
            sides = [terminal.bus for terminal in self.network.grid.elements[element].terminals]
        elif element in self.network.grid.disabled:
            or_else = ", or its bus is declared zero-injection" * bool(self.network.declared)
            raise InputError(f"{element} is disabled in the network{or_else}")
        else:
            known = [*self.network.elements, *(f"bus.{bus}" for bus in self.network.buses)]
            raise InputError(f"unknown element {element!r}{suggestion(element, known)}")
        if (side or 1) > len(sides):
            raise InputError(f"{element} has no side {side}: it has {len(sides)}")
        return self._assembly.bus_index[sides[(side or 1) - 1]]

    def nodes(self, element: str, side: int | None = None) -> list[int]:
        """The node numbers of a bus, or of one side of an element, without ground."""
        bus = self.bus(element, side)
        if element.startswith("bus."):
            return list(self._assembly.nodes_of(bus))
        nodes = self.network.grid.elements[element].terminals[(side or 1) - 1].nodes
        if self.network.grid.balanced is not None and any(nodes):
            return [1, 2, 3]
        return [node for node in dict.fromkeys(nodes) if node]

    def phases(self, element: str, side: int | None = None) -> list[str]:
        """The phases that a meter takes: each conductor, against the one that returns."""
        item = self.network.grid.elements.get(element)
        if isinstance(item, Injection) and item.return_node:
            return [f"{node}-{item.return_node}" for node in item.feed_nodes]
        return [str(node) for node in self.nodes(element, side)]

    def matching(self, patterns: str | Iterable[str]) -> list[str]:
        """The buses and elements with these names, in which `*` and `?` stand for anything."""
        found = []
        for pattern in map(str.lower, [patterns] if isinstance(patterns, str) else patterns):
            if "*" not in pattern and "?" not in pattern:
                self.bus(pattern)
                found.append(pattern)
                continue
            buses = [f"bus.{bus}" for bus in self.network.buses]
            names = buses if pattern.startswith("bus.") else self.network.elements
            if not (matches := fnmatch.filter(names, pattern.replace("[", "[[]"))):
                raise InputError(
                    f"no element matches {pattern!r}. Names are written as kind.name, such as "
                    "load.house7, and * stands for any letters"
                )
            found += matches
        return list(dict.fromkeys(found))

    def _base(self, quantity: str, base_v: float) -> float:
        if quantity in quantities.ANGLES:
            return 180 / np.pi
        if quantity in VOLTAGES:
            return base_v**2 if quantity == "w" else base_v
        return self._assembly.base_va / (base_v if quantity in CURRENTS else 1e3)

    def _place(self, element: str, phase: str, side: int | None, is_voltage: bool) -> Probe:
        """A probe with no quantity yet, whose base is the bus's voltage."""
        if phase == quantities.MEAN:
            return self._mean_of_phases(element, side)
        bus, element_nodes, states = self._terminal(element, side)
        try:
            nodes = quantities.parse_phase(phase)
        except ValueError as cause:
            raise InputError(str(cause)) from None
        if nodes[1:] == (NEUTRAL,) and phase.endswith("n") and NEUTRAL not in element_nodes:
            nodes = nodes[:1]  # a neutral that is not modelled is ground
        residual = (
            nodes == (NEUTRAL,)
            and NEUTRAL not in element_nodes
            and not is_voltage
            and bool(element_nodes)
        )
        for node in () if residual else nodes:
            if node not in element_nodes:
                raise InputError(
                    f"{element} has no phase {phase!r}: its nodes are "
                    + ", ".join(map(str, element_nodes))
                    if element_nodes
                    else f"side {side or 1} of {element} is ground"
                )
        if all(
            states[node] < 0 for node in (element_nodes if residual or nodes == TOTAL else nodes)
        ):
            raise DeadBusError(
                f"no source reaches {element}, so it has no voltage. Check the switches on the "
                "way to it"
            )

        turns, first = self._assembly.node_turn, self._assembly.first_nodes[bus]

        numbers = list(states)

        def across(pair: Iterable[int]) -> Terms:
            ends = [
                (states[node], sign * turns.item(first + numbers.index(node)))
                for node, sign in zip(pair, (1.0, -1.0), strict=False)
                if states[node] >= 0
            ]
            return tuple(ends) if len(ends) == 1 else _sum([tuple(ends)])

        buses: tuple[int, ...]
        if is_voltage:
            sites, buses = [Site(across(nodes), ())], (bus,)
        else:
            currents, buses = (
                self._net_currents(bus)
                if element.startswith("bus.")
                else self._currents(element, side or 1)
            )
            if residual:
                sites = [Site((), _sum(currents.values(), -1))]
            elif nodes == TOTAL and self.network.grid.balanced is not None:
                sites = [Site(across([1]), _sum([currents[1]], 3))]
            elif nodes == TOTAL:
                sites = [Site(across([node]), current) for node, current in currents.items()]
            else:
                sites = [Site(across(nodes), currents[nodes[0]])]
        return Probe("", tuple(sites), float(self._assembly.bus_base_v[bus]), buses)

    def _mean_of_phases(self, element: str, side: int | None) -> Probe:
        """The positive-sequence voltage, which is one phasor that every formulation can take.

        Its size is the mean of the three phases' sizes, but for a quarter of the square of the
        unbalance: 0.02% at an unbalance of 3%.
        """
        phases = self.phases(element, side)
        phases = phases[:3] if phases[3:] == [str(NEUTRAL)] else phases
        if len(phases) != 3:
            raise InputError(
                f"phase 'mean' is the mean of three phases, and {element} has {len(phases)}. Name "
                "the phase that is read"
            )
        places = [self._place(element, phase, side, True) for phase in phases]
        idle = [sum(self._assembly.no_load[k] * w for k, w in p.sites[0].voltage) for p in places]
        sixths = np.rint(np.angle(np.conj(idle) * idle[0]) / (np.pi / 3))
        turned = (
            _sum([place.sites[0].voltage], complex(np.exp(1j * np.pi / 3 * turn) / 3))
            for place, turn in zip(places, sixths, strict=True)
        )
        return replace(places[0], sites=(Site(_sum(turned), ()),))

    def _terminal(self, element: str, side: int | None) -> tuple[int, list[int], dict[int, int]]:
        """Its bus, its own node numbers, and the place of each of that bus's nodes in a state."""
        if (key := (element, side)) not in self._terminals:
            bus = self.bus(element, side)
            self._terminals[key] = bus, self.nodes(element, side), self._assembly.nodes_of(bus)
        return self._terminals[key]

    def _net_currents(self, bus: int) -> tuple[dict[int, Terms], tuple[int, ...]]:
        """What all sources and injections on a bus put into each of its nodes."""
        assembly, parts = self._assembly, defaultdict(list)
        for port in self._injecting[bus]:
            number = int(assembly.node_number[assembly.ports.node[port]])
            parts[number].append(one_row(assembly.ports.current, port))
        sign = 1 if self.network.grid.buses_consume else -1
        return {number: _sum(parts[number], sign) for number in assembly.nodes_of(bus)}, (bus,)

    @cached_property
    def _injecting(self) -> dict[int, list[int]]:
        """The ports of the sources and injections on each bus."""
        ports, sources = self._assembly.ports, len(self.network.grid.sources)
        passive = (ports.element >= sources) & (
            ports.element < sources + len(self.network.grid.branches)
        )
        found = defaultdict(list)
        for port in np.flatnonzero(~passive).tolist():
            found[int(self._assembly.node_bus[ports.node[port]])].append(port)
        return found

    def _currents(self, name: str, side: int) -> tuple[dict[int, Terms], tuple[int, ...]]:
        """The current at each node of one side, signed as readings are, and the buses it needs."""
        if self._last[0] == (name, side):  # an element's phases are mostly asked for together
            return self._last[1]
        assembly, element = self._assembly, self.network.grid.elements[name]
        ports = assembly.ports
        draws = isinstance(element, Branch) or (
            isinstance(element, Injection) and not element.produces
        )
        currents = {}
        for port in ports.of(assembly.element_index[name]):
            if ports.side[port] == side:
                terms = one_row(ports.current, port)
                number = int(assembly.node_number[ports.node[port]])
                currents[number] = terms if draws else _sum([terms], -1)
        buses = tuple(assembly.bus_index[terminal.bus] for terminal in element.terminals)
        self._last = (name, side), (currents, buses)
        return currents, buses


def _sum(parts: Iterable[Terms], factor: complex = 1) -> Terms:
    total: dict[int, complex] = {}
    for part in parts:
        for index, weight in part:
            total[index] = total.get(index, 0) + factor * weight
    return tuple((index, weight) for index, weight in total.items() if abs(weight) > 1e-15)
