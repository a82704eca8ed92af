"""Readings that have been found in a network and put in per unit."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError, MeasurementError
from dsse_opt.measurements import quantities
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.probes import DeadBusError, Locator, Probe
from dsse_opt.network.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Observations:
    """The usable rows of a validated table. Every array has one entry for each of `rows`."""

    table: pd.DataFrame
    rows: Ints  # positions in the table
    probes: list[Probe]
    unit: Floats  # one per unit, in the reading's own unit
    value: Floats
    sigma: Floats
    warnings: list[str]

    def __len__(self) -> int:
        return len(self.rows)

    def column(self, name: str) -> list[object]:
        """An optional column of the table, with "" where it is absent."""
        if name not in self.table:
            return [""] * len(self)
        return self.table[name].to_numpy(dtype=object)[self.rows].tolist()


def observe(locator: Locator, table: pd.DataFrame) -> Observations:
    """Locate each reading of a validated table. Raises `MeasurementError`."""
    warnings = tables.missing_values(table)
    blank = [""] * len(table)
    names = ("element", "quantity", "phase", "side", "unit")
    cells = zip(*(table[name].tolist() if name in table else blank for name in names), strict=True)
    value, sigma = table["value"].to_numpy(), table["sigma"].to_numpy()
    rows, probes, units, dead = [], [], [], []
    for position, (element, quantity, phase, side, unit) in enumerate(cells):
        try:
            probe = locator.probe(
                element, quantity, phase, (side and tables.parse_side(side)) or None
            )
        except DeadBusError as cause:
            dead.append(f"{tables.where(table, position)}: {cause}")
            continue
        except InputError as cause:
            tables.reject(table, position, str(cause))
        if not math.isnan(value[position]):
            rows.append(position)
            probes.append(probe)
            units.append(_per_unit(locator, probe, unit))
    if dead:
        warnings.append(f"{dead[0]}; {len(dead)} readings on dead buses are left out")
    if not rows:
        raise MeasurementError(f"{tables.origin(table)}: no reading is on a bus with a voltage")
    used, unit = np.array(rows), np.array(units)
    return Observations(table, used, probes, unit, value[used] / unit, sigma[used] / unit, warnings)


def _per_unit(locator: Locator, probe: Probe, unit: str) -> float:
    if not unit:
        return probe.base
    key = quantities.unit_key(unit)
    if key == quantities.PER_UNIT:
        return locator.nominal_pu(probe) ** (-2 if probe.quantity == "w" else -1)
    return probe.base / quantities.UNITS[probe.quantity][key]
