"""Exact reduction: drop dead ends, join series sections, and restore them afterwards."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dsse_opt.network.arrays import (
    Complexes,
    Ints,
    Sparse,
    Terms,
    one_row,
    selection,
    solve_blocks,
)
from dsse_opt.network.circuit import Circuit
from dsse_opt.network.pruning import is_conductor, removable


@dataclass(frozen=True, eq=False)
class Reduction:
    """A smaller circuit with the same solutions: `full state = restore @ reduced state`."""

    circuit: Circuit
    restore: Sparse
    kept: Ints  # for each entry of the reduced state, its index in the full one

    def terms(self, full: Terms) -> Terms:
        """A linear function of the full state, as one of the reduced state."""
        if len(full) == 1 and (column := self._same[full[0][0]]) >= 0:
            return ((column, full[0][1]),)
        merged: dict[int, complex] = {}
        for index, weight in full:
            for column, share in one_row(self.restore, index):
                merged[column] = merged.get(column, 0) + weight * share
        return tuple(merged.items())

    def reduced(self, full: Complexes) -> Complexes:
        """The reduced state that restores to this one."""
        state = full[self.kept]
        # Restoring shifts some currents by a function of the voltages, which it leaves alone.
        return 2 * state - (self.restore @ state)[self.kept]

    @cached_property
    def _same(self) -> list[int]:
        """For each entry of the full state, the reduced entry that is simply it, or -1."""
        same = np.full(self.restore.shape[0], -1)
        plain = np.flatnonzero(np.diff(self.restore.indptr)[self.kept] == 1)
        same[self.kept[plain]] = plain
        return same.tolist()


def reduce(circuit: Circuit, keep_buses: Iterable[int] = ()) -> Reduction:
    """Eliminate every bus that is not in `keep_buses`, feeds nothing and is no junction."""
    gone_buses, gone_elements = removable(circuit, keep_buses)
    gone = np.zeros(circuit.size, bool)
    gone[: circuit.nodes] = gone_buses[circuit.node_bus]
    gone[circuit.nodes : circuit.nodes + circuit.series] = gone_elements[circuit.series_element]
    kept, dropped = np.flatnonzero(~gone), np.flatnonzero(gone)
    if not len(dropped):
        return Reduction(circuit, selection(kept, circuit.size), kept)

    # The Schur complement of both laws, whose rows are ordered as the state is.
    laws = sparse.vstack([sparse.hstack([circuit.shunt, circuit.paths.T]), circuit.ohm], "csr")
    dropped_laws = laws[dropped]
    eliminated = -solve_blocks(dropped_laws[:, dropped], dropped_laws[:, kept])
    restore = sparse.vstack([sparse.eye_array(len(kept)), eliminated], format="csr")
    restore = restore[np.argsort(np.concatenate([kept, dropped]))]
    rows = kept[kept < laws.shape[0]]
    laws = laws[rows] @ restore
    nodes, series = rows[rows < circuit.nodes], rows[rows >= circuit.nodes] - circuit.nodes
    volts, amps = slice(len(nodes)), slice(len(nodes), len(rows))
    kirchhoff, ohm = laws[volts], laws[amps]
    shunt, impedance, incidence = kirchhoff[:, volts], -ohm[:, amps], ohm[:, volts]

    # Shunts along a joined section leave its incidence slightly off ±1. Redefining its
    # current as impedance⁻¹ (V_from - V_to) moves that excess into the shunt, exactly.
    plain = sparse.csr_array(incidence.real, copy=True)
    joined = np.repeat(is_conductor(circuit)[series], np.diff(plain.indptr))
    plain.data[joined] = np.round(plain.data[joined])
    plain.eliminate_zeros()
    if circuit.shunt.nnz and (excess := _significant(incidence - plain)).nnz:
        solved = solve_blocks(impedance, sparse.hstack([excess, plain]))
        shift, current = solved[:, volts], solved[:, len(nodes) :]
        outflow = kirchhoff[:, amps]
        shunt = shunt + _significant(outflow - plain.T) @ current + outflow @ shift
        shift.resize(len(series), len(kept))
        restore = restore + restore[:, amps] @ shift
    reduced = Circuit(
        incidence=plain,
        impedance=impedance.tocsr(),
        shunt=shunt.tocsr(),
        legs=circuit.legs[:, nodes],
        emf=circuit.emf[series],
        node_bus=circuit.node_bus[nodes],
        node_number=circuit.node_number[nodes],
        series_element=circuit.series_element[series],
    )
    return Reduction(reduced, restore.tocsr(), kept)


def _significant(matrix: Sparse) -> Sparse:
    """Without the entries that are only the rounding of numbers near one."""
    matrix = sparse.csr_array(matrix)
    matrix.data[np.abs(matrix.data) < 1e-15] = 0
    matrix.eliminate_zeros()
    return matrix
