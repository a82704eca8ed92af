"""With no calibration: notice errors that are shared or that last, and widen the sigmas for them.

Least squares takes each reading's error for fresh and its own. An error that neighbours share goes
into the state instead of the residuals, so the fit test understates it many times over.
"""

from __future__ import annotations

import numpy as np

from dsse_opt.diagnostics.bad_data import MANY_TIMES
from dsse_opt.diagnostics.error_levels import learn_levels, starting_levels
from dsse_opt.diagnostics.linear import Linearization
from dsse_opt.diagnostics.significance import critical_mean_square
from dsse_opt.formulations.shared_errors import system_for
from dsse_opt.formulations.shortcut import System
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.meter_errors import ENERGY_TIMING, VOLTAGE_TIMING, MeterErrors
from dsse_opt.measurements.observations import Observations
from dsse_opt.network.arrays import Floats
from dsse_opt.solvers.stack import Stack
from dsse_opt.solvers.threads import one_thread

SHARED = (
    "neighbouring voltage meters have errors that are shared, as when voltage is read over other "
    "minutes than energy, or a record is wrong"
)
LASTING = (
    "the meters' errors last from one snapshot to the next, so more snapshots do not shrink them"
)
SIGNS = SHARED, LASTING
# These bound the work: the levels are learned once, from some snapshots of one stack.
_SNAPSHOTS, _STEPS = 24, 8


class Widening:
    """For the stacks of one series. Readings that fit their sigmas cost next to nothing."""

    def __init__(self, system: System, seen: Observations) -> None:
        self._plain, self._seen = system, seen
        self._learned: tuple[System, Observations] | None = None

    @one_thread
    def __call__(self, linear: Linearization, block: Block) -> tuple[Floats, set[str]]:
        """Each snapshot's factor on the sigmas, and what the residuals show."""
        signs, none = {LASTING} if self._lasts(linear) else set(), np.ones(len(block))
        freedom = max(int(linear.degrees_of_freedom.sum()), 1)
        if linear.chi_square.sum() <= freedom * critical_mean_square(freedom):
            return none, signs
        system, seen = self._learned = self._learned or self._learn(linear, block)
        if system is self._plain or seen.errors is None:
            return none, signs
        # The error of the plain estimate is its distance from the one that allows for the shared
        # errors, and that one's own. Both are taken at the customers' voltage meters.
        now, rows = seen.snapshots(block), seen.errors.is_customer_voltage
        states, function = self._plain.states(linear.x), system.layout.function
        better = Linearization(system.model(now), system.unknowns(states), now.weight > 0)
        gradient = function.gradient(states.mean(axis=0))[np.flatnonzero(rows)]
        narrow, variance = (
            fit.variances(Stack.of(of.plan, of.real(gradient)))
            for fit, of in ((linear, self._plain), (better, system))
        )
        distance = better.step @ system.real(gradient).T
        ratio = (variance + distance**2).mean(axis=1) / narrow.mean(axis=1)
        return np.sqrt(np.fmax(ratio, 1)), signs | {SHARED}

    def _lasts(self, linear: Linearization) -> bool:
        """Whether the usual voltage meter's residual has a mean that chance would not give."""
        is_voltage = self._seen.is_real & (np.array(self._seen.column("quantity")) == "vm")
        errors = linear.errors[:, is_voltage]
        squares, counts = np.square(errors).sum(axis=0), (errors != 0).sum(axis=0)
        # Residuals of rounding alone, as from exact readings, are alike too and do no harm.
        pulls = (errors.sum(axis=0) ** 2 / np.maximum(squares, 1))[counts >= MANY_TIMES]
        # With fresh errors each of these has a mean of one. A few faulty meters leave the median.
        return len(pulls) >= MANY_TIMES and bool(np.median(pulls) > critical_mean_square(1) / 2)

    def _learn(self, linear: Linearization, block: Block) -> tuple[System, Observations]:
        seen = self._seen.with_errors(MeterErrors(), self._plain.layout.network)
        seen = seen.with_levels(starting_levels(seen, [VOLTAGE_TIMING, ENERGY_TIMING]))
        if (system := system_for(self._plain, seen)) is self._plain:
            return system, seen
        some = np.unique(np.linspace(0, len(block) - 1, _SNAPSHOTS).astype(np.intp))
        numbers = block.value[some][:, seen.rows], block.sigma[some][:, seen.rows]
        x = system.unknowns(self._plain.states(linear.x[some]))
        learned = learn_levels(system, seen, numbers, x, most_steps=_STEPS)
        if VOLTAGE_TIMING not in learned.shown():
            return self._plain, seen
        return system.with_levels(learned.levels), seen.with_levels(learned.levels)
