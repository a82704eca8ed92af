"""Find the positions of all controls in all snapshots, from their logs and from the readings.

The readings see several controls together: two regulators in series raise the same voltages. So
each control in turn is followed through time, with the others held to what is known of them so far,
and then stands for a Gaussian of the same mean and variance. That is expectation propagation
(Minka, 2001).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dsse_opt.diagnostics.significance import FALSE_ALARM, critical_mean_square, critical_value
from dsse_opt.events.evidence import UNKNOWN_PRECISION, Evidence
from dsse_opt.events.log import Logged
from dsse_opt.events.step_chain import Path, drift_log_likelihood, follow
from dsse_opt.network.arrays import Bools, Complexes, Floats, Ints
from dsse_opt.network.controls import position_of
from dsse_opt.network.elements import Branch
from dsse_opt.unknowns.correction import Mover

_MOST_SWEEPS = 4  # over all controls, which bounds the work. Two are usually enough
_MOST_STEPS = 36  # from where a tap is expected: a regulator's whole range is 32
_ROUNDING_VARIANCE = 1 / 12  # that whole steps leave beside any smooth curve
_KNOWN_PRECISION = 1e6  # in 1/steps², of a position that is known


@dataclass(frozen=True, eq=False)
class Track:
    """One control's position in each snapshot, with its `variance`.

    `whole` is the step at the end of each interval, and `is_inferred` says where that comes from
    the readings. `path` is there if the readings show that it moves otherwise than logged. It
    `is_suspected` if a fit of the records has found that nothing else explains how it varies.
    """

    branch: Branch
    position: Floats
    variance: Floats
    whole: Floats
    is_inferred: Bools
    log: Logged | None = None
    mover: Mover | None = None
    is_suspected: bool = False
    path: Path | None = field(default=None, repr=False)

    @classmethod
    def expected(cls, branch: Branch, count: int, log: Logged | None, mover: Mover | None) -> Track:
        """Before any reading is looked at."""
        zeros, nowhere = np.zeros(count), np.zeros(count, bool)
        if log is not None:
            return cls(branch, log.mean, zeros, log.last, nowhere, log)
        position = zeros + (mover.mean if mover else position_of(branch))
        return cls(branch, position, zeros, position, nowhere, mover=mover)


def runs_of(values: np.ndarray) -> list[Ints]:
    """The positions in each run of equal values."""
    return np.split(np.arange(len(values)), np.flatnonzero(values[1:] != values[:-1]) + 1)


def found_tracks(
    evidence: Evidence, expected: Sequence[Track], *, is_calibrated: bool
) -> tuple[list[Track], Floats]:
    """The tracks, and the columns of their doubt in each snapshot."""
    at = evidence.at
    information = evidence.information / evidence.variance_factor[:, None, None]
    pull = evidence.pull / evidence.variance_factor[:, None]
    tracks, identity = list(expected), np.eye(len(expected))
    # What stands for each control while the others are followed: a precision, and a mean times it.
    precision = np.full(at.shape, UNKNOWN_PRECISION)
    weighted = precision * (np.column_stack([track.position for track in tracks]) - at)
    for sweep in range(_MOST_SWEEPS):
        before = np.column_stack([track.position for track in tracks])
        covariance = np.linalg.inv(information + precision[:, None] * identity)
        for k, start in enumerate(expected):
            column = covariance[:, k].copy()
            mean = (column * (pull + weighted)).sum(axis=1)
            seen = np.maximum(1 / column[:, k] - precision[:, k], UNKNOWN_PRECISION**2)
            measure = at[:, k] + (mean / column[:, k] - weighted[:, k]) / seen
            measure = start.position + np.clip(measure - start.position, -_MOST_STEPS, _MOST_STEPS)
            tracks[k] = _followed(
                start, measure, 1 / seen, evidence.flows[:, k], len(tracks), is_calibrated
            )
            gained_precision = 1 / np.maximum(tracks[k].variance, 1 / _KNOWN_PRECISION) - seen
            gained_precision = np.maximum(gained_precision, UNKNOWN_PRECISION)
            moved = tracks[k].position - at[:, k]
            weighted[:, k] = moved * (gained_precision + seen) - seen * (measure - at[:, k])
            added, precision[:, k] = gained_precision - precision[:, k], gained_precision
            share = added / (1 + added * column[:, k])  # Sherman and Morrison's update
            covariance -= share[:, None, None] * column[:, :, None] * column[:, None]
        after = np.column_stack([track.position for track in tracks])
        if len(tracks) == 1 or (sweep > 0 and np.abs(after - before).max() < 0.1):
            break
    covariance = np.linalg.inv(information + precision[:, None] * identity)
    variances = np.column_stack([track.variance for track in tracks])
    scale = np.sqrt(variances / np.diagonal(covariance, axis1=1, axis2=2))
    return tracks, scale[..., None] * np.linalg.cholesky((covariance + covariance.mT) / 2)


def _followed(
    start: Track,
    measure: Floats,
    variance: Floats,
    flow: Complexes,
    controls: int,
    is_calibrated: bool,
) -> Track:
    decisive = np.log(controls / FALSE_ALARM)  # the log odds at which a move is believed
    if start.log is not None:
        track = _checked_log(start, measure, variance, decisive, controls)
        return _with_bias(track, measure, variance) if is_calibrated else track
    if start.mover is not None:
        return _known_mover(start, measure, variance, decisive)
    return _candidate(start, measure, variance, flow, decisive, controls)


def _steps(branch: Branch, measure: Floats, variance: Floats, *more: float) -> Floats:
    """The whole steps within reach of the measures that tell anything, and of `more` positions."""
    if branch.is_shunt:
        return np.arange(2.0)
    told = np.append(measure[variance < 1 / UNKNOWN_PRECISION / 16], more)
    return np.arange(np.floor(told.min()) - 1, np.ceil(told.max()) + 2)


def _is_noise(errors: Floats, variance: Floats, controls: int) -> bool:
    """Whether these errors need no other cause, one by one or all together."""
    sizes = errors**2 / variance
    is_small = sizes.max() < critical_value(len(sizes) * controls) ** 2
    return bool(is_small and sizes.mean() < critical_mean_square(len(sizes), controls))


def _on_path(start: Track, path: Path, *, moves: bool) -> Track:
    """A tap's bias is a lasting error of its ratio. A capacitor is never less than off."""
    position = path.mean if start.branch.is_shunt else path.mean + path.bias
    whole = path.whole if moves else np.full(len(position), np.median(path.whole).round())
    inferred = np.ones(len(position), bool)
    found = replace(start, position=position, variance=path.variance, whole=whole)
    return replace(found, is_inferred=inferred, path=path if moves else None)


