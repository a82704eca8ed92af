"""Convert power-grid-model's sensors into readings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from dsse_opt.errors import NetworkError
from dsse_opt.io.pgm.dataset import Changes, Dataset, numbers, records
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.table import LINE, MAGNITUDES, in_range, validate
from dsse_opt.network.arrays import Floats

SENSORS = [
    f"{kind}_{what}_sensor" for kind in ("sym", "asym") for what in ("voltage", "power", "current")
]
PLACE = ("measured_object", "measured_terminal_type", "angle_measurement_type")
_SIDES = {0: "1", 1: "2", 6: "1", 7: "2", 8: "3"}  # by measured_terminal_type
_LOCAL, _GLOBAL = range(2)  # values of angle_measurement_type
_ENDLESS = 1e30  # a sigma from which a reading has no weight
_COLUMNS = ["element", "quantity", "phase", "side", "unit", "id"]

Reading = tuple[str, Floats, Floats, str]  # quantity, values, sigmas, unit


def checked(block: Block) -> Block:
    """Hands `validate` the cells that it might refuse, so that it says why."""
    is_size = block.channels["quantity"].isin(MAGNITUDES).to_numpy()
    bad = ~in_range(block.value, block.sigma) | (is_size & (block.value < 0))
    if (bad := bad & ~np.isnan(block.value)).any():
        validate(replace(block, implied=bad).rows().table)
    return block


def readings_of(dataset: Dataset, changes: Changes, times: range, *, balanced: bool) -> Block:
    """For scenarios of one network, yet to be `checked`.

    In its own units, indexed by the sensors' ids. An infinite sigma is no reading.
    """
    kinds = {key: kind for kind, rows in dataset.items() for key in rows}
    channels, parts = [], [np.empty((2, len(times), 0))]
    for kind in filter(dataset.get, SENSORS):
        what, numbers_read, live = [], [], []
        for quantity, value, sigma, unit in _read(dataset, changes, kind, times):
            phases, value, sigma = _by_phase(quantity, value, sigma, balanced)
            what += [(quantity, phase, unit) for phase in phases]
            numbers_read.append((value, np.where(sigma > _ENDLESS, np.inf, sigma)))
        for position, sensor in enumerate(records(dataset, kind)):
            target, key = sensor("measured_object"), sensor("id")
            if target not in kinds:
                raise NetworkError(
                    f"{sensor.name} measures {target}, which does not exist. Correct its "
                    "measured_object"
                )
            if dataset[kinds[target]][target].get("status", 1) == 0:
                continue  # as in power-grid-model, a sensor on a disconnected appliance is idle
            if "current" in kind and sensor("angle_measurement_type") not in (_LOCAL, _GLOBAL):
                raise NetworkError(f"{sensor.name}: angle_measurement_type is neither 0 nor 1")
            element = f"{'bus' if kinds[target] == 'node' else kinds[target]}.{target}"
            side = _SIDES.get(sensor("measured_terminal_type", None), "")
            channels += [(element, name, phase, side, unit, key) for name, phase, unit in what]
            live.append(position)
        parts.append(
            np.concatenate(numbers_read, axis=3).take(live, axis=2).reshape(2, len(times), -1)
        )
    used = np.hstack([(part[1] != np.inf).any(axis=0) for part in parts])
    value, sigma = np.concatenate(parts, axis=2).take(np.flatnonzero(used), axis=2)
    implied = sigma != np.inf
    value[~implied] = sigma[~implied] = np.nan
    table = pd.DataFrame(list(compress(channels, used)), columns=_COLUMNS)
    cell = np.isnan(value).argmin(axis=0), np.arange(len(table))
    table.insert(3, "value", np.where(np.isnan(value[cell]), 1.0, value[cell]))
    table.insert(4, "sigma", np.where(np.isnan(value[cell]), 1.0, sigma[cell]))
    table.index, table.attrs = pd.Index(table["id"], name=LINE), {"file": "the sensors"}
    return Block(table, pd.Index(np.array(times)), value, sigma, implied)


def _read(dataset: Dataset, changes: Changes, kind: str, times: range) -> Iterator[Reading]:
    """Arrays are by scenario, sensor, and each phase that such a sensor tells."""
    width = 1 if kind.startswith("sym") else 3

    def history(key: str) -> Floats:
        values = changes.get((kind, key))
        values = numbers(dataset, kind, key) if values is None else values[times.start : times.stop]
        return np.broadcast_to(values, (len(times), len(dataset[kind]), width))

    if "voltage" in kind:
        size, sigma, angle = map(history, ("u_measured", "u_sigma", "u_angle_measured"))
        line = 3**0.5 if width == 1 else 1  # a symmetric sensor is line-to-line
        yield "vm", size / line, sigma / line, "V"
        absent = np.isnan(angle).all(axis=2, keepdims=True)
        yield "va", angle, np.where(absent, np.inf, sigma / np.maximum(size, 1e-9)), "rad"
    elif "power" in kind:
        each = history("power_sigma") / 2**0.5  # that sigma is the complex power's
        sigmas = [
            np.where(np.isnan(stated), each, stated)
            for stated in map(history, ("p_sigma", "q_sigma"))
        ]
        is_idle = np.fmax(*sigmas) > _ENDLESS  # as in power-grid-model, one such sigma is enough
        for quantity, unit, sigma in zip("pq", ("W", "var"), sigmas, strict=True):
            yield quantity, history(f"{quantity}_measured"), np.where(is_idle, np.inf, sigma), unit
    else:
        size, angle = map(history, ("i_measured", "i_angle_measured"))
        sigma, doubt = map(history, ("i_sigma", "i_angle_sigma"))
        is_local = history("angle_measurement_type") == _LOCAL
        # What is missing, idle or invalid stays a magnitude or an angle, for `checked` to name.
        is_split = is_local & (size >= -5 * sigma) & np.isfinite(size + angle)
        is_split &= (np.minimum(sigma, doubt) > 0) & (np.maximum(sigma, doubt) <= _ENDLESS)
        has_angle = ~is_local | (doubt <= 0) | np.isinf(angle)
        yield "cm", size, np.where(is_split, np.inf, sigma), "A"
        yield "ca", angle, np.where(has_angle, doubt, np.inf), "rad"
        size, angle, sigma, doubt = (np.where(is_split, x, 0) for x in (size, angle, sigma, doubt))
        # The variances along and across the current, to second order, as in power-grid-model.
        along, across = sigma**2 + (size * doubt**2) ** 2 / 2, (size**2 + sigma**2) * doubt**2
        for quantity, share in (("cp", np.cos(angle)), ("cq", np.sin(angle))):
            part_sigma = np.sqrt(along * share**2 + across * (1 - share**2))
            yield quantity, size * share, np.where(is_split, part_sigma, np.inf), "A"


def _by_phase(
    quantity: str, value: Floats, sigma: Floats, balanced: bool
) -> tuple[Sequence[str], Floats, Floats]:
    """On an unbalanced network a symmetric sensor reads the same on each phase."""
    is_power = quantity in ("p", "q")
    if value.shape[2] == 3:
        return "123", value, sigma
    if balanced:
        return ["total" if is_power else "1"], value, sigma
    value, sigma = value.repeat(3, axis=2), sigma.repeat(3, axis=2)
    if is_power:
        return "123", value / 3, sigma / 3
    if quantity in ("va", "ca"):
        value -= 2 * np.pi / 3 * np.array([0, 1, -1])
    return "123", value, sigma
