"""Look up pseudo-measurements in a user's load profile that has times."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dsse_opt.errors import MeasurementError
from dsse_opt.measurements.pseudo import nominal_readings
from dsse_opt.network.arrays import Floats
from dsse_opt.network.network import Network

_DAY = pd.Timestamp("1970-01-01")  # the date that a time of day alone is read with


class LoadProfiles:
    """`rows` hold a time, an injection and its power. Times of day alone hold on every day."""

    def __init__(self, network: Network, rows: pd.DataFrame, relative: float, origin: str) -> None:
        self._relative, self._origin = relative, origin
        rows = rows.set_axis(["time", "element", "kva"], axis=1)
        latest = rows.assign(row=np.arange(len(rows))).groupby(["time", "element"]).row.last()
        latest = latest.unstack().ffill().fillna(-1).astype(int)
        powers = np.append(rows.kva.to_numpy(complex), np.nan)[latest]
        self._powers = pd.DataFrame(powers, latest.index, latest.columns)
        # Each reading is linear in its element's P and Q.
        by_p, by_q = (
            nominal_readings(network.with_powers(dict.fromkeys(self._powers, unit)), relative)
            for unit in (1, 1j)
        )
        self._columns = self._powers.columns.get_indexer(by_p.element)
        self._shares = np.where(self._columns >= 0, by_p.value - 1j * by_q.value, np.nan)

    def __call__(self, times: pd.Index | None) -> tuple[Floats, Floats]:
        """Values and sigmas, as times by pseudo-measurements, and NaN for other elements."""
        profile_times, powers = self._powers.index, self._powers.to_numpy(complex)
        is_clock = isinstance(profile_times, pd.DatetimeIndex)
        if times is None or is_clock != isinstance(times, pd.DatetimeIndex):
            raise MeasurementError(
                f"{self._origin}: the readings have no times like the profile's. Give both as "
                "dates, or both as numbers"
            )
        if is_clock and profile_times.tz is not None and times.tz is None:
            raise MeasurementError(
                f"{self._origin}: its times have an offset: give the readings' zone"
            )
        times = times.tz_localize(None) if is_clock and profile_times.tz is None else times
        if is_clock and profile_times.tz is None and (profile_times.normalize() == _DAY).all():
            times = _DAY + (times - times.normalize())
        elif (
            outside := (times < profile_times[0])
            | (times > profile_times[-1] + (profile_times[-1] - profile_times[-2:][0]))
        ).any():
            raise MeasurementError(
                f"{self._origin}: the profile does not reach {times[outside][0]}. Extend it to "
                "cover all the readings"
            )
        kva = (
            powers[profile_times.searchsorted(times, side="right") - 1][:, self._columns]
            * self._shares
        )
        typical = np.nanmean(np.abs(powers), axis=0)[self._columns] * np.abs(self._shares)
        floor = np.maximum(0.3 * np.abs(kva), np.maximum(0.02 * typical, 1e-3))
        return kva.real, self._relative * np.maximum(np.abs(kva.real), floor)