def _known_mover(start: Track, measure: Floats, variance: Floats, decisive: float) -> Track:
    """On another day it may well go twice as far as the calibration saw it go."""
    assert start.mover is not None
    mean, sigma = start.mover.mean, 2 * max(start.mover.spread, 1)
    steps = _steps(start.branch, measure, variance, mean - 2 * sigma, mean + 2 * sigma)
    prior = np.exp(-(((steps - mean) / sigma) ** 2) / 2) + FALSE_ALARM / len(steps)
    path = follow(measure, variance, steps, prior, is_mover=True)
    return _on_path(start, path, moves=path.log_odds > decisive)


def _follows_flow(measure: Floats, variance: Floats, flow: Complexes, controls: int) -> bool:
    """Whether a wrong impedance would do: that shows as a ratio that is linear in the power."""
    terms, weights = np.column_stack([np.ones(len(flow)), flow.real, flow.imag]), variance**-0.5
    fit = np.linalg.lstsq(terms * weights[:, None], measure * weights)[0]
    return _is_noise(measure - terms @ fit, variance + _ROUNDING_VARIANCE / 2, controls)


def _candidate(
    start: Track, measure: Floats, variance: Floats, flow: Complexes, decisive: float, controls: int
) -> Track:
    """It moves only if whole steps explain the readings far better than a constant or a drift.
    The means of a busy regulator look like a drift too. So a suspect moves unless a wrong impedance
    explains it.

    Otherwise it has one position throughout, which may be any, as its record can be wrong. If the
    readings vary more than that explains, it stands in for the unknown cause, which would
    otherwise be put down to the other controls.
    """
    precision = (1 / variance).sum() + UNKNOWN_PRECISION
    level = start.position + ((measure - start.position) / variance).sum() / precision
    if _is_noise(measure - level, variance, controls):
        return replace(start, position=level, variance=start.variance + 1 / precision)
    steps = _steps(start.branch, measure, variance, level[0])
    path = follow(measure, variance, steps, np.ones(len(steps)), is_mover=start.is_suspected)
    is_stepping = path.log_likelihood - drift_log_likelihood(measure, variance) > decisive
    is_stepping &= path.log_odds > decisive
    if start.is_suspected and not (is_stepping or start.branch.is_shunt):
        is_stepping = not _follows_flow(measure, variance, flow, controls)
    if is_stepping and np.ptp(path.whole):
        return _on_path(start, path, moves=True)
    spread = np.average((measure - level) ** 2, weights=1 / variance)
    share = spread / (spread + variance)
    return replace(start, position=level + share * (measure - level), variance=share * variance)


