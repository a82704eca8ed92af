"""Learn how widely the lasting errors spread, and the power of each customer with no meter."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Iterator
from dataclasses import replace

import numpy as np

from dsse_opt.calibration.meter_faults import STEADY_POWER
from dsse_opt.diagnostics.error_levels import LearnedLevels
from dsse_opt.measurements.meter_errors import CLASS_SIGMAS, ChannelName
from dsse_opt.measurements.observations import Observations
from dsse_opt.network.arrays import Floats
from dsse_opt.unknowns.correction import Correction

# The stated spread of a group of lasting errors counts as this many observed ones: a weak prior.
_PRIOR_WEIGHT = 2
# An unmetered customer may have a car or a roof, so each has a spread of its own about that of all.
# This is the weight of the common one: the degrees of freedom of a heavy-tailed Student's t.
_SPREAD_WEIGHT = 4


def with_spreads(correction: Correction, seen: Observations, learned: LearnedLevels) -> Correction:
    """Each unmetered customer's variance, as a factor on that of all."""
    errors, readings = correction.errors, seen.errors
    assert errors is not None
    assert readings is not None
    spreads = {}
    for k in np.flatnonzero(readings.kinds == "pseudo p").tolist():
        squares = errors.spreads.get(readings.names[k], 1.0) * learned.squares[k]
        spread = (squares + _SPREAD_WEIGHT) / (learned.redundancy[k] + _SPREAD_WEIGHT)
        spreads[readings.names[k]] = float(spread)
    return correction.with_meters(errors=replace(errors, spreads=spreads))


def group_scales(
    correction: Correction,
    values: Floats,
    known: Floats,
    learned: LearnedLevels,
    faulty: Container[ChannelName],
) -> Iterator[tuple[str, float]]:
    """MacKay's update of the spread of each group of lasting errors. `known` is the share of each
    value that the readings determine. A meter's cannot go beyond its class."""
    squares, counts = Counter[str](), Counter[str]()
    for k, error in enumerate(correction.lasting, len(correction.parameters)):
        if error.group not in ("", STEADY_POWER) and error.channels[0] not in faulty:
            squares[error.group] += (values[k] / error.sigma) ** 2
            counts[error.group] += known[k]
    for group, total in squares.items():
        is_meter, expected = not group.startswith("pseudo"), 1.0
        if is_meter and group in learned.levels:
            # A class bounds the whole error. The prior is the part that the scatter surely leaves
            # over, and at least what is not known of the scatter.
            doubt = learned.log_sigmas[group]
            expected = min(max(1 - learned.levels[group] * np.exp(doubt), doubt**2), 1)
        # The network's few meters set the level of all the others, which so cannot check them.
        weight = 0 if group.startswith("network") else 1
        variance = (weight * total + _PRIOR_WEIGHT * expected) / (
            weight * counts[group] + _PRIOR_WEIGHT
        )
        yield group, float(min(variance, CLASS_SIGMAS**2 if is_meter else np.inf) ** 0.5)
