"""power-grid-model's sensors as readings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import NetworkError
from dsse_opt.io.pgm.dataset import Dataset
from dsse_opt.io.records import Record
from dsse_opt.measurements.table import LINE
from dsse_opt.network.arrays import Floats

SENSORS = [
    f"{kind}_{what}_sensor" for kind in ("sym", "asym") for what in ("voltage", "power", "current")
]
_SIDES = {0: "1", 1: "2", 6: "1", 7: "2", 8: "3"}  # by measured_terminal_type

Reading = tuple[str, Floats, Floats, str]  # quantity, values, sigmas, unit


def readings_of(datasets: Sequence[Dataset], *, balanced: bool) -> pd.DataFrame | None:
    """For scenarios of one network, which `time` counts.

    In its own units, indexed by the sensors' ids. An infinite sigma is no reading.
    """
    kinds = {key: kind for kind, rows in datasets[0].items() for key in rows}
    channels, values, sigmas = [], [], []
    for kind in SENSORS:
        width = 1 if kind.startswith("sym") else 3
        for key, attributes in datasets[0].get(kind, {}).items():
            sensor = Record(f"{kind}.{key}", attributes)
            target = sensor("measured_object")
            if target not in kinds:
                raise NetworkError(f"{sensor.name} measures {target}, which does not exist")
            if datasets[0][kinds[target]][target].get("status", 1) == 0:
                continue  # as in power-grid-model, a sensor on a disconnected appliance is idle
            element = f"{'bus' if kinds[target] == 'node' else kinds[target]}.{target}"
            side = _SIDES.get(sensor("measured_terminal_type", None), "")
            history = [dataset[kind][key] for dataset in datasets]
            for quantity, value, sigma, unit in _read(sensor, history, width):
                phases, value, sigma = _by_phase(quantity, value, sigma, balanced)
                channels += [(element, quantity, phase, side, unit, key) for phase in phases]
                values.append(value)
                sigmas.append(sigma)
    if not channels:
        return None
    value, sigma = np.hstack(values), np.hstack(sigmas)
    time, channel = np.nonzero(sigma != np.inf)
    table = pd.DataFrame(channels, columns=["element", "quantity", "phase", "side", "unit", "id"])
    table = table.set_axis(pd.Index(table["id"], name=LINE)).take(channel).assign(time=time)
    table.insert(3, "value", value[time, channel])
    table.insert(4, "sigma", sigma[time, channel])
    table.attrs["file"] = "the sensors"
    return table if len(table) else None


def _read(sensor: Record, history: list[dict[str, Any]], width: int) -> Iterator[Reading]:
    """Arrays have a row for each scenario, and a column for each phase that the sensor tells."""

    def numbers(key: str) -> Floats:
        cells = (attributes.get(key, np.nan) for attributes in history)
        rows = [cell if isinstance(cell, list) else [cell] * width for cell in cells]
        if set(map(len, rows)) != {width}:
            raise NetworkError(f"{sensor.name}: {key} has the wrong number of values")
        return np.array(rows, float)

    if "voltage" in sensor.name:
        size, sigma, angle = map(numbers, ("u_measured", "u_sigma", "u_angle_measured"))
        line = 3**0.5 if width == 1 else 1  # a symmetric sensor is line-to-line
        yield "vm", size / line, sigma / line, "V"
        absent = np.isnan(angle).all(axis=1, keepdims=True)
        yield "va", angle, np.where(absent, np.inf, sigma / np.maximum(size, 1e-9)), "rad"
    elif "power" in sensor.name:
        each = numbers("power_sigma") / 2**0.5  # that sigma is the complex power's
        for quantity, unit in (("p", "W"), ("q", "var")):
            own = numbers(f"{quantity}_sigma")
            yield (
                quantity,
                numbers(f"{quantity}_measured"),
                np.where(np.isnan(own), each, own),
                unit,
            )
    elif sensor("angle_measurement_type") == 1:
        yield "cm", numbers("i_measured"), numbers("i_sigma"), "A"
        yield "ca", numbers("i_angle_measured"), numbers("i_angle_sigma"), "rad"
    else:
        raise NetworkError(f"{sensor.name} cannot be modelled: its angle is local, not global")


def _by_phase(
    quantity: str, value: Floats, sigma: Floats, balanced: bool
) -> tuple[Sequence[str], Floats, Floats]:
    """On an unbalanced network a symmetric sensor reads the same on each phase."""
    is_power = quantity in ("p", "q")
    if value.shape[1] == 3:
        return "123", value, sigma
    if balanced:
        return ["total" if is_power else "1"], value, sigma
    value, sigma = value.repeat(3, axis=1), sigma.repeat(3, axis=1)
    if is_power:
        return "123", value / 3, sigma / 3
    if quantity in ("va", "ca"):
        value -= 2 * np.pi / 3 * np.array([0, 1, -1])
    return "123", value, sigma
