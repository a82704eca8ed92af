"""Add the sources' voltages to a model, as free as the chosen reference leaves them."""

from __future__ import annotations

import numpy as np

from dsse_opt.lazy_pyomo import pyo
from dsse_opt.mappings.algebra import Phasor, add_variables
from dsse_opt.network.arrays import row_terms
from dsse_opt.network.circuit import Circuit
from dsse_opt.network.reference import emf_freedom


def add_emf(model: pyo.Block, circuit: Circuit, reference: str) -> dict[int, Phasor]:
    """The EMF in each of the sources' series rows, linear in the new variable `model.emf`."""
    freedom = emf_freedom(circuit, reference)
    change = add_variables(model, "emf", np.zeros(freedom.shape[1]))
    driven = np.flatnonzero(circuit.emf)
    return {
        row: Phasor(
            nominal.real + sum(weight.real * change[k] for k, weight in terms),
            nominal.imag + sum(weight.imag * change[k] for k, weight in terms),
        )
        for row, nominal, terms in zip(
            driven.tolist(), circuit.emf[driven].tolist(), row_terms(freedom[driven]), strict=True
        )
    }
