"""What an unmetered customer draws at some time, judged by what the metered ones draw then."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dsse_opt.measurements import quantities
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.table import REQUIRED
from dsse_opt.network.arrays import Floats

FEWEST = 8  # metered customers of a kind, below which their spread says too little


def own_readings(pseudo: pd.DataFrame, block: Block) -> Floats:
    """Snapshots by pseudo-measurements, twice: the real power in the same place, and its even share
    of its element's total. In kW or kvar, or NaN."""
    channels = block.channels
    found: dict[tuple[object, ...], tuple[int, float]] = {}
    blank = pd.Series(np.nan, channels.index)
    words = (channels.get(name, blank).tolist() for name in ("unit", "interval_min"))
    places = zip(channels["element"], channels["quantity"], channels["phase"], *words, strict=True)
    for index, (element, quantity, phase, unit, minutes) in enumerate(places):
        if quantity in quantities.POWERS:
            key = quantities.unit_key(unit) if isinstance(unit, str) else ""
            hours = float(minutes) / 60 if key in quantities.ENERGIES else 1.0
            place = element.lower(), quantity, quantities.parse_phase(phase)[:1]
            found[place] = index, quantities.UNITS[quantity].get(key, 1.0) / hours
            if place[2]:  # a customer with one phase may be read under the name of another
                found[place[:2]] = found[place]
    counts = pseudo.groupby(["element", "quantity"]).phase.transform("size").tolist()
    partner_channels, shares = [], []
    for name, kind, phase, count in zip(
        *(pseudo[key] for key in REQUIRED[:3]), counts, strict=True
    ):
        other = found.get((name, kind), (0, np.nan)) if count == 1 else (0, np.nan)
        partner_channels.append(found.get((name, kind, quantities.parse_phase(phase)[:1]), other))
        index, factor = found.get((name, kind, ()), (0, np.nan))
        shares.append((index, factor / count))
    value = np.where(np.isinf(block.sigma), np.nan, block.value)  # without those that are left out
    return np.array(
        [
            value[:, [k for k, _ in part]] * [f for _, f in part]
            for part in (partner_channels, shares)
        ]
    )


def read_powers(pseudo: pd.DataFrame, block: Block) -> Floats:
    """The first of those, or else the second."""
    readings, share = own_readings(pseudo, block)
    return np.where(np.isnan(readings), share, readings)


def learned(
    pseudo: pd.DataFrame,
    readings: Floats,
    relative: float,
    unread_sigma: Floats,
    reactive_scale: float,
) -> tuple[Floats, Floats]:
    """Values and sigmas, NaN where there is nothing to learn from.

    A power in `readings` that no meter has read has its doubt in `unread_sigma`. In the reactive
    power that follows from it, that doubt is multiplied by `reactive_scale`.

    Each power is a share of the file's own. The metered shares of one kind of element give the
    mean and the spread. Where no Q is metered, it follows P at the file's power factor.
    """
    value, sigma = np.full((2, *readings.shape), np.nan)
    p, q = (np.flatnonzero(pseudo.quantity == name) for name in quantities.POWERS)
    nominal, kind = pseudo.value.to_numpy(), pseudo.element.str.partition(".")[0].to_numpy()
    size = np.hypot(nominal[p], nominal[q])
    size = np.where(size > 1e-6, size, np.median(size[size > 1e-6]) if size.any() else 1.0)
    scale = np.ones(len(pseudo))
    scale[p] = np.where(np.abs(nominal[p]) > 0.1 * size, nominal[p], size)
    scale[q] = np.where(np.abs(nominal[q]) > 0.05 * size, nominal[q], 0.3 * size)
    for rows in (part[kind[part] == name] for part in (p, q) for name in set(kind[p])):
        shares = readings[:, rows] / scale[rows]
        count = np.isfinite(shares).sum(axis=1, keepdims=True)
        count = np.where(count >= FEWEST, count, np.nan)
        mean = np.nansum(shares, axis=1, keepdims=True) / count
        squares = (shares - mean) ** 2 + (unread_sigma[:, rows] / scale[rows]) ** 2
        spread = np.nansum(squares, axis=1, keepdims=True) / (count - 1)
        spread = np.maximum(
            np.sqrt(spread * (1 + 1 / count)), relative * np.maximum(abs(mean), 0.02)
        )
        value[:, rows], sigma[:, rows] = mean * scale[rows], spread * np.abs(scale[rows])
    is_read, ratio = np.isfinite(readings[:, p]), nominal[q] / scale[p]
    active = np.where(is_read, readings[:, p], value[:, p])
    doubt = np.where(is_read, reactive_scale * unread_sigma[:, p], sigma[:, p])
    doubt = np.hypot(ratio * doubt, relative / 2 * np.maximum(np.abs(active), 0.3 * size))
    unknown = np.isnan(value[:, q])
    value[:, q] = np.where(unknown, ratio * np.maximum(active, 0), value[:, q])
    sigma[:, q] = np.where(unknown, doubt, sigma[:, q])
    return value, sigma
