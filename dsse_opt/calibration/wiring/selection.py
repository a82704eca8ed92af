"""Let candidates compete, in the quadratic that their columns have once all else has followed.

A *score* is twice the logarithm of a candidate's odds, beside the others that are taken. With the
slope g and the curvature s of its column, a fault of a fixed size gains `2 g - s` in chi-square.
One whose size has the prior variance v gains `g² / (s + 1 / v) - log(1 + s v)`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dsse_opt.calibration.wiring.candidates import Candidate
from dsse_opt.network.arrays import Floats

_ROUNDING = 1e-6  # of a score
_MOST_SWEEPS = 10  # over the candidates that are taken, which bounds the work


class Selection:
    """`quadratic` is the chi-square after changes of the sizes from their present ones."""

    def __init__(self, quadratic: Floats, candidates: Sequence[Candidate]) -> None:
        self._candidates, self._square = candidates, quadratic[:-1, :-1]
        self.present = np.array([item.present for item in candidates])
        self._linear = quadratic[-1, :-1] - self._square @ self.present
        self._is_sized = np.array([item.size_sigma is not None for item in candidates])
        self._prior_variance = np.array([item.size_sigma or 1.0 for item in candidates]) ** 2
        self._subjects = np.array([item.subject for item in candidates])
        self._blur, self._log_odds, self._lowest, self._highest = np.array(
            [(item.blur, item.log_odds, *item.too_small) for item in candidates]
        ).T

    def best(self, loyalty: float) -> list[int]:
        """Take the best, and let each earlier one earn its place again, until nothing changes.

        A rival replaces a candidate that is in place only if its score is higher by `loyalty`.
        """
        taken = np.flatnonzero(self.present).tolist()
        for _ in range(_MOST_SWEEPS):
            before = set(taken)
            for k in list(taken):
                taken.remove(k)
                scores = self.scores(taken)[0]
                scores[k] += _ROUNDING + loyalty * bool(self.present[k] and scores[k] > 0)
                taken += [int(scores.argmax())] * bool(scores.max() > 0)
            while (scores := self.scores(taken)[0]).max() > 0:
                taken.append(int(scores.argmax()))
            if set(taken) == before:
                break
        return taken

    def _fitted(self, taken: list[int]) -> tuple[list[int], Floats, Floats]:
        """The sized ones among those taken, the inverse of their block, and the slopes with the
        fixed ones in place."""
        sized = [k for k in taken if self._is_sized[k]]
        fixed = [k for k in taken if not self._is_sized[k]]
        block = self._square[np.ix_(sized, sized)] + np.diag(1 / self._prior_variance[sized])
        return sized, np.linalg.inv(block), -self._linear - self._square[fixed].sum(axis=0)

    def sizes(self, taken: list[int]) -> Floats:
        """Of all candidates, which is zero for those that are not taken."""
        sized, inverse, slopes = self._fitted(taken)
        sizes = np.isin(np.arange(len(slopes)), taken).astype(float)
        sizes[sized] = inverse @ slopes[sized]
        return sizes

    def scores(self, taken: list[int]) -> tuple[Floats, Floats, Floats]:
        """Each candidate's score beside those taken, its size, and that size's sigma."""
        sized, inverse, slopes = self._fitted(taken)
        across = self._square[sized]
        slopes = slopes - slopes[sized] @ inverse @ across
        curvature = np.maximum(self._square.diagonal() - (across * (inverse @ across)).sum(0), 0)
        variance = 1 / (curvature + 1 / self._prior_variance)
        sizes = np.where(self._is_sized, slopes * variance, 1)
        of_size = slopes * sizes + np.log(variance / self._prior_variance)
        gains = np.where(self._is_sized, of_size, 2 * slopes - curvature)
        is_out = np.isin(self._subjects, self._subjects[taken])
        is_out |= (self._lowest < sizes) & (sizes < self._highest)
        scores = np.where(is_out, -np.inf, gains / self._blur + 2 * self._log_odds)
        return scores, sizes, np.where(self._is_sized, variance**0.5, np.nan)
