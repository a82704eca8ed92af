"""Times as JSON holds them: plain numbers, or microseconds since 1970 and the name of a zone."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.timeseries.clock import zone_name


def times_as_json(times: pd.Index) -> dict[str, Any]:
    if not isinstance(times, pd.DatetimeIndex):
        return {"numbers": times.tolist()}
    zone = zone_name(times) or ("UTC" if times.tz else None)
    return {"microseconds": times.as_unit("us").asi8.tolist(), "zone": zone, "unit": times.unit}


def times_of(stored: dict[str, Any]) -> pd.Index:
    if "numbers" in stored:
        return pd.Index(stored["numbers"])
    times = pd.DatetimeIndex(np.array(stored["microseconds"], "M8[us]")).as_unit(stored["unit"])
    return times.tz_localize("UTC").tz_convert(stored["zone"]) if stored["zone"] else times


def are_comparable(times: pd.Index, others: pd.Index) -> bool:
    """Whether both are plain numbers, both are on the wall clock, or both have a time zone."""

    def kind(index: pd.Index) -> tuple[bool, bool]:
        return isinstance(index, pd.DatetimeIndex), getattr(index, "tz", None) is not None

    return kind(times) == kind(others)
