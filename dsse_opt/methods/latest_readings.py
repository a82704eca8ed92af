"""The latest value of every meter in a stream."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError
from dsse_opt.ingest.readings import read_measurements
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.observations import observe
from dsse_opt.measurements.phases_and_signs import Placer
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.states import split_log
from dsse_opt.network.arrays import Floats, Ints

_PLACE = ("element", "quantity", "phase", "side", "unit", "interval_min", "id")
_REMEMBERED = 32  # layouts of arriving tables


class LatestReadings:
    """`value` and `sigma` are in each meter's own unit. Memory grows only with the meters."""

    def __init__(self, locator: Locator) -> None:
        self._locator = locator
        self._slots: dict[Any, int] = {}
        self._rows: list[dict[str, Any]] = []
        self._layouts: dict[Any, Ints] = {}
        self.arrived: Ints = np.zeros(0, np.intp)  # the slot of each row last taken, or -1
        self.value: Floats = np.zeros(0)
        self.sigma: Floats = np.zeros(0)

    def take(self, readings: pd.DataFrame | None) -> bool:
        """Hold these readings. Returns whether there is a new meter among them."""
        count = len(self._rows)
        if readings is not None and len(readings) and not self._take_familiar(readings):
            self._take_checked(readings)
        if not self._rows:
            raise InputError(
                "the tracker has had no readings yet. Call update with the first snapshot"
            )
        return len(self._rows) > count

    def table(self) -> pd.DataFrame:
        return (
            pd.DataFrame(self._rows, dtype=object)
            .replace({np.nan: ""})
            .assign(value=self.value, sigma=self.sigma)
        )

    def _take_familiar(self, readings: pd.DataFrame) -> bool:
        """A table like an earlier one, with plain good numbers, needs no second look."""
        slots = self._layouts.get(_layout(readings))
        if slots is None:
            return False
        value, sigma = readings["value"].to_numpy(), readings["sigma"].to_numpy()
        if value.dtype.kind != "f" or sigma.dtype.kind != "f":
            return False
        if not (np.isfinite(value + sigma).all() and (sigma > 0).all()):
            return False
        self.value[slots], self.sigma[slots], self.arrived = value, sigma, slots
        return True

    def _take_checked(self, readings: pd.DataFrame) -> None:
        table, log = split_log(read_measurements(readings))
        if len(log):
            tables.reject(
                log, 0, "a tracker's network does not change, so it takes no logged state"
            )
        table = Placer(self._locator.network)(table)
        self.arrived = np.full(len(table), -1)
        if table["value"].isna().all():
            return
        observations = observe(self._locator, table)
        names, seen, slots = [name for name in _PLACE if name in table], Counter[Any](), []
        for row in table.iloc[observations.rows][names].to_dict("records"):
            side = tables.parse_side(row.get("side", ""))
            probe = self._locator.probe(row["element"], row["quantity"], row["phase"], side)
            place = probe, row.get("unit", "").lower(), str(row.get("id", ""))
            seen[place] += 1
            slots.append(self._slots.setdefault((place, seen[place]), len(self._slots)))
            if slots[-1] == len(self._rows):
                self._rows.append(row)
        self.value, self.sigma = (
            np.resize(old, len(self._rows)) for old in (self.value, self.sigma)
        )
        self.value[slots], self.sigma[slots] = (
            observations.column(name) for name in ("value", "sigma")
        )
        self.arrived[observations.rows] = slots
        if len(slots) == len(readings) and {"value", "sigma", *names} <= set(readings.columns):
            if len(self._layouts) == _REMEMBERED:
                self._layouts.clear()
            self._layouts[_layout(readings)] = np.array(slots)


def _layout(readings: pd.DataFrame) -> Any:
    columns = tuple(readings.columns)
    return columns, *(tuple(readings[name].tolist()) for name in _PLACE if name in columns)
