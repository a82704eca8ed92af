"""Refer readings to a network whose taps and capacitors stand still.

An engineer refers a voltage from one side of a transformer to the other. In the same way, readings
that were taken with the controls at some positions are turned into those that the same loads and
sources would have given with the controls as the network has them:

    referred = h(state) + scale * (reading - h(moved state))

So one model and one factorisation plan serve all positions. The referred readings depend a little
on the state, so referring and solving alternate until they agree. The residuals are then those of
the real network, and its state is the moved one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsse_opt.formulations.ivr_matrices import System
from dsse_opt.formulations.shared_errors import SharedErrors
from dsse_opt.formulations.starts import Starts
from dsse_opt.measurements.observations import Observations, Snapshot
from dsse_opt.measurements.quantities import ANGLES, CURRENTS, LIVE_PU, VOLTAGES
from dsse_opt.measurements.table import parse_side
from dsse_opt.network.arrays import Bools, Complexes, Floats
from dsse_opt.network.controls import Controls
from dsse_opt.solvers.elimination import Elimination
from dsse_opt.solvers.gauss_newton import MANY, least_squares, roughly_solved

AGREEMENT = 0.02  # in sigmas: referred readings that change by less than this have settled
_MOST_ROUNDS = 6  # each gains more than a digit
_LEAST_FACTOR = 1e-3  # the meter of a capacitor that is off keeps a trace of its weight


@dataclass(frozen=True, eq=False)
class Referred:
    """Referred readings in their own units, and the states that they were referred at."""

    value: Floats
    sigma: Floats
    x: Floats  # the system's unknowns
    is_settled: Bools


class Referral:
    """For some located readings. Arrays have a row for each snapshot."""

    def __init__(self, system: System, seen: Observations, names: Sequence[str]) -> None:
        layout = system.layout
        self.system, self.seen, self._function = system, seen, layout.function
        self._starts = Starts(system.plain if isinstance(system, SharedErrors) else system)
        self.controls = Controls(layout.network, layout.reduction, names)
        quantity = np.array([probe.quantity for probe in layout.probes])
        self._is_voltage_size = np.isin(quantity, ("vm", "w"))
        elements = np.array([name.lower() for name in seen.column("element")])
        sides = np.array([parse_side(side or "1") for side in seen.column("side")])
        # For each control, the readings of its own flows, and those of them that its factor scales.
        self._flows, self._scaled = np.zeros((2, len(names), len(seen)), bool)
        for k, branch in enumerate(self.controls.branches):
            self._flows[k] = (elements == branch.name) & ~np.isin(quantity, VOLTAGES)
            is_tapped = np.isin(quantity, CURRENTS) & (sides == branch.tapped_side + 1)
            self._scaled[k] = self._flows[k] & (branch.is_shunt | is_tapped)
        self._scaled &= ~np.isin(quantity, ANGLES)

    def _readings(self, states: Complexes, factors: Floats, direction: Floats) -> Floats:
        """What the meters read in these states, if the controls have these factors."""
        found = self._function(states, direction)
        for k in np.flatnonzero(self._flows.any(axis=1)).tolist():
            moved_values = self._function(
                self.controls.as_seen_by(k, states, factors[:, k]), direction
            )
            moved_values[:, self._scaled[k]] *= factors[:, [k]]
            found[:, self._flows[k]] = moved_values[:, self._flows[k]]
        return found

    def _at(self, states: Complexes, positions: Floats, now: Snapshot) -> tuple[Floats, Floats]:
        """The readings at these positions, or NaN, and what each grows in proportion to."""
        moved, is_found = self.controls.moved(states, positions)
        factors = self.controls.factors(positions)
        found = self._readings(moved, factors, now.direction)
        size = np.where(self._is_voltage_size & (found > LIVE_PU**2), found, 1)
        for k in np.flatnonzero(self._scaled.any(axis=1)).tolist():
            size[:, self._scaled[k]] = np.maximum(factors[:, [k]], _LEAST_FACTOR)
        return np.where(is_found[:, None], found, np.nan), size

    def referred(
        self, numbers: Floats, states: Complexes, positions: Floats, to: Floats | None = None
    ) -> tuple[Floats, Floats, Bools]:
        """Values and sigmas, referred to the network's own positions or `to` others, and whether
        each snapshot's could be. `numbers` are the values and sigmas as read."""
        now = self.seen.in_per_unit(*numbers)
        real, real_size = self._at(states, positions, now)
        if to is None:
            still = self._function(states, now.direction)
            still_size = np.where(self._is_voltage_size & (real > LIVE_PU**2), still, 1)
        else:
            still, still_size = self._at(states, to, now)
        is_found = np.isfinite(real + still).all(axis=1)
        scale = np.where(is_found[:, None], still_size / real_size, 1)
        change = self._function.wrapped(still - real) + (scale - 1) * (now.value - real)
        # A reading that the controls do not reach stays exactly as it was, a zero above all.
        change = np.where(np.abs(change) > AGREEMENT**2 * now.sigma, change, 0)
        return self.seen.changed(numbers[0], change), numbers[1] * scale, is_found

    def start(self, numbers: Floats) -> Floats:
        """The unknowns of a power flow at the metered powers."""
        return self.system.unknowns(self._starts(self.seen.in_per_unit(*numbers)))

    def nearly_settled(self, numbers: Floats, positions: Floats) -> Referred:
        """The same as `settled`, at states that are only near the solutions. Many snapshots get
        there far more cheaply, and whoever solves them must check the referral afterwards."""
        if numbers.shape[1] < MANY:
            return self.settled(numbers, positions)
        system, x = self.system, self.start(numbers)
        value, sigma, _ = self.referred(numbers, system.states(x), positions)
        x = roughly_solved(system.model(self.seen.in_per_unit(value, sigma)), x)
        value, sigma, is_found = self.referred(numbers, system.states(x), positions)
        return Referred(value, sigma, x, is_found)

    def settled(self, numbers: Floats, positions: Floats) -> Referred:
        """Refer and solve by least squares in turn."""
        system, seen = self.system, self.seen
        x = self.start(numbers)
        value, sigma, _ = self.referred(numbers, system.states(x), positions)
        todo, is_settled = np.arange(len(x)), np.zeros(len(x), bool)
        for _ in range(_MOST_ROUNDS):
            model = system.model(seen.in_per_unit(value[todo], sigma[todo]))
            found = least_squares(model, x[todo], tol=1e-3)
            is_solved = found.iterations > 0
            todo = todo[is_solved]
            if not len(todo):
                break
            x[todo], before = found.x[is_solved], value[todo]
            value[todo], sigma[todo], is_found = self.referred(
                numbers[:, todo], system.states(x[todo]), positions[todo]
            )
            # What a round changes, the next changes by a tenth at most: the size of a tap's move.
            is_calm = agree(before, value[todo], 10 * sigma[todo])
            is_settled[todo] = is_found & is_calm
            if not len(todo := todo[is_found & ~is_calm]):
                break
        return Referred(value, sigma, x, is_settled)

    def effects(
        self, factors: Elimination, states: Complexes, now: Snapshot, positions: Floats
    ) -> tuple[Floats, Floats]:
        """How one step up of each control moves the unknowns, and the residuals in their sigmas.

        Both are snapshots by those by controls. `factors` are the system's, at these states.
        """
        count, small = len(self.controls.branches), 1e-6
        moves = self.state_changes(self.controls.slopes(states))
        if not count:
            return moves, np.zeros((len(states), factors.slopes.pattern.shape[0], 0))
        residuals = factors.slopes.times(moves)
        for k in np.flatnonzero(self._flows.any(axis=1)).tolist():
            nudged = np.tile(1 + small * (np.arange(count) == k), (len(states), 1))
            direct = self._readings(states, nudged, now.direction)
            direct -= self._function(states, now.direction)
            residuals[:, : len(self.seen), k] += np.nan_to_num(direct / small * now.weight)
        by_step = self.controls.factor_slopes(positions)[:, None]
        return moves * by_step, residuals * by_step

    def state_changes(self, changes: Complexes) -> Floats:
        """Columns of changes of the state, as changes of the system's unknowns."""
        found, size = (
            np.zeros((len(changes), self.system.width, changes.shape[2])),
            changes.shape[1],
        )
        found[:, 0 : 2 * size : 2], found[:, 1 : 2 * size : 2] = changes.real, changes.imag
        return found


