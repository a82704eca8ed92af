"""One fault of a meter's channel, such as a wrong gain, as the search for them reports it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dsse_opt.network.arrays import Bools

MISFIT = "misfit"


@dataclass(frozen=True, eq=False)
class Fault:
    """`kind` is offset, scaled, reversed, shifted, stuck, noisy, or else `MISFIT`.

    `error` is the reading less the truth, in per unit and on average over the snapshots `when`.
    `spread` is the root mean square of that error over all snapshots.
    `gain` is the reading over the truth, where that is constant. `sigmas` is how far a fitted
    fault stands out, and `scatter` how many sigmas the channel misfits by if it is left out.
    """

    channel: int
    kind: str
    when: Bools
    error: float = np.nan
    spread: float = 0.0
    gain: float = np.nan
    seconds: float = 0.0  # by which its clock is late
    hours: tuple[float, float] | None = None  # of the day, if it comes and goes at those each day
    sigmas: float = 0.0
    scatter: float = 0.0
    probability: float = 1.0
    rivals: int = 0  # other meters, of which a fault would explain about as much
    resembles: str = ""  # for a misfit, the kind of fault that describes it best


def as_misfit(fault: Fault) -> Fault:
    """Something is wrong there, but the readings do not show that it is the meter."""
    return fault if fault.kind == MISFIT else replace(fault, kind=MISFIT, resembles=fault.kind)
