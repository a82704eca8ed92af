"""How a state changes when taps and shunt capacitors move, without assembling the network again.

A *control* is a transformer's tap or a shunt capacitor. Its *position* is the number of the tap's
step, or the share of the time that the capacitor is switched on. Neither needs to be whole.

A tap scales the voltages and the currents of one winding by `a`, the network's ratio over the new
one. A capacitor's currents are scaled by its position. Either way the laws change by a few terms:

    (laws + change of the laws) (state + shift) = emf

The shift follows from the network's own factorisation, by moving those terms to the right-hand side
and iterating, as in the compensation method (Tinney, 1972). The sources keep their EMF, and the
injections their power.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from dsse_opt.network.arrays import Bools, Complexes, Floats, Ints, Sparse, selection
from dsse_opt.network.elements import Branch, TapChanger
from dsse_opt.network.network import Network
from dsse_opt.network.reduction import Reduction

# Each iteration gains about a digit. The tolerance, in per unit, is far below any meter's error.
_MOST_ITERATIONS, _TOLERANCE_PU = 40, 1e-6


def control_of(network: Network, name: str) -> Branch:
    branch = network.grid.elements[name]
    assert isinstance(branch, Branch)
    return branch


def tap_changer(branch: Branch) -> TapChanger:
    """A regulator's, if the network's file does not say."""
    return branch.tap_changer or TapChanger()


def position_of(branch: Branch) -> float:
    """The position that a control has in its network."""
    if branch.is_shunt:
        return float(branch.is_closed)
    return float(tap_changer(branch).number(np.array(branch.tap)))


def value_at(branch: Branch, position: Floats) -> Floats:
    """A position as readings and events give it: a tap's ratio, or 1 and 0 for on and off."""
    return position if branch.is_shunt else tap_changer(branch).ratio(position)


def control_buses(network: Network, names: Sequence[str]) -> set[int]:
    """The buses that a reduction must keep, so that these controls stay as they are."""
    index = network.grid.assembly.bus_index
    return {index[side.bus] for name in names for side in control_of(network, name).terminals}


