"""power-grid-model's sensors as readings."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import NetworkError
from dsse_opt.io.pgm.dataset import Dataset, records
from dsse_opt.io.records import Record
from dsse_opt.measurements.table import LINE

SENSORS = [
    f"{kind}_{what}_sensor" for kind in ("sym", "asym") for what in ("voltage", "power", "current")
]
_SIDES = {0: "1", 1: "2", 6: "1", 7: "2", 8: "3"}  # by measured_terminal_type
_COLUMNS = ["element", "quantity", "phase", "value", "sigma", "side", "unit", "id"]

Reading = tuple[str, Any, Any, str]  # quantity, values, sigmas, unit


def readings_of(dataset: Dataset, *, balanced: bool) -> pd.DataFrame | None:
    """In its own units, indexed by the sensors' ids. An infinite sigma is no reading."""
    kinds = {key: kind for kind, rows in dataset.items() for key in rows}
    rows = []
    for kind in SENSORS:
        for sensor in records(dataset, kind):
            target = sensor("measured_object")
            if target not in kinds:
                raise NetworkError(f"{sensor.name} measures {target}, which does not exist")
            if dataset[kinds[target]][target].get("status", 1) == 0:
                continue  # as in power-grid-model, a sensor on a disconnected appliance is idle
            element = f"{'bus' if kinds[target] == 'node' else kinds[target]}.{target}"
            side = _SIDES.get(sensor("measured_terminal_type", None), "")
            for quantity, value, sigma, unit in _read(kind, sensor):
                for phase, *numbers in _by_phase(quantity, value, sigma, kind[0] == "s", balanced):
                    if numbers[1] != math.inf:
                        rows.append((element, quantity, phase, *numbers, side, unit, sensor("id")))
    if not rows:
        return None
    table = pd.DataFrame(rows, pd.Index([row[-1] for row in rows], name=LINE), _COLUMNS)
    table.attrs["file"] = "the sensors"
    return table


def _read(kind: str, sensor: Record) -> Iterator[Reading]:
    def numbers(key: str, default: Any = np.nan) -> Any:
        return np.asarray(sensor(key, default), dtype=float)

    if "voltage" in kind:
        line = 3**0.5 if kind.startswith("sym") else 1  # a symmetric sensor is line-to-line
        yield "vm", numbers("u_measured") / line, numbers("u_sigma") / line, "V"
        if "u_angle_measured" in sensor:
            yield (
                "va",
                numbers("u_angle_measured"),
                numbers("u_sigma") / np.maximum(numbers("u_measured"), 1e-9),
                "rad",
            )
    elif "power" in kind:
        each = numbers("power_sigma") / 2**0.5  # that sigma is the complex power's
        yield "p", numbers("p_measured"), numbers("p_sigma", each), "W"
        yield "q", numbers("q_measured"), numbers("q_sigma", each), "var"
    elif sensor("angle_measurement_type") == 1:
        yield "cm", numbers("i_measured"), numbers("i_sigma"), "A"
        yield "ca", numbers("i_angle_measured"), numbers("i_angle_sigma"), "rad"
    else:
        raise NetworkError(f"{sensor.name} cannot be modelled: its angle is local, not global")


def _by_phase(
    quantity: str, value: Any, sigma: Any, symmetric: bool, balanced: bool
) -> Iterator[tuple[str, float, float]]:
    """On an unbalanced network a symmetric sensor reads the same on each phase."""
    is_power = quantity in ("p", "q")
    if symmetric and balanced:
        yield "total" if is_power else "1", float(value), float(sigma)
        return
    if symmetric and is_power:
        value, sigma = value / 3, sigma / 3
    elif symmetric and quantity in ("va", "ca"):
        value = value - 2 * np.pi / 3 * np.array([0, 1, -1])
    yield from zip(
        "123", np.broadcast_to(value, 3).tolist(), np.broadcast_to(sigma, 3).tolist(), strict=True
    )
