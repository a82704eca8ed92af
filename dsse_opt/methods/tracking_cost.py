"""The tracker's cost, on a network that is linearised at the last estimate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsse_opt.errors import SolveError
from dsse_opt.estimation.pseudo import Pseudo, expected
from dsse_opt.estimation.task import Task
from dsse_opt.measurements.pseudo import SOURCE_SIGMA
from dsse_opt.methods.linear_response import Response
from dsse_opt.network.arrays import Complexes, Floats, Ints

_FAINT = 1e-4  # the weight of the prior of a power that has a reading of its own


@dataclass(frozen=True, eq=False)
class Cost:
    """f(u) = ½ |slopes u - target|² + Σ Huber(weight (u - read)) + ½ Σ pull (u - prior)².

    `step` holds one step size for each entry of u.
    """

    slopes: Floats
    target: Floats
    weight: Floats  # zero where a power has no reading
    read: Floats
    threshold: float
    pull: Floats
    prior: Floats
    step: Floats

    def value(self, u: Floats) -> float:
        """2 f(u), on the scale of the other criteria."""
        error = np.abs(self.weight * (u - self.read))
        inner = np.minimum(error, self.threshold)
        fit = np.square(self.slopes @ u - self.target).sum()
        return float(fit + inner @ (2 * error - inner) + self.pull @ (u - self.prior) ** 2)

    def gradient(self, u: Floats) -> Floats:
        error = np.minimum(
            np.maximum(self.weight * (u - self.read), -self.threshold), self.threshold
        )
        fit = (self.slopes @ u - self.target) @ self.slopes
        return fit + self.weight * error + self.pull * (u - self.prior)

    def curvature(self, u: Floats) -> Floats:
        """The diagonal part of the Hessian."""
        return self.pull + self.weight**2 * (
            np.abs(self.weight * (u - self.read)) <= self.threshold
        )

    def hessian_times(self, curvature: Floats, change: Floats) -> Floats:
        return (self.slopes @ change) @ self.slopes + curvature * change


class TrackingCost:
    """u holds each leg's P, then each one's Q, then the EMF's freedom.

    Around the voltages v̂ across the legs, state = base + response conj(s / v̂).
    """

    def __init__(self, task: Task, pseudo: Pseudo, threshold: float) -> None:
        self.task, self._threshold = task, threshold
        self._response = response = Response(task.system, "tracking")
        self._function, self._across_legs = task.layout.function, response.across_legs()
        self._sites = [
            response.of(rows) for rows in (self._function.phasors, self._function.currents)
        ]
        self._legs, free = response.legs, task.system.freedom.shape[1]
        index, sign = task.layout.injection_meters.power, task.layout.injection_meters.power_factor
        self._index: Ints = np.append(index.T.ravel(), np.full(free, -1))
        self._sign = np.append(sign.T.ravel(), np.ones(free))
        self._others = np.setdiff1d(np.arange(len(task.observations)), self._index)

        self._across = self._live(self._across_legs[0][:, 0])
        power = (
            self._across_legs[0][:, 0]
            * expected(pseudo, task.settings.network).grid.nominal_legs.conj()
        )
        size = np.abs(power)
        size = np.where(size > 0, size, np.median(size[size > 0]) if size.any() else 0.1)
        self._prior = np.concatenate([power.real, power.imag, np.zeros(free)])
        spread = np.append(np.tile(pseudo.relative * size, 2), np.full(free, SOURCE_SIGMA))
        self._pull = np.where(self._index >= 0, _FAINT, 1) / spread**2
        self._sigma: Floats = np.zeros(len(task.observations))
        self._step: Floats = np.zeros(0)

    @staticmethod
    def _live(across: Complexes) -> Complexes:
        return np.where(np.abs(across) > 1e-3, across, np.inf)

    def _inputs(self, u: Floats) -> Complexes:
        active, reactive, emf = u[: self._legs], u[self._legs : 2 * self._legs], u[2 * self._legs :]
        return np.concatenate([(active - 1j * reactive) / self._across.conj(), emf])[:, None]

    def state(self, u: Floats) -> Complexes:
        return self._response.states(self._inputs(u))[:, 0]

    def cost(self, value: Floats, sigma: Floats, u: Floats) -> Cost:
        """Move the point of linearisation to the estimate `u`, and take these readings."""
        self._across = self._live(
            (self._across_legs[0] + self._across_legs[1] @ self._inputs(u))[:, 0]
        )
        now, others = self.task.observations.in_per_unit(value, sigma), self._others
        function, (phasors, currents) = self._function, self._sites
        sites = (base + matrix @ self._inputs(u) for base, matrix in self._sites)
        found, by_phasor, by_current = function.parts(
            next(sites), next(sites), now.direction[:, None]
        )
        errors = (
            function.wrapped(function.sum @ found[:, 0] - now.value)[others] / now.sigma[others]
        )
        rows = function.sum @ (by_phasor * phasors[1] + by_current * currents[1])
        rows = rows[others] / now.sigma[others, None]
        by_power = rows[:, : self._legs] / self._across.conj()
        real = np.hstack([by_power.real, by_power.imag, rows[:, self._legs :].real])
        weight = (self._index >= 0) / np.abs(self._sign * now.sigma[self._index])
        if not (np.abs(now.sigma - self._sigma) < 0.1 * now.sigma).all():
            self._sigma, self._step = now.sigma, _step_sizes(real, weight**2 + self._pull)
        read = self._sign * now.value[self._index]
        return Cost(
            real,
            real @ u - errors,
            weight,
            read,
            self._threshold,
            self._pull,
            self._prior,
            self._step,
        )

    def optimum(self, value: Floats, sigma: Floats) -> tuple[Floats, Cost]:
        """The minimum, by reweighted least squares. The tracker starts from it."""
        cost = self.cost(value, sigma, self._prior)
        u = np.where(cost.weight > 0, cost.read, self._prior)
        for _ in range(500):
            before = self._across
            cost = self.cost(value, sigma, u)
            excess = np.maximum(np.abs(cost.weight * (u - cost.read)) / self._threshold, 1)
            hessian = cost.slopes.T @ cost.slopes + np.diag(cost.pull + cost.weight**2 / excess)
            change = np.linalg.solve(hessian, -cost.gradient(u))
            u = u + change
            if (
                change @ hessian @ change < 1e-10
                and np.abs(1 / before - 1 / self._across).max(initial=0) < 1e-9
            ):
                return u, cost
        raise SolveError(
            "the tracker's first estimate does not converge. Estimate that snapshot with the "
            "static method to see why",
            "iteration_limit",
        )


def _step_sizes(slopes: Floats, diagonal: Floats) -> Floats:
    """1 / L, where L bounds the eigenvalues of the Hessian once its diagonal is scaled to one.

    That is half the largest stable step, which leaves room for the sigmas and voltages to drift.
    """
    scale = 1 / (diagonal + np.square(slopes).sum(axis=0))
    scaled = slopes * np.sqrt(scale)
    largest = np.linalg.norm(scaled, 2) ** 2 if scaled.size else 0.0
    return scale / (largest + (diagonal * scale).max(initial=0) or 1)
