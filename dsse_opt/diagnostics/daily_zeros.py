"""A power meter that reads exactly nothing at the same hours of each day, while power flows.

No multiple of a zero is the truth, so this fault has no shape to fit. The readings themselves give
its hours, and it is scored by what is gained if the channel may read anything in those hours.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dsse_opt.diagnostics.meter_fault import Fault
from dsse_opt.diagnostics.meter_fault_shapes import SHORTEST_SPAN
from dsse_opt.diagnostics.meter_sample import MeterSample
from dsse_opt.diagnostics.sampled_residuals import SampledResiduals
from dsse_opt.diagnostics.significance import FALSE_ALARM
from dsse_opt.measurements.meter_errors import CLASS_SIGMAS
from dsse_opt.network.arrays import Floats


def daily_zeros(sample: MeterSample) -> list[Fault]:
    """A fault for each window of hours in which an active power is always zero. Most are sound."""
    day, is_read, found = sample.day, sample.now.weight > 0, []
    for channel in np.flatnonzero(sample.is_active_power & sample.is_zero.any(axis=0)).tolist():
        for window in day.windows_without(is_read[:, channel] & ~sample.is_zero[:, channel]):
            when = day.within(*window)
            if sample.is_zero[when, channel].any():
                found.append(Fault(channel, "scaled", when, gain=0.0, hours=day.hours(*window)))
    return found


def score_of_zeros(fault: Fault, residuals: SampledResiduals, tests: Floats) -> float:
    """Zero unless these zeros probably hide an import, and that beyond the meters' class.

    They must stand out from the channel's misfit at other hours, in each half of them. The score is
    in the likelihood of the learned sigmas, like that of a stuck meter.
    """
    channel = fault.channel
    checked, sizes = residuals.checked[:, channel], residuals.normalized[:, channel]
    inside, outside = sizes[checked & fault.when], sizes[checked & ~fault.when]
    # Zeros that hide an export are no fault: many meters count none.
    if min(len(inside), len(outside)) < SHORTEST_SPAN or inside.sum() >= 0:
        return 0.0
    usual = max(float(np.mean(outside**2)), residuals.by_class[channel] ** 2)
    if min(np.mean(inside[half::2] ** 2) for half in (0, 1)) < usual * CLASS_SIGMAS**2:
        return 0.0
    level = np.mean(inside**2) / usual
    gain = len(inside) * (level - 1 - np.log(level))
    return float(usual * max(gain - 2 * np.log(tests[channel] / FALSE_ALARM), 0))


def in_whole_meter(fault: Fault, sample: MeterSample) -> list[Fault]:
    """The same fault in each of the meter's powers and currents that is zero in those hours."""
    is_silent = (sample.is_zero | (sample.now.weight == 0))[fault.when].all(axis=0)
    is_silent &= sample.is_zero[fault.when].any(axis=0) & ~sample.is_zero.all(axis=0)
    is_own = sample.is_flow & sample.is_meter & (sample.meter == sample.meter[fault.channel])
    return [replace(fault, channel=k) for k in np.flatnonzero(is_silent & is_own).tolist()]


def with_size(fault: Fault, sample: MeterSample, residuals: SampledResiduals) -> Fault:
    """What the zeros miss, by what the other meters predict. `residuals` still hold the zeros."""
    channel = fault.channel
    if not (checked := fault.when & residuals.checked[:, channel]).any():
        return fault
    sizes = residuals.normalized[checked, channel]
    errors = (
        sizes * sample.now.sigma[checked, channel] / residuals.root_redundancy[checked, channel]
    )
    errors -= sample.now.value[checked, channel]  # the export that a zero was taken to hide
    scatter = float(np.sqrt(np.mean(sizes**2)))
    return replace(
        fault,
        error=float(errors.mean()),
        spread=float(np.sqrt(np.mean(errors**2) * fault.when.mean())),
        scatter=scatter,
        sigmas=scatter / residuals.by_class[channel],
    )
