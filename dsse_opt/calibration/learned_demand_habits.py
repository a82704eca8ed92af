"""Learn the customers' habits from the readings that a calibration has accepted."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from dsse_opt.measurements import similar_customers
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.demand_habits import Habits, learned_habits
from dsse_opt.measurements.pseudo import nominal_readings
from dsse_opt.measurements.quantities import POWERS
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.measurements.table import REQUIRED
from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.network.network import Network
from dsse_opt.timeseries.clock import Clock

_SAMPLE = 1000  # snapshots, from which it is learned how powers move together; bounds the work


def habits_of(record: Network, store: SnapshotStore) -> Habits | None:
    """The powers at the substation and in the branches have habits too, which tell of the day."""
    if not isinstance(store.times, pd.DatetimeIndex):
        return None
    is_real, names = ~store.channels["pseudo"].to_numpy(bool), list(REQUIRED[:3])
    channels = store.channels[is_real]
    customers = nominal_readings(record, 1.0)[names]
    customers = customers[customers["quantity"].isin(POWERS)]
    others = channels[names].assign(element=channels["element"].str.lower())
    others = others[others["quantity"].isin(POWERS) & ~others["element"].isin(customers["element"])]
    table = pd.concat([customers, others.drop_duplicates()], ignore_index=True)

    def powers(stacks: Iterable[Ints]) -> Iterator[tuple[pd.DatetimeIndex, Floats]]:
        for some in stacks:
            value, sigma = store.numbers(some)[:, :, is_real]
            block = Block(channels, store.times[some], value, sigma, np.zeros(value.shape, bool))
            yield store.times[some], similar_customers.read_powers(table, block)

    return learned_habits(
        list(table.itertuples(index=False, name=None)),
        np.arange(len(table)) < len(customers),
        lambda: powers(store.stacks_of_positions()),
        lambda: powers([Clock(store.times).sample(_SAMPLE)]),
    )
