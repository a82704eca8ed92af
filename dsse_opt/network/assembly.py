"""Number the nodes of a network and assemble its per-unit circuit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsse_opt.errors import NetworkError
from dsse_opt.network import bases
from dsse_opt.network.arrays import (
    Bools,
    Complexes,
    Floats,
    Ints,
    Sparse,
    block_diagonal,
    components,
    entry_rows,
    scaled,
    selection,
    side_by_side,
    solve_blocks,
)
from dsse_opt.network.circuit import Circuit
from dsse_opt.network.elements import GROUND, Branch, Bus, Element, Injection, Source

MAX_NODES = 2_000_000
_KEY = 1 << 32  # packs two indices into one sortable integer


@dataclass(frozen=True, eq=False)
class Ports:
    """Where elements meet nodes: one port for each element, side and node other than ground."""

    element: Ints
    side: Ints
    node: Ints
    current: Sparse  # per-unit current into the element, as rows over a state

    def of(self, element: int) -> range:
        first, last = self.element.searchsorted((element, element + 1)).tolist()
        return range(first, last)


@dataclass(frozen=True, eq=False)
class Assembly:
    """A network's circuit, and what ties its indices to the network's names and units.

    Elements are numbered sources first, then branches, then injections. `node_*` cover every
    node of the network; `node_state` is its index in a state, or -1 if it is dead.
    """

    circuit: Circuit
    bus_index: dict[str, int]
    element_index: dict[str, int]
    node_bus: Ints
    node_number: Ints
    node_state: Ints
    node_turn: Complexes  # a node's voltage is its entry of the state times this
    ports: Ports
    bus_base_v: Floats
    base_va: float
    no_load: Complexes
    leg_of: dict[tuple[int, int], int]  # (element, feed node) -> index among the circuit's legs

    def nodes_of(self, bus: int) -> dict[int, int]:
        """Each node number of a bus, with its index in a state or -1."""
        span = slice(*self.first_nodes[bus : bus + 2])
        return dict(
            zip(self.node_number[span].tolist(), self.node_state[span].tolist(), strict=True)
        )

    @cached_property
    def first_nodes(self) -> list[int]:
        """Where each bus's nodes begin."""
        return self.node_bus.searchsorted(np.arange(len(self.bus_index) + 1)).tolist()

    @cached_property
    def leg_element(self) -> Ints:
        return np.array([element for element, _ in self.leg_of], dtype=np.intp)

    @cached_property
    def node_rows(self) -> Sparse:
        """Every node's voltage as a row over a state."""
        size = self.circuit.size
        return scaled(self.node_turn, selection(self.node_state, size), np.ones(size))

    def tripled(self, bus_angles_deg: Sequence[float]) -> Assembly:
        """With three nodes and ports for each one, 120 degrees apart, over the same circuit."""
        ports, phases = self.ports, np.arange(3)
        angles = np.array(bus_angles_deg)[self.node_bus][:, None] - 120 * phases
        turn = np.exp(1j * np.radians(angles % 360)).ravel()
        node = (3 * ports.node[:, None] + phases).ravel()
        rows = np.arange(len(ports.node)).repeat(3)
        current = scaled(turn[node], ports.current[rows], np.ones(self.circuit.size))
        return replace(
            self,
            node_bus=self.node_bus.repeat(3),
            node_number=np.tile(phases + 1, len(self.node_bus)),
            node_state=self.node_state.repeat(3),
            node_turn=turn,
            ports=Ports(ports.element[rows], ports.side[rows], node, current),
        )


