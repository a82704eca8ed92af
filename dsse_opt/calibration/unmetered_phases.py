"""Which of the customers with no meter is the one on another phase.

The head's meter shows that some such customer draws power on a phase where none is on record. The
normal equations see only its usual power, which is much the same for all. Where its swings are
felt in the voltages tells more, so the candidates are compared by solving each one's network.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from dsse_opt.calibration.trials import Trials
from dsse_opt.network.connections import Connection
from dsse_opt.unknowns.correction import Correction

_MOST_TRIALS = 12  # for each move, which bounds the work


def exchanged(
    correction: Correction, unmetered: Collection[Connection], trials: Trials
) -> tuple[dict[Connection, int], dict[Connection, float]]:
    """All the phases, and the chance that each moved customer with no meter is the right one."""
    assert correction.errors is not None
    correction = replace(correction, errors=replace(correction.errors, spreads={}))
    phases, chances = correction.phases, {}
    for moved in (item for item in correction.moves if item in unmetered):
        phase, without = phases[moved], phases | {moved: moved.phase}
        others = [
            item
            for item in unmetered
            if item is not moved
            and phases[item] == item.phase == moved.phase
            and phase in item.options
        ]
        tried = [moved, *others[:_MOST_TRIALS]]
        costs = [
            trials.misfit(replace(correction, phases=without | {item: phase}))[0] for item in tried
        ]
        weights = softmax(-np.minimum(costs, np.finfo(float).max) / 2)
        best = tried[int(weights.argmax())]
        phases, chances[best] = (
            without | {best: phase},
            weights.max() * len(tried) / (len(others) + 1),
        )
    return phases, chances
