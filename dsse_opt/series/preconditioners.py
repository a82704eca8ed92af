"""Cheap stand-ins for the inverse of each snapshot's gain matrix `Hᵀ W H`.

Both take the Jacobian at one typical state, as G in `d readings = Re(G d inputs)`, and work in
single precision on a column for each snapshot.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, blas, lapack

from dsse_opt.network.arrays import Complexes, Floats, Ints

_MOST_DOUBT = 1e4  # above the number of readings, which is what the blocks can be off by


class Blocks:
    """The gain's diagonal block for each input, with each snapshot's own weights.

    Good while each injection's own meter outweighs what the voltages say about it.
    """

    def __init__(self, jacobian: Complexes, legs: int) -> None:
        self._squares = np.abs(jacobian.T) ** 2 / 2, np.conj(jacobian.T) ** 2 / 2
        self._legs = legs

    def doubt(self, squared: Floats) -> Floats:
        """By what factor each snapshot's squared step may be underrated."""
        return np.full(squared.shape[1], _MOST_DOUBT)

    def at(self, squared: Floats) -> _InverseBlocks:
        # A block takes z to a z + b conj(z). The EMF's inputs are real, and have only a.
        a, b = (part @ squared for part in self._squares)
        a[self._legs :], b[self._legs :] = 2 * a[self._legs :], 0
        a *= 1 + 1e-9
        determinant = a**2 - np.abs(b) ** 2
        return _InverseBlocks(
            (a / determinant).astype(np.float32), (-b / determinant).astype(np.complex64)
        )


@dataclass(frozen=True, eq=False)
class _InverseBlocks:
    a: Floats
    b: Complexes

    def __call__(self, vector: Complexes) -> Complexes:
        return self.a * vector + self.b * vector.conj()

    def take(self, snapshots: Ints) -> _InverseBlocks:
        return _InverseBlocks(self.a.take(snapshots, axis=1), self.b.take(snapshots, axis=1))


class Frozen:
    """The whole gain for the median weights. Good while each snapshot's weights are near them."""

    def __init__(self, jacobian: Complexes, legs: int, weights: Floats) -> None:
        rows = np.hstack([jacobian.real, -jacobian.imag[:, :legs]])
        typical = np.ma.median(np.ma.masked_equal(weights, 0), axis=0).filled(0)[:, None]
        self._squared = typical**2
        rows *= typical
        factor, failed = lapack.dpotrf(blas.dsyrk(1.0, rows.T), overwrite_a=True)
        if failed:
            raise LinAlgError("the gain is singular")
        upper = lapack.dpotri(factor, overwrite_c=True)[0].astype(np.float32)
        upper[np.diag_indices_from(upper)] *= 1 + 1e-6  # so that rounding leaves it definite
        self._inverse, self._legs = np.ascontiguousarray(upper + np.triu(upper, 1).T), legs

    def doubt(self, squared: Floats) -> Floats:
        """A snapshot's gain is below this one by no more than its weights are."""
        return np.fmin(10 * np.fmax.reduce(self._squared / squared), _MOST_DOUBT)

    def at(self, squared: Floats) -> Frozen:
        return self

    def take(self, snapshots: Ints) -> Frozen:
        return self

    def __call__(self, vector: Complexes) -> Complexes:
        parts = self._inverse @ np.vstack([vector.real, vector.imag[: self._legs]])
        result = parts[: len(vector)].astype(np.complex64)
        result.imag[: self._legs] = parts[len(vector) :]
        return result


Guide = Blocks | Frozen
