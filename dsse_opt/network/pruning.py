"""Find the dead ends and the series sections that a reduction may remove."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from dsse_opt.network.arrays import Bools, Ints, components
from dsse_opt.network.circuit import Circuit


def is_conductor(circuit: Circuit) -> Bools:
    """Series currents that run from one node straight to another."""
    incidence = circuit.incidence
    two_ends = (np.diff(incidence.indptr) == 2) & (abs(incidence).sum(axis=1) == 2)
    return two_ends & (incidence.sum(axis=1) == 0) & (circuit.emf == 0)


def removable(circuit: Circuit, keep_buses: Iterable[int]) -> tuple[Bools, Bools]:
    """Which buses and which elements the reduction removes."""
    keep = np.fromiter(keep_buses, dtype=np.intp)
    buses = max(circuit.node_bus.max(), keep.max(initial=0)) + 1
    element, ends, spans, pinned = _sections(circuit, buses)
    pinned[keep] = True
    pinned[circuit.node_bus[circuit.legs.indices]] = True

    pruned = _dead_ends(ends, spans, pinned)
    degree = np.bincount(ends[~pruned].ravel(), minlength=buses)
    spanning = np.bincount(ends[~pruned][spans[~pruned]], minlength=buses)
    passing = ~pinned & (degree == 2) & (spanning == 2)

    # The sections of a chain share a label with the buses that they pass through.
    section, end = np.nonzero(passing[ends] & ~pruned[:, None])
    label = components(len(ends) + buses, section, len(ends) + ends[section, end])
    chain, bus_chain = label[: len(ends)], label[len(ends) :]
    section, end = np.nonzero(~passing[ends] & ~pruned[:, None])
    order = np.argsort(chain[section], kind="stable")
    outer, outer_bus = section[order].reshape(-1, 2), ends[section, end][order].reshape(-1, 2)
    # A ring would join a bus to itself, so it stays as it is.
    open_chains = chain[outer[outer_bus[:, 0] != outer_bus[:, 1], 0]]
    joined = np.isin(chain, open_chains) & ~pruned
    joined[outer[:, 0]] = False

    gone_elements = np.zeros(circuit.series_element.max() + 1, bool)
    gone_elements[element[pruned | joined]] = True
    gone_buses = ~pinned & (degree == 0) | passing & np.isin(bus_chain, open_chains)
    return gone_buses, gone_elements


def _sections(circuit: Circuit, buses: int) -> tuple[Ints, Ints, Bools, Bools]:
    """The plain sections of line, their two buses, and whether they meet every node of each.

    The last result marks the buses that must stay because something else touches them.
    """
    entries = sparse.coo_array(circuit.incidence)
    owner, bus = circuit.series_element[entries.row], circuit.node_bus[entries.col]
    count = owner.max() + 1
    low, high = np.full(count, buses), np.full(count, -1)
    np.minimum.at(low, owner, bus)
    np.maximum.at(high, owner, bus)
    conductors = np.bincount(circuit.series_element, minlength=count)
    odd = ~is_conductor(circuit)[entries.row] | (
        bus != np.where(entries.data > 0, *_from_and_to(owner, bus, entries.data > 0, count))
    )
    distinct = np.bincount(np.unique(owner * circuit.nodes + entries.col) // circuit.nodes)
    plain = (np.bincount(owner, odd) == 0) & (distinct == 2 * conductors) & (low < high)

    element = np.flatnonzero(plain)
    ends = np.column_stack([low[element], high[element]])
    nodes = np.bincount(circuit.node_bus, minlength=buses)
    spans = conductors[element, None] == nodes[ends]
    pinned = np.ones(buses, bool)
    pinned[ends] = False
    pinned[bus[~plain[owner]]] = True
    # Stray coupling between buses, as across a half-open switch, would tie chains together.
    coupling = sparse.coo_array(circuit.shunt)
    near, far = circuit.node_bus[coupling.row], circuit.node_bus[coupling.col]
    pinned[near[near != far]] = True
    return element, ends, spans, pinned


def _from_and_to(owner: Ints, bus: Ints, leaves: Bools, count: int) -> tuple[Ints, Ints]:
    """For each entry, one bus that its element's currents leave and one that they enter."""
    start, stop = np.zeros((2, count), dtype=np.intp)
    start[owner[leaves]], stop[owner[~leaves]] = bus[leaves], bus[~leaves]
    return start[owner], stop[owner]


def _dead_ends(ends: Ints, spans: Bools, pinned: Bools) -> Bools:
    """The sections that lead only to buses with nothing on them."""
    degree = np.bincount(ends.ravel(), minlength=len(pinned))
    # The XOR of a bus's remaining sections is the section itself once only one is left.
    remaining = np.zeros(len(pinned), dtype=np.intp)
    np.bitwise_xor.at(remaining, ends.ravel(), np.repeat(np.arange(len(ends)), 2))
    leaves = np.flatnonzero((degree == 1) & ~pinned).tolist()
    degrees, last, pairs = degree.tolist(), remaining.tolist(), ends.tolist()
    pruned = np.zeros(len(ends), bool)
    while leaves:
        leaf = leaves.pop()
        section = last[leaf]
        end = pairs[section].index(leaf) if degrees[leaf] == 1 else None
        if end is None or not spans[section, end]:
            continue
        stem = pairs[section][1 - end]
        pruned[section], degrees[leaf] = True, 0
        degrees[stem] -= 1
        last[stem] ^= section
        if degrees[stem] == 1 and not pinned[stem]:
            leaves.append(stem)
    return pruned
