"""Which branch feeds each bus, and what follows from that: services, feeders and sections."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator

from dsse_opt.network.elements import Branch
from dsse_opt.network.network import Network


class Feeding:
    """The shortest paths from the sources. In a meshed network they are one tree of many.

    `above` has each supplied bus's feeding branch and the bus at its other end, sources first.
    """

    def __init__(self, network: Network) -> None:
        grid, touching = network.grid, defaultdict(list)
        for branch in (item for item in grid.branches if len(item.law.incidence)):
            for terminal in branch.terminals:
                touching[terminal.bus].append(branch)
        self.above: dict[str, tuple[Branch, str]] = {}
        self._sources = {source.terminals[0].bus: None for source in grid.sources}
        for bus in (frontier := list(self._sources)):
            for branch in touching[bus]:
                for far in (terminal.bus for terminal in branch.terminals):
                    if far not in self.above and far not in self._sources:
                        self.above[far] = branch, bus
                        frontier.append(far)
        self._injections_beyond = Counter(item.terminal.bus for item in grid.injections)
        for bus, (_, near) in reversed(self.above.items()):
            self._injections_beyond[near] += self._injections_beyond[bus]

    def path(self, bus: str) -> list[str]:
        """This bus, and those upstream of it as far as the source."""
        buses = [bus]
        while buses[-1] in self.above:
            buses.append(self.above[buses[-1]][1])
        return buses

    def service(self, bus: str, injections: int) -> list[tuple[Branch, str]]:
        """The lines that feed only the `injections` on this bus, each with its upstream bus.

        The last of them leaves the main cable or the transformer.
        """
        lines = []
        while bus in self.above and self._injections_beyond[bus] == injections:
            line, bus = self.above[bus]
            if not line.is_plain_line:
                break
            lines.append((line, bus))
        return lines

    def feeders(self) -> dict[str, str]:
        """For each bus, the bus at which its feeder begins.

        That is a transformer's or a source's own bus, or the far end of a cable that leaves one and
        feeds several customers.
        """
        heads = {bus: bus for bus in self._sources}
        for bus, (branch, near) in self.above.items():
            leaves_busbar = near in self._sources or bool(self.above[near][0].rated_v)
            is_head = branch.rated_v or (leaves_busbar and self._injections_beyond[bus] > 1)
            heads[bus] = bus if is_head else heads[near]
        return heads

    def sections(self, ends: Collection[str]) -> Iterator[list[tuple[Branch, str]]]:
        """The runs of lines between the buses in `ends`: each line with its downstream bus, in the
        order in which the current flows."""
        for bus in (bus for bus in self.above if bus in ends):
            run: list[tuple[Branch, str]] = []
            while bus in self.above and not (run and bus in ends):
                run.append((self.above[bus][0], bus))
                bus = self.above[bus][1]
            if lines := [(line, far) for line, far in reversed(run) if line.is_plain_line]:
                yield lines
