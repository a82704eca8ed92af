"""The network as a dense linear map from its injections' currents and its EMF to its state."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from dsse_opt.analysis.compressed import Compressed, compressed, stretches
from dsse_opt.analysis.system import System
from dsse_opt.errors import InputError, NetworkError
from dsse_opt.network.arrays import Complexes, Floats, Ints, Sparse, selection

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
        solved = None
        with suppress(NetworkError):
            solved = circuit.factorized(0 * circuit.legs)(right)
        if solved is None or not np.abs(solved[:series, : self.legs]).max(initial=0) < 1e9:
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
        self.legs, (size, inputs) = response.legs, response.matrix.shape
        # Readings share voltages and currents, so each distinct one is computed once. A leg's own
        # current is an input, and is not computed at all.
        rows = sparse.vstack([function.phasors, function.currents], format="csr")
        first = np.append(rows.indices, 0)[rows.indptr[:-1]] - (size - self.legs)
        count = np.diff(rows.indptr)
        is_input = (count == 0) | ((count == 1) & (first >= 0))
        computed, index = _distinct(rows[np.flatnonzero(~is_input)])
        self._base, self._matrix = response.of(computed)
        self._circuit = response.system.circuit
        self._leading = computed.indices[computed.indptr[:-1]]  # each row's first entry of a state
        source, factor = np.where(count > 0, first, 0), np.ones(len(count), complex)
        source[~is_input], factor[is_input] = inputs + index, rows.sum(axis=1)[is_input]
        self._phasor, self._current = np.split(source, 2)
        self._factors = np.split(factor[:, None], 2)
        self._powers = np.flatnonzero(function.is_power)
        width = inputs + len(self._matrix)
        self._gather = [
            selection(part, width).T.tocsr().astype(np.float32)
            for part in (self._phasor, self._current[self._powers])
        ]
        self._one_site = function.sum.shape[0] == function.sum.shape[1]

    def linearized(self, inputs: Complexes, direction: Floats) -> tuple[Floats, Slopes]:
        """The probes' values, and their slopes there."""
        known, (first, second) = (
            np.vstack([inputs, self._base + self._matrix @ inputs]),
            self._factors,
        )
        phasors, currents = first * known[self._phasor], second * known[self._current]
        values, by_phasor, by_current = self.function.parts(phasors, currents, direction)
        return self._summed(values), Slopes(
            self, by_phasor * first, (by_current * second)[self._powers]
        )

    @cached_property
    def dense(self) -> Complexes:
        """The inputs themselves, and then what is computed from them."""
        return np.vstack([np.eye(self._matrix.shape[1]), self._matrix])

    @cached_property
    def _single(self) -> Compressed | Complexes:
        stretch, groups = stretches(self._circuit), np.full(self._matrix.shape[1], -1)
        groups[: self.legs] = stretch[len(stretch) - self.legs :]
        return compressed(self._matrix, stretch[self._leading], groups)

    def _summed(self, sites: Floats) -> Floats:
        return sites if self._one_site else (self.function.sum @ sites).astype(sites.dtype)


class Slopes:
    """The Jacobian of each snapshot, kept as factors."""

    def __init__(self, meters: Meters, by_phasor: Complexes, by_current: Complexes) -> None:
        self._meters, self._by_phasor, self._by_current = meters, by_phasor, by_current
        self._matrix = meters._single if by_phasor.dtype == np.complex64 else meters._matrix

    def rough(self) -> Slopes:
        """In single precision, which is twice as fast and enough to find a step."""
        parts = (part.astype(np.complex64) for part in (self._by_phasor, self._by_current))
        return Slopes(self._meters, *parts)

    def take(self, snapshots: Ints) -> Slopes:
        parts = (part.take(snapshots, axis=1) for part in (self._by_phasor, self._by_current))
        return Slopes(self._meters, *parts)

    def times(self, change: Complexes) -> Floats:
        """The change of each probe."""
        meters, known = self._meters, np.vstack([change, self._matrix @ change])
        sites = (self._by_phasor * known[meters._phasor]).real
        sites[meters._powers] += (self._by_current * known[meters._current[meters._powers]]).real
        return meters._summed(sites)

    def transposed_times(self, weights: Floats) -> Complexes:
        """The gradient of `Σ weights * probes`, with real and imaginary parts as one number."""
        meters, inputs = self._meters, self._matrix.shape[1]
        sites = weights if meters._one_site else weights[meters.function.owners]
        pulls = sum(
            gather @ np.ascontiguousarray(part).view(weights.dtype)
            for gather, part in zip(
                meters._gather,
                (self._by_phasor * sites, self._by_current * sites[meters._powers]),
                strict=True,
            )
        )
        pulls = np.asarray(pulls).view(self._by_phasor.dtype)
        gradient = np.conj(pulls[:inputs] + self._matrix.T @ pulls[inputs:])
        gradient.imag[meters.legs :] = 0
        return gradient

    def matrix(self, snapshot: int = 0) -> Complexes:
        """One snapshot's G in `d probes = Re(G d inputs)`."""
        meters, known = self._meters, self._meters.dense
        sites = self._by_phasor[:, snapshot, None] * known[meters._phasor]
        currents = known[meters._current[meters._powers]]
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
    return matrix[np.unique(index, return_index=True)[1]], np.array(index, np.intp)
