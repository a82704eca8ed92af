"""Which readings a calibration was made from, and when it has gone stale."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy.special import betainc

from dsse_opt.network.arrays import Bools, Floats

# Habits and the cables' temperature are those of one season, and half a year on is its opposite.
_LONGEST_DAYS = 180
# A calibration is stale once this much more of the snapshots fail the fit test than did at first.
# A wrong record fails most snapshots, while a gross error fails one. This lies between the two.
_MORE_FAILING = 0.25
_CHANCE = 0.01  # at most, that so many fail if it is not stale: the usual rate of false alarms


@dataclass(frozen=True)
class Origin:
    """`name` tells it from any other calibration. `last` is its last time, in ISO 8601, and in UTC
    if it had a zone. `passed` is the share of its own snapshots that passed the fit test."""

    name: str
    last: str | None = None
    passed: float | None = None

    @classmethod
    def of(cls, values: Floats, times: pd.Index, passed: float) -> Origin:
        last = _plain(times[-1]).isoformat() if isinstance(times, pd.DatetimeIndex) else None
        return cls(hashlib.sha256(values.tobytes() + str(last).encode()).hexdigest(), last, passed)

    def outlived_by(self, time: Any, passes: Bools) -> str:
        """Why it does not hold for readings up to this time, of whose snapshots these pass the fit
        test. An empty text if it does."""
        is_dated = self.last is not None and isinstance(time, pd.Timestamp)
        if is_dated and (days := (_plain(time) - pd.Timestamp(self.last)).days) > _LONGEST_DAYS:
            return f"its readings are {days} days older than these"
        if self.passed is None or not (failing := int((~passes).sum())):
            return ""
        allowed = min(1 - self.passed + _MORE_FAILING, 1)
        if betainc(failing, len(passes) - failing + 1, allowed) > _CHANCE:
            return ""
        return (
            f"{failing} of {len(passes)} snapshots fail the fit test, against "
            f"{1 - self.passed:.0%} when it was made, so the network or a meter has changed"
        )


def _plain(time: pd.Timestamp) -> pd.Timestamp:
    return time.tz_convert("UTC").tz_localize(None) if time.tz else time
