"""Test the readings against each other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from dsse_opt.analysis.linear import CRITICAL, Linearization
from dsse_opt.network.arrays import Bools, Floats

CHI_SQUARE_LEVEL = 0.05
FLAG_LEVEL = 0.01  # the chance that anything is flagged in a clean set of readings
_MOST_ROUNDS = 25
_TIE = 4.0  # a reading that explains the misfit within this much of the best is as suspect


@dataclass(frozen=True, eq=False)
class Verdict:
    """`normalized` is (z - h) over its own standard deviation, and NaN for a critical reading.

    `suspects` lists, worst first, groups of readings. One in each group is wrong, and the
    others are those that the residuals cannot tell from it.
    """

    chi_square: float
    degrees_of_freedom: int
    normalized: Floats
    critical: Bools
    threshold: float
    suspects: list[list[int]]

    @property
    def p_value(self) -> float:
        """The chance of a misfit this large if every reading is as good as its sigma says."""
        if not self.degrees_of_freedom:
            return 1.0
        return float(special.chdtrc(self.degrees_of_freedom, self.chi_square))

    @property
    def flagged(self) -> Bools:
        flagged = np.zeros(len(self.normalized), bool)
        flagged[[index for group in self.suspects for index in group]] = True
        return flagged


def judge(linear: Linearization) -> Verdict:
    """The chi-square test, and the largest normalised residual test with Šidák's correction."""
    tested = linear.redundancy > CRITICAL
    each = -np.expm1(np.log1p(-FLAG_LEVEL) / max(tested.sum(), 1))
    threshold = float(-special.ndtri(each / 2))
    return Verdict(
        chi_square=linear.chi_square,
        degrees_of_freedom=linear.degrees_of_freedom,
        normalized=np.where(tested, -_normalized(linear.errors, linear.redundancy), np.nan),
        critical=~tested & linear.present,
        threshold=threshold,
        suspects=_suspects(linear, threshold),
    )


def _normalized(errors: Floats, redundancy: Floats) -> Floats:
    return errors / np.sqrt(np.where(redundancy > CRITICAL, redundancy, np.inf))


def _suspects(linear: Linearization, threshold: float) -> list[list[int]]:
    """One bad reading spoils its neighbours' residuals, so each is taken out before the next.

    Taking a reading out changes the residuals and their covariance by a term of rank one.
    """
    errors, redundancy = linear.errors.copy(), linear.redundancy.copy()
    taken = np.zeros((len(errors), 0))
    groups: list[list[int]] = []
    while (score := _normalized(errors, redundancy) ** 2).max() > threshold**2:
        order = np.argsort(-score)
        above = order[score[order] > threshold**2]
        if len(groups) == _MOST_ROUNDS:  # so much is wrong that no single reading explains it
            return groups + [[index] for index in above.tolist()]
        worst = order[0]
        column = linear.error_covariance(order[:1])[:, 0] - taken @ taken[worst]
        column /= np.sqrt(redundancy[worst])
        errors -= column * errors[worst] / np.sqrt(redundancy[worst])
        redundancy -= column**2
        redundancy[worst] = 0
        taken = np.column_stack([taken, column])
        cleared = _normalized(errors, redundancy)[above] ** 2 <= threshold**2
        groups.append(above[cleared & (score[above] >= score[worst] - _TIE)].tolist())
    return groups
