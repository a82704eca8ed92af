"""Each bus's depth from the source, and whether a network has a loop."""

from __future__ import annotations

from collections import defaultdict

from dsse_opt.network.arrays import row_terms
from dsse_opt.network.circuit import Circuit
from dsse_opt.network.disjoint_sets import DisjointSets
from dsse_opt.network.network import Network
from dsse_opt.network.pruning import is_conductor
from dsse_opt.network.reduction import reduce


def bus_depths(network: Network) -> dict[str, int]:
    """The number of branches from a source to each bus that one reaches."""
    around: dict[str, list[str]] = defaultdict(list)
    for branch in network.grid.branches:
        for terminal in branch.terminals if len(branch.law.incidence) else ():
            around[terminal.bus] += [other.bus for other in branch.terminals]
    depth = {source.terminals[0].bus: 0 for source in network.grid.sources}
    for bus in (frontier := list(depth)):
        new = {other: depth[bus] + 1 for other in around[bus] if other not in depth}
        depth |= new
        frontier += new
    return depth


def mesh_element(circuit: Circuit) -> int | None:
    """An element that gives some node a second path to a source, or None if there is none.

    Transformers between the same two buses are one bank, and no mesh, while they serve different
    nodes. Neither is a ring of buses that no one conductor goes round.
    """
    circuit = reduce(circuit).circuit
    wires = DisjointSets()  # of nodes, and -1 is behind every source
    conductor = is_conductor(circuit)
    windings: dict[int, dict[int, set[int]]] = defaultdict(lambda: defaultdict(set))
    for row, terms in enumerate(row_terms(circuit.incidence)):
        # An unearthed source's rows hold a trace of its other phases too.
        nodes = [node for node, _ in sorted(terms, key=lambda term: -abs(term[1]))]
        element = int(circuit.series_element[row])
        if not circuit.emf[row] and not conductor[row]:
            for node in nodes:
                windings[element][int(circuit.node_bus[node])].add(node)
        elif not wires.merge(nodes[0], -1 if circuit.emf[row] else nodes[1]):
            return element
    return _spare_transformer(wires, dict(windings))


def _spare_transformer(wires: DisjointSets, waiting: dict[int, dict[int, set[int]]]) -> int | None:
    """Energise transformers outwards from the sources, until one finds its work already done."""
    banks: dict[frozenset[int], list[set[int]]] = defaultdict(list)

    def fed_sides(element: int) -> int:
        return sum(all(wires.are_joined(-1, n) for n in side) for side in waiting[element].values())

    while ready := [element for element in waiting if fed_sides(element)]:
        for element in ready:
            every = set().union(*waiting[element].values())
            bank = banks[frozenset(waiting[element])]
            if fed_sides(element) > 1 and (not bank or every in bank):
                return element
            bank.append(every)
            del waiting[element]
            for node in every:
                wires.merge(-1, node)
    return None
