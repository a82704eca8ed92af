"""A network's injections: which share a customer, and which buses have none or an unknown one."""

from __future__ import annotations

import fnmatch
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dsse_opt.errors import NetworkError, suggestion
from dsse_opt.network.elements import GROUND, NEUTRAL, Injection, Terminal, wye_legs
from dsse_opt.network.grid import Grid


def behind_loads(grid: Grid) -> dict[str, list[str]]:
    """For each generator that has some, the loads on whose bus and phases it is."""
    loads = defaultdict(list)
    for item in (item for item in grid.injections if not item.produces):
        loads[item.terminal.bus].append(item)
    found = {
        item.name: [
            load.name
            for load in loads[item.terminal.bus]
            if set(item.feed_nodes) <= set(load.feed_nodes)
        ]
        for item in grid.injections
        if item.produces
    }
    return {name: behind for name, behind in found.items() if behind}


def buses_named(grid: Grid, names: str | int | Iterable[str | int]) -> frozenset[str]:
    """With or without `bus.` in front, and with `*` and `?` for anything."""
    known, found = [bus.name for bus in grid.buses], set()
    for name in [names] if isinstance(names, str) or not isinstance(names, Iterable) else names:
        text = str(name).lower().removeprefix("bus.")
        if not (matches := fnmatch.filter(known, text.replace("[", "[[]"))):
            raise NetworkError(f"the network has no bus {text!r}{suggestion(text, known)}")
        found.update(matches)
    return frozenset(found)


def zeroed(grid: Grid, buses: frozenset[str]) -> Grid:
    """Their loads and generators are disabled. A source stays."""
    gone = {item.name for item in grid.injections if item.terminal.bus in buses}
    kept = tuple(item for item in grid.injections if item.name not in gone)
    return replace(grid, injections=kept, disabled=grid.disabled | gone)


def opened(grid: Grid, buses: frozenset[str]) -> Grid:
    """`injection.BUS` is added on those phases of each that have no load, generator or source."""
    assembly, added = grid.assembly, []
    taken: dict[str, set[int]] = defaultdict(set)
    for end in [s.terminals[0] for s in grid.sources] + [i.terminal for i in grid.injections]:
        taken[end.bus].update(end.nodes)
    for bus in sorted(buses, key=assembly.bus_index.__getitem__):
        states = assembly.nodes_of(assembly.bus_index[bus])
        sizes = {n: np.abs(assembly.no_load[k]) for n, k in states.items() if k >= 0}
        phases = [n for n in sizes if sizes[n] > 0.5 and (grid.balanced is None or n == 1)]
        if free := [node for node in phases if node not in taken[bus]]:
            nodes = (*free, NEUTRAL if sizes.get(NEUTRAL, 1) < 0.5 else GROUND)
            legs, name = wye_legs(nodes), f"injection.{bus}"
            added.append(Injection(name, Terminal(bus, nodes), legs, (0j,) * len(legs)))
    disabled = grid.disabled - {item.name for item in added}
    return replace(grid, injections=(*grid.injections, *added), disabled=disabled)
