"""Check a meter's powers against what its headers were taken to say."""

from __future__ import annotations

import pandas as pd

from dsse_opt.errors import MeasurementError
from dsse_opt.timeseries.resampling import TimeGrid

# The day is cut into parts of three hours. Outside the polar summer, one of them is dark
# throughout, whatever the time zone.
_PARTS, _PART_S = 8, 3 * 3600
_NIGHT_SHARE = 0.1  # of the best part's power: an inverter's own needs are about a hundredth of it
_LEAST_KW = 0.05  # below which a roof is taken to be off


def _by_part_of_day(kw: pd.Series, grid: TimeGrid) -> pd.Series:
    """The mean of each part, or nothing if some part has no reading."""
    means = kw.groupby((grid.origin + kw.index * grid.step) // _PART_S % _PARTS).mean().dropna()
    return means if len(means) == _PARTS else means[:0]


def check_roof(made_kw: pd.Series, grid: TimeGrid, where: str, meter: str) -> None:
    """Raises `MeasurementError` if solar panels produce at night, or draw power by day."""
    means = _by_part_of_day(made_kw, grid)
    if means.min() < -max(means.max(), _LEAST_KW) and means.max() > _NIGHT_SHARE * means.min():
        raise MeasurementError(
            f"{where}: meter {meter} is on solar panels, but by its headers it draws "
            f"{-means.min():.2g} kW by day. If it counts the other way, give it a multiplier of -1"
        )
    if means.abs().min() > max(_NIGHT_SHARE * means.abs().max(), _LEAST_KW):
        raise MeasurementError(
            f"{where}: meter {meter} is on solar panels, but it reads {means.abs().min():.2g} kW "
            "even at night. It may be the house's meter, which belongs on the load"
        )


def exports_at_all_hours(import_kw: pd.Series, grid: TimeGrid) -> bool:
    return bool(_by_part_of_day(import_kw, grid).max() < -_LEAST_KW)
