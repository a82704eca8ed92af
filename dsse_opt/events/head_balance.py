"""Tell an outage from a failure of communication, by the power at the feeder's head.

If a group of meters is silent and their customers still draw power, the head's power is what all
customers usually draw. If those customers have no supply, it is what the others draw.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dsse_opt.diagnostics.significance import critical_value, robust_sigma
from dsse_opt.measurements.observations import Observations
from dsse_opt.measurements.quantities import INTERRUPTION_PU
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.measurements.substation_balance import balance_signs
from dsse_opt.network.arrays import Bools, Floats, Ints
from dsse_opt.network.network import Network
from dsse_opt.timeseries.clock import Clock

_SAMPLE = 500  # snapshots from which the usual balance is learned, which bounds the work
_FEWEST = 8  # of those, for a line and the scatter around it


class HeadBalance:
    """Powers are in per unit, and positive when the customers draw them."""

    def __init__(self, network: Network, store: SnapshotStore, seen: Observations) -> None:
        self._store, self._seen = store, seen
        self._drawn, self._head = balance_signs(network.grid, seen)

    def _powers(self, snapshots: Ints) -> tuple[Floats, Floats]:
        """The head's, and each customer's."""
        value = self._store.numbers(snapshots)[0][:, self._seen.rows] / self._seen.unit
        is_head, is_customer = self._head != 0, self._drawn != 0
        return value[:, is_head] @ self._head[is_head], (value * self._drawn)[:, is_customer]

    @cached_property
    def _sample(self) -> tuple[Floats, Floats]:
        return self._powers(Clock(self._store.times).sample(_SAMPLE))

    @cached_property
    def _usual(self) -> Floats:
        """Each customer's mean power."""
        customers = self._sample[1]
        return np.nansum(customers, axis=0) / np.maximum(np.isfinite(customers).sum(axis=0), 1)

    def _terms(self, powers: Floats, among: Bools) -> Floats:
        """Columns to regress on: ones, and these customers' sum. A gap counts as their mean."""
        known = np.where(np.isnan(powers), self._usual, powers)[:, among].sum(axis=1)
        return np.column_stack([np.ones(len(known)), known])

    def is_ever_low(self, snapshots: Ints) -> bool:
        """Whether the head's power in any of these is less than all customers would explain."""
        if not self._head.any() or (is_read := np.isfinite(self._sample[0])).sum() < _FEWEST:
            return False
        heads, everyone = self._sample[0][is_read], np.ones(len(self._usual), bool)
        terms = self._terms(self._sample[1][is_read], everyone)
        fit = np.linalg.lstsq(terms, heads)[0]
        errors = (heads - terms @ fit)[:, None]
        limit = critical_value(len(snapshots)) * robust_sigma(
            errors - np.median(errors), np.ones(errors.shape, bool)
        )
        for some in np.array_split(snapshots, -(-len(snapshots) // _SAMPLE)):
            head, customers = self._powers(some)
            if (head - self._terms(customers, everyone) @ fit < np.median(errors) - limit).any():
                return True
        return False

    def has_dropped(self, snapshots: Ints, silent: Bools, tests: int) -> bool:
        """Whether the customers of these channels draw nothing in most of these snapshots.

        The head's power is regressed on that of the other customers, at the times when the group is
        read. It must be too low for chance, and lower by about the group's share.
        """
        is_group, (heads, every) = silent[self._drawn != 0], self._sample
        head, customers = self._powers(snapshots)
        is_usual = np.isfinite(heads) & np.isfinite(every[:, is_group]).any(axis=1)
        if is_usual.sum() < _FEWEST or not is_group.any():
            return False
        heads, every = heads[is_usual], every[is_usual]
        if is_group.all():  # there is no other customer to go by
            return bool((np.abs(head) < INTERRUPTION_PU * np.abs(heads).mean()).mean() > 1 / 2)
        others, group = self._terms(every, ~is_group), self._terms(every, is_group)[:, 1]
        fit = np.linalg.lstsq(others, np.column_stack([heads, group]))[0]
        errors = heads - others @ fit[:, 0]
        scatter = errors.std() * np.sqrt(len(errors) / (len(errors) - len(fit)))
        expected, share = (self._terms(customers, ~is_group) @ fit).T
        drop = expected - head
        # Customers with no meter go off with the group, so the drop may be larger than its share.
        return bool(((drop > critical_value(tests) * scatter) & (drop > share / 2)).mean() > 1 / 2)
