"""How well a network fits snapshots that its calibration has not seen."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from dsse_opt.diagnostics.bad_data import CHI_SQUARE_LEVEL
from dsse_opt.errors import MeasurementError
from dsse_opt.estimation.evidence import Fitting
from dsse_opt.measurements.archive import Archive
from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.unknowns.correction import Correction

_EVERY = 11  # shares no factor with the snapshots of a day, so no time of day is always left out
_MOST = 48


@dataclass(frozen=True, eq=False)
class Fit:
    """`misfit` is the median chi-square per degree of freedom, and `passed` the share that pass."""

    summary: dict[str, float]
    voltage_errors: Floats  # of every voltage reading, in per cent


def held_out(count: int) -> tuple[Ints, Ints]:
    """The snapshots to fit, and those to judge by. Of very few, none can be spared."""
    every = np.arange(count)
    judged = (
        every[_EVERY // 2 :: _EVERY * -(-count // (_EVERY * _MOST))]
        if count >= _EVERY
        else every[:0]
    )
    return np.setdiff1d(every, judged), judged if len(judged) else every


def fit_of(correction: Correction, archive: Archive, judged: Ints, reference: str) -> Fit:
    try:
        fitting = Fitting(correction, archive, reference)
        _, now, errors, _ = fitting.solved(fitting.snapshots(judged))
    except MeasurementError:  # on record, no meter has a supply
        errors = np.zeros((0, 0))
    if not len(errors):
        return Fit({"misfit": np.inf, "passed": 0.0, "voltage_rms_percent": np.inf}, np.zeros(0))
    freedom = np.maximum((now.weight > 0).sum(axis=1) - fitting.system.null_space.free, 1)
    chi_square, seen = np.square(errors).sum(axis=1), fitting.seen
    is_voltage = [
        q == "vm" and not p
        for q, p in zip(seen.column("quantity"), seen.column("pseudo"), strict=True)
    ]
    read = (now.weight > 0) & is_voltage & (now.value > 0.3)
    percent = -100 * errors[read] * now.sigma[read] / now.value[read]
    summary = {
        "misfit": float(np.median(chi_square / freedom)),
        "passed": float(
            (special.chdtrc(freedom, chi_square) >= CHI_SQUARE_LEVEL).sum() / len(judged)
        ),
        "voltage_rms_percent": float(np.sqrt(np.square(percent).sum() / max(len(percent), 1))),
    }
    return Fit(summary, percent)