def assemble(
    buses: Sequence[Bus],
    sources: Sequence[Source],
    branches: Sequence[Branch],
    injections: Sequence[Injection],
    base_va: float | None,
) -> Assembly:
    """Raises `NetworkError` if nothing in the network has a voltage."""
    if not any(np.abs(source.emf_v).max() > 1e-6 * source.base_v for source in sources):
        raise NetworkError(
            "the network has no voltage on it: no source is enabled and above 0 V. Enable a "
            "source, or give it a voltage"
        )
    elements: list[Element] = [*sources, *branches, *injections]
    bus_index = {bus.name: index for index, bus in enumerate(buses)}
    node_bus, node_number, ports, leg_ends, whole = _wire(elements, buses, bus_index)

    live, fed = _reach(whole, injections=True), _reach(whole, injections=False)
    live_nodes, _, live_legs = np.split(live, [whole.nodes, whole.nodes + whole.series])
    touched = ports.element[live_nodes[ports.node]]
    if len(elements) > len(sources) and touched.max(initial=0) < len(sources):
        raise NetworkError(
            "the network has no voltage on it: nothing is connected to bus "
            f"{sources[0].terminals[0].bus!r} of {sources[0].name}. Check the name of that bus"
        )
    circuit, embed = _restrict(whole, live)
    leg_ends = leg_ends[live_legs]

    # A node that only loads connect, such as a floating star point, takes its voltage from them.
    hanging = abs(circuit.legs) @ ~fed[: whole.nodes][live_nodes] > 0
    siemens = np.array([_admittance(elements[index]) for index in leg_ends[:, 0].tolist()])
    siemens = siemens * np.where(hanging, 1, 1e-12)
    solve = circuit.solver(scaled(siemens, circuit.legs, np.ones(circuit.nodes)))
    no_load = solve(np.zeros(len(leg_ends), complex))
    volts = no_load[: circuit.nodes]
    level_v = np.zeros(len(buses))
    np.maximum.at(level_v, circuit.node_bus, np.abs(volts))
    bus_base_v = bases.voltage_bases(buses, bus_index, sources, branches, level_v)
    node_v = bus_base_v[circuit.node_bus]

    across, leg_v = circuit.legs @ volts, abs(circuit.legs) @ node_v
    drop = circuit.legs @ (solve(across / leg_v**2 * ~hanging) - no_load)[: circuit.nodes] / leg_v
    base_va = base_va or bases.power_base(drop, len(leg_ends))
    circuit, state_base = circuit.rescaled(node_v, base_va)
    port_v = bus_base_v[node_bus[ports.node]]
    current = scaled(port_v / base_va, ports.current @ embed, state_base)
    return Assembly(
        circuit=circuit,
        bus_index=bus_index,
        element_index={element.name: index for index, element in enumerate(elements)},
        node_bus=node_bus,
        node_number=node_number,
        node_state=np.where(live_nodes, np.cumsum(live_nodes) - 1, -1),
        node_turn=np.ones(len(node_bus)),
        ports=Ports(ports.element, ports.side, ports.node, current),
        bus_base_v=bus_base_v,
        base_va=base_va,
        no_load=no_load / state_base,
        leg_of={(index, node): leg for leg, (index, node) in enumerate(leg_ends.tolist())},
    )


def _admittance(injection: Element) -> float:
    """The order of an injection's admittance, in siemens, and never zero."""
    assert isinstance(injection, Injection)
    return max(abs(sum(injection.power_va)), 1.0) / (injection.rated_v or 1e3) ** 2


