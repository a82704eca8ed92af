"""Questions about how a circuit is connected."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet

from dsse_opt.network.arrays import row_terms
from dsse_opt.network.circuit import Circuit
from dsse_opt.network.pruning import is_conductor
from dsse_opt.network.reduction import reduce


def mesh_element(circuit: Circuit) -> int | None:
    """An element that gives some node a second path to a source, or None if there is none.

    Elements between the same two buses are no mesh while they serve different nodes, like the
    units of a regulator bank. Neither is a ring of buses that no one conductor goes round.
    """
    circuit = reduce(circuit).circuit
    wires = DisjointSet(range(-1, circuit.nodes))  # -1 is behind every source
    conductor, rows = is_conductor(circuit), row_terms(circuit.incidence)
    coils: dict[int, set[int]] = {}
    for row, terms in enumerate(rows):
        element, nodes = int(circuit.series_element[row]), [node for node, _ in terms]
        if circuit.emf[row] or conductor[row]:
            if not wires.merge(nodes[0], -1 if circuit.emf[row] else nodes[1]):
                return element
        elif len(set(circuit.node_bus[nodes].tolist())) > 1:
            coils.setdefault(element, set()).update(nodes)
    return _transformer_loop(circuit, wires, coils)


def _transformer_loop(
    circuit: Circuit, wires: DisjointSet, coils: dict[int, set[int]]
) -> int | None:
    """A transformer whose ratio others already fix: there are more coils than free wires."""
    wire = np.unique([wires[node] for node in range(-1, circuit.nodes)], return_inverse=True)[1]
    rows = np.flatnonzero(np.isin(circuit.series_element, list(coils)))
    entries = sparse.coo_array(circuit.incidence[rows])
    free = wire[entries.col + 1] != wire[0]
    pattern = sparse.csr_array(
        (np.ones(free.sum()), (entries.row[free], wire[entries.col + 1][free])),
        shape=(len(rows), wire.max() + 1),
    )
    matched = sparse.csgraph.maximum_bipartite_matching(pattern, perm_type="column")
    spare = rows[matched < 0]
    return int(circuit.series_element[spare[0]]) if len(spare) else None
