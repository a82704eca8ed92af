"""The five choices of `reference`: what is taken as known of the source's voltage."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dsse_opt.network.arrays import Sparse, components
from dsse_opt.network.circuit import Circuit

REFERENCES = ("angles", "balanced", "single", "fixed", "none")


def emf_freedom(circuit: Circuit, reference: str) -> Sparse:
    """The complex matrix T with `emf = circuit.emf + T u`, for free real `u`.

    angles    each phase's magnitude is free
    balanced  one magnitude for each source
    single    everything but the first angle in each separate network
    fixed     nothing
    none      everything
    """
    rows = np.flatnonzero(circuit.emf) if reference != "fixed" else np.zeros(0, np.intp)
    along = circuit.emf[rows] / np.abs(circuit.emf[rows])
    columns = np.arange(len(rows))
    if reference == "balanced":
        columns = np.unique(circuit.series_element[rows], return_inverse=True)[1]
    elif reference in ("single", "none"):
        turning = np.ones(len(rows), bool)
        if reference == "single":
            turning[np.unique(_network_of(circuit)[rows], return_index=True)[1]] = False
        rows, along = np.append(rows, rows[turning]), np.append(along, 1j * along[turning])
        columns = np.arange(len(rows))
    shape = circuit.series, columns.max(initial=-1) + 1
    return sparse.csr_array((along, (rows, columns)), shape=shape)


def _network_of(circuit: Circuit) -> np.ndarray:
    """A label for each series current, shared by those in one connected network."""
    entries = sparse.coo_array(circuit.incidence)
    elements = circuit.series_element.max() + 1
    first, second = circuit.series_element[entries.row], elements + circuit.node_bus[entries.col]
    return components(second.max() + 1, first, second)[circuit.series_element]