def _wire(
    elements: Sequence[Element], buses: Sequence[Bus], bus_index: dict[str, int]
) -> tuple[Ints, Ints, Ports, Ints, Circuit]:
    """Nodes, ports, the (element, feed node) of each leg, and the whole circuit in SI units."""
    element, side, bus, number = np.array(
        [
            (index, side, bus_index[terminal.bus], node)
            for index, item in enumerate(elements)
            for side, terminal in enumerate(item.terminals, 1)
            for node in terminal.nodes
        ],
        dtype=np.int64,
    ).T
    wired = number != GROUND
    node, port = np.full((2, len(number)), -1)
    lone = [k * _KEY + node for k, item in enumerate(buses) for node in item.nodes]
    node_keys = np.union1d((bus * _KEY + number)[wired], np.array(lone, dtype=np.int64))
    if len(node_keys) > MAX_NODES:
        raise NetworkError(
            f"the network has more than the limit of {MAX_NODES} nodes. Split it into feeders"
        )
    node[wired] = np.searchsorted(node_keys, (bus * _KEY + number)[wired])
    terminal = np.cumsum(np.diff(element * _KEY + side, prepend=-1) != 0)
    _, first, port[wired] = np.unique(
        (terminal * _KEY + node)[wired], return_index=True, return_inverse=True
    )
    to_node, to_port = selection(node, len(node_keys)), selection(port, len(first))

    passive = [item for item in elements if not isinstance(item, Injection)]
    drawing = [(k, item) for k, item in enumerate(elements) if isinstance(item, Injection)]
    paths = block_diagonal(
        [item.law.incidence for item in passive] + [_leg_incidence(item) for _, item in drawing]
    )
    impedance = block_diagonal([item.law.impedance_ohm for item in passive])
    shunt = block_diagonal([item.law.shunt_s for item in passive])
    shunt.resize(len(node), len(node))
    emf = np.zeros(impedance.shape[0], complex)
    driven = np.concatenate([item.emf_v for item in passive if isinstance(item, Source)])
    emf[: len(driven)] = driven

    node_bus, node_number = np.divmod(node_keys, _KEY)
    node_paths, node_shunt = paths @ to_node, shunt @ to_node
    circuit = Circuit(
        incidence=node_paths[: len(emf)],
        impedance=impedance,
        shunt=to_node.T.tocsr() @ node_shunt,
        legs=node_paths[len(emf) :],
        emf=emf,
        node_bus=node_bus,
        node_number=node_number,
        series_element=np.repeat(
            np.arange(len(passive)), [len(item.law.incidence) for item in passive]
        ),
    )
    current = to_port.T.tocsr() @ side_by_side(node_shunt, paths.T)
    ports = Ports(element[wired][first], side[wired][first], node[wired][first], current)
    leg_ends = [(index, feed) for index, item in drawing for feed in item.feed_nodes]
    return node_bus, node_number, ports, np.array(leg_ends, dtype=np.intp).reshape(-1, 2), circuit


def _leg_incidence(injection: Injection) -> Floats:
    nodes, feeds = injection.terminal.nodes, injection.feed_nodes
    incidence = np.zeros((len(feeds), len(nodes)))
    incidence[:, nodes.index(injection.return_node)] = -1
    for leg, node in enumerate(feeds):
        incidence[leg, nodes.index(node)] = 1
    return incidence


def _reach(circuit: Circuit, *, injections: bool) -> Bools:
    """The entries of a state that a source reaches: in any way, or by series paths alone."""
    paths = circuit.paths if injections else circuit.incidence
    first, second = [entry_rows(paths) + circuit.nodes], [paths.indices]
    if injections:
        for matrix, offset in ((circuit.shunt, 0), (circuit.impedance, circuit.nodes)):
            first.append(entry_rows(matrix) + offset)
            second.append(matrix.indices + offset)
    label = components(circuit.size, np.concatenate(first), np.concatenate(second))
    return np.isin(label, label[circuit.nodes + np.flatnonzero(circuit.emf)])


def _restrict(whole: Circuit, live: Bools) -> tuple[Circuit, Sparse]:
    """The live part of a circuit, and the matrix that puts its state into the whole's.

    A conductor that is grounded at both ends meets no node. It is folded into the impedance
    of its neighbours, so that every series current has a voltage to refer to.
    """
    earthed = np.zeros(whole.size, bool)
    earthed[whole.nodes : whole.nodes + whole.series] = np.diff(whole.incidence.indptr) == 0
    kept = live & ~earthed
    if kept.all():
        return whole, selection(np.arange(whole.size), whole.size)
    bounds = [whole.nodes, whole.nodes + whole.series]
    nodes, series, legs = (np.flatnonzero(part) for part in np.split(kept, bounds))
    impedance = whole.impedance[series][:, series]
    if len(folded := np.flatnonzero(live & earthed) - whole.nodes):
        rows = whole.impedance[folded]
        induced = solve_blocks(rows[:, folded], rows[:, series])
        impedance = impedance - whole.impedance[series][:, folded] @ induced
    circuit = Circuit(
        incidence=whole.incidence[series][:, nodes],
        impedance=impedance,
        shunt=whole.shunt[nodes][:, nodes],
        legs=whole.legs[legs][:, nodes],
        emf=whole.emf[series],
        node_bus=whole.node_bus[nodes],
        node_number=whole.node_number[nodes],
        series_element=whole.series_element[series],
    )
    return circuit, selection(np.flatnonzero(kept), whole.size).T
