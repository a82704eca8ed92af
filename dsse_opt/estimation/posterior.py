"""The continuous columns of some evidence, with their priors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from dsse_opt.diagnostics.bad_data import critical_value
from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.unknowns.correction import Correction

MOST_COLUMNS = 6000
_DRAWS = 64
_FALSE_ALARM = 0.01  # the chance that anything is called changed in records that are right


class Posterior:
    """Minimises `chi-square / scale + Σ ((value + change) / prior)²` over the columns `own`.

    The other columns of the Gram matrix stay free: `rest` is that minimum as a quadratic in them
    and, last, in one. `mean` is the values at the minimum if they do not change.
    """

    def __init__(
        self, gram: Floats, own: Ints, values: Floats, priors: Floats, scale: float = 1.0
    ) -> None:
        self.values, self.priors = values, priors
        others = np.setdiff1d(np.arange(len(gram)), own)
        inner = gram[np.ix_(own, own)] * np.outer(priors, priors) / scale + np.eye(len(own))
        cross = gram[np.ix_(own, others)] * priors[:, None] / scale
        cross[:, -1] += values / priors
        self.root = priors[:, None] * linalg.solve_triangular(
            linalg.cholesky(inner), np.eye(len(own))
        )
        whitened = (self.root / priors[:, None]).T @ cross
        self.rest = gram[np.ix_(others, others)] / scale - whitened.T @ whitened
        self.rest[-1, -1] += np.square(values / priors).sum()
        self._follows = -self.root @ whitened
        self.sigmas = np.linalg.norm(self.root, axis=1)
        self.mean = self.given(np.zeros(len(others) - 1))

    def given(self, others: Floats) -> Floats:
        """The values at the minimum, for these changes of the other columns."""
        return self.values + self._follows @ np.append(others, 1)


def values_of(correction: Correction) -> Floats:
    """Its continuous columns: the parameters' logarithms, and then the levels."""
    return np.append(correction.logs, list(correction.levels.values()))


def stepped(correction: Correction, values: Floats) -> Correction:
    """Towards the minimum of a linear model. The model is linear in an impedance and in one over
    a ratio or a gain, so that is where the step is taken."""
    logs, levels = np.split(values, [len(correction.logs)])
    steps = zip(correction.parameters, correction.logs.tolist(), logs.tolist(), strict=True)
    logs = np.array([parameter.stepped(old, new) for parameter, old, new in steps])
    moved = dict(zip(correction.levels, levels.tolist(), strict=True))
    return replace(correction, logs=logs, levels=moved)


def draws_of(root: Floats, more: Sequence[float] | Floats = ()) -> Floats:
    """A few columns with the covariance `root rootᵀ`, and then independent rows with these sigmas.

    With more rows than draws they are a fixed sample, whose sigmas are off by about a tenth.
    """
    root = linalg.block_diag(root, np.diag(more)) if len(more) else root
    if root.shape[1] <= _DRAWS:
        return root
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(root.shape[1], _DRAWS)))[0]
    return root @ turn * np.sqrt(root.shape[1] / _DRAWS)


def threshold(tests: int) -> float:
    """In sigmas, with Šidák's correction."""
    return float(critical_value(tests, _FALSE_ALARM))
