"""The network as a dense linear map from its injections' currents and its EMF to its state."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy import sparse

from dsse_opt.errors import InputError, NetworkError
from dsse_opt.formulations.ivr_matrices import System
from dsse_opt.network.arrays import Complexes, Sparse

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
