"""WLAV on the IVR equations, by an interior-point method whose matrix keeps one pattern."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dsse_opt.analysis.system import System
from dsse_opt.errors import SolveError
from dsse_opt.measurements.observations import Snapshot
from dsse_opt.network.arrays import Complexes, Floats, Ints

_MOST_ITERATIONS = 40  # past this, Ipopt is the quicker way
_NUDGES = np.array([[0, 1, 1j, 0, 0], [0, 0, 0, 1, 1j]])


class LeastAbsolute:
    """Mehrotra's method for min Σ (p + n) with p - n = e(x) and both laws.

    Its matrix is Hachtel's, over the step and the multipliers of the errors and of the laws.
    """

    def __init__(self, system: System) -> None:
        self._system, self._function = system, system.layout.function
        function, laws, width = self._function, sparse.coo_array(system.laws[0]), system.width
        sites, count = len(function.owners), function.sum.shape[0]
        # Each site depends on four numbers: both parts of its phasor and of its current.
        rows = [t * part for part in (function.phasors, function.currents) for t in (1, -1j)]
        self._local = sparse.vstack([system.real(part) for part in rows], format="csr")
        self._local.eliminate_zeros()
        entries = sparse.coo_array(self._local)
        part, site = np.divmod(entries.row, sites)
        of_site = sparse.csr_array((np.ones(len(site)), (range(len(site)), site)))
        one, other = (of_site @ of_site.T).tocoo().coords
        curved = (part[one] < 2) != (part[other] < 2)  # a power is bilinear
        curved |= ~function.is_power[site[one]]
        one, other = one[curved], other[curved]
        self._slopes = entries.row, entries.data
        self._curves = (part[one], site[one], part[other]), entries.data[one] * entries.data[other]

        reading, law = width + function.owners[site], width + count + laws.row
        diagonal = width + np.arange(count)
        self._size, self._laws = width + count + laws.shape[0], np.tile(laws.data, 2)
        self._places = (
            np.concatenate([entries.col[one], reading, entries.col, diagonal, law, laws.col]),
            np.concatenate([entries.col[other], entries.col, reading, diagonal, laws.col, law]),
        )
        self._order: Ints | None = None
        self._arrange(np.arange(self._size))

    def _arrange(self, position: Ints) -> None:
        """Find where each entry goes, with column j at `position[j]`."""
        keys = position[self._places[1]].astype(np.int64) * self._size + self._places[0]
        keys, self._slot = np.unique(keys, return_inverse=True)
        pointers = np.searchsorted(keys, np.arange(self._size + 1) * self._size)
        self._pattern = (keys % self._size).astype(np.int32), pointers.astype(np.int32)

    def _factorized(self, entries: Floats) -> Callable[[Floats], Floats]:
        """The first factorisation chooses the order of the columns for all."""
        data, order = np.bincount(self._slot, entries), self._order
        matrix = sparse.csc_array((data, *self._pattern), shape=(self._size,) * 2)
        try:
            factors = splu(matrix, "COLAMD" if order is None else "NATURAL", relax=1, panel_size=1)
        except RuntimeError:
            raise SolveError("the interior-point matrix is singular") from None
        if order is None:
            self._order = factors.perm_c.copy()
            self._arrange(self._order)
            return factors.solve
        return lambda right: factors.solve(right)[order]

    def _derivatives(self, x: Floats, now: Snapshot) -> tuple[Floats, Floats, Floats]:
        """The errors, and each site's slopes and their differences in its four numbers."""
        function, local = self._function, (self._local @ x).reshape(2, 2, -1)
        phasors = (local[:, 0] + 1j * local[:, 1])[:, :, None]
        nudge = 1e-6 * np.abs(phasors[0]) + 1e-12
        nudged = phasors + nudge * _NUDGES[:, None]
        values, *by = function.parts(nudged[0], nudged[1], now.direction[:, None])
        slopes = np.array([by[0].real, -by[0].imag, by[1].real, -by[1].imag])
        slopes *= now.weight[function.owners, None]
        misfit = function.wrapped(function.sum @ values[:, 0] - now.value)
        curves = (slopes[..., 1:] - slopes[..., :1]) / nudge
        return np.nan_to_num(misfit * now.weight), slopes[..., 0], curves

    def solve(self, now: Snapshot, start: Complexes) -> tuple[Complexes, Floats, int]:
        """The state, the errors in sigmas, and the iterations. Raises `SolveError`."""
        system, owners, count = self._system, self._function.owners, len(now.value)
        x, (laws, emf), width = system.unknowns(start), system.laws, system.width
        y, multipliers = np.zeros(count), np.zeros(len(emf))
        for iteration in range(-1, _MOST_ITERATIONS):  # the first pass is a least-squares step
            errors, slopes, curves = self._derivatives(x, now)
            if iteration <= 0:
                parts = np.maximum([errors, -errors], 0) + 1
            slack = np.array([1 - y, 1 + y])
            gap, misfit = float(np.sum(parts * slack)), errors - parts[0] + parts[1]
            pull = self._local.T @ (slopes * y[owners]).ravel() + laws.T @ multipliers
            broken = laws @ x - emf
            if not np.isfinite(gap + misfit.sum()):
                break
            if (
                gap < 1e-9 * count
                and max(np.abs(misfit).max(), np.abs(broken).max() * 1e3) < 1e-6
                and np.abs(pull).max() < 1e-8 * np.abs(slopes).max()
            ):
                return x[: 2 * len(start)].view(complex), errors, iteration
            give = (parts / slack).sum(axis=0) if iteration >= 0 else np.ones(count)
            jacobian = slopes.ravel()[self._slopes[0]] * self._slopes[1]
            hessian = (curves * y[owners, None])[self._curves[0]] * self._curves[1]
            solve = self._factorized(
                np.concatenate([hessian, jacobian, jacobian, -give, self._laws])
            )
            if iteration < 0:
                x += solve(-np.concatenate([pull, errors, broken]))[:width]
                continue
            target = -parts * slack
            for corrector in (False, True):
                right = misfit - target[0] / slack[0] + target[1] / slack[1]
                step, dy, rest = np.split(
                    solve(-np.concatenate([pull, right, broken])), [width, width + count]
                )
                d_slack = np.array([-dy, dy])
                d_parts = (target - parts * d_slack) / slack
                primal, dual = _room(parts, d_parts), _room(slack, d_slack)
                if not corrector:
                    ahead = np.sum((parts + primal * d_parts) * (slack + dual * d_slack))
                    centre = max((ahead / gap) ** 3 * gap, 1e-10 * count) / (2 * count)
                    target = centre + target - d_parts * d_slack
            x, parts = x + primal * step, parts + primal * d_parts
            y, multipliers = y + dual * dy, multipliers + dual * rest
        raise SolveError("the interior-point method did not converge")


def _room(values: Floats, change: Floats) -> float:
    """The longest step, up to one, that keeps positive values positive."""
    return 0.9995 / max(float((-change / values).max()), 0.9995)
