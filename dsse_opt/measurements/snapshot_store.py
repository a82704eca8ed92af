"""The numbers of any number of snapshots, kept in a scratch file to be gone through again."""

from __future__ import annotations

import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import Self

import numpy as np
import pandas as pd

from dsse_opt.measurements.block import Block, channel_keys
from dsse_opt.measurements.meter_errors import MeterErrors
from dsse_opt.measurements.pseudo import StandIns
from dsse_opt.measurements.stuck_readings import StuckReadings
from dsse_opt.network.arrays import Floats, Ints

_STACK = 256  # snapshots, which bounds the memory


class SnapshotStore:
    """Blocks of one series, in order, on the `channels` of the last one and its stand-ins.

    The channels are sorted, so that nothing depends on the order of the files or of their rows.
    If the blocks hold referred readings, `as_read` gives the values of some snapshots as the meters
    had them, in which alone a stuck meter shows.
    """

    def __init__(
        self,
        blocks: Iterable[Block],
        stand_ins: StandIns,
        as_read: Callable[[Ints], Floats] | None = None,
    ) -> None:
        self._stand_ins, self._as_read, times = stand_ins, as_read, []
        self._given, self._file = tempfile.TemporaryFile(), tempfile.TemporaryFile()  # noqa: SIM115
        for block in blocks:
            pickle.dump((block.times, block.value, block.sigma), self._given)
            self.channels: pd.DataFrame = block.channels
            self.has_times = block.times is not None
            times.append(pd.RangeIndex(1) if block.times is None else block.times)
        self.times: pd.Index = times[0].append(times[1:])
        keys = channel_keys(self.channels)
        self._order = sorted(range(len(keys)), key=keys.__getitem__)
        self._given_channels = self.channels.iloc[self._order]
        for block in self._blocks():  # to find every stand-in that is ever needed
            self.channels = stand_ins.added(block).channels
        self.runs, first = StuckReadings(), 0
        for block in map(stand_ins.added, self._blocks()):
            self._file.write(np.stack([block.value, block.sigma], axis=1).tobytes())
            positions = np.arange(first, first := first + len(block))
            value = block.value
            if as_read is not None:
                value = np.hstack([as_read(positions), value[:, len(self._order) :]])
            self.runs.add(range(len(self.channels)), value, positions)

    def without_faults(
        self, errors: MeterErrors, pseudo: pd.DataFrame | None = None
    ) -> SnapshotStore:
        """A new store, in which pseudo-measurements stand in for the faulty readings. `pseudo`
        has more of them, for loads that the record lacks."""
        blocks = map(errors.without_faults, self._blocks())
        return SnapshotStore(blocks, self._stand_ins.anew(pseudo), self._as_read)

    def with_numbers(self, kept: Ints, numbers: Callable[[Ints], Floats]) -> SnapshotStore:
        """A new store of some snapshots, with the values and sigmas that `numbers` gives them.

        This one must stay open for as long as the new one is.
        """
        channels, count = self._given_channels, len(self._order)

        def block(some: Ints) -> Block:
            value, sigma = numbers(some)[:, :, :count]
            return Block(channels, self.times[some], value, sigma, np.zeros(value.shape, bool))

        blocks = map(block, np.array_split(kept, -(-len(kept) // _STACK)))
        return SnapshotStore(
            blocks, self._stand_ins.anew(), lambda some: self.numbers(kept[some])[0, :, :count]
        )

    def _blocks(self) -> Iterator[Block]:
        file, channels = self._given, self._given_channels
        end = file.seek(0, 2)
        file.seek(0)
        while file.tell() < end:
            times, *numbers = pickle.load(file)
            room = (0, 0), (0, len(channels) - numbers[0].shape[1])
            value, sigma = (
                np.pad(part, room, constant_values=np.nan)[:, self._order] for part in numbers
            )
            yield Block(channels, times, value, sigma, np.zeros(value.shape, bool))

    def numbers(self, snapshots: Ints) -> Floats:
        """Values and sigmas, each snapshots by channels."""
        found = np.empty((len(snapshots), 2, len(self.channels)))
        for row, snapshot in zip(found, snapshots.tolist(), strict=True):
            self._file.seek(snapshot * row.nbytes)
            self._file.readinto(row.data)
        return found.swapaxes(0, 1)

    def stacks_of_positions(self) -> Iterator[Ints]:
        """All snapshots, some at a time."""
        for first in range(0, len(self.times), _STACK):
            yield np.arange(first, min(first + _STACK, len(self.times)))

    def stacks(self) -> Iterator[Floats]:
        """The `numbers` of those."""
        return map(self.numbers, self.stacks_of_positions())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()
        self._given.close()
