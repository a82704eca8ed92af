"""Estimate a long series of readings straight to files, in constant memory.

This is the output to files of `estimation/series_driver.py`. Each block of estimates is staged as a
part of its own, so that a killed run can be resumed. The parts are joined at the end, and the
answers are gathered over all the times that the folder then holds.
"""

from __future__ import annotations

import json
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from dsse_opt.batch import appending, series_state
from dsse_opt.batch.block_solving import BlockSolver, solved_blocks
from dsse_opt.batch.series_state import SeriesState
from dsse_opt.diagnostics.wide_sigmas import SIGNS
from dsse_opt.errors import InputError, optional, unknown_choice, warn
from dsse_opt.estimation.method import Method, driver_of
from dsse_opt.events import joining
from dsse_opt.events.history import History
from dsse_opt.ingest.recording import Recording
from dsse_opt.ingest.sources import Sources
from dsse_opt.io.folder import ESTIMATE, STATE, name_in, refuse_overwriting, result_files
from dsse_opt.io.output import FORMATS, TableWriter
from dsse_opt.io.replay import Replay
from dsse_opt.io.staging import APPENDED, locked, replacing, staging, write_text
from dsse_opt.io.table_parts import join_parts
from dsse_opt.measurements.block import Block, Channels
from dsse_opt.measurements.phases_and_signs import Placer
from dsse_opt.metrics.series_tables import LIMITS_PU, Gathering, checked_limits
from dsse_opt.metrics.stored_pieces import PieceReader
from dsse_opt.report.series import page
from dsse_opt.results.estimates import TABLES
from dsse_opt.results.series import stale_warning, summarize, write_answers

_ROWS_PER_BLOCK = 100_000  # of the widest table that is written


class StaleCalibrationError(Exception):
    """Nothing was written, so that the caller can calibrate again first."""


@dataclass(frozen=True, kw_only=True)
class Output:
    """What is written, and where. An empty `report` is `report.html` in the folder."""

    folder: Path
    format: str
    tables: Sequence[str]
    limits_pu: tuple[float, float]
    report: str | None
    appends: bool = False
    refuses_stale: bool = False


def stream(
    estimator: Method,
    readings: Sources,
    *,
    out: str | os.PathLike[str],
    format: str = "csv",
    tables: Sequence[str] = TABLES,
    limits: tuple[float, float] = LIMITS_PU,
    report: bool = False,
    append: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **reading_options: Any,
) -> dict[str, Any]:
    """Estimate a series of any length straight to files, in constant memory.

    Parameters
    ----------
    estimator : Estimator
        Or one of the other methods.
    readings : path, DataFrame or list of them
        Readings with times.
    out : path
        The folder for the results.
    format : {'csv', 'parquet'}
        The format of the tables.
    tables : sequence of str
        Which of `voltages`, `flows`, `injections` and `residuals` to write. The tables of
        customers, loading, meters and events are always written.
    limits : (float, float)
        The lowest and the highest acceptable voltage, in per unit.
    report : bool
        Whether to write `report.html` too.
    append : bool
        Whether to add only the times that `out` lacks. This also resumes a run that was killed.
    jobs : int, optional
        The number of local processes to spread the work over.
    scheduler : str, optional
        The address of a running Dask cluster, to use in place of local processes.
    progress : bool
        Whether to show a progress bar.
    **reading_options
        The keywords of `read_measurements`.

    Returns
    -------
    dict
        The contents of `summary.json`.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> import pandas as pd
    >>> network = dsse.cases.lv_feeder(4)
    >>> day = pd.concat(dsse.simulate(network, seed=k).readings.assign(time=k) for k in range(12))
    >>> dsse.stream(dsse.Estimator(network), day, out="day", progress=False)["snapshots"]
    12
    """
    output = Output(
        folder=Path(out),
        format=format,
        tables=tables,
        limits_pu=limits,
        report="" if report else None,
        appends=append,
    )
    with Recording(readings, **reading_options) as recording:
        return write_series(estimator, recording, output, jobs, scheduler, progress)


