"""Convert pandapower's `measurement` table into readings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from dsse_opt.errors import NetworkError, unknown_choice
from dsse_opt.io.records import Record
from dsse_opt.measurements.table import LINE

_KINDS = {
    "v": ("vm", "pu"),
    "va": ("va", "deg"),
    "p": ("p", "MW"),
    "q": ("q", "Mvar"),
    "i": ("cm", "kA"),
    "ia": ("ca", "deg"),
}


def readings_of(
    measurements: Sequence[Record], net: Mapping[str, Any], ends: Mapping[str, Sequence[str]]
) -> pd.DataFrame | None:
    """In their own units, indexed as the table is. A power is a total; the rest are of phase 1."""
    rows = []
    for item in measurements:
        if (kind := item("measurement_type")) not in _KINDS:
            raise NetworkError(f"{item.name}: {unknown_choice('measurement_type', kind, _KINDS)}")
        table, index = item("element_type"), item.whole("element")
        side = ""
        if table in ends:
            buses = [net[table][f"{end}_bus"].get(index) for end in ends[table]]
            sides = {key: k for keys in (buses, ends[table]) for k, key in enumerate(keys, 1)}
            if item("side", None) not in sides:
                raise NetworkError(
                    f"{item.name}: {unknown_choice('side', item('side', None), ends[table])}"
                )
            side = str(sides[item("side")])
        quantity, unit = _KINDS[kind]
        phase = "total" if kind in ("p", "q") else "1"
        rows.append(
            (
                f"{table}.{index}",
                quantity,
                phase,
                item("value", None),
                item("std_dev", None),
                side,
                unit,
                item("name", ""),
            )
        )
    if not rows:
        return None
    columns = ["element", "quantity", "phase", "value", "sigma", "side", "unit", "id"]
    readings = pd.DataFrame(rows, pd.Index(net["measurement"].index, name=LINE), columns)
    readings.attrs["file"] = "the measurement table"
    return readings
