"""Decide whether a run may add its times to a folder, and which of them are new."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.batch.series_state import SeriesState
from dsse_opt.errors import InputError, listing
from dsse_opt.estimation.edited_records import is_same_feeder, signatures
from dsse_opt.estimation.settings import Settings
from dsse_opt.io.folder import ESTIMATE, STATE, files_of
from dsse_opt.network.network import Network
from dsse_opt.timeseries.stored_times import are_comparable


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, default=str).encode()).hexdigest()[:16]


def _places(network: Network) -> dict[str, str]:
    return {name: _digest(signature)[:8] for name, signature in signatures(network).items()}


def described(
    settings: Settings, format: str, tables: Sequence[str], limits_pu: Sequence[float]
) -> dict[str, Any]:
    """All that a folder's estimates depend on, apart from the readings."""
    pseudo, correction, about = settings.pseudo, settings.correction, settings.about
    rules = [getattr(rule, "__qualname__", type(rule).__name__) for rule in settings.rules]
    options = {
        "method": about.method,
        "formulation": repr(settings.formulation),
        "criterion": repr(settings.criterion),
        "reference": settings.reference,
        "treatment of bad data": "remove" if about.removes else "flag",
        "constraints": [*map(repr, settings.limits.constraints), *rules],
        "pseudo-measurements": f"a sigma of {pseudo.relative:.0%}" if pseudo else "none",
        "calibration": "one" if correction else "none",
        "format": format,
        "tables": sorted(tables),
        "limits": list(limits_pu),
    }
    made = correction and correction.origin
    return {
        "options": options,
        "record": _places(settings.record),
        "network": _digest(_places(settings.network)),
        "calibration": made.name if made else None,
        "calibrated_until": made.last if made else None,
    }


def earlier_state(folder: Path, settings: dict[str, Any], times: pd.Index) -> SeriesState:
    """What the folder holds already. Raises `InputError` if this run cannot add to it."""
    anew = "Choose another folder, or estimate all its times again without --append"
    if not (folder / STATE).is_file():
        if files_of(folder, ESTIMATE):
            raise InputError(
                f"{folder} holds estimates with no {STATE}, so nothing can be added to them. {anew}"
            )
        return SeriesState([])
    state = SeriesState([folder / STATE])
    if not state.runs:
        raise InputError(f"{folder / STATE} is empty, so nothing can be added. {anew}")
    old = state.runs[-1].settings
    if cause := _difference(old, settings):
        raise InputError(f"{folder} was made with other settings: {cause}. {anew}")
    if not are_comparable(state.times, times):
        raise InputError(
            f"the times in {folder}, such as {state.times[0]}, do not compare with these, such as "
            f"{times[0]}. Give the same timezone option as before"
        )
    for name in (*settings["options"]["tables"], "snapshots"):
        if not (path := folder / f"{name}.{settings['options']['format']}").is_file():
            raise InputError(f"{path} is missing, so nothing can be added to it. {anew}")
    return state


def _difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    """Records are edited and calibrations are renewed as the days go by. Neither is refused."""
    for name, value in new["options"].items():
        if (before := old["options"].get(name)) != value:
            return f"its {name} is {before}, and this run's is {value}"
    alike = sum(old["record"].get(name) == digest for name, digest in new["record"].items())
    # Once the records take a calibration in, most impedances differ. That calibration checks them.
    is_corrected = new["calibration"] and is_same_feeder(
        len(old["record"].keys() & new["record"].keys()), old["record"], new["record"]
    )
    if not (is_corrected or is_same_feeder(alike, old["record"], new["record"])):
        return "its network is another feeder"
    if old["calibration"] != new["calibration"]:
        ends = old["calibrated_until"], new["calibrated_until"]
        if None in ends or not ends[1] > ends[0]:
            return "its calibration is another one, and this run's is not of later readings"
    return ""


def resent(earlier: SeriesState, times: pd.Index, sums: np.ndarray) -> list[str]:
    """A warning, if the readings of times that the folder has already are not the same as then."""
    if not earlier.runs:
        return []
    places = earlier.times.get_indexer(times)
    changed = times[(places >= 0) & (earlier.checksums()[places] != sums)]
    if changed.empty:
        return []
    is_dated = isinstance(changed, pd.DatetimeIndex)
    days = changed.strftime("%Y-%m-%d").unique().tolist() if is_dated else changed.tolist()
    return [
        f"the readings of {len(changed)} times were sent again with other values, on "
        f"{listing(days, 7)}. The folder keeps its earlier estimates of those. To use the new "
        "values, estimate all its times again without --append"
    ]


def whole_log(earlier: SeriesState, log: pd.DataFrame, network: Network) -> pd.DataFrame:
    """A state that an earlier run was given holds until this run's log says otherwise."""
    old = earlier.log()
    if (old := old[old["element"].str.lower().isin(network.elements)]).empty:
        return log
    if len(log) and (
        zone := getattr(log["time"].dt, "tz", None) if log["time"].dtype.kind == "M" else None
    ):
        old = old.assign(time=old["time"].dt.tz_convert(zone))
    both = pd.concat([old, log]) if len(log) else old
    both.attrs = log.attrs
    return both