def write_series(
    estimator: Method,
    recording: Recording,
    output: Output,
    jobs: int | None,
    scheduler: str | None,
    progress: bool,
) -> dict[str, Any]:
    _check(estimator, recording, output, is_spread=jobs is not None or scheduler is not None)
    with locked(output.folder), ExitStack() as stack:
        run = _Run(estimator, recording, output, stack)
        if run.times.empty:
            return run.unchanged()
        history = run.surveyed()
        head = series_state.encoded_run(run.settings, history, recording.log, run.checksums())
        work = series_state.name_of_work(head, run.earlier)
        # A tracker's blocks depend on each other, so it cannot take up where another left off.
        resumes = output.appends and estimator.settings.about.method != "tracking"
        with staging(output.folder, ESTIMATE, work, resumes=resumes) as scratch:
            (parts := scratch / "parts").mkdir(exist_ok=True)
            (parts / "head").write_bytes(head)
            run.write_parts(history, parts, jobs, scheduler, progress)
            return run.finished(history, parts, scratch)


def check_output(output: Output) -> None:
    """Refuse before the work starts what could not be written after it."""
    checked_limits(*output.limits_pu)
    if output.report is not None:
        optional("plotly", "plots")
    if output.format not in FORMATS:
        raise InputError(unknown_choice("format", output.format, FORMATS))
    if output.format == "parquet":
        optional("pyarrow", "files")
    for name in set(output.tables) - set(TABLES):
        raise InputError(unknown_choice("table", name, TABLES))


def _check(estimator: Method, recording: Recording, output: Output, *, is_spread: bool) -> None:
    check_output(output)
    if estimator.settings.unknowns:
        raise InputError(
            "a stream solves its snapshots a block at a time, so it cannot share unknowns "
            "between them. Call solve, or calibrate first and stream with the calibration"
        )
    if recording.times.empty:
        raise InputError(
            "these readings have no time column, so they are no series to stream. Call solve "
            "instead"
        )
    if is_spread and estimator.settings.about.method == "tracking":
        raise InputError(
            "tracking takes the snapshots one after another, so it cannot be spread over "
            "processes. Leave out jobs and scheduler"
        )
    refuse_overwriting(result_files(output.folder), recording.files)


