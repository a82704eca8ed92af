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
    seen, correction = last.fitting.seen, last.fitting.correction
    assert seen.errors is not None
    names, base = seen.errors.names, seen.errors.base
    levels = [name for name in last.learned.levels if _hides_something(name, last, group_scales)]
    variances = np.square([faults.extra_scatter.get(name, 0.0) for name in names] / base)
    if levels:
        variances += _lasting_variances(last, faults, group_scales)

    misfits = [name for name, (fault, _) in faults.found.items() if fault.kind == MISFIT]
    limit = critical_value(len(last.target))
    misfits += [
        error.channels[0]
        for k, error in enumerate(correction.lasting, len(correction.parameters))
        if error.group == STEADY_POWER and abs(last.target[k]) > limit * last.posterior.sigmas[k]
    ]
    quantities = {name.quantity for name in misfits}
    quantities |= {"p" if name == ENERGY_TIMING else name.rpartition(" ")[2] for name in levels}

    # The voltages show where it is: at the meters with at least half of the worst one's variance.
    is_voltage = np.array([name.quantity == "vm" for name in names]) & seen.is_real
    of_voltages = variances * is_voltage
    worst = np.argsort(-of_voltages)[: np.count_nonzero(2 * of_voltages > of_voltages.max())]
    return Unexplained(
        levels,
        variances,
        near=list({name.element: None for name in (*(names[k] for k in worst.tolist()), *misfits)}),
        voltage_pu=float(np.sqrt(of_voltages.sum() / max(is_voltage.sum(), 1))),
        voltage_v=float((np.sqrt(of_voltages) * base)[worst[:1]].sum()),
        has_powers=not quantities.isdisjoint(POWERS),
    )


def _lasting_variances(
    last: Pass, faults: MeterFaults, group_scales: Mapping[str, float]
) -> Floats:
    """The part of each channel's misfit that carries over from one snapshot to the next."""
    fitting, sample = last.fitting, last.sample
    seen, errors = fitting.seen, fitting.correction.meters.errors
    assert seen.errors is not None
    assert errors is not None
    misfit = fitting.plain.layout.function.misfit(fitting.system.states(sample.x), sample.now)
    misfit = np.nan_to_num(misfit) * (sample.now.weight > 0) * seen.is_real
    variances = np.maximum((misfit[1:] * misfit[:-1]).sum(axis=0) / len(misfit), 0)
    # The voltage meters' gains have taken its mean, as far as they spread beyond their class.
    for k, name in enumerate(seen.errors.names):
        if name.quantity == "vm" and not name.is_pseudo and name not in faults.gains:
            beyond = 1 - min(group_scales.get(seen.errors.kinds[k], 1) ** -2, 1)
            variances[k] += beyond * np.log(errors.gains.get(name, 1)) ** 2
    return variances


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
