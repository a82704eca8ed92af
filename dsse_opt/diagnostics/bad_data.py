"""Detect bad data, by the chi-square test and the largest normalised residual test.

With r the residuals in sigmas, and H their derivatives by the free unknowns:

    chi-square = rᵀr        on (readings - unknowns) degrees of freedom
    S = I - H (HᵀH)⁻¹ Hᵀ    the residuals' covariance, whose diagonal is each reading's redundancy
    r_i / sqrt(S_ii)        the normalised residual, which is standard normal for a sound reading

Arrays have a row for each snapshot.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from dsse_opt.diagnostics.linearization import CRITICAL, Linearization
from dsse_opt.diagnostics.significance import critical_value
from dsse_opt.network.arrays import Bools, Floats

CHI_SQUARE_LEVEL = 0.05  # the customary level of the chi-square test, for one snapshot
# The snapshots from which it means something that most of them fail: chance then does that in under
# one series in a thousand.
MANY_TIMES = 8
# A reading is critical if an error of this size could go unseen. For a class 0.5 meter that is
# about the whole reading.
UNSEEN_SIGMAS = 500
_POWER = special.ndtri(0.8)  # the customary power of a test, for the smallest detectable error
# These bound the work: the wrong readings that are tried for a misfit which is there at most times,
# and for that of one snapshot.
_FEW, _MOST_ROUNDS = 4, 25
# A reading that explains the misfit within this much of the best is as suspect.
_TIE = special.chdtri(1, CHI_SQUARE_LEVEL)


@dataclass(frozen=True, eq=False)
class Verdict:
    """`normalized` is (z - h) over its own standard deviation, and NaN where nothing checks z.

    `detectable` is the smallest error, in sigmas, that would be flagged four times in five.
    `suspects` lists for each snapshot, worst first, groups of readings. One in each group is
    wrong, and the others are those that the residuals cannot tell from it.
    """

    normalized: Floats
    detectable: Floats
    critical: Bools
    threshold: Floats
    suspects: list[list[list[int]]]

    @property
    def flagged(self) -> Bools:
        flagged = np.zeros(self.normalized.shape, bool)
        for snapshot_flags, groups in zip(flagged, self.suspects, strict=True):
            snapshot_flags[[index for group in groups for index in group]] = True
        return flagged


def p_values(linear: Linearization) -> Floats:
    """The chance of a misfit this large if every reading is as good as its sigma says."""
    freedom = linear.degrees_of_freedom
    return np.where(freedom > 0, special.chdtrc(np.maximum(freedom, 1), linear.chi_square), 1.0)


def judge(linear: Linearization, exact: Bools) -> Verdict:
    """The largest normalised residual test. What is `exact` needs no check."""
    tested, threshold = _tested(linear)
    suspects = _suspects(linear, threshold[:, None] ** 2)
    if suspects is None:  # the fault is not in some readings: flag only what stands out from it
        suspects = _suspects(
            linear, (threshold**2 * np.maximum(misfit(linear), 1))[:, None], sure=True
        )
    normalized = np.where(tested, -_normalized(linear.errors, linear.redundancy), np.nan)
    critical = is_critical(linear, exact)
    return Verdict(normalized, _detectable(linear), critical, threshold, suspects or [])


def _tested(linear: Linearization) -> tuple[Bools, Floats]:
    tested = linear.redundancy > CRITICAL
    return tested, critical_value(tested.sum(axis=1))


def _detectable(linear: Linearization) -> Floats:
    tested, threshold = _tested(linear)
    share = np.sqrt(np.where(tested, linear.redundancy, np.nan))
    return np.where(tested, (threshold[:, None] + _POWER) / share, np.inf)


def is_critical(linear: Linearization, exact: Bools) -> Bools:
    return (_detectable(linear) > UNSEEN_SIGMAS) & linear.present & ~exact


def misfit(linear: Linearization) -> Floats:
    """The chi-square for each degree of freedom."""
    return linear.chi_square / np.maximum(linear.degrees_of_freedom, 1)


def _normalized(errors: Floats, redundancy: Floats) -> Floats:
    return errors / np.sqrt(np.where(redundancy > CRITICAL, redundancy, np.inf))


def _suspects(
    linear: Linearization, limit: Floats, *, sure: bool = False
) -> list[list[list[int]]] | None:
    """One bad reading spoils its neighbours' residuals, so each is taken out before the next.

    Taking a reading out changes the residuals and their covariance by a term of rank one. Unless
    `sure`, the answer is None if most of many snapshots still do not fit without their worst few.
    """
    errors, redundancy, each = linear.errors.copy(), linear.redundancy.copy(), range(len(limit))
    taken = np.zeros((*errors.shape, 0))
    groups: list[list[list[int]]] = [[] for _ in each]
    while (above := (score := _normalized(errors, redundancy) ** 2) > limit).any():
        worst, open_ = score.argmax(axis=1), above.any(axis=1)
        size = np.sqrt(np.where(open_, redundancy[each, worst], np.inf))[:, None]
        column = linear.error_covariance(worst[:, None]) - taken @ taken[each, worst, :, None]
        column = column[..., 0] / size
        errors -= column * errors[each, worst, None] / size
        redundancy -= column**2
        redundancy[open_, worst[open_]] = 0
        cleared = _normalized(errors, redundancy) ** 2 <= limit
        is_last = taken.shape[2] == _MOST_ROUNDS  # so much is wrong that no reading explains it
        for k in np.flatnonzero(open_).tolist():
            is_suspect = above[k] & (is_last | cleared[k] & (score[k] >= score[k, worst[k]] - _TIE))
            order = sorted(
                np.flatnonzero(is_suspect).tolist(), key=score[k].__getitem__, reverse=True
            )
            groups[k] += [[index] for index in order] if is_last else [order]
        if is_last:
            break
        taken = np.dstack([taken, column])
        if taken.shape[2] == _FEW and not sure and _is_systematic(errors, redundancy):
            return None
    return None if not sure and _is_systematic(errors, redundancy) else groups


def _is_systematic(errors: Floats, redundancy: Floats) -> bool:
    chances = special.chdtrc(np.maximum(redundancy.sum(axis=1), 1), np.square(errors).sum(axis=1))
    return len(errors) >= MANY_TIMES and bool(np.median(chances) < CHI_SQUARE_LEVEL)
