"""What a folder of estimates keeps, in `series.state`, so that more times can be added to it.

It is a file of records. Each run adds one of the kind `run`, with its settings and its events. Each
block of that run then adds one of the kind `block`, and its pieces.
"""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError
from dsse_opt.events import joining
from dsse_opt.events.history import OperatingRecord
from dsse_opt.io.array_records import ArrayRecord, encoded, records
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.meter_errors import channel_names
from dsse_opt.measurements.states import no_log
from dsse_opt.metrics.snapshot_figures import Piece
from dsse_opt.metrics.stored_pieces import PieceReader, encoded_piece
from dsse_opt.results.series import snapshots_table
from dsse_opt.results.series_figures import in_order
from dsse_opt.timeseries.stored_times import times_as_json, times_of

FORMAT_VERSION = 1
_LOG_COLUMNS = ["element", "quantity", "value", "unit"]


def checksums(block: Block) -> np.ndarray:
    """One for each snapshot, of its readings to seven digits, in whatever order they came."""
    keys = (repr(name).encode() for name in channel_names(block.channels))
    names = np.array([zlib.crc32(key) for key in keys], np.uint64) << np.uint64(32)
    with np.errstate(over="ignore"):
        cells = names | (block.value.astype(np.float32) + 0).view(np.uint32)
    mixed = pd.util.hash_array(cells.ravel()).reshape(cells.shape)
    return np.where(np.isnan(block.value), np.uint64(0), mixed).sum(axis=1, dtype=np.uint64)


def encoded_run(
    settings: dict[str, Any], record: OperatingRecord, log: pd.DataFrame, sums: np.ndarray
) -> bytes:
    rows = log[_LOG_COLUMNS].to_numpy().tolist() if len(log) else []
    facts = {"kind": "run", "format_version": FORMAT_VERSION, "settings": settings}
    facts |= {"log": rows, "log_times": times_as_json(pd.Index(log["time"] if rows else []))}
    return encoded(facts | {"record": joining.as_json(record)}, {"checksums": sums})


def encoded_block(
    snapshots: pd.DataFrame, warnings: list[str], missing: int, pieces: Sequence[Piece]
) -> bytes:
    cells = snapshots.drop(columns="time").astype(object)
    facts = {"kind": "block", "warnings": warnings, "missing": missing}
    facts |= {"times": times_as_json(pd.Index(snapshots["time"]))}
    facts |= {"snapshots": cells.where(cells.notna(), None).to_dict("list")}
    return encoded(facts, {}) + b"".join(map(encoded_piece, in_order(pieces)))


def name_of_work(run: bytes, earlier: SeriesState) -> str:
    """The same for two runs that would write the same blocks."""
    return hashlib.sha256(run + str(len(earlier.times)).encode()).hexdigest()


@dataclass(eq=False)
class StoredRun:
    head: ArrayRecord
    blocks: list[ArrayRecord] = field(default_factory=list)
    pieces: list[ArrayRecord] = field(default_factory=list)

    @property
    def settings(self) -> dict[str, Any]:
        return self.head.facts["settings"]

    @property
    def times(self) -> pd.Index:
        return times_of(self.head.facts["record"]["times"])

    def snapshots(self) -> pd.DataFrame:
        rows = []
        for facts in (block.facts for block in self.blocks):
            table = pd.DataFrame(facts["snapshots"], dtype=object)
            rows += table.assign(time=times_of(facts["times"])).to_dict("records")
        return snapshots_table(rows)


class SeriesState:
    """The runs in some files of records, in the order in which they were made."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.runs: list[StoredRun] = []
        for path in paths:
            try:
                for record in records(path):
                    self._add(record)
            except InputError:
                raise
            except (LookupError, TypeError, ValueError) as cause:
                raise InputError(
                    f"{path} is damaged ({cause}), so nothing can be added to this folder. "
                    "Estimate all its times again, without --append"
                ) from None
        self.times = self._joined([run.times for run in self.runs])

    def _add(self, record: ArrayRecord) -> None:
        if (kind := record.facts["kind"]) != "run":
            (self.runs[-1].blocks if kind == "block" else self.runs[-1].pieces).append(record)
        elif (version := record.facts["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{record.path} is of format {version}: it needs a later dsse-opt. Upgrade "
                "dsse-opt, or choose another folder"
            )
        else:
            self.runs.append(StoredRun(record))

    def _joined(self, times: list[pd.Index]) -> pd.Index:
        times = list(map(self.in_zone, times))
        return times[0].append(times[1:]) if times else pd.Index([])

    def in_zone(self, times: pd.Index) -> pd.Index:
        """In the time zone of the last run."""
        zone = self.runs[-1].head.facts["record"]["times"].get("zone")
        return times.tz_convert(zone) if zone else times

    def checksums(self) -> np.ndarray:
        """For each of the `times`."""
        return np.concatenate([run.head.arrays()["checksums"] for run in self.runs])

    def log(self) -> pd.DataFrame:
        """All the logged states that the runs were given."""
        logs = [
            pd.DataFrame(facts["log"], columns=_LOG_COLUMNS).assign(
                time=self.in_zone(times_of(facts["log_times"])), phase="", file=str(run.head.path)
            )
            for run in self.runs
            if (facts := run.head.facts)["log"]
        ]
        return pd.concat(logs) if logs else no_log()

    def snapshots(self) -> pd.DataFrame:
        tables = [run.snapshots() for run in self.runs]
        tables = [table.assign(time=self.in_zone(pd.Index(table["time"]))) for table in tables]
        return pd.concat(tables).sort_values("time", kind="stable", ignore_index=True)

    def pieces(self, read: PieceReader) -> Iterator[Piece]:
        """In order of time. Only those whose spans overlap are in memory together."""
        last, spans = self.runs[-1], []
        for run in self.runs:
            for record in run.pieces:
                times = times_of(record.facts["times"])
                spans.append((times[0], times[-1], record, run))
        group: list[Piece] = []
        end = None
        for first, final, record, run in sorted(spans, key=lambda span: span[0]):
            if end is not None and first > end:
                yield from in_order(group)
                group = []
            end = final if end is None else max(end, final)
            piece = read(record, is_edited=run.settings["network"] != last.settings["network"])
            models = (compared.head.facts["record"]["usual_model"] for compared in (run, last))
            is_usual = piece.is_usual and next(models) == next(models)
            group.append(piece.with_times(self.in_zone(piece.times), is_usual=is_usual))
        yield from in_order(group)
