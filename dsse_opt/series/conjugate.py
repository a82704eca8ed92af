"""The Gauss-Newton steps of many snapshots, by preconditioned conjugate gradients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsse_opt.analysis.response import Slopes
from dsse_opt.network.arrays import Bools, Complexes, Floats, Ints
from dsse_opt.series.preconditioners import Guide

TOLERANCE = 1e-4  # a step of fewer sigmas than this is the last
MAX_PRODUCTS = 150


@dataclass(frozen=True, eq=False)
class Step:
    """A column, or an entry, for each snapshot."""

    change: Complexes
    size: Floats  # squared, in sigmas; not finite after a breakdown
    products: Ints

    @property
    def is_exact(self) -> Bools:
        return self.products < MAX_PRODUCTS


def gauss_newton_step(
    slopes: Slopes, errors: Floats, weight: Floats, guide: Guide, patience: int = MAX_PRODUCTS
) -> Step:
    """Solve `Hᵀ W H change = -Hᵀ W misfit` for each column, to a hundredth.

    Only the right side needs double precision.
    """
    pull = -slopes.transposed_times(errors * weight).astype(np.complex64)
    count, squared = pull.shape[1], np.ascontiguousarray(weight) ** 2
    negligible = 0.1 * TOLERANCE**2 / guide.doubt(squared)
    eased, slopes, squared = guide.at(squared), slopes.rough(), squared.astype(np.float32)
    step = Step(np.zeros_like(pull), np.zeros(count), np.zeros(count, np.intp))
    todo: Ints = np.arange(count)
    change, direction = np.zeros_like(pull), eased(pull)
    energy, active = _dot(pull, direction), np.ones(count, bool)
    for _ in range(patience):
        active &= energy > np.maximum(1e-5 * step.size, negligible)[todo]
        step.size[todo[~(np.isfinite(energy) & (energy >= 0))]] = np.nan
        if not active.any():
            break
        if active.mean() <= 0.8:  # a few hard snapshots must not hold up the rest
            step.change[:, todo], left = change, np.flatnonzero(active)
            todo, active, energy = todo[left], active[left], energy[left]
            change, pull, direction = (v.take(left, axis=1) for v in (change, pull, direction))
            slopes, eased, squared = slopes.take(left), eased.take(left), squared.take(left, axis=1)
        product = slopes.transposed_times(squared * slopes.times(direction))
        length = np.where(active, energy / _dot(direction, product), 0)
        change += length * direction
        pull -= length * product
        step.size[todo] += length * energy
        step.products[todo] += active
        fresh, before = eased(pull), energy
        energy = _dot(pull, fresh)
        direction = fresh + np.where(active, energy / before, 0) * direction
    step.change[:, todo] = change
    return step


def _dot(first: Complexes, second: Complexes) -> Floats:
    parts = np.einsum("ij,ij->j", first.view(np.float32), second.view(np.float32))
    return parts[::2] + parts[1::2]
