"""The two-step estimator of Picallo, Anta, De Schutter and Panosyan."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg

from dsse_opt.diagnostics.linearization import Linearization
from dsse_opt.errors import SolveError
from dsse_opt.estimation.method import OneByOne
from dsse_opt.estimation.pseudo import Pseudo, expected
from dsse_opt.estimation.settings import Settings
from dsse_opt.estimation.task import Task
from dsse_opt.formulations.ivr_matrices import Shortcut, System
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.observations import Snapshot, observe
from dsse_opt.measurements.pseudo import SOURCE_SIGMA
from dsse_opt.methods.linear_response import Response
from dsse_opt.network.arrays import Bools, Complexes, Floats, Ints
from dsse_opt.network.network import Network
from dsse_opt.results.estimates import Estimates
from dsse_opt.solvers.elimination import squared
from dsse_opt.solvers.solution import Run
from dsse_opt.solvers.stack import Stack
from dsse_opt.solvers.threads import one_thread


@dataclass(frozen=True, eq=False)
class StatePrior:
    """`state + root @ w` for standard normal w, so Σ = root rootᵀ in real coordinates."""

    state: Complexes
    root: Complexes
    used: Ints  # the readings that went into it; their errors are the last entries of w
    key: bytes


class TwoStep(OneByOne):
    """A prior from pseudo-measurements, and then one linear update for each set of readings.

    The prior is the power flow of the file's loads at 50%, or of `pseudo`. Readings of an
    injection's own P and Q take their place in it. It is kept while those stay the same, so
    further phasor and magnitude readings cost only the update.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.lv_feeder(2)
    >>> dsse.TwoStep(network).solve(dsse.simulate(network).readings).status
    'solved'
    """

    def __init__(
        self, network: Network, *, pseudo: Pseudo | bool | None = None, reference: str | None = None
    ) -> None:
        super().__init__(Settings.checked(network, reference=reference, method="two-step"))
        self._pseudo = pseudo if isinstance(pseudo, Pseudo) else Pseudo()
        self._expected = expected(self._pseudo, network)
        self._known: tuple[object, Task, Response] | None = None
        self._prior: StatePrior | None = None

    @one_thread
    def _solve_alone(self, block: Block, started: float) -> Estimates:
        """The posterior: V + K (z - h(V)), with K = Σ Cᵀ (C Σ Cᵀ + R)⁻¹."""
        task, prior = self._offline(block.channels)
        offline = time.perf_counter()
        posterior = UpdatedPrior(task.system, prior, task.observations.snapshot)
        cost, seconds = float(posterior.chi_square[0]), time.perf_counter() - offline
        run = Run("two-step", cost, 1, 0.0, seconds, offline - started)
        return task.estimates(block, posterior, posterior.errors, [run])

    def _offline(self, table: pd.DataFrame) -> tuple[Task, StatePrior]:
        observations = observe(self.settings.locator, table)
        if self._known is None or self._known[0] != observations.probes:
            task = Task.of(self.settings, table)
            response = Response(task.system, "two-step")
            self._known = observations.probes, task, response
            self._prior = None
        _, task, response = self._known
        index, sign = task.layout.injection_meters.power, task.layout.injection_meters.power_factor
        now, given = observations.snapshot, self._given(index)
        key = now.value[index[given]].tobytes() + now.sigma[index[given]].tobytes()
        if self._prior is None or self._prior.key != key:
            self._prior = self._make_prior(response, now, index[given], sign[given], given, key)
        return replace(task, observations=observations), self._prior

    def _given(self, index: Ints) -> Bools:
        """The legs of those injections that have P and Q readings on all their legs."""
        owner = self.network.grid.assembly.leg_element
        return ~np.isin(owner, owner[(index < 0).any(axis=1)])

    def _make_prior(
        self, response: Response, now: Snapshot, index: Ints, sign: Floats, given: Bools, key: bytes
    ) -> StatePrior:
        demand, legs = self._expected.grid.demand, response.legs
        nominal = np.flatnonzero(abs(demand.to_legs).T @ ~given)
        to_legs = np.hstack([demand.to_legs[:, nominal].toarray(), np.eye(legs)[:, given]])
        power = np.concatenate([demand.power[nominal], (sign * now.value[index]) @ [1, 1j]])
        unloaded, drop = response.across_legs()
        unloaded, drop = to_legs.T @ unloaded[:, 0], to_legs.T @ drop[:, :legs] @ to_legs
        unloaded[np.abs(unloaded) < 1e-3] = np.inf  # no voltage, so no current
        across = unloaded
        for _ in range(500):
            current = np.conj(power / across)
            across = unloaded + drop @ current
            if np.abs(np.conj(power / across) - current).max(initial=0) < 1e-11:
                break
        else:
            raise SolveError(
                "two-step: the power flow of the pseudo-measurements does not converge. Check "
                "the size and the units of the loads on record"
            )

        # The covariance is that of the first iteration. P and Q of a load share one relative error.
        effect = response.matrix[:, :legs] @ to_legs / unloaded.conj()
        size = np.abs(power[: len(nominal)])
        typical = np.median(size[size > 0]) if size.any() else 0.1
        spread = self._pseudo.relative * np.where(size > 0, power[: len(nominal)], typical)
        part_sigmas = (sign * now.sigma[index]) * [1, -1j]
        columns = [
            SOURCE_SIGMA * response.matrix[:, legs:],
            effect[:, : len(nominal)] * spread.conj(),
            np.repeat(effect[:, len(nominal) :], 2, axis=1) * part_sigmas.ravel(),
        ]
        state = response.base + response.matrix[:, :legs] @ (to_legs @ current)
        return StatePrior(state, np.hstack(columns), index.ravel(), key)


class UpdatedPrior(Linearization):
    """The update, and the covariance (I - K C) Σ that it leaves."""

    def __init__(self, system: System, prior: StatePrior, now: Snapshot) -> None:
        self._system, self._root = system, prior.root
        function, count = system.layout.function, prior.root.shape[1]
        innovation = -function.misfit(prior.state, now) / now.sigma
        # C Σ^½ / sigma. With it, K (z - h) = Σ^½ Aᵀ (A Aᵀ + I)⁻¹ innovation.
        slopes = (function.gradient(prior.state, now.direction) @ prior.root).real / now.sigma[
            :, None
        ]
        fresh = np.setdiff1d(np.arange(len(innovation)), prior.used)
        innovation[prior.used] = 0
        slopes[prior.used] = np.eye(count)[count - len(prior.used) :]
        self._slopes, self._update = slopes, slopes[fresh]
        self._cholesky = np.linalg.cholesky(self._update @ self._update.T + np.eye(len(fresh)))
        whitened = linalg.solve_triangular(self._cholesky, innovation[fresh], lower=True)
        self._gain = linalg.solve_triangular(self._cholesky, self._update, lower=True)
        change = self._gain.T @ whitened
        x = system.unknowns(prior.state + prior.root @ change)[None]
        super().__init__(Shortcut(system, now[None]), x, np.ones((1, len(innovation)), bool))
        self.errors = (slopes @ change - innovation)[None]
        self.chi_square = np.array([whitened @ whitened])
        self.degrees_of_freedom, self.is_determined = np.array([len(fresh)]), np.array([True])

    def _left(self, columns: Floats) -> Floats:
        """The covariance of w after the update, times these columns."""
        return columns - self._gain.T @ (self._gain @ columns)

    def _variances(self, slopes: Floats) -> Floats:
        return np.maximum(squared(slopes) - squared(slopes @ self._gain.T), 0)

    @cached_property
    def _real_root(self) -> Floats:
        return self._system.unknowns(self._root.T).T

    def variances(self, outputs: Stack, mix: Floats | None = None) -> Floats:
        slopes = outputs.times(self._real_root[None])[0]
        if mix is not None:
            slopes = mix[..., 0] @ slopes.reshape(len(mix), -1, slopes.shape[1])
        return self._variances(slopes)[None]

    def covariance_times(self, vectors: Floats) -> Floats:
        return self._real_root @ self._left(self._real_root.T @ vectors)

    @cached_property
    def redundancy(self) -> Floats:
        return np.clip(1 - self._variances(self._slopes), 0, 1)[None]

    def error_covariance(self, readings: Ints) -> Floats:
        units = np.arange(len(self._slopes))[:, None] == readings[:, None]
        return units - self._slopes @ self._left(self._slopes[readings].mT)