def _checked_log(
    start: Track, measure: Floats, variance: Floats, decisive: float, controls: int
) -> Track:
    """The log holds, unless the readings contradict it. Where it moved within an interval, they
    tell where it was while the meters were read."""
    log = start.log
    assert log is not None
    errors, doubt = measure - log.mean, variance + log.spread**2
    share = log.spread**2 / doubt
    position = np.clip(log.mean + share * errors, log.lowest, log.highest)
    track = replace(start, position=position, variance=share * variance)
    is_nearest_step = np.abs(errors).max() < 1 / 2
    if is_nearest_step or _is_noise(errors, doubt, controls):
        return track
    steps = np.arange(-1.0, 2.0) if log.branch.is_shunt else _steps(log.branch, errors, doubt, 0)
    path = follow(errors, doubt, steps, (steps == 0) + FALSE_ALARM / len(steps))
    is_wrong = np.zeros(len(errors), bool)
    for run in _contradictions(path, errors, doubt, decisive):
        is_wrong[run] = True
    if not is_wrong.any():
        return track
    position, whole = log.mean + path.mean, log.last + path.whole
    if log.branch.is_shunt:
        position, whole = position.clip(0, 1), whole.clip(0, 1)
    is_wrong &= whole != log.last
    return replace(
        track,
        position=np.where(is_wrong, position, track.position),
        variance=np.where(is_wrong, path.variance, track.variance),
        whole=np.where(is_wrong, whole, log.last),
        is_inferred=is_wrong,
        path=path if is_wrong.any() else None,
    )


def _contradictions(
    path: Path, errors: Floats, variance: Floats, decisive: float
) -> Iterator[Ints]:
    """The runs of snapshots in which the log is wrong.

    The meters' errors last, so many snapshots prove no more than one. The usual snapshot of a run
    must therefore refute the log by itself, and the run as a whole must allow for how many there
    are.
    """
    for run in runs_of(path.whole):
        sizes = errors[run] * np.sign(path.whole[run]) / np.sqrt(variance[run] * path.noise_factor)
        is_sure = sizes.mean() ** 2 * len(run) / 2 > decisive + np.log(len(errors))
        if np.median(sizes) > critical_value() and is_sure:
            yield run


def _with_bias(track: Track, measure: Floats, variance: Floats) -> Track:
    """A calibration shares a lasting misfit between a tap's ratio and the meters' gains. Its part
    of that, which is less than half a step, is added to the logged ratio again."""
    if track.branch.is_shunt:
        return track
    weights = 1 / variance
    bias = weights @ np.clip(measure - track.position, -2, 2) / (weights.sum() + 4**2)
    return replace(track, position=track.position + np.clip(bias, -0.5, 0.5))
