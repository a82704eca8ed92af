"""Standard deviations of the voltages, flows and injections of the whole network.

With H the derivatives of the weighted residuals by the free unknowns, a quantity with the gradient
g has the variance gᵀ (HᵀH)⁻¹ g. States are those of the whole network, with a row for each
snapshot.
"""

from __future__ import annotations

import numpy as np

from dsse_opt.diagnostics.linearization import Linearization
from dsse_opt.formulations.ivr_matrices import System
from dsse_opt.network.arrays import Complexes, Floats
from dsse_opt.solvers.stack import Stack


def voltage_sigmas(system: System, linear: Linearization, states: Complexes) -> dict[str, Floats]:
    """The columns for the table of voltages."""
    volts = states @ system.layout.network.grid.assembly.node_rows.T
    sigmas = linear.sigmas(system.node_outputs, _times(_turn_back(volts)))
    return {"vm_sigma_pu": sigmas[..., 0], "va_sigma_deg": _angle_sigma(sigmas[..., 1], volts)}


def port_sigmas(system: System, linear: Linearization, states: Complexes) -> dict[str, Floats]:
    """The columns for the tables of flows and injections, for every port."""
    assembly = system.layout.network.grid.assembly
    ports = assembly.ports
    volts, amps = states @ assembly.node_rows[ports.node].T, states @ ports.current.T
    mix = np.zeros((len(ports.node), 4, 4, len(states)))  # dS = conj(I) dV + V conj(dI), and dI
    mix[:, :2, :2], mix[:, :2, 2:] = _times(amps.conj()), _times(volts) * [[1], [-1]]
    mix[:, 2:, 2:] = _times(_turn_back(amps))
    p, q, cm, across = np.moveaxis(linear.sigmas(system.port_outputs, mix), 2, 0)
    base_a = assembly.base_va / assembly.bus_base_v[assembly.node_bus[ports.node]]
    return {
        "p_sigma_kw": p * assembly.base_va / 1e3,
        "q_sigma_kvar": q * assembly.base_va / 1e3,
        "cm_sigma_a": cm * base_a,
        "ca_sigma_deg": _angle_sigma(across, amps),
    }


def size_sigmas(linear: Linearization, outputs: Stack, phasors: Complexes) -> Floats:
    """Of the magnitudes of these phasors, whose parts are the `outputs`."""
    if not phasors.size:
        return np.zeros(phasors.shape)
    return linear.sigmas(outputs, _times(_turn_back(phasors))[:, :1])[..., 0]


def _times(factor: Complexes) -> Floats:
    """The `mix` that multiplies a real and an imaginary part by these numbers."""
    real, imaginary = factor.real.T, factor.imag.T
    return np.stack([real, -imaginary, imaginary, real], axis=1).reshape(len(real), 2, 2, -1)


def _turn_back(phasors: Complexes) -> Complexes:
    size = np.abs(phasors)
    return np.where(size > 0, phasors.conj() / np.maximum(size, 1e-300), 1)


def _angle_sigma(across: Floats, phasors: Complexes) -> Floats:
    """In degrees. A phasor that is zero has no angle."""
    size = np.abs(phasors)
    return np.degrees(np.where(size > 1e-12, across / np.maximum(size, 1e-12), np.nan))