class _Run:
    """`times` are those that it adds to the folder."""

    def __init__(
        self, estimator: Method, recording: Recording, output: Output, stack: ExitStack
    ) -> None:
        self._estimator, self._recording, self._output = estimator, recording, output
        self._started, self._tables = time.perf_counter(), list(dict.fromkeys(output.tables))
        limits, every = checked_limits(*output.limits_pu), recording.times
        self.settings = appending.described(estimator.settings, output.format, self._tables, limits)
        self.earlier = SeriesState([])
        if output.appends:
            self.earlier = appending.earlier_state(output.folder, self.settings, every)
        self._is_new = (
            ~every.isin(self.earlier.times) if self.earlier.runs else np.ones(len(every), bool)
        )
        self.times, self._checksums = every[self._is_new], np.zeros(len(every), np.uint64)
        self._place, self._channels = Placer(estimator.settings.record), Channels()
        self._blocks = stack.enter_context(Replay(self._new_readings()))

    def _new_readings(self) -> Iterator[pd.DataFrame]:
        """It also takes the checksums of the times that are not new."""
        assembly, every = self._estimator.network.grid.assembly, self._recording.times
        width = len(assembly.ports.node if "flows" in self._tables else assembly.node_state)
        for table in map(self._place, self._recording.blocks(_ROWS_PER_BLOCK // width)):
            is_new = self._is_new[every.get_indexer(table["time"])]
            if not is_new.all():
                self._note_checksums(Channels().block(table[~is_new]))
            if is_new.any():
                yield table if is_new.all() else table[is_new]

    def _note_checksums(self, block: Block) -> Block:
        places = self._recording.times.get_indexer(block.times)
        self._checksums[places] = series_state.checksums(block)
        return block

    def checksums(self) -> np.ndarray:
        return self._checksums[self._is_new]

    def surveyed(self) -> History:
        settings = self._estimator.settings
        blocks = (self._note_checksums(self._channels.block(table)) for table in self._blocks)
        log = appending.whole_log(self.earlier, self._recording.log, settings.network)
        self._driver = driver_of(self._estimator, blocks, log)
        _exhaust(blocks)
        return self._driver.history or History.still(settings.network, self.times)

    def _resent(self) -> list[str]:
        return appending.resent(self.earlier, self._recording.times, self._checksums)

    def unchanged(self) -> dict[str, Any]:
        """The summary of a folder that has all the times already."""
        _exhaust(self._blocks)
        folder, told = self._output.folder, self._resent()
        for message in told:
            warn(message)
        summary = json.loads((folder / name_in(folder, ESTIMATE, "summary.json")).read_bytes())
        return summary | {"added": 0, "added_failed": 0, "warnings": summary["warnings"] + told}

    def write_parts(
        self, history: History, parts: Path, jobs: int | None, scheduler: str | None, progress: bool
    ) -> None:
        """A block's part of the state is written last, and shows that the block is done."""
        solver = BlockSolver(self._driver, self._tables, history, self._channels)
        options: dict[str, Any] = {"delay": 2, "mininterval": 1, "disable": not progress}
        with tqdm(total=len(self.times), unit="snapshot", file=sys.stderr, **options) as bar:

            def undone() -> Iterator[tuple[int, pd.DataFrame]]:
                for number, table in enumerate(self._blocks):
                    if (parts / f"{number:08}.state").is_file():
                        bar.update(table["time"].nunique())
                    else:
                        yield number, table

            for number, (tables, state) in solved_blocks(solver, undone(), jobs, scheduler):
                for name, table in tables.items():
                    format, times = self._output.format, self._recording.times
                    with TableWriter(parts, f"{number:08}.{name}", format, times) as writer:
                        writer.write(table)
                with replacing(parts / f"{number:08}.state") as path:
                    path.write_bytes(state)
                bar.update(len(tables["snapshots"]))

    def finished(self, history: History, parts: Path, scratch: Path) -> dict[str, Any]:
        """Join the parts, and write the answers of the whole span."""
        output, about = self._output, self._estimator.settings.about
        added = scratch / (STATE + APPENDED * bool(self.earlier.runs))
        with added.open("wb") as file:
            for path in (parts / "head", *sorted(parts.glob("*.state"))):
                file.write(path.read_bytes())
        state = SeriesState([output.folder / STATE] * bool(self.earlier.runs) + [added])
        records = [
            joining.from_json(run.head.facts["record"], about.network) for run in state.runs[:-1]
        ]
        record, new = joining.joined([*records, history]), state.runs[-1].snapshots()
        if output.refuses_stale and stale_warning(about, new):
            raise StaleCalibrationError(stale_warning(about, new))
        warnings = _warnings(state) + history.warnings + self._resent()
        missing = sum(block.facts["missing"] for block in state.runs[-1].blocks)
        summary = summarize(about, state.snapshots(), self._started, warnings, missing, new)
        summary["warnings"] += self._place.finish()
        summary["account"] = self._recording.account
        summary |= {"added": len(new), "added_failed": int((new["status"] != "solved").sum())}
        gathering = Gathering(record, output.limits_pu)
        for piece in state.pieces(PieceReader(about.network, about.meters)):
            gathering.add(piece)
        answers = gathering.answers(about.reference, about.meters)
        write_answers(answers, summary, scratch, output.format)
        self._join_tables(parts, scratch)
        has_page = (output.folder / name_in(output.folder, ESTIMATE, "report.html")).is_file()
        if output.report is not None or (self.earlier.runs and has_page):
            write_text(output.report or scratch / "report.html", page(answers, summary))
        return summary | {"answers": answers.summary}

    def _join_tables(self, parts: Path, scratch: Path) -> None:
        are_later = not self.earlier.runs or self.times[0] > self.earlier.times.max()
        for name in (f"{table}.{self._output.format}" for table in (*self._tables, "snapshots")):
            earlier = self._output.folder / name if self.earlier.runs else None
            table_parts = sorted(parts.glob(f"*.{name}"))
            if table_parts or earlier:
                join_parts(table_parts, scratch / name, earlier, are_later=are_later)


def _exhaust(items: Iterable[object]) -> None:
    for _ in items:
        pass


def _warnings(state: SeriesState) -> list[str]:
    """Those of the last block that has any, which knows all the meters, and any block's signs."""
    told = [block.facts["warnings"] for block in state.runs[-1].blocks]
    last: list[str] = next((messages for messages in reversed(told) if messages), [])
    return last + [s for s in SIGNS if s not in last and any(s in messages for messages in told)]
