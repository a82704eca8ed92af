"""Solve blocks of snapshots, each by the quickest way that gives the same optimum."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.analysis.direct import Direct
from dsse_opt.analysis.tie_break import is_fully_metered, is_underdetermined
from dsse_opt.criteria import RWLAV, RWLS, WLAV, WLS, Huber
from dsse_opt.errors import InputError, MeasurementError, SolveError
from dsse_opt.measurements.observations import Snapshot
from dsse_opt.series import batched
from dsse_opt.series.absolute import LeastAbsolute
from dsse_opt.series.channels import Channels, add_pseudo
from dsse_opt.series.compiled import Reused
from dsse_opt.series.part import Part
from dsse_opt.series.result import Series
from dsse_opt.settings import Task
from dsse_opt.solvers.dispatch import Run

# Their terms hold no reading's value or sigma, so one model serves every snapshot.
_REUSABLE = (WLS, RWLS, WLAV, RWLAV, Huber)
_ROWS_PER_BLOCK = 2_000_000


def solve_series(runs: Iterable[tuple[Any, pd.DataFrame]], started: float) -> Series:
    """Each estimator solves its own stretch of time."""
    parts: list[Part] = []
    for estimator, table in runs:
        runner, time_of = Runner(estimator), pd.factorize(table["time"], sort=True)[0]
        size = max(_ROWS_PER_BLOCK * (time_of.max() + 1) // len(table), 1)
        blocks = (
            [table]
            if time_of.max() < size
            else [rows for _, rows in table.groupby(time_of // size)]
        )
        parts += map(runner.solve, blocks)
    return Series(estimator, parts, time.perf_counter() - started)


class Runner:
    """Keeps the model from block to block. It is built again only when a new meter appears."""

    def __init__(self, estimator: Any) -> None:
        self._estimator, self._channels = estimator, Channels()
        self._model: _Model | None = None

    def solve(self, table: pd.DataFrame) -> Part:
        settings = self._estimator._settings
        if settings.pseudo is not None:
            table = add_pseudo(table, settings.pseudo)
        block = self._channels.block(table)
        if self._model is None or self._model.task.observations.table is not self._channels.table:
            self._model = _Model(
                self._estimator, settings.task(self._channels.table, time.perf_counter())
            )
        task, seen = self._model.task, self._model.task.observations
        now = seen.in_per_unit(block.value[:, seen.rows], block.sigma[:, seen.rows])
        count = len(block.times)
        states, errors = (
            np.zeros((task.layout.circuit.size, count), complex),
            np.zeros((len(seen), count)),
        )
        part = Part(task, block, now, np.zeros(count, bool), states, errors)

        if self._estimator._method == "static":
            self._model.solve(part, ~np.isnan(block.value[:, seen.rows]))
        for k in range(count):
            if (
                settings.bad_data == "remove"
                and k in part.runs
                and part.result(k).summary["flagged"]
            ):
                del part.runs[k]
            if k not in part.runs and k not in part.failures:
                self._solve_alone(part, k)
        return part

    def _solve_alone(self, part: Part, k: int) -> None:
        table = part.block.table.iloc[part.block.rows_at(k)].drop(columns="time")
        try:
            if table["value"].isna().all() and self._estimator._method != "tracking":
                raise MeasurementError("there are no readings at this time")
            part.results[k] = self._estimator._solve_one(table, time.perf_counter())
        except (SolveError, MeasurementError) as error:
            part.failures[k] = error.with_traceback(None)


class _Model:
    """What is built once for one set of channels."""

    def __init__(self, estimator: Any, task: Task) -> None:
        self._estimator, self.task = estimator, task

    def solve(self, part: Part, present: np.ndarray) -> None:
        """Solve the snapshots that fit this model, and leave the others."""
        task, todo = self.task, self._fitting(part, present)
        squares = task.is_plain(WLS, RWLS)
        if squares and len(todo) > 1 and self._batched:
            started = time.perf_counter()
            part.states[:, todo], errors, iterations = self._batched.least_squares(part.now[todo])
            part.errors[:, todo], each_s = errors, (time.perf_counter() - started) / len(todo)
            objectives = np.sum(errors**2, axis=0).tolist()
            for k, objective, steps in zip(todo, objectives, iterations.tolist(), strict=True):
                if steps:
                    part.runs[k] = Run("gauss-newton", objective, steps, 0.0, each_s)
        start = task.layout.start
        for k in (k for k in todo if k not in part.runs):
            started = time.perf_counter()
            for name, state, errors, objective, steps in self._attempts(
                part.now[k], start, squares
            ):
                part.states[:, k], part.errors[:, k], start = state, errors, state
                part.runs[k] = Run(name, objective, steps, 0.0, time.perf_counter() - started)
                break
        unsolved = [k for k in todo if k not in part.runs]
        part.states[:, unsolved], part.errors[:, unsolved] = 0, 0

    def _attempts(self, now: Snapshot, start: Any, squares: bool) -> Iterator[tuple[Any, ...]]:
        if squares:
            with suppress(SolveError), np.errstate(all="ignore"):
                state, errors, steps = Direct(self.task.system, now).solve(start)
                yield "gauss-newton", state, errors, float(errors @ errors), steps
            return
        if self._absolute:
            with suppress(SolveError), np.errstate(all="ignore"):
                state, errors, steps = self._absolute.solve(now, start)
                yield "interior-point", state, errors, float(np.abs(errors).sum()), steps
        if self._reused:
            with suppress(SolveError):
                state, errors, objective, found = self._reused.solve(now)
                yield found.solver, state, errors, objective, found.iterations

    def _fitting(self, part: Part, present: np.ndarray) -> list[int]:
        """The snapshots that are determined, and in which no PMU has lost half of a phasor."""
        task = self.task
        known: dict[bytes, tuple[bool, bool]] = {}
        pairs, reference, todo = task.observations.pairs, task.settings.reference, []
        for k, pattern in enumerate(present):
            if (key := pattern.tobytes()) not in known:
                whole = pattern.any() and (pattern[pairs[:, 0]] == pattern[pairs[:, 1]]).all()
                fits = whole and not is_underdetermined(task.system, part.now[k], reference)
                known[key] = fits, is_fully_metered(task.layout, pattern, reference)
            fits, part.fully_metered[k] = known[key]
            todo += [k] * int(fits)
        return todo

    @cached_property
    def _batched(self) -> batched.Batched | None:
        with suppress(InputError):
            if self.task.layout.circuit.legs.shape[0] <= batched.MAX_LEGS:
                return batched.Batched(self.task.system)
        return None

    @cached_property
    def _absolute(self) -> LeastAbsolute | None:
        return LeastAbsolute(self.task.system) if self.task.is_plain(WLAV, RWLAV) else None

    @cached_property
    def _reused(self) -> Reused | None:
        task = self.task
        if isinstance(task.settings.solver, str) and all(
            type(c) in _REUSABLE for c in task.criteria
        ):
            return None if task.is_underdetermined else Reused(self._estimator._assemble(task))
        return None
