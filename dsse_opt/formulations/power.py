"""The base of ACR, ACP and LinDist3Flow, whose variables are powers and not currents."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from dsse_opt.errors import InputError
from dsse_opt.formulations.base import Formulation
from dsse_opt.lazy_pyomo import pyo
from dsse_opt.mappings.algebra import Phasor, add_variables, total, weighted
from dsse_opt.measurements.probes import Site
from dsse_opt.network.arrays import Complexes, Floats, Terms, row_terms
from dsse_opt.network.network import Network

_NEAR_ZERO_PU = 0.3


class PowerFormulation(Formulation):
    """Each path k has the power `p + jq = V conj(I)` that it draws at its first node.

    Ohm's law stays in impedance form, with I = conj(S / V), so that a switch is no stiffer
    here than in IVR. Kirchhoff's law is the balance of power at each node.
    """

    def check(self, network: Network) -> None:
        assembly = network.grid.assembly
        circuit = assembly.circuit
        for node in np.flatnonzero(np.abs(assembly.no_load[: circuit.nodes]) < _NEAR_ZERO_PU):
            raise InputError(
                f"{self.name} cannot hold node {circuit.node_number[node]} of bus "
                f"{network.buses[circuit.node_bus[node]]}: it is near 0 V, like any explicit "
                "neutral, and there a balance of power says nothing. Use ivr"
            )

    @abstractmethod
    def _voltage_variables(self, volts: Complexes) -> None: ...

    def _voltage_values(self, volts: Complexes) -> dict[str, Floats]:
        """The values of those variables, by their names."""
        return {}

    @abstractmethod
    def _node_voltage(self, node: int) -> Phasor: ...

    @abstractmethod
    def _path_current(self, power: Phasor, node: int) -> Phasor:
        """conj(power / V) at this node."""

    @abstractmethod
    def _moved(self, power: Phasor, start: int, end: int) -> Phasor:
        """`power * V_end / V_start`: the power of the same current at another node."""

    @abstractmethod
    def _product(self, first: int, second: int) -> Phasor:
        """`V_first conj(V_second)`."""

    @abstractmethod
    def _volts(self) -> Complexes:
        """The node voltages at the variables' present values."""

    def variables(self) -> None:
        circuit = self.circuit
        volts, amps = np.split(self.start, [circuit.nodes])
        self._voltage_variables(volts)
        self._first: list[int] = circuit.paths.indices[circuit.paths.indptr[:-1]].tolist()
        power = volts[self._first] * amps.conj()
        parts = (
            add_variables(self.model, *item) for item in (("p", power.real), ("q", power.imag))
        )
        self._power = [Phasor(*pair) for pair in zip(*parts, strict=True)]
        self._entries: dict[int, Phasor] = {}

    def values_at(self, states: Complexes) -> dict[str, Floats]:
        """The variables' values in each of these states, by their names."""
        volts, amps = np.split(states, [self.circuit.nodes], axis=1)
        power = volts[:, self._first] * amps.conj()
        return self._voltage_values(volts) | {"p": power.real, "q": power.imag}

    def kirchhoffs_law(self) -> None:
        rows = self.model.kirchhoff = pyo.ConstraintList()
        floating = set(self.circuit.floating[0].tolist())
        for node, terms in enumerate(row_terms(self.circuit.kirchhoff)):
            if node in floating:
                balance = self.voltage(terms)
            else:
                balance = self.power(Site(((node, 1.0),), terms))
            if node in self.drawn:
                more = self.voltage(((node, 1.0),)).times_conjugate(self.drawn.pop(node))
                balance = total([balance, more])
            rows.add(balance.re == 0.0)
            rows.add(balance.im == 0.0)

    def voltage(self, terms: Terms) -> Phasor:
        return weighted((weight, self._entry(index)) for index, weight in terms)

    def current(self, terms: Terms) -> Phasor:
        return self.voltage(terms)

    def power(self, site: Site) -> Phasor:
        nodes = self.circuit.nodes
        if any(index >= nodes for index, _ in site.voltage):  # at a node that was reduced away
            return self._power_between_nodes(site)
        return weighted(
            (along * weight.conjugate(), self._elementary_power(node, index))
            for node, along in site.voltage
            for index, weight in site.current
        )

    def _power_between_nodes(self, site: Site) -> Phasor:
        return super().power(site)

    def _elementary_power(self, node: int, index: int) -> Phasor:
        """A node's voltage times the conjugate of one entry of the state."""
        path = index - self.circuit.nodes
        if path < 0:
            return self._product(node, index)
        if node == self._first[path]:
            return self._power[path]
        return self._moved(self._power[path], self._first[path], node)

    def _entry(self, index: int) -> Phasor:
        """One entry of the state. Rows share the expression, so it is compiled once."""
        if index not in self._entries:
            path = index - self.circuit.nodes
            self._entries[index] = (
                self._node_voltage(index)
                if path < 0
                else self._path_current(self._power[path], self._first[path])
            )
        return self._entries[index]

    def state(self) -> Complexes:
        volts = self._volts()
        power = np.array([complex(re.value, im.value) for re, im in self._power])
        return np.concatenate([volts, np.conj(power / volts[self._first])])
