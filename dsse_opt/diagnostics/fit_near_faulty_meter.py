"""The last rule for naming a faulty meter: the meters near it must fit afterwards."""

from __future__ import annotations

import numpy as np

from dsse_opt.diagnostics.meter_fault import Fault
from dsse_opt.diagnostics.sampled_residuals import SampledResiduals
from dsse_opt.diagnostics.significance import FALSE_ALARM, critical_mean_square, critical_value
from dsse_opt.network.arrays import Floats, Ints


def fits_near(
    fault: Fault, effect: Floats, residuals: SampledResiduals, meter: Ints, channels: int
) -> bool:
    """Whether the channels that a fault moves fit afterwards, and so do its meter's others.

    `effect` is the mean square by which it moves each one's normalised residual. A fault that
    explains all but the false-alarm rate of the misfit near it passes, too. `meter` numbers
    each channel's meter, and `channels` is how many are tested.
    """
    lasting = residuals.means() ** 2
    scatter = residuals.mean_squares() - lasting
    # A learned level excuses only errors that are fresh in each snapshot.
    centred = (residuals.normalized - residuals.means()) * residuals.checked
    carried = (centred[1:] * centred[:-1]).sum(axis=0) / np.maximum(residuals.counts, 1)
    carried -= scatter * critical_value() / np.maximum(residuals.counts, 1) ** 0.5
    if fault.kind == "shifted":  # nor does it tell a whole step from a clock that is minutes off
        carried = scatter
    scatter = np.maximum(scatter, carried / residuals.by_class**2)
    misfit = np.maximum(
        scatter / critical_mean_square(residuals.counts, channels),
        lasting / critical_value(channels) ** 2,
    )
    weights = effect * (residuals.counts > 0)
    near = weights @ misfit / max(weights.sum(), 1e-300)
    worst = max(near, misfit[meter == meter[fault.channel]].max())
    return bool(worst <= max(1, FALSE_ALARM * effect[fault.channel]))