def agree(value: Floats, other: Floats, sigma: Floats) -> Bools:
    """Whether two referrals of each snapshot are the same, to a small share of the sigmas."""
    # The floor is for exact readings, whose sigma is next to nothing.
    return ~(np.abs(value - other) > AGREEMENT * sigma + 1e-7 * np.abs(value)).any(axis=1)


@dataclass(frozen=True, eq=False)
class Movement:
    """Where the controls stand in some snapshots, and how that widens the estimates' sigmas.

    `doubt` has for each snapshot the columns whose outer products sum to the covariance of the
    positions' errors. `spread` is the standard deviation of each position within its interval, and
    `switching_pu` that of each node's voltage, where a switch moved within the interval. Unless it
    `is_referred`, the network has the positions itself.
    """

    referral: Referral
    positions: Floats
    doubt: Floats
    spread: Floats
    switching_pu: Complexes | None
    is_referred: bool

    def take(self, k: int) -> Movement:
        return replace(
            self,
            positions=self.positions[[k]],
            doubt=self.doubt[[k]],
            spread=self.spread[[k]],
            switching_pu=None if self.switching_pu is None else self.switching_pu[[k]],
        )

    @property
    def widens(self) -> bool:
        return bool(self.doubt.any() or self.spread.any() or self.switching_pu is not None)

    def columns(self, factors: Elimination, states: Complexes, now: Snapshot) -> Floats:
        """Changes of the unknowns whose squares add to the sigmas'.

        The estimate follows a wrong position as far as the readings show it, so only the rest
        counts. A move within the interval counts in full.
        """
        found = []
        if self.doubt.any() or self.spread.any():
            moves, residuals = self.referral.effects(factors, states, now, self.positions)
            followed = factors.covariance_times(factors.slopes.transposed_times(residuals))
            found = [(moves - followed) @ self.doubt, moves * self.spread[:, None]]
        if self.switching_pu is not None:
            found.append(self.referral.state_changes(self.switching_pu[..., None]))
        return np.concatenate(found, axis=2)
