"""From channels to readings: onto one grid, import less export, and meter plus meter.

A table here has a `value` and a `variance` for each slot of the grid, and NaN in a gap.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dsse_opt.ingest.channel import Channel
from dsse_opt.ingest.register import Meter
from dsse_opt.measurements.quantities import OWN, POWERS
from dsse_opt.timeseries.resampling import Means, TimeGrid

# The limits of error of a meter with no class, in percent. A sigma is a third of the limit.
DEFAULT_CLASS = {"p": 1.0, "q": 2.0, "vm": 0.5, "cm": 1.0}
_FLOOR = {"p": 0.003, "q": 0.003, "vm": 0.01, "cm": 0.01}
# How far the mean over one slot may be from that over a longer interval, as a share.
ROUGHNESS = {"p": 0.5, "q": 0.5, "vm": 0.005, "cm": 0.5}

Key = tuple[str, str]  # quantity and phase


def netted(
    meter: Meter, channels: Sequence[tuple[Channel, Means]], grid: TimeGrid
) -> tuple[dict[Key, pd.DataFrame], set[int | None]]:
    """A meter's readings, and the signs of its active channels. Powers count import."""
    found: dict[Key, dict[tuple[int, str], pd.DataFrame]] = defaultdict(dict)
    # Of two files or channels that say the same, an energy goes before a power.
    for channel, means in sorted(channels, key=lambda pair: not pair[0].is_energy):
        parts, part = found[channel.quantity, channel.phase], (channel.way, channel.part)
        # A power must cover all of a slot, and anything else half, unless it is one sample.
        least = 0.999 if channel.quantity in POWERS else 0.5 * (means.width.min(initial=2) > 1)
        table = grid.resampled(means, least, ROUGHNESS[channel.quantity])
        parts[part] = parts[part].combine_first(table) if part in parts else table
    readings: dict[Key, pd.DataFrame] = {}
    live = {p for (q, p), by_sign in found.items() if q == "vm" and by_sign[1, ""].value.any()}
    for (quantity, phase), parts in found.items():
        if 0 in {sign for sign, _ in parts}:
            parts = {key: table for key, table in parts.items() if key[0] == 0}
        terms = []
        for sign in sorted({sign for sign, _ in parts}):
            # Tariffs add up to the total, where that is not there itself, or else take turns.
            signed_parts = (
                [parts[sign, ""]]
                if (sign, "") in parts
                else [t for k, t in parts.items() if k[0] == sign]
            )
            terms += [table * [sign or 1, 1] for table in _in_turns(signed_parts)]
        table = _net(terms)
        if phase and len(live) == 1 and phase not in live and not table.value.any():
            continue  # the columns that a single-phase meter fills with zeros
        factor = meter.voltage_multiplier if quantity == "vm" else meter.multiplier
        factor = factor if quantity in POWERS else abs(factor)
        limit = DEFAULT_CLASS[quantity]
        if meter.accuracy is not None and quantity in POWERS:  # a class is that of energy alone
            limit = meter.accuracy * (1 + (quantity == "q"))
        table["variance"] += np.maximum(limit / 300 * table.likely.abs(), _FLOOR[quantity]) ** 2
        place = meter.phase or (phase if "-" in phase else f"{OWN} {phase}".strip())
        if (quantity, place) in readings and phase:
            raise ValueError(f"meter {meter.name} reads several phases: leave its phase empty")
        readings.setdefault((quantity, place), table * [factor, factor**2, factor])
    return readings, {channel.sign for channel, _ in channels if channel.quantity == "p"}


def _in_turns(tariffs: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """As one table, if most slots have just one tariff. The slot of a change may have both."""
    if len(tariffs) == 1:
        return tariffs
    every = pd.concat(tariffs)
    by_slot = every.groupby(level=0)
    if 2 * (by_slot.size() == 1).sum() <= by_slot.ngroups:
        return tariffs
    return [by_slot.sum().mask(every.isna().groupby(level=0).any())]


def _net(terms: list[pd.DataFrame]) -> pd.DataFrame:
    """The sum, and what it is `likely` to be where only a term that hardly ever moves is missing,
    such as the export of a house with no PV."""
    total = sum(terms[1:], terms[0])
    least = 0.3 * total.value.std()
    usual = [
        term.reindex(total.index).fillna(
            {"value": term.value.mean(), "variance": term.value.var() + term.variance.mean()}
        )
        if len(terms) > 1 and term.value.std() < least
        else term
        for term in terms
    ]
    likely = sum(usual[1:], usual[0])
    return total.assign(variance=likely.variance, likely=likely.value)


def added(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Of meters side by side. One that ends before another starts was replaced by it."""
    if len(tables) == 1:
        return tables[0]
    values, variances = (
        pd.concat([t[name] for t in tables], axis=1, sort=True) for name in ("value", "variance")
    )
    first, last = (np.array([pick(t.index) for t in tables]) for pick in (min, max))
    together = (first[:, None] <= last) & (first <= last[:, None])
    is_read = values.notna().to_numpy()
    is_whole = is_read.any(axis=1) & ~((is_read @ together) & ~is_read).any(axis=1)
    total = pd.DataFrame({"value": values.sum(axis=1), "variance": variances.sum(axis=1)})
    return total.assign(likely=total.value)[is_whole]
