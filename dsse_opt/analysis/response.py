"""The network as a dense linear map from its injections' currents and its EMF to its state."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import sparse

from dsse_opt.analysis.system import System
from dsse_opt.errors import InputError
from dsse_opt.network.arrays import Complexes, Floats, Ints, Sparse

MAX_ENTRIES = 50_000_000


class Response:
    """`state = base + matrix @ inputs`, with both laws built in.

    The inputs are the legs' currents and then the EMF's freedom, which is real. Arrays of
    inputs have one column for each snapshot.
    """

    def __init__(self, system: System, user: str) -> None:
        circuit, self.system = system.circuit, system
        self.legs = circuit.legs.shape[0]
        inputs = self.legs + system.freedom.shape[1]
        if circuit.size * inputs > MAX_ENTRIES:
            raise InputError(
                f"{user} is dense, and with {circuit.size} states and {inputs} inputs this network "
                f"is past its limit of {MAX_ENTRIES} entries: use the static method"
            )
        right = np.zeros((circuit.size, inputs + 1), complex)
        series, drawn = circuit.nodes, circuit.nodes + circuit.series
        right[drawn:, : self.legs] = np.eye(self.legs)
        right[series:drawn, self.legs : -1] = system.freedom.toarray()
        right[series:drawn, -1] = circuit.emf
        leak = circuit.leak()
        right[drawn:, -1] = -leak @ system.layout.no_load[:series]
        solved = circuit.factorized(leak)(right)
        if np.abs(solved[:series, : self.legs]).max(initial=0) > 1e5:
            raise InputError(
                f"{user} cannot hold a node that only loads connect, such as a floating star "
                "point: use the static method"
            )
        self.matrix, self.base = np.ascontiguousarray(solved[:, :-1]), solved[:, -1]

    def states(self, inputs: Complexes) -> Complexes:
        return self.base[:, None] + self.matrix @ inputs

    def of(self, rows: Sparse) -> tuple[Complexes, Complexes]:
        """Linear functions of the state, as a column of constants and a matrix over the inputs."""
        return (rows @ self.base)[:, None], rows @ self.matrix

    def across_legs(self) -> tuple[Complexes, Complexes]:
        circuit = self.system.circuit
        unused = sparse.csr_array((self.legs, circuit.size - circuit.nodes))
        return self.of(sparse.hstack([circuit.legs, unused], format="csr"))


class Meters:
    """The layout's probes as functions of the inputs."""

    def __init__(self, response: Response) -> None:
        self.function = function = response.system.layout.function
        self.legs = response.legs
        # Readings share voltages and currents, and each distinct one is computed once.
        rows, index = _distinct(sparse.vstack([function.phasors, function.currents], format="csr"))
        self._base, self._matrix = response.of(rows)
        self._adjoint = np.ascontiguousarray(self._matrix.T)
        self._phasor, self._current = np.split(index, 2)
        self._powers = np.flatnonzero(function.is_power)
        self._gather = [
            sparse.csr_array(
                (np.ones(len(part)), (part, range(len(part)))), (rows.shape[0], len(part))
            )
            for part in (self._phasor, self._current[self._powers])
        ]
        self._one_site = function.sum.shape[0] == function.sum.shape[1]

    def linearized(self, inputs: Complexes, direction: Floats) -> tuple[Floats, Slopes]:
        """The probes' values, and their slopes there."""
        phasors = self._base + self._matrix @ inputs
        parts = self.function.parts(phasors[self._phasor], phasors[self._current], direction)
        return self._summed(parts[0]), Slopes(self, parts[1], parts[2][self._powers])

    def _summed(self, sites: Floats) -> Floats:
        return sites if self._one_site else self.function.sum @ sites


class Slopes:
    """The Jacobian of each snapshot, kept as factors."""

    def __init__(self, meters: Meters, by_phasor: Complexes, by_current: Complexes) -> None:
        self._meters, self._by_phasor, self._by_current = meters, by_phasor, by_current

    def times(self, change: Complexes) -> Floats:
        """The change of each probe."""
        meters = self._meters
        phasors = meters._matrix @ change
        sites = (self._by_phasor * phasors[meters._phasor]).real
        sites[meters._powers] += (self._by_current * phasors[meters._current[meters._powers]]).real
        return meters._summed(sites)

    def transposed_times(self, weights: Floats) -> Complexes:
        """The gradient of `Σ weights * probes`, with real and imaginary parts as one number."""
        meters = self._meters
        sites = weights[meters.function.owners] if not meters._one_site else weights
        pulls = meters._gather[0] @ (self._by_phasor * sites)
        pulls += meters._gather[1] @ (self._by_current * sites[meters._powers])
        gradient = np.conj(meters._adjoint @ pulls)
        gradient.imag[meters.legs :] = 0
        return gradient

    def matrix(self, snapshot: int = 0) -> Complexes:
        """One snapshot's G in `d probes = Re(G d inputs)`."""
        meters = self._meters
        sites = self._by_phasor[:, snapshot, None] * meters._matrix[meters._phasor]
        currents = meters._matrix[meters._current[meters._powers]]
        sites[meters._powers] += self._by_current[:, snapshot, None] * currents
        sites.imag[:, meters.legs :] = 0
        return meters._summed(sites)


def _distinct(matrix: Sparse) -> tuple[Sparse, Ints]:
    """The distinct rows, and which of them each row is."""
    seen: dict[bytes, int] = {}
    index = [
        seen.setdefault(matrix.indices[a:b].tobytes() + matrix.data[a:b].tobytes(), len(seen))
        for a, b in pairwise(matrix.indptr.tolist())
    ]
    return matrix[np.unique(index, return_index=True)[1]], np.array(index)
