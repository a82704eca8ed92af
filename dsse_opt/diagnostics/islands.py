"""The observable islands of a network that is not observable as a whole."""

from __future__ import annotations

from typing import Any

import numpy as np

from dsse_opt.diagnostics.assessment import Assessment
from dsse_opt.errors import listing
from dsse_opt.network.arrays import components


def islands(assessment: Assessment) -> list[dict[str, Any]]:
    """Of one snapshot, largest first: the buses that branches with determined flows join.

    In an island whose `voltages_known` is false, one more voltage reading would fix them all.
    """
    network = assessment.layout.network
    grid, assembly = network.grid, network.grid.assembly
    ports, buses, count = assembly.ports, len(network.buses), len(network.elements)
    is_open = np.isinf(assessment.voltage_columns["vm_sigma_pu"][0])
    known = np.bincount(assembly.node_bus, is_open, buses) == 0
    live = np.bincount(assembly.node_bus, assembly.node_state >= 0, buses) > 0

    sigmas = assessment.port_columns()
    is_free = np.isinf(sigmas["p_sigma_kw"][0] + sigmas["q_sigma_kvar"][0])
    _, side = np.unique(ports.element * (ports.side.max() + 1) + ports.side, return_inverse=True)
    port_bus = assembly.node_bus[ports.node]
    # A branch is determined by its flows on one side, or by its voltages on all.
    joins = np.bincount(ports.element, (np.bincount(side, is_free) == 0)[side], count) > 0
    joins |= np.bincount(ports.element, ~known[port_bus], count) == 0
    conducts = {item.name for item in grid.branches if len(item.law.incidence)}
    joins &= [name in conducts for name in network.elements]
    used = joins[ports.element]
    labels = components(buses + count, port_bus[used], buses + ports.element[used])[:buses]

    found = []
    order = np.argsort(labels, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if live[members].any() and (len(members) > 1 or known[members].all()):
            names = [network.buses[bus] for bus in members.tolist()]
            found.append({"buses": names, "voltages_known": bool(known[members].all())})
    return sorted(found, key=lambda island: -len(island["buses"]))


def described(found: list[dict[str, Any]]) -> str:
    """The tail of the warning."""
    names = [f"[{listing(island['buses'], 3)}]" for island in found]
    return f". The observable islands are {listing(names, 4)}" if names else ""
