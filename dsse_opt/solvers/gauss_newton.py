"""Gauss-Newton for a stack of snapshots: minimise |r(x)|² subject to c(x) = 0."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from dsse_opt.solvers.arrays import Vector
from dsse_opt.solvers.elimination import DAMPING, Elimination, squared
from dsse_opt.solvers.model import Factors, Model, Solutions
from dsse_opt.solvers.null_space import NullSpace
from dsse_opt.solvers.stack import Stack
from dsse_opt.solvers.steering import Steering
from dsse_opt.solvers.threads import one_thread

_HALVINGS = 8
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
    factorized: Callable[[NullSpace, Stack, Vector], Factors] = _QUICK,
) -> Solutions:
    """From the rows of `x`, until what is left of the way is `tol` of the residuals' length.

    Steps are shortened if they do not help, and steered if they converge slowly. The gradient is
    always exact, so factors that are kept from an earlier iteration move no optimum.
    """
    steering: dict[int, Steering] = defaultdict(lambda: Steering(tol))
    factors: Factors | None = None
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        r, c = model.values(x)
        found, damping, feasible = Solutions.none(x, r), np.full(len(x), DAMPING), 1e-3 * tol
        if len(x) >= MANY:
            x, r, c = _approach(model, x, r, c)
        todo, before, d = np.arange(len(x)), np.full(len(x), np.nan), np.zeros_like(x)
        for iteration in range(1, max_iter + 1):
            slopes, laws = model.derivatives(x)
            if factors is None or steering or not _hold(factors, slopes, laws, d):
                factors = factorized(laws, slopes, damping[todo])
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
                    own = steering[todo[k]]
                    d[k], sure = own.steer(x[k], d[k].copy(), effect[k], pull[k], change[k], laws)
                    trusted[k], damping[todo[k]] = trusted[k] or sure, own.damping
            for is_searched in (False, True):  # snapshots end before the line search, or after it
                if not left.any():
                    return found
                if not left.all():
                    model, factors = model.take(np.flatnonzero(left)), None
                    rows = todo, x, r, c, d, size, close, trusted
                    todo, x, r, c, d, size, close, trusted = (part[left] for part in rows)
                if not is_searched:
                    x, r, c, helped = _search(model, x, r, c, d, trusted, feasible)
                    done = close & (np.abs(c).max(axis=1, initial=0) < feasible)
                    found.keep(todo[done], x[done], r[done], iteration)
                    left = helped & ~done
            before = size
    return found


def _hold(factors: Factors, slopes: Stack, laws: NullSpace, d: Vector) -> bool:
    """Whether the factors still serve: along the last step, no snapshot's slopes have moved."""
    effect = slopes.times(d)
    drift = squared(effect - factors.slopes.times(d))
    return laws is factors.laws and bool((drift <= _DRIFT**2 * squared(effect)).all())


def _approach(model: Model, x: Vector, r: Vector, c: Vector) -> tuple[Vector, Vector, Vector]:
    """A first step with the mean slopes, whose one factorisation serves all snapshots."""
    slopes, laws = model.derivatives(x)
    if len(laws.rows.values) > 1:
        return x, r, c
    mean = slopes.with_values(slopes.values.mean(axis=0, keepdims=True))
    d = Elimination(laws, mean).step(mean, r.T[None], c.T[None])[0].T
    return _search(model, x, r, c, np.ascontiguousarray(d), np.zeros(len(x), bool), 1e-9)[:3]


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
