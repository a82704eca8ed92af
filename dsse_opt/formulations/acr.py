"""ACR: powers, and voltages in rectangular form."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from dsse_opt.formulations.power import PowerFormulation
from dsse_opt.mappings import conversions
from dsse_opt.mappings.algebra import Phasor, add_variables
from dsse_opt.mappings.base import Mapping
from dsse_opt.network.arrays import Complexes, Floats


class ACR(PowerFormulation):
    """The AC power flow in powers, with the voltages in rectangular form.

    The variables are `vr, vi` at the nodes, and `p, q` in the branches and the injections:

        A V = Z conj(S / V) + E
        Σ S + V conj(Y V) = 0        at each node

    V holds the node voltages, and E the sources' voltages. A is the branches' incidence, Z their
    impedance, and Y the shunts' admittance. S = p + jq. It is exact, and takes no explicit
    neutral.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> estimator = dsse.Estimator(network, formulation=dsse.ACR(), pseudo=True)
    >>> estimator.solve().status
    'solved'
    """

    name = "acr"
    mappings: ClassVar[dict[str, Mapping]] = {
        **dict.fromkeys(("vr", "vi", "p", "q"), conversions.Native()),
        **dict.fromkeys(("vm", "w"), conversions.Square()),
        **dict.fromkeys(("va", "ca"), conversions.Tangent()),
        **dict.fromkeys(("cr", "ci"), conversions.MultiplicationFraction()),
        "cm": conversions.SquareFraction(),
        **dict.fromkeys(("cp", "cq"), conversions.PowerFraction()),
    }

    def _voltage_variables(self, volts: Complexes) -> None:
        real = add_variables(self.model, "vr", volts.real)
        imaginary = add_variables(self.model, "vi", volts.imag)
        self._voltages = [Phasor(*pair) for pair in zip(real, imaginary, strict=True)]

    def _voltage_values(self, volts: Complexes) -> dict[str, Floats]:
        return {"vr": volts.real, "vi": volts.imag}

    def _node_voltage(self, node: int) -> Phasor:
        return self._voltages[node]

    def _path_current(self, power: Phasor, node: int) -> Phasor:
        return conversions.MultiplicationFraction.current(power, self._voltages[node])

    def _moved(self, power: Phasor, start: int, end: int) -> Phasor:
        return self._voltages[end].times_conjugate(self._path_current(power, start))

    def _product(self, first: int, second: int) -> Phasor:
        return self._voltages[first].times_conjugate(self._voltages[second])

    def _volts(self) -> Complexes:
        return np.array([complex(re.value, im.value) for re, im in self._voltages])
