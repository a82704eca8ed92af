"""Starting points for the iterations, and tests of whether a solution is implausible.

A few sweeps of a power flow serve a feeder. They fail where angles turn by tens of degrees, as in
a large meshed network: there the start comes from Gauss-Newton in polar form.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dsse_opt.formulations.ivr_matrices import Shortcut, System
from dsse_opt.measurements.layout import MAX_DROP_PU
from dsse_opt.measurements.observations import Snapshot
from dsse_opt.network.arrays import Bools, Complexes, Floats
from dsse_opt.solvers.elimination import Elimination, squared
from dsse_opt.solvers.stack import Stack
from dsse_opt.solvers.threads import one_thread

_SPREAD_PU = 0.05  # of the voltages' sizes around the flat ones
_MOST_STEPS = 30
_MOST_TURN = 0.7  # of the logarithm of any voltage, in one step
_NEAR_ENOUGH = 1e-2  # a step after which the error is about its square, which the solver removes
_FAR_PU = 0.2
_WILD = 1.45  # a voltage that is this many times the others, or they it, is no network's


class Starts:
    """Arrays have a row for each snapshot."""

    def __init__(self, system: System) -> None:
        self._system, self._layout, self._nodes = system, system.layout, system.circuit.nodes

    def __call__(self, now: Snapshot, sweeps: int = 2, *, other: bool = False) -> Complexes:
        """The likelier of the two starts, or the `other`."""
        states = self._layout.starts(now, sweeps).copy()
        drop = np.abs(states - self._layout.no_load)[:, : self._nodes].max(axis=1)
        if len(far := np.flatnonzero((drop > 0.999 * MAX_DROP_PU) != other)):
            polar = self._polar(now[far])
            states[far] = np.where(np.isfinite(polar).all(axis=1)[:, None], polar, states[far])
        return states

    def is_far(self, states: Complexes) -> Bools:
        """Whether the laws may be curved enough here to have another optimum."""
        return np.abs(states[:, : self._nodes] - self._flat).max(axis=1) > _FAR_PU

    def wild(self, states: Complexes) -> Bools:
        """The phase nodes whose voltage is far off the level of the others."""
        is_phase = np.abs(self._flat) > 0.5
        if not is_phase.any():
            return np.zeros((len(states), self._nodes), bool)
        ratio = np.abs(states[:, : self._nodes] / np.where(is_phase, self._flat, 1))
        level = np.median(ratio[:, is_phase], axis=1, keepdims=True)
        return is_phase & ((ratio > _WILD * level) | (ratio * _WILD < level))

    @cached_property
    def _flat(self) -> Complexes:
        """The voltages with no load, and with no shunts either where those lift them far."""
        circuit, volts = self._system.circuit, self._layout.no_load[: self._nodes]
        if (np.abs(np.abs(volts[np.abs(volts) > 0.1]) - 1) < 0.15).all():
            return volts
        bare = replace(circuit, shunt=1e-6 * circuit.shunt)  # a trace holds ungrounded islands
        return bare.solver(bare.leak())(np.zeros(bare.legs.shape[0], complex))[: self._nodes]

    @one_thread
    def _polar(self, now: Snapshot) -> Complexes:
        """Each step turns and stretches the voltages, so a large angle costs no magnitude.

        The magnitudes are held near one for as long as the readings do not fit, which picks the
        ordinary solution among the many that powers have.
        """
        system, nodes, count = self._system, self._nodes, len(now.value)
        size = np.abs(self._flat)
        size = np.where(np.abs(size - 1) < 0.3, 1, size)
        states = np.zeros((count, system.circuit.size), complex)
        states[:, :nodes] = size * np.exp(1j * np.angle(self._flat))
        model, x = Shortcut(system, now), self._lawful(system.unknowns(states))
        rows = system.real(sparse.eye_array(nodes, system.circuit.size))
        held = Stack.of(system.plan, sparse.vstack([system.readings(None).pattern, rows], "csr"))
        with np.errstate(all="ignore"):
            for _ in range(_MOST_STEPS):
                volts, errors = system.states(x)[:, :nodes].copy(), model.values(x)[0]
                weight = np.sqrt(squared(errors) / nodes)[:, None] / _SPREAD_PU * (size > 0.5)
                along = np.ascontiguousarray(weight * np.exp(1j * np.angle(volts))).view(float)
                slopes = held.with_values(np.hstack([model.derivatives(x)[0].values, along]))
                errors = np.hstack([errors, weight * (np.abs(volts) - size)])[..., None]
                factors = Elimination(system.null_space, slopes, quick=True)
                step = factors.step(slopes, errors, np.zeros(1))
                turn = system.states(step[..., 0].copy())[:, :nodes] / volts * (size > 0.5)
                largest = np.abs(np.nan_to_num(turn)).max(axis=1, keepdims=True)
                share = _MOST_TURN / np.maximum(largest, _MOST_TURN)
                x, turn = x + share * step[..., 0], np.nan_to_num(share * turn)
                system.states(x)[:, :nodes] += volts * (np.exp(turn) - 1 - turn)
                x = self._lawful(x)
                if not largest.max() > _NEAR_ENOUGH:
                    break
        return self._layout.shared_as_on_record(system.states(x).copy(), now)

    def _lawful(self, x: Floats) -> Floats:
        """The nearest point at which both laws hold: the currents give way to the voltages."""
        factors, (laws, emf) = self._nearest, self._system.laws
        still = np.zeros((1, x.shape[1], len(x)))
        return x + factors.step(factors.slopes, still, (laws @ x.T - emf[:, None])[None])[0].T

    @cached_property
    def _nearest(self) -> Elimination:
        system = self._system
        weights = np.where(np.arange(system.width) < 2 * self._nodes, 1, 1e-6)
        return Elimination(system.null_space, Stack.of(system.plan, sparse.diags_array(weights)))
