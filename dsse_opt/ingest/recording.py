"""Readings of any length, sorted into blocks of time through a scratch folder."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError, MeasurementError, listing
from dsse_opt.ingest.exports import Exports
from dsse_opt.ingest.netting import ROUGHNESS
from dsse_opt.ingest.register import Register
from dsse_opt.ingest.sources import Source, Sources, listed, validated_pieces
from dsse_opt.ingest.table_times import INTERVAL, Timeline, is_energy
from dsse_opt.io.scratch import scratch_folder
from dsse_opt.io.tables import joined
from dsse_opt.measurements.quantities import ANGLES, LIKELY, NET
from dsse_opt.measurements.states import NO_METERS, no_log, split_log
from dsse_opt.measurements.table import REQUIRED, WORDS, combined_codes, first_positions
from dsse_opt.timeseries.stored_times import are_comparable

_ROWS_PER_BLOCK = 50_000


class Recording:
    """Every row is validated on entering. `times` is empty for readings that have none.

    `account` says in a few lines how the files were read. A source that `is_alone` is being
    inspected, apart from the run's other files. The states of taps and switches are in `log`, each
    at its own time, and not in the `blocks`.
    """

    def __init__(
        self,
        source: Sources,
        *,
        meters: Source | Register | Exports | None = None,
        columns: Source | None = None,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        timezone: str | None = None,
        interval_min: float | None = None,
        stamps: str | None = None,
        is_alone: bool = False,
    ) -> None:
        if stamps and meters is None:
            raise InputError("the stamps option is for exports, which need a register (--meters)")
        sources = []
        if not (isinstance(meters, Exports) and isinstance(source, list) and not source):
            sources = listed(
                source, columns, None if isinstance(meters, Register | Exports) else meters
            )
        self._timeline, self.exports = Timeline(dayfirst, timezone, interval_min), None
        if isinstance(meters, Exports):  # whose files have been read already
            self.exports = meters
        elif meters is not None:
            self.exports = Exports(
                meters,
                columns,
                stamps=stamps,
                alone=is_alone,
                dayfirst=dayfirst,
                timezone=timezone,
                interval_min=interval_min,
            )
        self.files = [
            Path(source)
            for source in (*sources, columns, meters)
            if isinstance(source, str | PathLike)
        ]
        self._pieces = (
            validated_pieces(sources, columns, decimal, self.exports) if sources else iter(())
        )
        self._columns: dict[str, None] = {}
        self.missing = self._rows = 0
        self._is_alone = is_alone
        self._settled: Exports | None = None  # once they are settled

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        self._scratch = self._stack.enter_context(scratch_folder())
        try:
            self._read()
        except BaseException as error:
            self.__exit__()
            if isinstance(error, MeasurementError) and self.exports and not self._is_alone:
                raise MeasurementError(
                    f"{error} (`dsse-opt inspect` shows how a file is read)"
                ) from None
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        if self.exports:
            self.exports.close()

    def _read(self) -> None:
        logs = []
        for piece in self._pieces:
            self._timeline.scan(piece)
            piece, log = split_log(piece)
            logs += [log] * bool(len(log))
            if piece.empty:
                continue
            self._append("all", piece)
            self._rows += len(piece)
            self._columns |= dict.fromkeys(piece.columns)
            self.missing += int(piece["value"].isna().sum())
        self._timeline.parse()
        self.times = recorded_times = self._timeline.times
        span = (
            f" at {len(recorded_times)} times, from {recorded_times[0]} to {recorded_times[-1]}"
            if len(recorded_times)
            else ""
        )
        self.account = [f"Readings with their own sigmas: {self._rows}{span}."] * bool(self._rows)
        logs, exports = list(map(self._timeline.stamp, logs)), self.exports
        logs += exports.log() if exports else []
        needs_no_meters = bool(logs or (self._is_alone and self._rows))
        if exports and not (needs_no_meters and exports.has_no_readings):
            self._settled = exports
            exports.settle()
            _check_comparable(exports.times, recorded_times)
            self.times = exports.times.union(exports.on_grid(recorded_times).unique())
            self.account, self._rows = exports.account + self.account, self._rows + exports.count
            self._columns |= dict.fromkeys([*exports.channels, *WORDS, "interval_min", LIKELY])
        self.log = self._joined_log(logs)

    def _joined_log(self, logs: list[pd.DataFrame]) -> pd.DataFrame:
        if not logs:
            return no_log()
        if not (self._rows or self._is_alone):
            raise MeasurementError(NO_METERS)
        for log in (log for log in logs if "time" in log and len(self.times)):
            _check_comparable(self.times, pd.Index(log["time"]))
        log = pd.concat(logs)
        log.attrs = {"file": "the files", "several": True} if "file" in log else logs[0].attrs
        names = listing(log["element"].str.lower().unique().tolist(), 3)
        self.account.append(f"Logged states of taps and switches: {len(log)}, of {names}.")
        return log

    def whole(self) -> pd.DataFrame:
        """The meters' readings, and after them the log."""
        if not self._rows:
            return self.log
        if self._settled:
            table = joined(self.blocks(len(self.times)))
        else:
            table = self._timeline.finish(self._timeline.stamp(joined(self._load("all"))))
        if self.log.empty:
            return table
        words = {name: "" for name in (*WORDS, NET, "id") if name in table or name in self.log}
        return joined(part.assign(**words | dict(part.items())) for part in (table, self.log))

    def blocks(self, most_times: int) -> Iterator[pd.DataFrame]:
        """In order of time, whatever the order of the file."""
        size = max(min(most_times, _ROWS_PER_BLOCK * len(self.times) // self._rows), 1)
        pieces, exports = map(self._timeline.stamp, self._load("all")), self._settled
        if exports:
            # An energy's interval is known only when all the pieces have their times.
            for piece in pieces:
                self._append("stamped", piece)
            finished = map(self._timeline.finish, self._load("stamped"))
            pieces = map(partial(_on_grid, exports=exports), finished)
        for piece in pieces:
            for block, rows in piece.groupby(self.times.get_indexer(piece["time"]) // size):
                self._append(block, rows)
        runs = [self.times[first : first + size] for first in range(0, len(self.times), size)]
        for block, exported in zip_longest(range(len(runs)), exports.rows(runs) if exports else ()):
            parts = [joined(loaded)] if (loaded := list(self._load(block))) else []
            if exported is None:
                yield from map(self._timeline.finish, parts)
            else:
                yield self._mixed([*map(_averaged, parts), exported])

    def _mixed(self, parts: list[pd.DataFrame]) -> pd.DataFrame:
        """With the same columns in every block."""
        blank = dict.fromkeys((*WORDS, NET, "id"), "")
        table = pd.concat(
            part.assign(**{k: v for k, v in blank.items() if k not in part})
            for part in parts
            if len(part)
        )
        table = table.reindex(columns=list(dict.fromkeys(["time", *REQUIRED, *self._columns])))
        table.attrs = {"file": "the files", "several": True}
        return table

    def _append(self, name: Any, table: pd.DataFrame) -> None:
        with (self._scratch / str(name)).open("ab") as file:
            pickle.dump(table, file)

    def _load(self, name: Any) -> Iterator[pd.DataFrame]:
        if (path := self._scratch / str(name)).exists():
            with path.open("rb") as file:
                while file.peek(1):
                    yield pickle.load(file)


def _check_comparable(times: pd.Index, others: pd.Index) -> None:
    if len(others) and not are_comparable(times, others):
        raise MeasurementError(
            f"the exports' times, such as {times[0]}, do not compare with the "
            f"table's, such as {others[0]}: give dates in both, and the timezone option"
        )


def _on_grid(table: pd.DataFrame, exports: Exports) -> pd.DataFrame:
    """An energy over several of the exports' intervals is spread over them, with a wide sigma."""
    grid, slots = exports.grid, exports.slots_of(table["time"])
    minutes = table[INTERVAL].to_numpy(float) if INTERVAL in table else np.zeros(len(table))
    minutes = np.where(is_energy(table), minutes, 0)
    widths = np.maximum(np.rint(60 * minutes / grid.step), 1).astype(np.int64) * grid.step
    rows, slots, _ = grid.overlaps(grid.origin + slots * grid.step, widths)
    rough = ROUGHNESS["p"] * table["value"].fillna(0) * (widths > grid.step)
    spread = table.assign(sigma=np.hypot(table["sigma"], rough)).take(rows)
    return spread.assign(time=exports.times_of(slots))


def _averaged(table: pd.DataFrame) -> pd.DataFrame:
    """A meter's readings within one interval become their mean. Angles have none: the first."""
    names = [name for name in ("time", *REQUIRED[:3], *WORDS, "id") if name in table]
    codes = combined_codes([table[name] for name in names])
    if len(first := table.iloc[first_positions(codes)]) == len(table):
        return table
    means = table[["value", "sigma"]].groupby(codes).mean()
    is_angle = first["quantity"].isin(ANGLES)
    return first.assign(**{name: np.where(is_angle, first[name], means[name]) for name in means})
