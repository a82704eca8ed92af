"""Give a network's switches, capacitors and taps other positions, and find who has a supply."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from dsse_opt.network.arrays import Bools, Ints, components
from dsse_opt.network.network import Network, edited


def operated(
    network: Network, closed: Mapping[str, bool], taps: Mapping[str, float] | None = None
) -> Network:
    """A copy in which these branches are closed or open, and these transformers have these ratios.

    It keeps the bases of power and voltage, so that its per-unit values compare with the
    original's. If nothing differs, it is the original.
    """
    grid, taps = network.grid, taps or {}
    branches = []
    for branch in grid.branches:
        if taps.get(branch.name, branch.tap) != branch.tap:
            branch = branch.tapped(taps[branch.name] / branch.tap)
        branches.append(branch.switched(closed=closed.get(branch.name, branch.is_closed)))
    if all(new is old for new, old in zip(branches, grid.branches, strict=True)):
        return network
    dead, bases = set(network.dead_buses), grid.assembly.bus_base_v.tolist()
    buses = tuple(
        bus if bus.name in dead else replace(bus, base_v=base_v)
        for bus, base_v in zip(grid.buses, bases, strict=True)
    )
    return edited(
        network, buses=buses, branches=tuple(branches), base_va=grid.assembly.base_va, origin=None
    )


def with_all_closed(network: Network) -> Network:
    """If any bus has no supply: with every switch closed, so that its meters can be located."""
    switches = (item.name for item in network.grid.branches if item.closed_law)
    return operated(network, dict.fromkeys(switches, True)) if network.dead_buses else network


class SupplyGraph:
    """The buses, and the branches between them that are closed or could be.

    `states` says of some branches whether they are closed. The others are as on record. Arrays run
    over the buses.
    """

    def __init__(self, network: Network) -> None:
        grid, index = network.grid, network.grid.assembly.bus_index
        self.switches = {item.name: item.is_closed for item in grid.branches if item.closed_law}
        wired = [item for item in grid.branches if len(item.law.incidence) or item.closed_law]
        self._recorded = {item.name: item.is_closed for item in wired}
        ends = [
            (item.name, index[item.terminals[0].bus], index[terminal.bus])
            for item in wired
            for terminal in item.terminals[1:]
        ]
        # All sources are one more bus, so that a path between two of them is a loop.
        ends += [("", len(index), index[source.terminals[0].bus]) for source in grid.sources]
        self._names, self._ends = [name for name, *_ in ends], np.array([pair for _, *pair in ends])
        self._count = len(index) + 1

    def _is_closed(self, states: Mapping[str, bool]) -> Bools:
        return np.array([states.get(name, self._recorded.get(name, True)) for name in self._names])

    def _parts(self, states: Mapping[str, bool]) -> Ints:
        return components(self._count, *self._ends[self._is_closed(states)].T)

    def supplied(self, states: Mapping[str, bool]) -> Bools:
        parts = self._parts(states)
        return parts[:-1] == parts[-1]

    def zones(self, states: Mapping[str, bool]) -> Ints:
        """A number for each bus, which those share that no switch can part."""
        return self._parts({**states, **dict.fromkeys(self.switches, False)})[:-1]

    def around(self, buses: Bools, states: Mapping[str, bool]) -> list[str]:
        """The closed branches that join these buses to the others."""
        inside = np.append(buses, False)[self._ends]
        crosses = (inside[:, 0] != inside[:, 1]) & self._is_closed(states)
        return list(dict.fromkeys(self._names[k] for k in np.flatnonzero(crosses).tolist()))

    def operations(self, states: Mapping[str, bool]) -> Iterator[dict[str, bool]]:
        """What one step of switching can do: move one switch, or transfer some load by closing an
        open switch and opening a closed one."""
        now = self.switches | {name: states[name] for name in states if name in self.switches}
        supplied = self.supplied(states)
        yield from ({name: not is_closed} for name, is_closed in now.items())
        radial = [
            name
            for name, is_closed in now.items()
            if is_closed and (supplied > self.supplied({**states, name: False})).any()
        ]
        for tie in (name for name, is_closed in now.items() if not is_closed):
            yield from ({tie: True, name: False} for name in radial)
