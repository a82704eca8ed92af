"""Keep sums, minima and maxima for each meter or customer, as a series is read block by block."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from dsse_opt.network.arrays import Floats, Ints


class RunningTotals:
    """Arrays whose last axis runs over the `labels`. Each is given as its start and other axes."""

    def __init__(self, **starts: float | tuple[float, int]) -> None:
        self.labels: dict[Hashable, int] = {}
        self._starts = {k: v if isinstance(v, tuple) else (v,) for k, v in starts.items()}
        self._arrays = {k: np.zeros((*start[1:], 0)) for k, start in self._starts.items()}
        self._last: tuple[object, Ints] = None, np.zeros(0, np.intp)

    def __getitem__(self, name: str) -> Floats:
        return self._arrays[name]

    def of(self, labels: Sequence[Hashable]) -> Ints:
        if labels is not self._last[0]:
            known = len(self.labels)
            found = [self.labels.setdefault(label, len(self.labels)) for label in labels]
            self._last = labels, np.array(found, np.intp)
            for name, (start, *shape) in self._starts.items() if len(self.labels) > known else ():
                added = np.full((*map(int, shape), len(self.labels) - known), start, float)
                self._arrays[name] = np.concatenate([self._arrays[name], added], axis=-1)
        return self._last[1]

    def raise_to(self, name: str, slots: Ints, values: Floats, **beside: Floats) -> None:
        """Keep each column's largest of `values`, and what stood `beside` it. NaN never wins."""
        at = np.where(np.isnan(values), -np.inf, values).argmax(axis=0), np.arange(len(slots))
        higher = values[at] > self[name][slots]
        for key, numbers in {name: values, **beside}.items():
            self[key][slots[higher]] = np.broadcast_to(numbers, values.shape)[at][higher]

    def raise_rows(self, name: str, slots: Ints, rows: Ints, values: Floats) -> None:
        """The same for each of an array's `rows`, which ascend and may repeat."""
        first = np.flatnonzero(np.diff(rows, prepend=-1))
        cells = np.ix_(rows[first], slots)
        self[name][cells] = np.fmax(self[name][cells], np.fmax.reduceat(values, first))
