"""Least absolute values for a stack of snapshots, by Mehrotra's interior-point method.

    minimise Σ (p + n)    subject to    p - n = r(x),  c(x) = 0,  p, n ≥ 0

With multipliers y between -1 and 1, each Newton step is a weighted least-squares problem.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.elimination import Elimination, squared
from dsse_opt.solvers.gauss_newton import least_squares
from dsse_opt.solvers.model import Model, Solutions
from dsse_opt.solvers.threads import one_thread

_MOST_ITERATIONS = 60  # past this, Ipopt is the quicker way


@one_thread
def least_absolute(model: Model, x: Vector, absolute: Vector) -> Solutions:
    """The residuals that are not `absolute` count with their squares."""
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        x = least_squares(model, x, max_iter=8, tol=1e-2).x  # or the start, where that fails
        r, c = model.values(x)
        found, todo, count = Solutions.none(x, r), np.arange(len(x)), absolute.sum()
        parts, y = np.maximum([r, -r], 0) + 1, np.zeros_like(r)
        stiffness, quick = np.zeros((len(x), 1)), True
        for iteration in range(1, _MOST_ITERATIONS + 1):
            slack = np.array([1 - y, 1 + y])
            misfit, target = r - parts[0] + parts[1], -parts * slack
            gap = -(target.sum(axis=0) @ absolute)[:, None]
            give = np.where(absolute, (parts / slack).sum(axis=0), 0.5)
            slopes, laws = model.derivatives(x)
            weight = np.sqrt(1 / give + stiffness)
            factors = Elimination(laws, slopes.scaled(weight), quick=quick)
            quick = factors.is_quick
            for corrector in (False, True):
                right = misfit - target[0] / slack[0] + target[1] / slack[1]
                pull = np.where(absolute, right / give + y, 2 * r) / weight
                d = factors.step(factors.slopes, pull[..., None], c[..., None])[..., 0]
                effect = slopes.times(d)
                dy = absolute * (effect + right) / give
                d_slack = np.array([-dy, dy])
                d_parts = absolute * (target - parts * d_slack) / slack
                primal, dual = _room(parts, d_parts), _room(slack, d_slack)
                if not corrector:
                    ahead = ((parts + primal * d_parts) * (slack + dual * d_slack)).sum(axis=0)
                    centre = ((ahead @ absolute)[:, None] / gap) ** 3 * gap / count
                    target = np.maximum(centre, 1e-10) / 2 + target - d_parts * d_slack
            x = x + primal * d
            parts = parts + primal * d_parts
            y = y + dual * dy
            effect = primal * effect
            expected, (r, c) = r + effect, model.values(x)
            # The curvature along this step keeps the next from overshooting where the cost is flat.
            bend = np.einsum("ij,ij->i", r - expected, np.where(absolute, y, 2 * r))
            stiffness = np.maximum(2 * bend / (squared(effect) + 1e-4), 0)[:, None]
            gap = (parts[0] * (1 - y) + parts[1] * (1 + y)) @ absolute
            off = np.abs(np.where(absolute, r - parts[0] + parts[1], 1e-2 * effect)).max(axis=1)
            off = np.maximum(off, 1e3 * np.abs(c).max(axis=1, initial=0))
            done = (gap < 1e-8 * count) & (off < 1e-6)
            found.keep(todo[done], x[done], r[done], iteration)
            if not (left := ~done & np.isfinite(gap + off)).any():
                break
            if not left.all():
                todo, x, r, c, y, stiffness = (v[left] for v in (todo, x, r, c, y, stiffness))
                model, parts = model.take(np.flatnonzero(left)), parts[:, left]
    return found


def _room(values: Vector, change: Vector) -> Vector:
    """For each snapshot, the longest step up to one that keeps positive values positive."""
    return 0.9995 / np.maximum((-change / values).max(axis=(0, 2)), 0.9995)[:, None]
