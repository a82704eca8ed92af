"""Solve many snapshots at once, over the injections' currents, with dense arrays."""

from __future__ import annotations

import numpy as np

from dsse_opt.analysis.response import Meters, Response, Slopes
from dsse_opt.analysis.system import System
from dsse_opt.measurements.observations import Snapshot
from dsse_opt.network.arrays import Bools, Complexes, Floats, Ints
from dsse_opt.solvers.threads import one_thread

MAX_LEGS = 1200  # past this, sparse Gauss-Newton is the quicker way
_CACHE_ENTRIES = 25_000  # readings times snapshots in one array operation
_TOLERANCE = 1e-4  # of the last step, in sigmas

Outcome = tuple[Complexes, Floats, Ints]  # states, errors, and iterations or 0 for a failure


class Batched:
    """Inputs and readings have one column for each snapshot."""

    def __init__(self, system: System) -> None:
        self._layout, self._response = system.layout, Response(system, "the batched solver")
        self._meters, self._across = Meters(self._response), self._response.across_legs()
        self._legs = self._response.legs

    def _start(self, now: Snapshot) -> Complexes:
        inputs = np.zeros((self._response.matrix.shape[1], len(now.value)), complex)
        nominal, own = self._layout.network._nominal_legs, self._layout.own_meters
        for _ in range(2):
            across = self._across[0] + self._across[1] @ inputs
            inputs[: self._legs] = own.currents(across, nominal, now.value.T, now.direction.T)
        return inputs

    def _errors(self, inputs: Complexes, now: Snapshot) -> tuple[Floats, Slopes]:
        values, slopes = self._meters.linearized(inputs, now.direction.T)
        misfit = self._meters.function.wrapped(values - now.value.T)
        return np.where(now.weight.T > 0, misfit * now.weight.T, 0), slopes

    @one_thread
    def least_squares(self, now: Snapshot) -> Outcome:
        """Gauss-Newton, with each step found by conjugate gradients.

        No matrix is formed or factorised for any snapshot. Each injection's own meter makes the
        gain matrix nearly block diagonal, so its blocks at one state precondition them all.
        """
        size = max(_CACHE_ENTRIES // now.value.shape[1], 32)
        with np.errstate(all="ignore"):
            first = self._errors(self._start(now[:1]), now[:1])[1].matrix()
            squares = np.abs(first.T) ** 2 / 2, np.conj(first.T) ** 2 / 2
            parts = [
                self._gauss_newton(now[k : k + size], squares)
                for k in range(0, len(now.value), size)
            ]
        inputs, errors, iterations = (
            np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)
        )
        return self._response.states(inputs), errors, iterations

    def _gauss_newton(self, now: Snapshot, squares: tuple[Floats, Complexes]) -> Outcome:
        weight = np.ascontiguousarray(now.weight.T)
        squared = weight**2
        # A block takes z to a z + b conj(z). The EMF's inputs are real, and have only a.
        a, b = squares[0] @ squared, squares[1] @ squared
        a[self._legs :], b[self._legs :] = 2 * a[self._legs :], 0
        a *= 1 + 1e-9
        determinant = a**2 - np.abs(b) ** 2
        blocks = (a / determinant).astype(np.float32), (-b / determinant).astype(np.complex64)
        squared = squared.astype(np.float32)
        inputs, iterations = self._start(now), np.zeros(len(now.value), np.intp)
        for iteration in range(1, 16):
            errors, slopes = self._errors(inputs, now)
            pull = -slopes.transposed_times(errors * weight)
            step, size, exact = _conjugate_gradients(
                slopes.rough(), squared, pull.astype(np.complex64), blocks, iterations == 0
            )
            inputs += step
            iterations[(iterations == 0) & exact & (size < _TOLERANCE**2)] = iteration
            if ((iterations > 0) | ~np.isfinite(size)).all():
                break
        return inputs, errors + weight * slopes.times(step), iterations


def _conjugate_gradients(
    slopes: Slopes,
    weights: Floats,
    pull: Complexes,
    blocks: tuple[Floats, Complexes],
    active: Bools,
) -> tuple[Complexes, Floats, Bools]:
    """Solve `Hᵀ W H step = pull` for each column, to a hundredth.

    Returns the steps, their squared lengths in sigmas, and whether each got there.
    """

    def dot(first: Complexes, second: Complexes) -> Floats:
        return (
            np.einsum("ij,ij->j", first.view(np.float32), second.view(np.float32))
            .reshape(-1, 2)
            .sum(axis=1)
        )

    def eased(vector: Complexes) -> Complexes:
        return blocks[0] * vector + blocks[1] * vector.conj()

    step, size = np.zeros_like(pull), np.zeros(pull.shape[1], np.float32)
    direction = eased(pull)
    energy = dot(pull, direction)
    for _ in range(150):
        # The blocks can overrate a direction by about the number of readings.
        active = active & (energy > 1e-5 * np.maximum(size, _TOLERANCE**2))
        if not active.any():
            break
        product = slopes.transposed_times(weights * slopes.times(direction))
        length = np.where(active, energy / dot(direction, product), 0)
        step += length * direction
        size += length * energy
        pull -= length * product
        fresh, before = eased(pull), energy
        energy = dot(pull, fresh)
        direction = fresh + np.where(active, energy / before, 0) * direction
    return step, size + 0 * energy, ~active
