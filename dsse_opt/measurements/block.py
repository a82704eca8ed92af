"""Readings as arrays: a row for each snapshot, and a column for each channel."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.measurements.table import combined_codes, first_positions
from dsse_opt.network.arrays import Bools, Floats, Ints

CHANNEL_COLUMNS = ["element", "quantity", "phase", "side", "unit", "interval_min"]
CHANNEL_COLUMNS += ["criterion", "distribution", "pseudo"]


@dataclass(frozen=True, eq=False)
class Rows:
    """A long table without its times, and each row's snapshot and channel (or -1)."""

    table: pd.DataFrame
    snapshot: Ints
    channel: Ints

    def sorted(self) -> Rows:
        if (np.diff(self.snapshot) >= 0).all():
            return self
        order = np.argsort(self.snapshot, kind="stable")
        return Rows(self.table.take(order), self.snapshot[order], self.channel[order])


@dataclass(frozen=True, eq=False)
class Block:
    """`value` and `sigma` are in each channel's own unit, and NaN where it is not read.

    `channels` is a validated table with one row for each. `listed` are the readings that came
    as rows, by time. The cells in `implied` came as numbers only, and borrow their channel's row.
    """

    channels: pd.DataFrame
    times: pd.Index | None
    value: Floats
    sigma: Floats
    implied: Bools
    listed: Rows | None = None

    @classmethod
    def single(cls, table: pd.DataFrame) -> Block:
        """The readings of one time: each is a channel."""
        value, sigma = (table[name].to_numpy(float)[None] for name in ("value", "sigma"))
        rows = Rows(table, np.zeros(len(table), np.intp), np.arange(len(table)))
        return cls(table, None, value, sigma, np.zeros(value.shape, bool), rows)

    def __len__(self) -> int:
        return len(self.value)

    @property
    def missing(self) -> int:
        """How many readings have an empty value."""
        listed = 0 if self.listed is None else self.listed.table["value"].isna().sum()
        return int(listed + np.isnan(self.value[self.implied]).sum())

    def take(self, snapshots: Ints) -> Block:
        """Some of the snapshots, in ascending order."""
        if len(snapshots) == len(self):
            return self
        listed = self.listed
        if listed is not None:
            first, last = np.searchsorted(listed.snapshot, [snapshots, snapshots + 1])
            kept = np.concatenate(list(map(np.arange, first, last)))
            position = np.arange(len(snapshots)).repeat(last - first)
            listed = Rows(listed.table.iloc[kept], position, listed.channel[kept])
        times = None if self.times is None else self.times[snapshots]
        value, sigma = self.value[snapshots], self.sigma[snapshots]
        return Block(self.channels, times, value, sigma, self.implied[snapshots], listed)

    def with_numbers(self, value: Floats, sigma: Floats) -> Block:
        """The same readings with other numbers, in the rows that list them too."""
        if (rows := self.listed) is None:
            return replace(self, value=value, sigma=sigma)
        cells, table = (rows.snapshot, rows.channel), rows.table
        numbers = {
            name: np.where(rows.channel >= 0, new[cells], table[name])
            for name, new in (("value", value), ("sigma", sigma))
        }
        rows = replace(rows, table=table.assign(**numbers))
        return replace(self, value=value, sigma=sigma, listed=rows)

    def without(self, faulty: Bools) -> Block:
        """These readings get an infinite sigma. They stay in the tables, with no weight."""
        rows, channels = self.listed, self.channels
        if rows is not None:
            is_faulty = faulty[rows.snapshot, rows.channel] & (rows.channel >= 0)
            table = rows.table.assign(sigma=rows.table["sigma"].mask(is_faulty, np.inf))
            rows, channels = replace(rows, table=table), table if self.times is None else channels
        sigma = np.where(faulty, np.inf, self.sigma)
        return replace(self, channels=channels, sigma=sigma, listed=rows)

    def alone(self, snapshot: int) -> Block:
        """One snapshot, with only the channels that it has."""
        single = self.take(np.array([snapshot]))
        return replace(Block.single(single.rows().table), times=single.times)

    def rows(self) -> Rows:
        """Every reading, by time and then in the order in which they came."""
        snapshot, channel = np.nonzero(self.implied)
        numbers = {"value": self.value[self.implied], "sigma": self.sigma[self.implied]}
        parts = [] if self.listed is None else [self.listed]
        if len(channel) or not parts:
            parts.append(Rows(self.channels.take(channel).assign(**numbers), snapshot, channel))
        table = pd.concat([part.table for part in parts]) if len(parts) > 1 else parts[0].table
        table.attrs = self.channels.attrs
        snapshot = np.concatenate([part.snapshot for part in parts])
        channel = np.concatenate([part.channel for part in parts])
        return Rows(table, snapshot, channel).sorted()


def channel_keys(channels: pd.DataFrame) -> list[tuple[Any, ...]]:
    """What tells each from the others, whichever table it stands in."""
    blank, seen = [""] * len(channels), Counter[Any]()
    words = (channels[name].tolist() if name in channels else blank for name in CHANNEL_COLUMNS)
    keys = []
    for row in zip(*words, strict=True):
        place = tuple(str(word) if word and word == word else "" for word in row)
        seen[place] += 1
        keys.append((*place, seen[place]))
    return keys


class Channels:
    """Every distinct thing that has been read so far. A repeat at one time is one more."""

    def __init__(self) -> None:
        self._index: dict[tuple[Any, ...], int] = {}
        self._table = pd.DataFrame()  # one row for each, as it first appeared

    def block(self, table: pd.DataFrame) -> Block:
        """From a validated table with times. Its `channels` stay the same object if they can."""
        time_of, times = pd.factorize(table["time"], sort=True)
        table = table.drop(columns="time")
        names = [name for name in CHANNEL_COLUMNS if name in table]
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
        words = (samples[name].astype(str).tolist() for name in names)
        keys, known = zip(*words, repeat[first].tolist(), strict=True), len(self._index)
        index = np.array([self._index.setdefault(key, len(self._index)) for key in keys])
        if len(self._index) > known:
            added = samples[index >= known]
            blank = added["value"].isna()
            added = added.assign(**{k: added[k].mask(blank, 1.0) for k in ("value", "sigma")})
            self._table = pd.concat([self._table, added]) if known else added
            self._table.attrs = table.attrs
        value, sigma = np.full((2, len(times), len(self._index)), np.nan)
        value[time_of, index[place]], sigma[time_of, index[place]] = table["value"], table["sigma"]
        rows = Rows(table, time_of, index[place]).sorted()
        return Block(self._table, times, value, sigma, np.zeros(value.shape, bool), rows)
