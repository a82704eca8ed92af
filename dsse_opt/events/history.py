"""The positions of taps, capacitors and switches, and the outages, at each time of a series."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.events.evidence import Topology
from dsse_opt.measurements.block import Block, channel_keys
from dsse_opt.measurements.meter_errors import KnownFault
from dsse_opt.network.arrays import Bools, Complexes, Floats, Ints
from dsse_opt.network.network import Network
from dsse_opt.timeseries.clock import Clock

LOGGED, INFERRED = "logged", "inferred"
_COLUMNS = {"element": object, "parameter": object, "before": float, "after": float}
_COLUMNS |= {"source": object, "probability": float}


def events_table(rows: list[tuple[Any, ...]], times: pd.Index) -> pd.DataFrame:
    """In order of time, from rows of `time` and the other columns."""
    table = pd.DataFrame(rows, columns=["time", *_COLUMNS]).astype(_COLUMNS)
    if not rows or isinstance(times, pd.DatetimeIndex):
        table["time"] = table["time"].astype(times.dtype)
    return table.sort_values(["time", "element"], kind="stable", ignore_index=True)


@dataclass(frozen=True, eq=False)
class Positions:
    """Of the controls of these `names`. Arrays have a row for each snapshot.

    `doubt` and `spread` are as a `Movement` has them.
    """

    names: list[str]
    mean: Floats
    doubt: Floats
    spread: Floats

    @classmethod
    def none(cls, snapshots: int) -> Positions:
        empty = np.zeros((snapshots, 0))
        return cls([], empty, np.zeros((snapshots, 0, 0)), empty)


@dataclass(frozen=True)
class Ends:
    """An element's ratio or state as a series begins and as it ends, and the chance of each."""

    first: float
    last: float
    first_chance: float = 1.0
    last_chance: float = 1.0
    is_logged: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class OperatingRecord:
    """What happened during a series. Snapshots are numbered as in `times`.

    `usual` is the `network` in its commonest state, which is the `usual_model`. `steps` has each
    control's position at the end of each interval. `dead` has the buses with no supply in each
    snapshot that has such, and in the `blackouts` no meter has one.
    """

    times: pd.Index
    network: Network
    usual: Network
    events: pd.DataFrame
    usual_model: Topology = frozenset()
    steps: dict[str, Floats] = field(default_factory=dict)
    ends: dict[tuple[str, str], Ends] = field(default_factory=dict)  # by element and parameter
    dead: dict[int, frozenset[str]] = field(default_factory=dict)
    blackouts: frozenset[int] = frozenset()
    faults: list[KnownFault] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def is_off(self, buses: list[str]) -> tuple[Ints, Bools]:
        """The snapshots with an outage, and for each of them whether these buses have no supply."""
        known = {dead: [bus in dead for bus in buses] for dead in set(self.dead.values())}
        rows = np.array([known[dead] for dead in self.dead.values()], bool)
        return np.array(list(self.dead), np.intp), rows.reshape(len(self.dead), len(buses))

    def hours_off(self, buses: list[str]) -> Floats:
        snapshots, is_off = self.is_off(buses)
        return Clock(self.times).hours[snapshots] @ is_off


@dataclass(frozen=True, eq=False, kw_only=True)
class History(OperatingRecord):
    """With all that the estimates need of it.

    Each topology says how it differs from the network. The `models` are the same, with the
    capacitors that are off. `switching_pu` is the spread of each node's voltage in an interval in
    which a switch moved. `left_out` has the snapshots in which each channel, by its key, is to have
    no weight.
    """

    topologies: list[Topology]
    models: list[Topology]
    positions: Positions
    switching_pu: dict[int, Complexes] = field(default_factory=dict)
    left_out: dict[tuple[Any, ...], Ints] = field(default_factory=dict)

    @classmethod
    def still(cls, network: Network, times: pd.Index) -> History:
        """Of a series in which nothing happens."""
        return cls(
            times=times,
            network=network,
            usual=network,
            events=events_table([], times),
            topologies=(plain := [Topology()] * len(times)),
            models=plain,
            positions=Positions.none(len(times)),
        )

    @property
    def is_still(self) -> bool:
        is_changed = any(self.topologies) or self.blackouts or self.switching_pu
        return not (is_changed or self.positions.names or self.left_out)

    def snapshots(self, block: Block) -> Ints:
        return np.zeros(1, np.intp) if block.times is None else self.times.get_indexer(block.times)

    def without_faults(self, block: Block) -> Block:
        if not self.left_out:
            return block
        snapshots, faulty = self.snapshots(block), np.zeros(block.value.shape, bool)
        for k, key in enumerate(channel_keys(block.channels)):
            if key in self.left_out:
                faulty[:, k] = np.isin(snapshots, self.left_out[key])
        return block.without(faulty)
