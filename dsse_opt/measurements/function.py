"""The measurement function h(state) and its Jacobian, for many probes at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dsse_opt.measurements.observations import Snapshot
from dsse_opt.measurements.probes import Probe
from dsse_opt.measurements.quantities import ANGLES, POWERS
from dsse_opt.network.arrays import Complexes, Floats, Sparse, Terms, scaled


class MeasurementFunction:
    """The exact per-unit value of each probe, whichever formulation found the state."""

    def __init__(self, probes: Sequence[Probe], size: int) -> None:
        owners, phasors, currents = [], [], []
        for index, probe in enumerate(probes):
            is_power = probe.quantity in POWERS
            for site in probe.sites:
                owners.append(index)
                phasors.append(site.voltage if is_power else probe.phasor)
                currents.append(site.current if is_power else ())
        self._phasors, self._currents = _matrix(phasors, size), _matrix(currents, size)
        self._sum = sparse.csr_array(
            (np.ones(len(owners)), (owners, range(len(owners)))), (len(probes), len(owners))
        )
        self._owners = np.array(owners)
        kind = np.array([probes[owner].quantity for owner in owners])
        self._power, self._angle = np.isin(kind, POWERS), np.isin(kind, ANGLES)
        self._magnitude, self._square = np.isin(kind, ("vm", "cm")), kind == "w"
        self._part = np.where(np.isin(kind, ("vi", "ci", "q")), -1j, 1)  # Im z = Re(-jz)

    def __call__(self, state: Complexes, direction: Floats | None = None) -> Floats:
        """With a `direction`, a real part is taken along that angle unless it is NaN."""
        phasor = self._phasors @ state
        product = np.where(self._power, phasor * (self._currents @ state).conj(), phasor)
        values = np.select(
            [self._magnitude, self._square, self._angle],
            [np.abs(phasor), np.abs(phasor) ** 2, np.angle(phasor)],
            (self._turned(direction) * product).real,
        )
        return self._sum @ values

    def misfit(self, state: Complexes, now: Snapshot) -> Floats:
        """h - z, with angles taken the short way round."""
        misfit = self(state, now.direction) - now.value
        return np.where(self._sum @ self._angle > 0, wrapped(misfit), misfit)

    def gradient(self, state: Complexes, direction: Floats | None = None) -> Sparse:
        """The complex matrix G with `dh = Re(G dstate)`.

        The magnitude and angle of a phasor that is zero have no gradient; their rows are zero.
        """
        phasor, current = self._phasors @ state, self._currents @ state
        size, part = (
            np.where(np.abs(phasor) > 1e-9, np.abs(phasor), np.inf),
            self._turned(direction),
        )
        by_phasor = np.select(
            [self._magnitude, self._square, self._angle, self._power],
            [
                phasor.conj() / size,
                2 * phasor.conj(),
                -1j * phasor.conj() / size**2,
                part * current.conj(),
            ],
            part,
        )
        ones = np.ones(len(state))
        by_current = (part * phasor).conj()
        return self._sum @ (
            scaled(by_phasor, self._phasors, ones) + scaled(by_current, self._currents, ones)
        )

    def _turned(self, direction: Floats | None) -> Complexes:
        if direction is None:
            return self._part
        return self._part * np.exp(-1j * np.nan_to_num(direction))[self._owners]


def wrapped(angle: Floats) -> Floats:
    """Radians, brought into [-π, π)."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _matrix(rows: Sequence[Terms], width: int) -> Sparse:
    pointers = np.cumsum([0, *map(len, rows)])
    columns = np.array([column for row in rows for column, _ in row], dtype=np.intp)
    weights = np.array([weight for row in rows for _, weight in row], dtype=complex)
    return sparse.csr_array((weights, columns, pointers), shape=(len(rows), width))
