"""Spoil a study's simulated readings: gross errors, gaps, and errors that last."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dsse_opt.batch.study import ReadingErrors
from dsse_opt.measurements.table import MAGNITUDES

IS_GROSS = "is_gross"  # the column that marks the gross errors, which no estimator is given


def spoiled(
    readings: pd.DataFrame, errors: ReadingErrors, meters_seed: int, seed: int
) -> pd.DataFrame:
    """The lasting errors follow from `meters_seed`, and the rest from this snapshot's `seed`.

    Each kind has its own random numbers, and a larger share spoils the readings that a smaller one
    does and more. So rows that differ in one setting can be compared pair by pair.
    """
    count = len(readings)
    for_gross, for_signs, for_gaps = np.random.default_rng([seed, 5]).spawn(3)
    lasting = errors.lasting * np.random.default_rng([meters_seed, 6]).normal(size=count)
    is_gross = _chosen(errors.gross, count, for_gross)
    gross = is_gross * errors.gross_sigmas * for_signs.choice([-1, 1], count)
    value, sigma = readings["value"].to_numpy(), readings["sigma"].to_numpy()
    would_be_negative = readings["quantity"].isin(MAGNITUDES).to_numpy() & (value < -gross * sigma)
    value = value + sigma * (lasting + np.where(would_be_negative, -gross, gross))
    table = readings.assign(value=value, **{IS_GROSS: is_gross})
    return table[~_chosen(errors.missing, count, for_gaps)]


def _chosen(share: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """That share of the readings, rounded up so that a small share still picks one."""
    return rng.permutation(count) < np.ceil(share * count - 1e-9)
