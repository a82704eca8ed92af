"""Find the customers and laterals that hang on one phase, and so could really be on another."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from dsse_opt.network.elements import GROUND, NEUTRAL, Branch, Terminal
from dsse_opt.network.network import Network, edited
from dsse_opt.network.topology import bus_depths

_PHASES = frozenset({1, 2, 3})
_LONGEST_LATERAL = 2000  # buses


@dataclass(frozen=True)
class Connection:
    """`element` is a customer, or the branch that alone feeds a single-phase lateral.

    It meets `bus` at `phase` on record, and returns through `back`.
    """

    element: str
    bus: str
    phase: int
    back: int
    options: tuple[int, ...]  # the bus's phases, or the one that was found in the field
    lateral: tuple[str, ...]  # the buses that change their phase with it
    members: tuple[str, ...]  # the elements and `bus.` names whose readings change theirs
    followers: tuple[str, ...]  # those whose voltages follow it, behind a transformer too
    customers: tuple[str, ...]  # those that it is reported for

    @property
    def default_phase(self) -> int:
        """That on record, unless it is known to be another, which is then its only option."""
        return self.phase if self.phase in self.options else self.options[0]


def connections(network: Network) -> Iterator[Connection]:
    """The meter of a customer's bus counts as the customer's, if nothing else is on its node.

    Generators on the node of just one load are that customer's, and move with it.
    """
    grid, assembly, depth = network.grid, network.grid.assembly, bus_depths(network)
    if grid.balanced is not None:
        return
    touching, served = defaultdict(list), defaultdict(list)
    for branch in grid.branches:
        for bus in {terminal.bus for terminal in branch.terminals}:
            touching[bus].append(branch)
    for injection in grid.injections:
        served[injection.terminal.bus].append(injection)

    def phases(bus: str) -> tuple[int, ...]:
        states = assembly.nodes_of(assembly.bus_index[bus]).items()
        return tuple(
            n for n, k in states if n in _PHASES and k >= 0 and abs(assembly.no_load[k]) > 0.5
        )

    def ends(terminal: Terminal) -> tuple[int, int] | None:
        wired_phases, others = (
            _PHASES & set(terminal.nodes),
            set(terminal.nodes) - _PHASES - {GROUND},
        )
        options = phases(terminal.bus) if len(wired_phases) == 1 and others <= {NEUTRAL} else ()
        return (
            (min(wired_phases), max(others, default=0))
            if len(options) > 1 and wired_phases <= set(options)
            else None
        )

    for bus, injections in served.items():
        shared = Counter(node for item in injections for node in item.feed_nodes)
        alike = defaultdict(list)
        for item in sorted(injections, key=lambda item: item.produces):
            if found := ends(item.terminal):
                alike[found].append(item)
        for found, items in alike.items():
            names = tuple(item.name for item in items)
            is_house = sum(not item.produces for item in items) == 1
            for group in [names] if is_house else [(name,) for name in names]:
                members_and_bus = group + (f"bus.{bus}",) * (shared[found[0]] == len(group))
                yield Connection(
                    group[0], bus, *found, phases(bus), (), members_and_bus, members_and_bus, group
                )
    sources = {source.terminals[0].bus for source in grid.sources}
    for branch in grid.branches:
        near = min(branch.terminals, key=lambda terminal: depth.get(terminal.bus, len(depth)))
        if not (len(branch.law.incidence) and (found := ends(near))):
            continue
        beyond = _beyond(branch, near.bus, touching, sources, through_transformers=True)
        lateral = _beyond(branch, near.bus, touching, sources, through_transformers=False)
        if beyond and all(phases(bus) == found[:1] for bus in lateral):
            members = {item.name: item for bus in lateral for item in touching[bus] + served[bus]}
            members[branch.name] = branch
            fed = [item.name for bus in beyond for item in served[bus]]
            named = [
                n for n, item in members.items() if not isinstance(item, Branch) or item.rated_v
            ]
            if fed:
                members_and_bus = (*members, *(f"bus.{bus}" for bus in lateral))
                following = (*fed, *(f"bus.{bus}" for bus in beyond))
                place = branch.name, near.bus, *found, phases(near.bus)
                yield Connection(*place, tuple(lateral), members_and_bus, following, tuple(named))


def _beyond(
    cut: Branch,
    near: str,
    touching: Mapping[str, list[Branch]],
    sources: set[str],
    *,
    through_transformers: bool,
) -> list[str]:
    """The buses behind a branch, or none if there is another way to them."""
    if cut.rated_v and not through_transformers:
        return []
    found = dict.fromkeys(terminal.bus for terminal in cut.terminals if terminal.bus != near)
    for bus in (frontier := list(found)):
        if bus == near or bus in sources or len(found) > _LONGEST_LATERAL:
            return []
        for branch in touching[bus]:
            if (
                branch is not cut
                and len(branch.law.incidence)
                and (through_transformers or not branch.rated_v)
            ):
                new = {t.bus: None for t in branch.terminals if t.bus not in found}
                found |= new
                frontier += new
    return list(found)


def rephased(network: Network, moves: Mapping[Connection, int]) -> Network:
    """With these connections on these phases."""
    swaps: dict[tuple[str, str], dict[int, int]] = defaultdict(dict)
    for item, phase in moves.items():
        for name in item.members:
            for bus in (item.bus, *item.lateral):
                swaps[name, bus][item.phase] = phase

    def swapped(name: str, terminal: Terminal, nodes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(swaps.get((name, terminal.bus), {}).get(node, node) for node in nodes)

    def moved(name: str, terminal: Terminal) -> Terminal:
        return Terminal(terminal.bus, swapped(name, terminal, terminal.nodes))

    names, branches, injections = {name for name, _ in swaps}, [], []
    for branch in network.grid.branches:
        if branch.name in names:
            branch = replace(
                branch, terminals=tuple(moved(branch.name, t) for t in branch.terminals)
            )
        branches.append(branch)
    for load in network.grid.injections:
        if load.name in names:
            legs = tuple(
                (a, b) for a, b in (swapped(load.name, load.terminal, leg) for leg in load.legs)
            )
            load = replace(load, terminal=moved(load.name, load.terminal), legs=legs)
        injections.append(load)
    return edited(network, branches=tuple(branches), injections=tuple(injections))
