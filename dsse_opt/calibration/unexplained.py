"""The misfit that is left after a calibration, and that the model has no name for.

The learned levels make any readings fit. But an error of timing is fresh in each interval, and a
meter's scatter is within its class. A level that carries over from one snapshot to the next, or
that is beyond the class, has absorbed something else: a bad joint, or a load with no record.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dsse_opt.calibration.meter_faults import STEADY_POWER, MeterFaults
from dsse_opt.calibration.procedure import Pass
from dsse_opt.diagnostics.error_levels import is_scatter
from dsse_opt.diagnostics.faulty_meters import MISFIT
from dsse_opt.diagnostics.significance import critical_value
from dsse_opt.measurements.meter_errors import CLASS_SIGMAS, ENERGY_TIMING, VOLTAGE_TIMING
from dsse_opt.measurements.quantities import POWERS
from dsse_opt.network.arrays import Floats


@dataclass(frozen=True, eq=False)
class Unexplained:
    """`variances` are each channel's, in per unit. `near` lists elements, the worst first."""

    levels: list[str]  # that have absorbed it
    variances: Floats
    near: list[str]
    voltage_pu: float  # its root mean square over the voltage meters
    voltage_v: float  # at the worst of them
    has_powers: bool  # whether the powers do not add up

    def __bool__(self) -> bool:
        return bool(self.levels or self.near)


def unexplained_misfit(
    last: Pass, faults: MeterFaults, group_scales: Mapping[str, float]
) -> Unexplained:
    seen, sample, learned = last.fitting.seen, last.sample, last.learned
    assert seen.errors is not None
    names, base = seen.errors.names, seen.errors.base
    levels = [name for name in learned.levels if _hides_something(name, last, group_scales)]

    variances = np.zeros(len(seen))
    if levels:
        states = last.fitting.system.states(sample.x)
        misfit = last.fitting.plain.layout.function.misfit(states, sample.now)
        misfit = np.nan_to_num(misfit) * (sample.now.weight > 0) * seen.is_real
        variances = np.maximum((misfit[1:] * misfit[:-1]).sum(axis=0) / len(misfit), 0)
        # The gains have taken its mean, as far as they are spread beyond the class.
        gains = last.fitting.correction.meters.errors.gains  # type: ignore[union-attr]
        for k in np.flatnonzero([name.quantity == "vm" and not name.is_pseudo for name in names]):
            beyond = 1 - min(group_scales.get(seen.errors.kinds[k], 1) ** -2, 1)
            variances[k] += (
                beyond * (names[k] not in faults.gains) * np.log(gains.get(names[k], 1)) ** 2
            )
    variances += np.square([faults.extra_scatter.get(name, 0.0) for name in names] / base)

    is_voltage = np.array([name.quantity == "vm" for name in names]) & seen.is_real
    misfits = [name.element for name, (fault, _) in faults.found.items() if fault.kind == MISFIT]
    # The voltages show where it is. A power that is missing shows alike at every meter of its phase.
    worst = np.argsort(-variances * is_voltage)[: np.count_nonzero(variances * is_voltage)]
    worst = worst[variances[worst] > variances[worst[:1]] / 2]
    correction, limit = last.fitting.correction, critical_value(len(last.target))
    steady = [
        error.channels[0].element
        for k, error in enumerate(correction.lasting, len(correction.parameters))
        if error.group == STEADY_POWER and abs(last.target[k]) > limit * last.posterior.sigmas[k]
    ]
    near = list(dict.fromkeys([*steady, *(names[k].element for k in worst), *misfits]))
    voltage_pu = float(np.sqrt(variances[is_voltage].sum() / max(is_voltage.sum(), 1)))
    voltage_v = float((np.sqrt(variances) * base)[worst[:1]].sum())
    quantities = {
        name.quantity for name, (fault, _) in faults.found.items() if fault.kind == MISFIT
    }
    quantities |= {"p" if name == ENERGY_TIMING else name.rpartition(" ")[2] for name in levels}
    has_powers = bool(steady) or not quantities.isdisjoint(POWERS)
    return Unexplained(levels, variances, near, voltage_pu, voltage_v, has_powers)


def _hides_something(name: str, last: Pass, group_scales: Mapping[str, float]) -> bool:
    learned = last.learned
    if name in (VOLTAGE_TIMING, ENERGY_TIMING):
        # The energy of customers with no meter is missing from the balance for hours on end.
        has_unmetered = any(error.group == "pseudo p" for error in last.fitting.correction.lasting)
        is_excused = name == ENERGY_TIMING and has_unmetered
        return learned.is_shown(name) and learned.lasts(name) and not is_excused
    if not is_scatter(name) or name.startswith("pseudo"):
        return False
    margin = critical_value(len(learned.levels)) * learned.log_sigmas[name]
    least = learned.levels[name] / np.exp(margin)
    # The balance of powers cannot tell the scatter of one of its meters from an error of timing.
    is_timing = name.endswith(" p") and ENERGY_TIMING in learned.levels
    is_beyond_class = least > CLASS_SIGMAS**2 and not is_timing
    is_lasting = least * learned.memory[name] > 1 and learned.lasts(name)
    return bool(is_beyond_class or is_lasting or group_scales.get(name, 1) >= CLASS_SIGMAS)
