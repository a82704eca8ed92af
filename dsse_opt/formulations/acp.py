"""ACP: powers, and voltages in polar form."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from dsse_opt.formulations.power import PowerFormulation
from dsse_opt.lazy_pyomo import pyo
from dsse_opt.mappings import conversions
from dsse_opt.mappings.algebra import Expression, Phasor, add_variables
from dsse_opt.mappings.base import Mapping, Near, Space
from dsse_opt.measurements.probes import Probe
from dsse_opt.network.arrays import Complexes, Floats, Terms


def _plain_node(terms: Terms) -> int | None:
    """The node whose voltage this is, if it is just one node's."""
    return terms[0][0] if len(terms) == 1 and terms[0][1] == 1 else None


class Polar(Mapping):
    """A node's magnitude and angle are variables. A pair's come from its rectangular parts."""

    symbol = "N"

    def expression(self, space: Space, probe: Probe, near: Near) -> Expression:
        assert isinstance(space, ACP)
        node, is_angle = _plain_node(probe.phasor), probe.quantity == "va"
        if node is None:
            general = conversions.Tangent() if is_angle else conversions.Square()
            return general.expression(space, probe, near)
        if not is_angle:
            return space.model.vm[node]
        start = space.model.va[node].value
        return space.model.va[node] + near.at(lambda z: math.tau * round((z - start) / math.tau))


class ACP(PowerFormulation):
    """The AC power flow in powers, with the voltages in polar form.

    The variables are `vm, va` at the nodes, and `p, q` in the branches and the injections:

        A V = Z conj(S / V) + E
        Σ S + V conj(Y V) = 0        at each node

    V holds the node voltages, and E the sources' voltages. A is the branches' incidence, Z their
    impedance, and Y the shunts' admittance. S = p + jq. It is exact, and takes no explicit
    neutral.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> estimator = dsse.Estimator(network, formulation=dsse.ACP(), pseudo=True)
    >>> estimator.solve().status
    'solved'
    """

    name = "acp"
    mappings: ClassVar[dict[str, Mapping]] = {
        **dict.fromkeys(("vm", "va"), Polar()),
        **dict.fromkeys(("p", "q"), conversions.Native()),
        **dict.fromkeys(("vr", "vi"), conversions.Projection()),
        **dict.fromkeys(("cr", "ci"), conversions.Fraction()),
        "w": conversions.Square(),
        "cm": conversions.SquareFraction(),
        **dict.fromkeys(("cp", "cq"), conversions.PowerFraction()),
        "ca": conversions.Tangent(),
    }

    def _voltage_variables(self, volts: Complexes) -> None:
        self._vm = add_variables(self.model, "vm", np.abs(volts))
        self._va = add_variables(self.model, "va", np.angle(volts))

    def _voltage_values(self, volts: Complexes) -> dict[str, Floats]:
        start = self.start[: self.circuit.nodes]  # whose turn the angles' readings were taken in
        return {"vm": np.abs(volts), "va": np.angle(start) + np.angle(volts * start.conj())}

    def voltage_squared(self, terms: Terms) -> Expression:
        node = _plain_node(terms)
        return super().voltage_squared(terms) if node is None else self._vm[node] ** 2

    def _node_voltage(self, node: int) -> Phasor:
        return conversions.Projection.voltage(self._vm[node], self._va[node])

    def _path_current(self, power: Phasor, node: int) -> Phasor:
        return conversions.Fraction.current(power, self._vm[node], self._va[node])

    def _moved(self, power: Phasor, start: int, end: int) -> Phasor:
        angle, ratio = self._va[end] - self._va[start], self._vm[end] / self._vm[start]
        turned = power.times(Phasor(pyo.cos(angle), pyo.sin(angle)))
        return Phasor(ratio * turned.re, ratio * turned.im)

    def _product(self, first: int, second: int) -> Phasor:
        if first == second:
            return Phasor(self._vm[first] ** 2, 0.0)
        size, angle = self._vm[first] * self._vm[second], self._va[first] - self._va[second]
        return conversions.Projection.voltage(size, angle)

    def _volts(self) -> Complexes:
        magnitude, angle = (np.array([v.value for v in part]) for part in (self._vm, self._va))
        return magnitude * np.exp(1j * angle)
