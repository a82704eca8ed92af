"""The prediction-correction tracker of Song, Dall'Anese, Simonetto and Zhu."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
import pandas as pd

from dsse_opt.criteria.huber import Huber
from dsse_opt.errors import InputError, SolveError
from dsse_opt.estimation.method import OneByOne
from dsse_opt.estimation.pseudo import Pseudo
from dsse_opt.estimation.settings import Settings
from dsse_opt.estimation.task import Task
from dsse_opt.measurements.block import Block
from dsse_opt.methods.latest_readings import LatestReadings
from dsse_opt.methods.tracking_cost import Cost, TrackingCost
from dsse_opt.network.arrays import Floats
from dsse_opt.network.network import Network
from dsse_opt.network.state import State
from dsse_opt.results.estimates import Estimates
from dsse_opt.results.result import Result
from dsse_opt.solvers.solution import Run


class Tracker(OneByOne):
    """Follows a stream of readings with a few gradient steps for each arrival.

    Call `update` with whatever has arrived; every other meter holds its last value. The state is
    each injection's P and Q. Readings of those have Huber's loss beyond `threshold` sigmas, and
    `pseudo` is the prior of those with none. Each update takes `predictions` steps on an
    extrapolated cost and then `corrections` on the new one. `gamma`, from 0 to 1, is how much of
    the old cost's own gradient a prediction works off. Call `predict` while waiting for readings,
    and only the corrections are left for when they arrive.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.lv_feeder(2)
    >>> dsse.Tracker(network).solve(dsse.simulate(network).readings).status
    'solved'
    """

    def __init__(
        self,
        network: Network,
        *,
        predictions: int = 5,
        corrections: int = 5,
        gamma: float = 0.9,
        threshold: float = 1.345,
        pseudo: Pseudo | bool | None = None,
        reference: str | None = None,
    ) -> None:
        counts = predictions, corrections - 1
        if (
            not all(isinstance(count, int) and count >= 0 for count in counts)
            or not 0 <= gamma <= 1
        ):
            raise InputError("tracking needs predictions ≥ 0, corrections ≥ 1 and gamma in [0, 1]")
        criterion, self._threshold = Huber(threshold=threshold), threshold
        super().__init__(
            Settings.checked(network, reference=reference, criterion=criterion, method="tracking")
        )
        self._predictions, self._corrections, self._gamma = predictions, corrections, gamma
        self._pseudo = pseudo if isinstance(pseudo, Pseudo) else Pseudo()
        self._held = LatestReadings(self.settings.locator)
        self._model: TrackingCost | None = None
        self._costs: list[Cost] = []  # the last two
        self._u: Floats = np.zeros(0)
        self._ahead: Floats | None = None  # the prediction from `_u`, once it is made
        self._seconds = 0.0

    def update(self, readings: pd.DataFrame | None = None) -> State:
        """Take the readings that have arrived, if any, and return the estimate.

        The first estimate, and the first after a new meter appears, is solved to convergence.
        """
        started = time.perf_counter()
        if self._held.take(readings) or self._model is None:
            self._model, self._costs = None, []
            task = Task.of(self.settings, self._held.table())
            model = TrackingCost(task, self._pseudo, self._threshold)
            self._u, cost = model.optimum(self._held.value, self._held.sigma)
            self._model = model
        else:
            predicted = self._predicted() if self._ahead is None else self._ahead
            cost = self._model.cost(self._held.value, self._held.sigma, self._u)
            for _ in range(self._corrections):
                predicted = predicted - cost.step * cost.gradient(predicted)
            self._u = predicted
        self._costs, self._ahead = [*self._costs[-1:], cost], None
        state = self._model.state(self._u)
        if not np.abs(state[: self._model.task.layout.circuit.nodes]).max() < 3:
            self._model = None
            raise SolveError(
                "the tracker has diverged, and the next update starts afresh. If this happens "
                "often, check the readings, or use the static method"
            )
        self._seconds = time.perf_counter() - started
        return State(self.network, self._model.task.layout.reduction.restore @ state)

    def predict(self) -> State:
        """Take the next update's prediction steps now, and return the state that they foresee.

        That update is quicker for it, and its estimate is the same.
        """
        model = self._started()
        self._ahead = self._predicted()
        return State(self.network, model.task.layout.reduction.restore @ model.state(self._ahead))

    def _predicted(self) -> Floats:
        """x ← x - step [∇²f(u)(x - u) + (∇f_k - ∇f_k-1)(u) + gamma ∇f_k(u)], from x = u."""
        u, cost = self._u, self._costs[-1]
        if not self._predictions:
            return u
        gradient = cost.gradient(u)
        pull = gradient - self._costs[0].gradient(u) + self._gamma * gradient
        curvature, change = cost.curvature(u), np.zeros(len(u))
        for _ in range(self._predictions):
            change -= cost.step * (cost.hessian_times(curvature, change) + pull)
        return u + change

    def result(self) -> Result:
        """The last estimate, with residuals and sigmas. This costs far more than an update."""
        return Result(self._estimates())

    def _started(self) -> TrackingCost:
        if self._model is None:
            raise InputError(
                "the tracker has had no readings yet. Call update with the first snapshot"
            )
        return self._model

    def _estimates(self) -> Estimates:
        model = self._started()
        task = model.task.with_table(self._held.table())
        state, now = model.state(self._u), task.observations.snapshot
        errors = task.layout.function.misfit(state, now) / now.sigma
        steps = self._predictions + self._corrections
        run = Run(
            "prediction-correction", self._costs[-1].value(self._u), steps, 0.0, self._seconds
        )
        return task.estimates(
            Block.single(task.observations.table), state[None], errors[None], [run]
        )

    def _solve_alone(self, block: Block, started: float) -> Estimates:
        """`update`, and then `result`. A series has residuals only for what has just arrived."""
        self.update(block.channels)
        found = self._estimates()
        if block.times is None:
            return found
        arrived = replace(block.rows(), channel=self._held.arrived)
        return replace(found, block=replace(found.block, times=block.times, listed=arrived))
