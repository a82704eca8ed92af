"""The customers that have a voltage meter, and how well each fits the voltages of other places."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsse_opt.calibration.wiring.residuals import Residuals
from dsse_opt.measurements.meter_errors import UNRECORDED_LOAD
from dsse_opt.network.arrays import Complexes, Floats
from dsse_opt.network.elements import GROUND
from dsse_opt.network.injections import behind_loads


@dataclass(frozen=True)
class Customer:
    """`members` are the load and the generators behind its meter. `voltages` are its readings."""

    name: str
    members: tuple[str, ...]
    bus: str
    nodes: tuple[int, ...]  # without ground
    voltages: tuple[int, ...]
    is_read_at_bus: bool  # so that its meter would stay behind if it left its bus
    phase: int  # that it is on now, or 0 if it cannot move to another on its own
    other_phases: tuple[int, ...]

    def renumbered(self, number: int, phase: int) -> int:
        """What a node's number becomes if it moves to this phase. Zero leaves it as it is."""
        return phase if phase and number == self.phase else number


def metered_customers(residuals: Residuals) -> Iterator[Customer]:
    grid = residuals.correction.record.grid
    generators: dict[str, list[str]] = defaultdict(list)
    on_bus: dict[str, list[str]] = defaultdict(list)
    for name, loads in behind_loads(grid).items():
        generators[loads[0]] += [name] * (len(loads) == 1)
    for injection in grid.injections:
        on_bus[injection.terminal.bus].append(injection.name)
    phases = residuals.correction.phases
    connections = {name: item for item in phases for name in item.members}
    for load in residuals.network.grid.injections:
        if load.produces or load.name.startswith(UNRECORDED_LOAD):
            continue
        members, bus = (load.name, *generators[load.name]), load.terminal.bus
        voltages = residuals.channels.get((load.name, "vm"), [])
        at_bus = residuals.channels.get((f"bus.{bus}", "vm"), [])
        at_bus = at_bus if set(on_bus[bus]) == set(members) else []
        nodes = tuple(node for node in dict.fromkeys(load.terminal.nodes) if node != GROUND)
        if (voltages or at_bus) and set(nodes) <= residuals.nodes(bus).keys():
            item, phase, others = connections.get(load.name), 0, tuple[int, ...]()
            if item is not None and set(item.customers) <= set(members):
                phase, others = phases[item], tuple(residuals.correction.other_phases(item))
            read = (*voltages, *at_bus)
            yield Customer(load.name, members, bus, nodes, read, bool(at_bus), phase, others)


def drawn_currents(customer: Customer, residuals: Residuals) -> Complexes:
    """By its nodes and the snapshots."""
    assembly, ports = residuals.assembly, residuals.assembly.ports
    currents = np.zeros((len(customer.nodes), len(residuals.solved.x)), complex)
    for name in customer.members:
        customer_ports = list(ports.of(assembly.element_index[name]))
        for port, current in zip(
            customer_ports, ports.current[customer_ports] @ residuals.loaded_states, strict=True
        ):
            if (number := assembly.node_number[ports.node[port]]) in customer.nodes:
                currents[customer.nodes.index(number)] += current
    return currents


def meter_terms(reading: int, residuals: Residuals) -> tuple[tuple[int, complex], ...]:
    """The numbers of the nodes that a voltage is read across, each with its sign."""
    numbers = residuals.assembly.circuit.node_number
    return tuple(
        (int(numbers[k]), sign) for k, sign in residuals.fitting.seen.probes[reading].phasor
    )


def without_own_errors(customer: Customer, series: Floats, residuals: Residuals) -> Floats:
    """Rows of voltages in per unit, as errors in the sigmas of the customer's first voltage.

    What its meter's gain and the drop in its service could explain is taken out.
    """
    weight = residuals.now.weight[:, customer.voltages[0]]
    powers = np.nan_to_num(residuals.now.value[:, residuals.channels.get((customer.name, "p"), [])])
    weights = np.column_stack([weight, weight * powers.sum(axis=1)])
    errors = np.nan_to_num(series) * weight
    return errors - errors @ weights @ np.linalg.pinv(weights)


def withheld_misfit(customer: Customer, residuals: Residuals) -> float:
    """The chi-square of its first voltage against what all other readings predict."""
    k = customer.voltages[0]
    errors = residuals.withheld_errors[:, k] * np.nan_to_num(residuals.now.sigma[:, k], posinf=0)
    return float(np.square(without_own_errors(customer, errors, residuals)).sum())
