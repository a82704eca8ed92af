"""The equations of a network, as sparse matrices with no names in them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dsse_opt.errors import NetworkError
from dsse_opt.network.arrays import (
    Bools,
    Complexes,
    Floats,
    Ints,
    Sparse,
    components,
    entry_rows,
    row_peaks,
    scaled,
    selection,
    side_by_side,
)


@dataclass(frozen=True, eq=False)
class Circuit:
    """Ohm's and Kirchhoff's laws for the live part of a network, in per unit.

        incidence V = impedance J + emf                 one row for each series current
        incidenceᵀ J + legsᵀ L + shunt V = 0            one row for each node

    A *state* is the complex vector `[V, J, L]`: node voltages, series currents, and the
    currents that the injections draw. J and L together are the *paths*.
    """

    incidence: Sparse
    impedance: Sparse
    shunt: Sparse
    legs: Sparse
    emf: Complexes
    node_bus: Ints  # index of each node's bus in the network
    node_number: Ints
    series_element: Ints  # index of each series current's element in the network

    @property
    def nodes(self) -> int:
        return self.shunt.shape[0]

    @property
    def series(self) -> int:
        return self.impedance.shape[0]

    @property
    def size(self) -> int:
        """The length of a state."""
        return self.nodes + self.series + self.legs.shape[0]

    @cached_property
    def paths(self) -> Sparse:
        """How much of each path's current leaves each node."""
        return sparse.vstack([self.incidence, self.legs], format="csr")

    @cached_property
    def _to_nodes(self) -> Sparse:
        return self.paths.T.tocsr()

    @property
    def floating(self) -> tuple[Ints, Sparse]:
        """For each ungrounded island, one of its nodes and a row `g` with `g V = 0`.

        Only stray admittance, a millionth of everything else, holds such an island's voltage
        to ground, and any solver's tolerance would swallow it. So the sum of the island's
        current balances, in which all else cancels, replaces that node's own, scaled to one.
        With no stray admittance at all the island's mean voltage is taken as zero.
        """
        return self._floating[:2]

    @cached_property
    def _floating(self) -> tuple[Ints, Sparse, Bools]:
        islands = self._islands()
        members = selection(islands, islands.max() + 1).T.tocsr()
        grounded = row_peaks(members @ self._to_nodes) > 1e-9
        if grounded.all():
            return np.zeros(0, np.intp), sparse.csr_array((0, self.nodes)), np.zeros(0, bool)
        members = members[np.flatnonzero(~grounded)]
        stray = members @ self.shunt
        peaks = row_peaks(stray)
        held = peaks > 1e-13 * row_peaks(members @ abs(self.shunt))
        ones = np.ones(self.nodes)
        rows = scaled(held / np.where(held, peaks, 1), stray, ones) + scaled(~held, members, ones)
        return members.indices[members.indptr[:-1]].astype(np.intp), rows, held

    def _islands(self) -> Ints:
        """Label the nodes that metal joins: a conductor's two ends, or a coil's."""
        paths, row = self.paths, entry_rows(self.paths)
        conductor = (np.diff(paths.indptr) == 2) & (np.abs(paths @ np.ones(self.nodes)) < 1e-9)
        place = np.where(conductor[row], 0, self.node_bus[paths.indices] + 1)
        order = np.lexsort((place, row))
        row, place, node = row[order], place[order], paths.indices[order]
        joined = (row[1:] == row[:-1]) & (place[1:] == place[:-1])
        return components(self.nodes, node[:-1][joined], node[1:][joined])

    @cached_property
    def kirchhoff(self) -> Sparse:
        """The current balances as rows over a state, with those of `floating` in place."""
        return self._balances(*self.floating)

    @cached_property
    def local_kirchhoff(self) -> Sparse:
        """The same law without rows that span an island, except where nothing else holds one."""
        if not self._floating[2].any():
            return self.kirchhoff
        return self._balances(self.unheld, self.floating[1][np.flatnonzero(~self._floating[2])])

    @property
    def unheld(self) -> Ints:
        """The nodes whose balance gives way to such a row."""
        return self.floating[0][~self._floating[2]]

    def _balances(self, nodes: Ints, rows: Sparse) -> Sparse:
        balances = side_by_side(self.shunt, self._to_nodes)
        if not len(nodes):
            return balances
        ordinary = np.ones(self.nodes)
        ordinary[nodes] = 0
        rows = sparse.csr_array((rows.data, rows.indices, rows.indptr), (len(nodes), self.size))
        return (
            scaled(ordinary, balances, np.ones(self.size)) + selection(nodes, self.nodes).T @ rows
        ).tocsr()

    @cached_property
    def ohm(self) -> Sparse:
        """Ohm's law as rows over a state. They equal `emf`."""
        unused = sparse.csr_array((self.series, self.legs.shape[0]))
        return sparse.hstack([self.incidence, -self.impedance, unused], format="csr")

    def solver(self, admittance: Sparse) -> Callable[[Complexes], Complexes]:
        """From currents `c`, or columns of them, to the state with `L = admittance V + c`."""
        solve, emf = self.factorized(admittance), np.append(np.zeros(self.nodes), self.emf)

        def state(currents: Complexes) -> Complexes:
            fixed = np.broadcast_to(emf, (*currents.shape[1:], len(emf))).T
            return solve(np.concatenate([fixed, currents]))

        return state

    def leak(self) -> Sparse:
        """A trace of admittance in each leg, for an island that only its injections ground."""
        return 1e-9 * self.legs

    def factorized(
        self, admittance: Sparse, *, refines: bool = True
    ) -> Callable[[Complexes], Complexes]:
        """The same for any right-hand sides: of the nodes, the series currents and the legs.

        A second solve `refines` the last few digits, which a small change does not need.
        """
        legs = self.legs.shape[0]
        drawn = side_by_side(
            -admittance, selection(self.series + np.arange(legs), self.series + legs)
        )
        matrix = sparse.vstack(
            [self.kirchhoff, self.ohm, drawn], format="csr", dtype=complex
        ).tocsc()
        try:
            factors = splu(matrix, relax=1, panel_size=1)
        except RuntimeError:
            raise NetworkError(
                "the network's equations are singular: some winding or conductor has no defined "
                "voltage to ground. Check the connections of the transformers, and the earthing "
                "of the neutrals"
            ) from None

        def solve(right: Complexes) -> Complexes:
            state = factors.solve(right)
            if right.ndim > 1:  # the columns' sum tells cheaply whether refining them would matter
                total = state.sum(axis=1)
                error = factors.solve(right.sum(axis=1) - matrix @ total)
                if np.abs(error).max() < 1e-14 * np.abs(total).max():
                    return state
            return state + factors.solve(right - matrix @ state)

        return solve if refines else factors.solve

    def flat_voltages(self, no_load: Complexes) -> Complexes:
        """The node voltages nearest to `no_load` that drive no current through any series path.

        They differ from it by what the shunts draw. A shunt in impedance form is left aside.
        """
        ends = sparse.coo_array(self.incidence)
        first = self.node_bus[self.incidence.indices[self.incidence.indptr[:-1]]]
        onward = np.bincount(ends.row, self.node_bus[ends.col] != first[ends.row], self.series) > 0
        rows = np.flatnonzero(onward | (self.emf != 0))
        incidence = self.incidence[rows]
        gram = incidence @ incidence.T + 1e-14 * sparse.eye_array(len(rows))
        factors, volts = splu(sparse.csc_array(gram, dtype=complex)), no_load
        for _ in range(2):  # the second pass removes the first one's rounding
            volts = volts - incidence.T @ factors.solve(incidence @ volts - self.emf[rows])
        return volts

    def rescaled(self, node_v: Floats, power_va: float) -> tuple[Circuit, Floats]:
        """This circuit on new bases, and the base of each entry of its state."""
        path_v = row_peaks(scaled(np.ones(self.paths.shape[0]), self.paths, node_v))
        series_v, leg_v = path_v[: self.series], path_v[self.series :]
        circuit = replace(
            self,
            incidence=_snapped(scaled(1 / series_v, self.incidence, node_v)),
            impedance=scaled(power_va / series_v, self.impedance, 1 / series_v),
            shunt=scaled(node_v / power_va, self.shunt, node_v),
            legs=_snapped(scaled(1 / leg_v, self.legs, node_v)),
            emf=self.emf / series_v,
        )
        return circuit, np.concatenate([node_v, power_va / path_v])


def _snapped(matrix: Sparse) -> Sparse:
    """Undo the rounding in entries that are ±1, so that they cancel exactly."""
    whole = np.abs(np.abs(matrix.data) - 1) < 1e-15
    matrix.data[whole] = np.sign(matrix.data[whole])
    return matrix
