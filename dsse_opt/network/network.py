"""The network: named buses and elements."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from dsse_opt.errors import NetworkError, listing, suggestion, warn
from dsse_opt.network.elements import Exponential, Injection
from dsse_opt.network.grid import Grid
from dsse_opt.network.injections import buses_named, opened, zeroed

Edit = tuple[Callable[[Grid, frozenset[str]], Grid], frozenset[str]]  # and the buses it is for


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A feeder at conductor level. Get one from `read_network`, `NetworkBuilder` or `cases`.

    It never changes. Names are in lower case, and an element's is `kind.name`. `grid` and
    `declared` are the package's own, and may change in any release.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> busier = dsse.cases.ieee13().with_powers({"load.611": 300 + 100j})
    >>> "611" in busier.buses
    True
    """

    name: str
    grid: Grid
    declared: tuple[Edit, ...] = ()

    @cached_property
    def buses(self) -> tuple[str, ...]:
        """The name of every bus."""
        return tuple(bus.name for bus in self.grid.buses)

    @cached_property
    def elements(self) -> tuple[str, ...]:
        """The name of every enabled element."""
        return tuple(self.grid.elements)

    @cached_property
    def dead_buses(self) -> tuple[str, ...]:
        """The buses that no source reaches."""
        assembly = self.grid.assembly
        live = set(assembly.node_bus[assembly.node_state >= 0].tolist())
        return tuple(bus for index, bus in enumerate(self.buses) if index not in live)

    def with_powers(self, powers_kva: Mapping[str, complex]) -> Network:
        """A copy in which these injections hold a constant `kw + 1j * kvar`.

        The power is split evenly over an element's phases. As in readings, a load counts
        consumption and a generator production.
        """
        grid, changed = self.grid, {}
        for name, power in powers_kva.items():
            element = grid.elements.get(name.lower())
            if not isinstance(element, Injection):
                known = (injection.name for injection in grid.injections)
                raise NetworkError(f"no load or generator {name!r}{suggestion(name, known)}")
            share = complex(power) / grid.kva_for_each_va(element) / len(element.legs)
            shares = (share,) * len(element.legs)
            changed[element.name] = replace(element, power_va=shares, model=Exponential())
        copy = edited(self, injections=tuple(changed.get(e.name, e) for e in grid.injections))
        vars(copy.grid)["assembly"] = grid.assembly  # the wiring is the same
        return copy

    def with_zero_injection(self, buses: str | int | Iterable[str | int]) -> Network:
        """A copy in which these buses, given by names or patterns, draw exactly nothing."""
        return declaring(self, [(zeroed, buses_named(self.grid, buses))])

    def with_unknown_injection(self, buses: str | int | Iterable[str | int]) -> Network:
        """A copy in which these buses may draw anything, though the file has no load there."""
        named = buses_named(self.grid, buses)
        network = declaring(self, [(opened, named)])
        if len(network.elements) == len(self.elements):
            warn(
                f"no unknown injection is added at {listing(sorted(named))}, since each live phase "
                "there has a load, a generator or a source already. To let one of those draw "
                "anything, leave out its readings"
            )
        return network

    def __repr__(self) -> str:
        kinds = Counter(name.partition(".")[0] for name in self.elements)
        counts = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        return f"<Network {self.name!r}: {len(self.buses)} buses; {counts}>"


def edited(network: Network, **changes: Any) -> Network:
    """A copy with other values for some fields of its grid."""
    return replace(network, grid=replace(network.grid, **changes))


def declaring(network: Network, edits: Iterable[Edit]) -> Network:
    """The edits are remembered, for the networks that a batch of updates makes of this one."""
    for edit, buses in edits:
        declared = (*network.declared, (edit, buses))
        network = Network(network.name, edit(network.grid, buses), declared)
    return network
