"""Gauss-Newton for a stack of snapshots: minimise |r(x)|² subject to c(x) = 0.

With H and C the derivatives of r and c, each step d minimises |r + H d|² subject to c + C d = 0.
`elimination.py` solves that. Its factors are kept for as long as H hardly changes.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeGuard

import numpy as np

from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.elimination import DAMPING, Elimination, squared
from dsse_opt.solvers.model import Factors, Model, Solutions
from dsse_opt.solvers.null_space import NullSpace
from dsse_opt.solvers.stack import Stack
from dsse_opt.solvers.step_control import StepControl
from dsse_opt.solvers.threads import one_thread

_HALVINGS = 8
_REFINEMENTS = 4  # of the first step. On ENWL's feeders, more cost more than they save.
MANY = 16  # snapshots, from which a factorisation costs more than its share of the set-up
_DRIFT = 2e-3  # sigmas from factors that were kept are off by about this share
_FAST = 0.1  # steps that shrink by more than this need no steering
_QUICK = partial(Elimination, quick=True)


@one_thread
def least_squares(
    model: Model,
    x: Vector,
    *,
    max_iter: int = 40,
    tol: float = 1e-6,
    is_near: bool = False,
    factorized: Callable[[NullSpace, Stack, Vector], Factors] = _QUICK,
) -> Solutions:
    """From the rows of `x`, until what is left of the way is `tol` of the residuals' length.

    Steps are shortened if they do not help, and steered if they converge slowly. The gradient is
    always exact, so factors that are kept from an earlier iteration move no optimum. If `x` is
    known to be near the solutions, the first step that many snapshots share is left out.
    """
    steering: dict[int, StepControl] = defaultdict(lambda: StepControl(tol))
    factors: Factors | None = None
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        r, c = model.values(x)
        found, damping, feasible = Solutions.none(x, r), np.full(len(x), DAMPING), 1e-3 * tol
        if len(x) >= MANY and not is_near:
            x, r, c = _approach(model, x, r, c)
        todo, before, d = np.arange(len(x)), np.full(len(x), np.nan), np.zeros_like(x)
        for iteration in range(1, max_iter + 1):
            slopes, laws = model.derivatives(x)
            is_stale = np.ones(len(x), bool)
            if factors is not None and not steering and laws is factors.laws:
                is_stale = _have_drifted(factors, slopes, d)
            if is_stale.any() and not _renewed(factors, slopes, is_stale):
                factors = factorized(laws, slopes, damping[todo])
            assert factors is not None
            if is_stale.any():
                found.keep_factors(todo, factors)
            d = factors.step(slopes, r[..., None], c[..., None])[..., 0]
            size = np.sqrt(squared(effect := slopes.times(d)))
            change, rate = size / np.sqrt(np.maximum(squared(r), 1)), size / before
            close = change * np.fmin(np.maximum(2 * rate, _DRIFT), 1) < tol
            done = close & (np.abs(c).max(axis=1, initial=0) < feasible)
            found.keep(todo[done], x[done] + d[done], r[done] + effect[done], iteration)
            trusted, left = change < 1e-4, ~done & np.isfinite(change)
            if len(
                slow := np.flatnonzero(
                    left & ~close & ((rate > _FAST) | np.isin(todo, list(steering)))
                )
            ):
                pull = slopes.transposed_times(effect)
                for k in slow.tolist():
                    controller = steering[todo[k]]
                    d[k], sure = controller.steer(
                        x[k], d[k].copy(), effect[k], pull[k], change[k], laws
                    )
                    trusted[k], damping[todo[k]] = trusted[k] or sure, controller.damping
            for is_searched in (False, True):  # snapshots end before the line search, or after it
                if not left.any():
                    return found
                if not left.all():
                    model = model.take(going := np.flatnonzero(left))
                    factors = factors.take(going) if _are_separable(factors) else None
                    rows = todo, x, r, c, d, size, close, trusted
                    todo, x, r, c, d, size, close, trusted = (part[left] for part in rows)
                if not is_searched:
                    x, r, c, helped = _search(model, x, r, c, d, trusted, feasible)
                    done = close & (np.abs(c).max(axis=1, initial=0) < feasible)
                    found.keep(todo[done], x[done], r[done], iteration)
                    left = helped & ~done
            before = size
    return found


@one_thread
def roughly_solved(model: Model, x: Vector) -> Vector:
    """After only the first step, which all the snapshots share. For a feeder that is within about a
    sigma of the solutions."""
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        return _approach(model, x, *model.values(x))[0]
    return x


def _have_drifted(factors: Factors, slopes: Stack, d: Vector) -> Vector:
    """The snapshots whose slopes, along the last step, are no longer those of the factors."""
    effect = slopes.times(d)
    return ~(squared(effect - factors.slopes.times(d)) <= _DRIFT**2 * squared(effect))


def _renewed(factors: Factors | None, slopes: Stack, is_stale: Vector) -> bool:
    """Factorise only the stale snapshots again, in place. Says whether that could be done."""
    if not _are_separable(factors) or is_stale.all():
        return False
    new = _QUICK(factors.laws, slopes.with_values(slopes.values[is_stale]))
    if new.is_quick:
        factors.renew(np.flatnonzero(is_stale), new)
    return new.is_quick


def _are_separable(factors: Factors | None) -> TypeGuard[Elimination]:
    """Whether one snapshot's factors can be taken out or replaced without the others'."""
    is_quick = isinstance(factors, Elimination) and factors.is_quick
    return is_quick and factors is not None and len(factors.laws.rows.values) == 1


def _approach(model: Model, x: Vector, r: Vector, c: Vector) -> tuple[Vector, Vector, Vector]:
    """A first step for which one factorisation, of the mean slopes, serves all snapshots.

    The slopes are taken at the mean of the starts, since each start holds all the noise of its own
    readings. The snapshots' weights differ, so the step is refined by conjugate gradients with each
    one's own. The nearer it ends, the fewer snapshots must be factorised twice.
    """
    slopes, laws = model.derivatives(np.repeat(x.mean(axis=0, keepdims=True), len(x), axis=0))
    if len(laws.rows.values) > 1:
        return x, r, c
    mean = slopes.with_values(slopes.values.mean(axis=0, keepdims=True))
    shared = _QUICK(laws, mean)
    d = np.ascontiguousarray(shared.step(mean, r.T[None], c.T[None])[0].T)
    left, direction, before = r + slopes.times(d), np.zeros_like(d), np.full(len(x), np.inf)
    for _ in range(_REFINEMENTS):
        gradient = slopes.transposed_times(left)
        descent = shared.covariance_times(gradient.T[None])[0].T
        gain = np.einsum("sk,sk->s", gradient, descent)
        if not gain.max() > 1:  # the snapshots are within a sigma or so of their solutions
            break
        direction = np.nan_to_num(gain / before)[:, None] * direction - descent
        effect, before = slopes.times(direction), gain
        length = np.nan_to_num(gain / squared(effect), posinf=0)[:, None]
        d, left = d + length * direction, left + length * effect
    return _search(model, x, r, c, d, np.zeros(len(x), bool), 1e-9)[:3]


def _search(
    model: Model, x: Vector, r: Vector, c: Vector, d: Vector, trusted: Vector, feasible: float
) -> tuple[Vector, Vector, Vector, Vector]:
    """Halve each step until it lowers the objective or the violation, and say which did."""
    cost, violation = squared(r), np.abs(c).sum(axis=1)
    for _ in range(_HALVINGS + 1):
        r, c = model.values(trial := x + d)
        closer = (np.abs(c).sum(axis=1) < violation) & (violation > feasible)
        helped = (trusted | closer | (squared(r) < cost)) & np.isfinite(squared(r))
        if (helped | trusted).all():
            break
        d = d * np.where(helped, 1, 0.5)[:, None]
    return trial, r, c, helped