class Controls:
    """Some controls of a reduced network. A capacitor that is off in that network stays off.

    States are reduced ones, and arrays have a row for each snapshot. `ports` are the controls'
    own, among those of the whole network.
    """

    def __init__(self, network: Network, reduction: Reduction, names: Sequence[str]) -> None:
        assembly, circuit = network.grid.assembly, reduction.circuit
        self.branches, self._circuit = [control_of(network, name) for name in names], circuit
        elements = [assembly.element_index[name] for name in names]
        spans = [assembly.ports.of(element) for element in elements]
        self.ports: Ints = np.array([port for span in spans for port in span], np.intp)
        self._owner = np.arange(len(names)).repeat([len(span) for span in spans])
        self.is_shunt = np.array([item.is_shunt for item in self.branches], bool)
        is_shunt = self.is_shunt[self._owner]
        sides = np.array([item.tapped_side + 1 for item in self.branches], np.intp)[self._owner]
        is_tapped = ~is_shunt & (assembly.ports.side[self.ports] == sides)
        self._is_scaled = is_tapped | is_shunt

        whole = assembly.ports.node[self.ports]
        state = assembly.node_state[whole]
        node = np.where(state >= 0, reduction.kept.searchsorted(state), -1)
        # A balanced network has three ports for each current, of which the first stands for all.
        is_first = (assembly.node_number[whole] == 1) | (network.grid.balanced is None)
        is_balanced = is_first & ~np.isin(node, circuit.floating[0])
        turns = sparse.diags_array(assembly.node_turn[whole].conj(), shape=(len(node),) * 2)
        self._to_nodes = turns @ selection(np.where(is_balanced, node, -1), circuit.nodes)

        self._tapped_nodes = [
            np.unique(node[is_tapped & (self._owner == k) & (node >= 0)]) for k in range(len(names))
        ]
        self._currents = (assembly.ports.current[self.ports] @ reduction.restore).tocsr()
        self._currents_by_tap = self._only_tapped(self._currents, self._owner)
        self._series = np.flatnonzero(np.isin(circuit.series_element, elements))
        owners = [elements.index(k) for k in circuit.series_element[self._series].tolist()]
        self._series_owner = np.array(owners, np.intp)
        self._ohm_by_tap = self._only_tapped(circuit.ohm[self._series], self._series_owner)
        self._solve = circuit.factorized(circuit.leak(), refines=False)

    def _only_tapped(self, rows: Sparse, owners: Ints) -> Sparse:
        """Each row's terms in the voltages of its own control's tapped winding."""
        entries = sparse.coo_array(rows)
        pairs = zip(owners[entries.row].tolist(), entries.col.tolist(), strict=True)
        kept = np.array([column in self._tapped_nodes[owner] for owner, column in pairs], bool)
        where = entries.row[kept], entries.col[kept]
        return sparse.csr_array((entries.data[kept], where), rows.shape)

    def factors(self, positions: Floats) -> Floats:
        """What each control's currents are multiplied by, at these positions."""
        factors = positions.copy()
        for k, branch in enumerate(self.branches):
            if not branch.is_shunt:
                factors[:, k] = branch.tap / value_at(branch, positions[:, k])
            elif not branch.is_closed:
                factors[:, k] = 1
        return factors

    def factor_slopes(self, positions: Floats) -> Floats:
        """The change of each factor for one step up, as a share of the factor if it is a tap's."""
        change = self.factors(positions + 0.5) - self.factors(positions - 0.5)
        return change / np.where(self.is_shunt, 1, self.factors(positions))

    def as_seen_by(self, k: int, states: Complexes, factor: Floats) -> Complexes:
        """The states with which one control's unchanged law gives its currents, up to `factor`."""
        seen = states.copy()
        seen[:, self._tapped_nodes[k]] *= factor[:, None]
        return seen

    def added_currents(self, states: Complexes, factors: Floats) -> Complexes:
        """Into the `ports`, beyond what the network's own laws give for these states."""
        factor, plain = factors[:, self._owner], states @ self._currents.T
        unscaled = plain + (factor - 1) * (states @ self._currents_by_tap.T)
        return unscaled * np.where(self._is_scaled, factor, 1) - plain

    def flows(self, states: Complexes) -> Complexes:
        """The power into each tapped winding and each capacitor, by the network's own laws."""
        volts = states[:, : self._circuit.nodes] @ self._to_nodes.conj().T
        powers = volts * (states @ self._currents.T).conj() * self._is_scaled
        return powers @ (self._owner[:, None] == np.arange(len(self.branches)))

    def _right_hand_sides(self, states: Complexes, factors: Floats) -> Complexes:
        circuit = self._circuit
        right = np.zeros(states.shape, complex)
        right[:, : circuit.nodes] = -self.added_currents(states, factors) @ self._to_nodes
        volts = (factors[:, self._series_owner] - 1) * (states @ self._ohm_by_tap.T)
        right[:, circuit.nodes + self._series] = -volts
        return right

    def moved(self, states: Complexes, positions: Floats) -> tuple[Complexes, Bools]:
        """The states with the controls at these positions, and whether each was found."""
        circuit, factors = self._circuit, self.factors(positions)
        nodes, legs = circuit.nodes, slice(circuit.nodes + circuit.series, None)
        before, found = states[:, :nodes] @ circuit.legs.T, states
        change = np.zeros(len(states))
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ITERATIONS * bool((factors != 1).any())):
                right, after = self._right_hand_sides(found, factors), found[:, :nodes]
                after = after @ circuit.legs.T
                rise = np.divide(before, after, out=np.ones_like(after), where=after != 0)
                right[:, legs] = states[:, legs] * (rise.conj() - 1)
                last, found = found, states + self._solve(np.nan_to_num(right.T)).T
                change = np.abs(found - last)[:, :nodes].max(axis=1)
                if not (change > _TOLERANCE_PU).any():
                    break
        is_found = change <= _TOLERANCE_PU
        return np.where(is_found[:, None], found, states), is_found

    def slopes(self, states: Complexes) -> Complexes:
        """Snapshots by states by controls: the derivatives by each factor, where all are one."""
        count, small = len(self.branches), 1e-6
        rows, responses = self._responses
        found = np.empty((*states.shape, count), complex)
        for k in range(count):
            factors = np.tile(1 + small * (np.arange(count) == k), (len(states), 1))
            right = self._right_hand_sides(states, factors)[:, rows] / small
            used = right.any(axis=0)
            found[..., k] = right[:, used] @ responses[used]
        return found

    @cached_property
    def _responses(self) -> tuple[Ints, Complexes]:
        """The few equations that the controls enter, and the state that a one in each gives."""
        nodes = np.unique(sparse.coo_array(self._to_nodes).col)
        rows = np.append(nodes, self._circuit.nodes + self._series).astype(np.intp)
        if not len(rows):
            return rows, np.zeros((0, self._circuit.size), complex)
        return rows, self._solve(selection(rows, self._circuit.size).toarray().T.astype(complex)).T
