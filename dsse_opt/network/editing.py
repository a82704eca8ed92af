"""Move a network's source to another bus, and drop what is upstream of it."""

from __future__ import annotations

from collections import defaultdict

from dsse_opt.errors import NetworkError, suggestion
from dsse_opt.network.builder import NetworkBuilder
from dsse_opt.network.network import Network, edited


def fed_at(network: Network, bus: str) -> Network:
    """Without all that lies upstream of `bus`, and with an ideal source at 1 pu there."""
    if network.grid.balanced is not None:
        raise NetworkError(
            f"{network.name} is a balanced model, whose source cannot be moved. Move it in the "
            "network's own file"
        )
    if (bus := bus.lower()) not in network.buses:
        raise NetworkError(f"{network.name} has no bus {bus!r}{suggestion(bus, network.buses)}")
    neighbours: dict[str, set[str]] = defaultdict(set)
    for branch in network.grid.branches:
        for terminal in branch.terminals:
            neighbours[terminal.bus].update(other.bus for other in branch.terminals)
    upstream: set[str] = set()
    frontier = {source.terminals[0].bus for source in network.grid.sources} - {bus}
    while frontier:
        upstream |= frontier
        frontier = set().union(*(neighbours[name] for name in frontier)) - upstream - {bus}
    kv = network.grid.assembly.bus_base_v[network.buses.index(bus)] * 3**0.5 / 1e3
    return edited(
        network,
        buses=tuple(item for item in network.grid.buses if item.name not in upstream),
        sources=NetworkBuilder().source("source", bus, kv=kv, z_ohm=1e-9j).build().grid.sources,
        branches=tuple(
            item
            for item in network.grid.branches
            if upstream.isdisjoint(t.bus for t in item.terminals)
        ),
        injections=tuple(
            item for item in network.grid.injections if item.terminal.bus not in upstream
        ),
    )
