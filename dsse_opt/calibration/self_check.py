"""A calibration's check of itself, on snapshots that its fit has not used.

Each voltage meter is withheld in turn and predicted from all the other readings: once with the
record, and once with the calibration. For the channels g of one meter, with the residuals e and
their covariance P, the error of that prediction is `P[g, g]⁻¹ e[g]`, so nothing is solved again.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import special

from dsse_opt.diagnostics.bad_data import CHI_SQUARE_LEVEL
from dsse_opt.diagnostics.linearization import CRITICAL
from dsse_opt.errors import MeasurementError
from dsse_opt.estimation.fitting import Fitting, Solved
from dsse_opt.measurements.meter_errors import channel_names
from dsse_opt.measurements.quantities import LIVE_PU
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.network.arrays import Bools, Floats, Ints
from dsse_opt.solvers.threads import one_thread
from dsse_opt.unknowns.correction import Correction

_EVERY = 11  # shares no factor with the snapshots of a day, so no time of day is always left out
_MOST_SNAPSHOTS, _MOST_METERS = 48, 64  # that are held out, and withheld; these bound the work


def held_out(count: int) -> tuple[Ints, Ints]:
    """The snapshots to fit, and those to judge by. Of very few, none can be spared."""
    every, step = np.arange(count), _EVERY * -(-count // (_EVERY * _MOST_SNAPSHOTS))
    judged = every[_EVERY // 2 :: step] if count >= _EVERY else every[:0]
    return np.setdiff1d(every, judged), judged if len(judged) else every


@dataclass(frozen=True, eq=False)
class FitQuality:
    """In `summary`, `misfit` is the median chi-square per degree of freedom, and `passed` the share
    of snapshots that pass the fit test.

    `withheld` is snapshots by the store's channels: the reading less its prediction, as a share
    of the reading, or NaN. `volts` are the readings, and `gross` those that were left out.
    """

    summary: dict[str, float]
    withheld: Floats
    volts: Floats
    gross: Bools


@dataclass(frozen=True, eq=False)
class SelfCheck:
    """`errors_v` has the errors of the predictions `before` and `after`, of the same readings.

    They are in volts at the usual meter's voltage, so that several voltage levels count alike.
    """

    fits: dict[str, FitQuality]
    errors_v: dict[str, Floats]
    meters: int

    @classmethod
    def of(cls, before: FitQuality, after: FitQuality, store: SnapshotStore) -> SelfCheck:
        # A reading that the record cannot predict at all, as it has no supply there, is all error.
        is_dead = np.isnan(before.volts).all(axis=0)
        errors = np.where(is_dead, 1, before.withheld), after.withheld
        both = np.isfinite(errors[0] + errors[1])
        usual_v = np.median(after.volts[both]) if both.any() else np.nan
        errors_v = {"before": errors[0][both] * usual_v, "after": errors[1][both] * usual_v}
        meters = store.channels["element"][both.any(axis=0)].str.lower().nunique()
        return cls({"before": before, "after": after}, errors_v, meters)

    def rms_v(self, when: str) -> float | None:
        errors = self.errors_v[when]
        return float(np.sqrt(np.mean(errors**2))) if len(errors) else None

    @property
    def is_no_better(self) -> bool:
        before, after = self.rms_v("before"), self.rms_v("after")
        return before is not None and after is not None and after >= before


@one_thread
def fit_of(
    correction: Correction,
    store: SnapshotStore,
    judged: Ints,
    reference: str,
    gross: Bools | None = None,
    spare: float = 1.0,
) -> FitQuality:
    """With `gross`, those readings are left out and no others: a wrong record would otherwise be
    rid of its worst errors.

    `spare` is the share of the fit's freedom that its values left. Their own errors raise the
    chi-square of other snapshots by about one over that, which the fit test allows for.
    """
    withheld, volts = np.full((2, len(judged), len(store.channels)), np.nan)
    left_out, none = np.zeros(volts.shape, bool), {"misfit": np.inf, "passed": 0.0}
    failed = FitQuality(none | {"voltage_rms_percent": np.inf}, withheld, volts, left_out)
    try:
        fitting = Fitting(correction, store, reference)
    except MeasurementError:  # on record, no meter has a supply
        return failed
    if not len((solved := fitting.solved(judged, robust=gross is None, omitted=gross)).x):
        return failed
    seen, now, freedom = fitting.seen, solved.now, np.maximum(fitting.freedom(solved), 1)
    chi_square = np.square(solved.residuals).sum(axis=1)
    is_live = np.nan_to_num(now.value) > LIVE_PU
    is_voltage = is_live & seen.is_real & (np.array(seen.column("quantity")) == "vm")
    share = np.where(is_voltage, now.sigma, np.nan) / np.where(is_voltage, now.value, 1)
    percent = 100 * (solved.residuals[:, : len(seen)] * share)[is_voltage]
    passed = special.chdtrc(freedom, spare * chi_square) >= CHI_SQUARE_LEVEL
    summary = {
        "misfit": float(np.median(chi_square / freedom)),
        "passed": float(passed.sum() / len(judged)),
        "voltage_rms_percent": float(np.sqrt(np.square(percent).sum() / max(len(percent), 1))),
    }
    cells = np.ix_(judged.searchsorted(solved.positions), seen.rows)
    withheld[cells] = -_withheld_errors(fitting, solved) * share
    volts[cells] = now.value * [probe.base for probe in seen.probes]
    left_out[cells] = now.weight == 0
    return FitQuality(summary, withheld, volts, left_out)


def _withheld_errors(fitting: Fitting, solved: Solved) -> Floats:
    """In sigmas, and NaN for what is not withheld or cannot be predicted."""
    seen, linear = fitting.seen, fitting.linearized(solved)
    position = {row: k for k, row in enumerate(seen.rows.tolist())}
    by_meter: dict[tuple[str, int], list[int]] = defaultdict(list)
    for row, name in enumerate(channel_names(fitting.store.channels)):
        if name.quantity == "vm" and not name.is_pseudo:
            by_meter[name.element, name.side] += [position[row]] if row in position else []
    meters, errors = list(by_meter.values()), np.full(solved.now.value.shape, np.nan)
    for channels in filter(None, meters[:: -(-len(meters) // _MOST_METERS) or 1]):
        covariance = linear.error_covariance(np.tile(channels, (len(errors), 1)))[:, channels]
        is_checked = np.linalg.eigvalsh(covariance)[:, 0] > CRITICAL
        residuals = linear.errors[is_checked][:, channels, None]
        errors[np.ix_(np.flatnonzero(is_checked), np.array(channels))] = np.linalg.solve(
            covariance[is_checked], residuals
        )[..., 0]
    return errors
