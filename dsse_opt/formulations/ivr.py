"""IVR: currents and voltages in rectangular form."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from dsse_opt.formulations.base import Formulation
from dsse_opt.lazy_pyomo import pyo
from dsse_opt.mappings.algebra import Phasor, add_variables, combine, total
from dsse_opt.mappings.base import Mapping
from dsse_opt.mappings.conversions import Multiplication, Native, PowerFraction, Square, Tangent
from dsse_opt.network.arrays import Complexes, Terms, row_terms


class IVR(Formulation):
    """The laws in currents (I) and voltages (V), in rectangular form (R). Both are linear.

    The variables are `vr, vi` at the nodes, and `cr, ci` in the branches and the injections:

        A V = Z J + E
        Aᵀ J + Cᵀ L + Y V = 0

    V holds the node voltages, and E the sources' voltages. A is the branches' incidence, Z their
    impedance, and Y the shunts' admittance. J holds the branches' currents, and L the
    injections', which C connects. It is exact for every network, explicit neutrals included.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> estimator = dsse.Estimator(network, formulation=dsse.IVR(), pseudo=True)
    >>> estimator.solve().status
    'solved'
    """

    name = "ivr"
    mappings: ClassVar[dict[str, Mapping]] = {
        **dict.fromkeys(("vr", "vi", "cr", "ci"), Native()),
        **dict.fromkeys(("vm", "w", "cm"), Square()),
        **dict.fromkeys(("va", "ca"), Tangent()),
        **dict.fromkeys(("p", "q"), Multiplication()),
        **dict.fromkeys(("cp", "cq"), PowerFraction()),
    }

    def variables(self) -> None:
        volts, amps = np.split(self.start, [self.circuit.nodes])
        self._real = add_variables(self.model, "vr", volts.real)
        self._imaginary = add_variables(self.model, "vi", volts.imag)
        self._real += add_variables(self.model, "cr", amps.real)
        self._imaginary += add_variables(self.model, "ci", amps.imag)

    def kirchhoffs_law(self) -> None:
        rows = self.model.kirchhoff = pyo.ConstraintList()
        for node, terms in enumerate(row_terms(self.circuit.kirchhoff)):
            outflow = self.current(terms)
            if node in self.drawn:
                outflow = total([outflow, self.drawn.pop(node)])
            rows.add(outflow.re == 0.0)
            rows.add(outflow.im == 0.0)

    def voltage(self, terms: Terms) -> Phasor:
        return combine(terms, self._real, self._imaginary)

    def current(self, terms: Terms) -> Phasor:
        return combine(terms, self._real, self._imaginary)

    def state(self) -> Complexes:
        parts = zip(self._real, self._imaginary, strict=True)
        return np.array([complex(re.value, im.value) for re, im in parts])
