"""The normal distribution of some values, from a sum of squares and independent priors.

The sum of squares is a quadratic in the changes of the values, in some *options* that stay free,
and last in the number one. For any options, with standard normal noise,

    change of the values = following(options) + root_times(noise)

and `rest` is the quadratic in the options that is left at the minimum.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from dsse_opt.solvers.arrays import Vector


@dataclass(frozen=True, eq=False)
class Prior:
    """It adds `Σ (offset + change / sigma)²` over the values, which stand at these `columns`.

    A sigma of zero holds its value still.
    """

    columns: Vector
    sigmas: Vector
    offsets: Vector


class Normal(Protocol):
    """The arguments and the results of its methods have a column for each case."""

    rest: Vector

    def following(self, options: Vector) -> Vector: ...

    def root_times(self, noise: Vector) -> Vector: ...

    def pulled(self, pulls: Vector) -> tuple[Vector, Vector]:
        """The transposes of `root_times` and of `following`, times pulls on the values."""

    def variances(self) -> Vector: ...


def inverse_root(precision: Vector) -> Vector:
    """An upper triangle U such that `U Uᵀ` is the inverse."""
    if not len(precision):
        return precision
    return linalg.lapack.dtrtri(linalg.cholesky(precision), overwrite_c=True)[0]


class DenseNormal:
    """The sum of squares is `changeᵀ gram change / scale`."""

    def __init__(self, gram: Vector, prior: Prior, scale: float) -> None:
        values, sigmas = prior.columns, prior.sigmas
        options = np.setdiff1d(np.arange(len(gram)), values)
        inner = gram[np.ix_(values, values)] * np.outer(sigmas, sigmas / scale)
        inner[np.diag_indices_from(inner)] += 1
        cross = gram[np.ix_(values, options)] * sigmas[:, None] / scale
        cross[:, -1] += prior.offsets
        inverse = inverse_root(inner)
        whitened = inverse.T @ cross
        self._root = sigmas[:, None] * inverse
        self._follows = -self._root @ whitened
        self.rest = gram[np.ix_(options, options)]
        self.rest /= scale
        self.rest -= whitened.T @ whitened
        self.rest[-1, -1] += np.square(prior.offsets).sum()

    def following(self, options: Vector) -> Vector:
        return self._follows @ options

    def root_times(self, noise: Vector) -> Vector:
        return self._root @ noise

    def pulled(self, pulls: Vector) -> tuple[Vector, Vector]:
        return self._root.T @ pulls, self._follows.T @ pulls

    def variances(self) -> Vector:
        return np.einsum("ij,ij->i", self._root, self._root)


class UpdatedNormal:
    """After `(Wᵀ change)ᵀ middle (Wᵀ change)` is added to the sum of squares of `before`.

    W has few columns. Its rows for the values and for the options are given apart. It takes over
    the `rest` of `before`.
    """

    def __init__(
        self, before: Normal, of_values: Vector, of_options: Vector, middle: Vector
    ) -> None:
        # The new term sees only the noise along a few `_directions`, which are eliminated anew.
        by_noise, by_options = before.pulled(of_values)
        by_options += of_options
        self._before, (self._directions, upper) = before, np.linalg.qr(by_noise)
        self._inverse = inverse_root(np.eye(len(upper)) + upper @ middle @ upper.T)
        whitened = self._inverse.T @ upper @ middle
        self._follows = -self._inverse @ whitened @ by_options.T
        self._moved = before.root_times(self._directions)
        self.rest = before.rest
        self.rest += by_options @ (middle - whitened.T @ whitened) @ by_options.T

    def following(self, options: Vector) -> Vector:
        return self._before.following(options) + self._moved @ (self._follows @ options)

    def root_times(self, noise: Vector) -> Vector:
        along = self._directions.T @ noise
        return self._before.root_times(noise) + self._moved @ (self._inverse @ along - along)

    def pulled(self, pulls: Vector) -> tuple[Vector, Vector]:
        (by_noise, by_options), along = self._before.pulled(pulls), self._moved.T @ pulls
        by_noise += self._directions @ (self._inverse.T @ along - along)
        return by_noise, by_options + self._follows.T @ along

    def variances(self) -> Vector:
        change = np.square(self._moved @ self._inverse) - np.square(self._moved)
        return self._before.variances() + change.sum(axis=1)
