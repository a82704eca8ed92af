"""Newton's method for the power flow, on the circuit's own state."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dsse_opt.network.arrays import Complexes, Floats, Sparse, selection
from dsse_opt.network.circuit import Circuit
from dsse_opt.network.demand import Demand

_TOLERANCE_PU = 1e-10
_MAX_ITERATIONS = 60
_MAX_STEP_PU = 0.3
_DROOP = 1e-10  # per unit of voltage for each of Q, so that generators on one bus share it


def newton(circuit: Circuit, demand: Demand, state: Complexes) -> Complexes | None:
    """The solution that this start leads to, or None.

    Each bus's voltages, currents and equations turn with the bus. That makes a step as good as one
    in polar form where angles are large, and still suits a neutral near 0 V.
    """
    nodes, size, held = circuit.nodes, circuit.size, demand.held
    first = circuit.paths.indices[circuit.paths.indptr[:-1]]
    bus = np.append(circuit.node_bus, circuit.node_bus[first])
    of_bus, volts_of = selection(bus, bus.max() + 1), sparse.eye_array(nodes, size, format="csr")
    legs = selection(np.arange(nodes + circuit.series, size), size)
    laws = sparse.vstack([circuit.kirchhoff, circuit.ohm, legs], format="csr")
    emf = np.concatenate([np.zeros(nodes), circuit.emf, np.zeros(legs.shape[0])])
    across, drawn = demand.across @ volts_of, legs.T @ demand.to_legs
    reactive = np.zeros(held.shape[0])
    for _ in range(_MAX_ITERATIONS):
        volts, legs_v = state[:nodes], across @ state
        level = np.maximum(np.abs(legs_v), 1e-9)
        more = -1j * (held.T @ reactive) / level**2
        admittance = demand.admittance(level) + more
        slope = demand.admittance(level * (1 + 1e-6)) - demand.admittance(level * (1 - 1e-6))
        slope = slope / (2e-6 * level) - 2 * more / level
        error = laws @ state - emf - drawn @ (admittance * legs_v)
        off = held @ (level / demand.rated) - demand.set_point - _DROOP * reactive

        by_level = _real_part(_rows(legs_v.conj() / level, across))
        weight = of_bus[:nodes].T @ np.abs(volts) ** 2
        angle = of_bus[:nodes].T @ _real_part(_rows(-1j * volts.conj(), volts_of))
        angle = of_bus @ _rows(1 / np.maximum(weight, 1e-2), angle)
        linear = laws - drawn @ _rows(admittance, across)
        by_state = (
            sparse.vstack([_real_part(linear), _real_part(-1j * linear)])
            - _parts(drawn @ _rows(slope * legs_v, by_level))
            - _parts(_rows(1j * error, angle))
        )
        by_reactive = _parts(drawn @ _rows(1j * legs_v / level**2, held.T))
        droop = -_DROOP * sparse.eye_array(len(reactive))
        blocks = [[by_state, by_reactive], [held @ _rows(1 / demand.rated, by_level), droop]]
        try:
            factors = splu(sparse.block_array(blocks, format="csc"))
        except RuntimeError:
            return None
        step = -factors.solve(np.concatenate([error.real, error.imag, off]))
        turn = angle @ step[: 2 * size]
        change = step[:size] + 1j * (step[size : 2 * size] - turn * state.real) + turn * state.imag
        if not np.isfinite(longest := np.abs(change[:nodes]).max()):
            return None
        share = _MAX_STEP_PU / max(longest, _MAX_STEP_PU)
        moved = (state + share * change) * np.exp(1j * share * turn)
        if np.abs(moved[:nodes] - volts).max() < _TOLERANCE_PU:
            return moved
        state, reactive = moved, reactive + share * step[2 * size :]
    return None


def _rows(factors: Floats, matrix: Sparse) -> Sparse:
    return sparse.diags_array(factors) @ matrix


def _real_part(matrix: Sparse) -> Sparse:
    """`Re(matrix @ x)` as rows over the real and then the imaginary parts of x."""
    return sparse.hstack([matrix.real, -matrix.imag], format="csr")


def _parts(matrix: Sparse) -> Sparse:
    return sparse.vstack([matrix.real, matrix.imag], format="csr")
