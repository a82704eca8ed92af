"""LinDist3Flow: powers and squared voltages, without losses."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from dsse_opt.errors import InputError, SolveError, listing
from dsse_opt.formulations.power import PowerFormulation
from dsse_opt.mappings import conversions
from dsse_opt.mappings.algebra import Expression, Phasor, add_variables, weighted
from dsse_opt.mappings.base import Mapping
from dsse_opt.measurements.probes import Site
from dsse_opt.network.arrays import Complexes, Terms
from dsse_opt.network.network import Network
from dsse_opt.network.topology import mesh_element

_FARTHEST_PU = 0.3  # between the voltages with no load, and those with no shunts either


class LinDist3Flow(PowerFormulation):
    """Squared voltages `w` at nodes and powers `p, q` on paths. Both laws are linear.

        w_to = w_from - 2 Re Σ (U_i / U_j) conj(Z_ij) S_j        along conductor i
        Σ S + w conj(y) = 0                                       at each node

    U is the voltage with no load and no shunts, so U_i / U_j couples the phases. The same law
    gives each node's change of `angle`, which delta windings and pairs need. Approximate, for
    radial networks with no explicit neutral.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> dsse.Estimator(network, formulation=dsse.LinDist3Flow(), pseudo=True).solve().status
    'solved'
    """

    name = "lindist3flow"
    exact = False
    mappings: ClassVar[dict[str, Mapping]] = {
        "vm": conversions.SquaredReading(),
        **dict.fromkeys(("w", "p", "q"), conversions.Native()),
        "cm": conversions.SquareFraction(),
        **dict.fromkeys(("cp", "cq"), conversions.PowerFraction()),
    }

    def check(self, network: Network) -> None:
        super().check(network)
        if (element := mesh_element(network.grid.assembly.circuit)) is not None:
            raise InputError(
                f"{self.name} holds only radial networks, and {network.elements[element]} "
                "closes a mesh. Use ivr, acr or acp"
            )
        assembly = network.grid.assembly
        no_load = assembly.no_load[: assembly.circuit.nodes]
        off = np.abs(assembly.circuit.flat_voltages(no_load) - no_load)
        if off.max() > _FARTHEST_PU:
            bus = network.buses[assembly.circuit.node_bus[off.argmax()]]
            near = [b for b in network.grid.branches if any(t.bus == bus for t in b.terminals)]
            names = [item.name for item in near if item.rated_v]
            raise InputError(
                f"{self.name} cannot be linearised at {listing(names) or f'bus {bus}'}: shunts or "
                "a large magnetising current set the voltages there. Use ivr, acr or acp"
            )

    def _voltage_variables(self, volts: Complexes) -> None:
        flat = self.circuit.flat_voltages(self.no_load[: self.circuit.nodes])
        self._flat: list[complex] = flat.tolist()
        self._w = add_variables(self.model, "w", np.abs(volts) ** 2)
        self._angle = add_variables(self.model, "angle", np.angle(volts / flat))

    def _node_voltage(self, node: int) -> Phasor:
        """U (1/2 + w / 2|U|² + j angle), which is V to first order."""
        flat = self._flat[node]
        change = Phasor(0.5 + 0.5 / abs(flat) ** 2 * self._w[node], self._angle[node])
        return weighted([(flat, change)])

    def _path_current(self, power: Phasor, node: int) -> Phasor:
        return weighted([(1 / self._flat[node].conjugate(), Phasor(power.re, -power.im))])

    def _moved(self, power: Phasor, start: int, end: int) -> Phasor:
        return weighted([(_tidy(self._flat[end] / self._flat[start]), power)])

    def _product(self, first: int, second: int) -> Phasor:
        if first == second:
            return Phasor(self._w[first], 0.0)
        near, far = self._flat[first], self._flat[second]
        size = 0.5 / abs(near) ** 2 * self._w[first] + 0.5 / abs(far) ** 2 * self._w[second]
        change = Phasor(size, self._angle[first] - self._angle[second])
        return weighted([(near * far.conjugate(), change)])

    def voltage_squared(self, terms: Terms) -> Expression:
        if len(terms) == 1:
            return abs(terms[0][1]) ** 2 * self._w[terms[0][0]]
        flat = self._flat_voltage(terms)
        return weighted([(2 * flat.conjugate(), self.voltage(terms))]).re - abs(flat) ** 2

    def _power_between_nodes(self, site: Site) -> Phasor:
        current = self.current(site.current)
        return weighted([(self._flat_voltage(site.voltage), Phasor(current.re, -current.im))])

    def _flat_voltage(self, terms: Terms) -> complex:
        return sum((weight * self._flat[k] for k, weight in terms if k < len(self._flat)), 0j)

    def _volts(self) -> Complexes:
        w, angle = (np.array([v.value for v in part]) for part in (self._w, self._angle))
        if w.min() <= 0:
            raise SolveError(
                f"{self.name} gives a negative squared voltage for these readings. Check their "
                "units, or use ivr"
            )
        return np.sqrt(w) * np.exp(1j * (np.angle(self._flat) + angle))


def _tidy(ratio: complex) -> complex:
    """Exactly one along a line, so that P and Q stay apart."""
    return 1.0 if abs(ratio - 1) < 1e-12 else ratio
