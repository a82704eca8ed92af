"""On a large network, some levels of the readings' errors wait until the phases stand still.

A long lateral on the wrong phase bends the voltages of the whole feeder. If the customers' powers
could scatter freely, they would absorb that, and the fit would need many passes to come back.

The shared errors wait too. Sampled voltages double each snapshot's unknowns, which costs several
times the work and the memory. With so many meters, a few snapshots tell whether they are needed.
"""

from __future__ import annotations

from dataclasses import replace

from dsse_opt.diagnostics.error_levels import learn_levels
from dsse_opt.estimation.fitting import Fitting, is_large
from dsse_opt.measurements.meter_errors import (
    ENERGY_TIMING,
    MOVING_TAP,
    SOURCE_TIMING,
    VOLTAGE_TIMING,
    Levels,
)
from dsse_opt.network.arrays import Ints
from dsse_opt.timeseries.clock import Clock
from dsse_opt.unknowns.correction import Correction

_POSTPONED = "customer p", "customer q", ENERGY_TIMING, VOLTAGE_TIMING, SOURCE_TIMING, MOVING_TAP
# These bound the work. A level that the readings do not show falls to its floor in about six steps.
_SNAPSHOTS, _MOST_STEPS = 8, 12


def without_postponed_levels(correction: Correction) -> tuple[Correction, Levels]:
    """The correction to start from, and the levels that are postponed."""
    assert correction.errors is not None
    levels = correction.errors.levels
    postponed = {k: levels[k] for k in levels if k.startswith(_POSTPONED) and is_large(correction)}
    kept = {name: level for name, level in levels.items() if name not in postponed}
    return replace(correction, errors=replace(correction.errors, levels=kept)), postponed


def with_shown_levels(fitting: Fitting, postponed: Levels, chosen: Ints, spare: float) -> Fitting:
    """With those of the postponed levels that some of the `chosen` snapshots show."""
    assert fitting.correction.errors is not None
    before = dict(fitting.correction.errors.levels)
    wide = fitting.with_levels(before | dict(postponed))
    sample = wide.solved(chosen[Clock(fitting.store.times[chosen]).sample(_SNAPSHOTS)])
    if not len(sample.x):
        return fitting
    shown = learn_levels(
        wide.system, wide.seen, sample.numbers, sample.x, most_steps=_MOST_STEPS, spare=spare
    ).shown()
    return fitting.with_levels(before | shown)
