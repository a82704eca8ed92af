"""Estimate a long series of readings straight to files, in constant memory."""

from __future__ import annotations

import os
import pickle
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from dsse_opt.answers.answers import LIMITS_PU, Gathering, checked_limits
from dsse_opt.answers.watch import Piece
from dsse_opt.batch import cluster, sandbox
from dsse_opt.diagnostics.widening import SIGNS
from dsse_opt.errors import InputError, SolveError, optional, unknown_choice
from dsse_opt.estimation.method import Method, Solver, solver_of
from dsse_opt.estimation.surveying import follows_changes, history_of
from dsse_opt.events.history import History
from dsse_opt.ingest.recording import Recording
from dsse_opt.ingest.sources import Sources
from dsse_opt.io.folder import refuse_overwriting, result_files
from dsse_opt.io.output import TableWriter, staged, write_page
from dsse_opt.io.replay import Replay
from dsse_opt.measurements.block import Channels
from dsse_opt.measurements.placing import Placer
from dsse_opt.report.series import page
from dsse_opt.results.estimates import TABLES, Estimates, Outcome
from dsse_opt.results.series import summarize, tables_of, warnings_of, write_answers
from dsse_opt.results.watching import Watcher, in_order

_ROWS_PER_BLOCK = 100_000  # of the widest table that is written
_BLOCK_LIMIT_S = 24 * 3600.0

Written = tuple[dict[str, pd.DataFrame], list[str], list[Piece]]  # with a block's warnings


@dataclass(frozen=True, kw_only=True)
class Output:
    """What is written, and where. An empty `report` is `report.html` in the folder."""

    folder: Path
    format: str
    tables: Sequence[str]
    limits_pu: tuple[float, float]
    report: str | None


class _Blocks:
    """Solves the blocks of one series, and makes their tables."""

    def __init__(self, estimator: Method, tables: Sequence[str], history: History) -> None:
        self._estimator, self._names = estimator, [*tables, "snapshots"]
        self._channels, self._watcher, self._history = Channels(), Watcher(history), history

    @cached_property
    def _solver(self) -> Solver:
        return solver_of(self._estimator, self._history)

    def __call__(self, table: pd.DataFrame) -> Written:
        outcomes, pieces = [], []

        def watched(outcome: Outcome) -> Outcome:
            """While it still has the solver's factors."""
            outcomes.append(outcome)
            if isinstance(outcome, Estimates):
                pieces.append(self._watcher(outcome))
            return outcome

        made = self._solver(self._channels.block(table), time.perf_counter())
        return tables_of(map(watched, made), self._names), warnings_of(outcomes), pieces


def stream(
    estimator: Method,
    readings: Sources,
    *,
    out: str | os.PathLike[str],
    format: str = "csv",
    tables: Sequence[str] = TABLES,
    limits: tuple[float, float] = LIMITS_PU,
    report: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **reading_options: Any,
) -> dict[str, Any]:
    """Estimate every time in `readings`, write the tables to `out`, and return the summary.

    `format` is `csv` or `parquet`. The answers are always written, for these `limits` of the
    voltage, and with `report` a page of them. With `jobs` or a `scheduler`, blocks of snapshots are
    spread over Dask. Other keywords are those of `read_measurements`.
    """
    path = "" if report else None
    output = Output(folder=Path(out), format=format, tables=tables, limits_pu=limits, report=path)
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
    started, tables = time.perf_counter(), list(dict.fromkeys(output.tables))
    if output.report is not None:
        optional("plotly", "plots")
    for name in set(tables) - set(TABLES):
        raise InputError(unknown_choice("table", name, TABLES))
    if estimator.settings.unknowns:
        raise InputError(
            "a stream cannot share unknowns between its blocks: call solve, or calibrate"
        )
    if recording.times.empty:
        raise InputError("these readings have no time column: call solve")
    assembly = estimator.network.grid.assembly
    width = len(assembly.ports.node if "flows" in tables else assembly.node_state)
    refuse_overwriting(result_files(output.folder), recording.files)
    limits_pu = checked_limits(*output.limits_pu)
    place = Placer(estimator.settings.record)
    blocks: Iterable[pd.DataFrame] = map(place, recording.blocks(_ROWS_PER_BLOCK // width))
    with ExitStack() as stack:
        history = History.still(estimator.network, recording.times)
        if follows_changes(estimator.settings, recording.log):
            blocks = stack.enter_context(Replay(blocks))
            history = history_of(estimator.settings, map(Channels().block, blocks), recording.log)
        gathering = Gathering(history, limits_pu)
        scratch = stack.enter_context(staged(output.folder))
        writers = {
            name: stack.enter_context(TableWriter(scratch, name, output.format, recording.times))
            for name in (*tables, "snapshots")
        }
        bar = stack.enter_context(
            tqdm(
                total=len(recording.times),
                unit="snapshot",
                delay=2,
                mininterval=1,
                file=sys.stderr,
                disable=not progress,
            )
        )
        solve = _Blocks(estimator, tables, history)
        outcomes: Iterable[Written] = map(solve, blocks)
        if jobs is not None or scheduler is not None:
            if estimator.settings.about.method == "tracking":
                raise InputError(
                    "tracking takes the snapshots one after another, so it cannot be spread"
                )
            outcomes = _spread(stack.enter_context(cluster.connect(jobs, scheduler)), solve, blocks)
        done = []
        warnings: list[str] = []
        for found, told, pieces in outcomes:
            for piece in in_order(pieces):
                gathering.add(piece)
            for name, table in found.items():
                writers[name].write(table)
            done.append(found["snapshots"])
            signs = [sign for sign in SIGNS if sign in warnings and sign not in told]
            warnings = told + signs if told else warnings
            bar.update(len(done[-1]))
        about, warnings = estimator.settings.about, warnings + history.warnings
        summary = summarize(about, pd.concat(done), started, warnings, recording.missing)
        summary["warnings"] += place.finish()
        summary["account"] = recording.account
        answers = gathering.answers(about.reference, about.meters)
        write_answers(answers, summary, scratch, output.format)
        if output.report is not None:
            write_page(output.report or scratch / "report.html", page(answers, summary))
    return summary | {"answers": answers.summary}


def _solve_remotely(solve: _Blocks, item: tuple[int, bytes]) -> Written | InputError:
    try:
        return solve(pickle.loads(item[1]))
    except InputError as error:
        return error


def _spread(
    workers: cluster.Cluster, solve: _Blocks, blocks: Iterable[pd.DataFrame]
) -> Iterator[Written]:
    """The blocks' tables from a cluster, put back in order."""
    shared = optional("cloudpickle", "bench").dumps(solve)
    pieces = (
        cluster.Work(shared, _solve_remotely, (index, pickle.dumps(block)), _BLOCK_LIMIT_S)
        for index, block in enumerate(blocks)
    )
    early, due = {}, 0
    for piece, answer in workers.run(pieces):
        if isinstance(answer, sandbox.LostError):
            raise SolveError(f"a block of snapshots was lost: {answer.message}")
        if isinstance(answer, InputError):
            raise answer
        early[piece.item[0]] = answer
        while due in early:
            yield early.pop(due)
            due += 1
