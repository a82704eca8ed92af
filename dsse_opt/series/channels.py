"""Turn a block of readings into one row of numbers for each snapshot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.measurements.pseudo import with_pseudo
from dsse_opt.measurements.table import combined_codes, first_positions
from dsse_opt.network.arrays import Floats, Ints

_PLACE = (
    "element",
    "quantity",
    "phase",
    "side",
    "unit",
    "interval_min",
    "criterion",
    "distribution",
    "pseudo",
)


@dataclass(frozen=True, eq=False)
class Block:
    """Readings of consecutive times. `value` and `sigma` are times by channels, NaN if absent."""

    table: pd.DataFrame
    times: pd.Index
    time_of: Ints  # for each row of the table
    channel_of: Ints
    value: Floats
    sigma: Floats

    def rows_at(self, snapshot: int) -> Ints:
        return np.flatnonzero(self.time_of == snapshot)


class Channels:
    """Every distinct thing that has been read so far. A repeat at one time is one more."""

    def __init__(self) -> None:
        self._index: dict[tuple[Any, ...], int] = {}
        self.table = pd.DataFrame()  # one row for each, as it first appeared

    def block(self, table: pd.DataFrame) -> Block:
        time_of, times = pd.factorize(table["time"], sort=True)
        names = [name for name in _PLACE if name in table]
        place = combined_codes([table[name].to_numpy() for name in names])
        cell = time_of * (place.max() + 1) + place
        repeat = np.zeros(len(table), np.intp)
        if np.bincount(cell).max() > 1:
            repeat = pd.Series(cell).groupby(cell).cumcount().to_numpy()
            place = combined_codes([place, repeat])
        # A channel's first row with a value stands for it.
        first, filled = first_positions(place), np.flatnonzero(table["value"].notna())[::-1]
        first[place[filled]] = filled
        samples = table.iloc[first]
        keys = zip(
            *(samples[name].astype(str).tolist() for name in names),
            repeat[first].tolist(),
            strict=True,
        )
        known = len(self._index)
        index = np.array([self._index.setdefault(key, len(self._index)) for key in keys])
        if len(self._index) > known:
            added = samples[index >= known].drop(columns="time")
            blank = added["value"].isna()
            added = added.assign(
                value=added["value"].mask(blank, 1.0), sigma=added["sigma"].mask(blank, 1.0)
            )
            self.table = pd.concat([self.table, added]) if known else added
            self.table.attrs = table.attrs
        value, sigma = np.full((2, len(times), len(self._index)), np.nan)
        value[time_of, index[place]], sigma[time_of, index[place]] = table["value"], table["sigma"]
        return Block(table, times, time_of, index[place], value, sigma)


def add_pseudo(table: pd.DataFrame, pseudo: pd.DataFrame) -> pd.DataFrame:
    """Add to each time the pseudo-measurements for the meters that it lacks."""
    block, parts = Channels().block(table), [table.assign(pseudo=False)]
    patterns, pattern_of = np.unique(np.isnan(block.value), axis=0, return_inverse=True)
    for pattern in range(len(patterns)):
        snapshots = np.flatnonzero(pattern_of.ravel() == pattern)
        filled = with_pseudo(table.iloc[block.rows_at(snapshots[0])], pseudo)
        extra = filled[filled["pseudo"]]
        repeated = extra.iloc[np.tile(np.arange(len(extra)), len(snapshots))]
        parts.append(repeated.assign(time=block.times[snapshots].repeat(len(extra))))
    joined = pd.concat([part for part in parts if len(part)])
    joined.attrs = table.attrs
    return joined
