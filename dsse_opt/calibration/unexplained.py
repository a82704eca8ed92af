"""The misfit that is left after a calibration, and that the model has no name for.

The learned levels make any readings fit. But an error of timing is fresh in each interval, and a
meter's scatter is within its class. A level that carries over from one snapshot to the next, or
that is beyond the class, has absorbed something else: a bad joint, or a load with no record.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dsse_opt.calibration.meter_faults import MeterFaults
from dsse_opt.calibration.procedure import Pass
from dsse_opt.diagnostics.error_levels import is_scatter
from dsse_opt.diagnostics.faulty_meters import MISFIT
from dsse_opt.diagnostics.significance import critical_value
from dsse_opt.measurements.meter_errors import CLASS_SIGMAS, ENERGY_TIMING, VOLTAGE_TIMING
from dsse_opt.network.arrays import Floats


@dataclass(frozen=True, eq=False)
class Unexplained:
    """`variances` are each channel's, in per unit. `near` lists elements, the worst first."""

    levels: list[str]  # that have absorbed it
    variances: Floats
    near: list[str]
    voltage_pu: float  # its root mean square over the voltage meters
    voltage_v: float  # at the worst of them

    def __bool__(self) -> bool:
        return bool(self.levels or self.near)


def unexplained_misfit(
    last: Pass, faults: MeterFaults, group_scales: Mapping[str, float]
) -> Unexplained:
    seen, sample, learned = last.fitting.seen, last.sample, last.learned
    assert seen.errors is not None
    names, base, levels = seen.errors.names, seen.errors.base, []
    for name, level in learned.levels.items():
        if is_scatter(name) and not name.startswith("pseudo"):
            least = level / np.exp(critical_value(len(learned.levels)) * learned.log_sigmas[name])
            is_too_wide = least > CLASS_SIGMAS**2 or group_scales.get(name, 1) >= CLASS_SIGMAS
            levels += [name] * bool(
                is_too_wide or (least * learned.memory[name] > 1 and learned.lasts(name))
            )
        elif name in (VOLTAGE_TIMING, ENERGY_TIMING) and learned.lasts(name):
            levels.append(name)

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
    near = list(dict.fromkeys([*(names[k].element for k in worst), *misfits]))
    voltage_pu = float(np.sqrt(variances[is_voltage].sum() / max(is_voltage.sum(), 1)))
    voltage_v = float((np.sqrt(variances) * base)[worst[:1]].sum())
    return Unexplained(levels, variances, near, voltage_pu, voltage_v)
