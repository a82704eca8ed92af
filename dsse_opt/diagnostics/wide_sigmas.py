"""With no calibration: notice errors that are shared or that last, and widen the sigmas for them.

Least squares takes each reading's error for fresh and its own. An error that neighbours share goes
into the state instead of the residuals, so the fit test understates it many times over.
"""

from __future__ import annotations

import numpy as np

from dsse_opt.diagnostics.bad_data import MANY_TIMES
from dsse_opt.diagnostics.error_levels import learn_levels, starting_levels
from dsse_opt.diagnostics.linearization import Linearization
from dsse_opt.diagnostics.significance import critical_mean_square
from dsse_opt.formulations.ivr_matrices import System
from dsse_opt.formulations.shared_errors import system_for
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.meter_errors import ENERGY_TIMING, VOLTAGE_TIMING, MeterErrors
from dsse_opt.measurements.observations import Observations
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
_SNAPSHOTS, _STEPS = 16, 6


class Widening:
    """For the stacks of one series. Readings that fit their sigmas cost next to nothing.

    The first stack that does not fit shows how far the variance of the voltages exceeds the stated
    one, for each unit by which the misfit exceeds one. Later stacks are widened in proportion.
    """

    def __init__(self, system: System, seen: Observations) -> None:
        self._plain, self._seen = system, seen
        self._excess_ratio: float | None = None

    @one_thread
    def __call__(self, linear: Linearization, block: Block) -> tuple[float, set[str]]:
        """A factor on the sigmas of one stack, and what its residuals show."""
        signs = {LASTING} if self._lasts(linear) else set()
        freedom = max(int(linear.degrees_of_freedom.sum()), 1)
        misfit = linear.chi_square.sum() / freedom
        if misfit <= critical_mean_square(freedom):
            return 1.0, signs
        if self._excess_ratio is None:
            self._excess_ratio = (self._variance_ratio(linear, block) - 1) / (misfit - 1)
        factor = float(np.sqrt(1 + self._excess_ratio * (misfit - 1)))
        return factor, signs | {SHARED} if self._excess_ratio else signs

    def _lasts(self, linear: Linearization) -> bool:
        """Whether the usual voltage meter's residual has a mean that chance would not give."""
        is_voltage = self._seen.is_real & (np.array(self._seen.column("quantity")) == "vm")
        errors = linear.errors[:, is_voltage]
        squares, counts = np.square(errors).sum(axis=0), (errors != 0).sum(axis=0)
        # Residuals of rounding alone, as from exact readings, are alike too and do no harm.
        pulls = (errors.sum(axis=0) ** 2 / np.maximum(squares, 1))[counts >= MANY_TIMES]
        # With fresh errors each of these has a mean of one. A few faulty meters leave the median.
        return len(pulls) >= MANY_TIMES and bool(np.median(pulls) > critical_mean_square(1) / 2)

    def _variance_ratio(self, linear: Linearization, block: Block) -> float:
        """The true variance of the estimates at the customers' voltage meters, over the stated.

        The error of the plain estimate is its distance from one that allows for the shared errors,
        and that one's own error.
        """
        seen = self._seen.with_errors(MeterErrors(), self._plain.layout.network)
        seen = seen.with_levels(starting_levels(seen, [VOLTAGE_TIMING, ENERGY_TIMING]))
        if (system := system_for(self._plain, seen)) is self._plain or seen.errors is None:
            return 1.0
        some = np.unique(np.linspace(0, len(block) - 1, _SNAPSHOTS).astype(np.intp))
        numbers = block.value[some][:, seen.rows], block.sigma[some][:, seen.rows]
        states = self._plain.states(linear.x[some])
        learned = learn_levels(system, seen, numbers, system.unknowns(states), most_steps=_STEPS)
        if not (learned.is_shown(VOLTAGE_TIMING) or learned.is_shown(ENERGY_TIMING)):
            return 1.0
        system, now = (
            system.with_levels(learned.levels),
            seen.with_levels(learned.levels).in_per_unit(*numbers),
        )
        better = Linearization(system.model(now), system.unknowns(states), now.weight > 0)
        gradient = system.layout.function.gradient(states.mean(axis=0))
        gradient = gradient[np.flatnonzero(seen.errors.is_customer_voltage)]
        stated = linear.variances(Stack.of(self._plain.plan, self._plain.real(gradient)))[some]
        variance = better.variances(Stack.of(system.plan, system.real(gradient)))
        distance = better.step @ system.real(gradient).T
        return float(
            np.fmax(((variance + distance**2).mean(axis=1) / stated.mean(axis=1)).mean(), 1)
        )
