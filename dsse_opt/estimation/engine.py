"""Estimate many snapshots: locate their readings on the network, solve them, and test the fit."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dsse_opt.diagnostics.hints import hint_after_failure
from dsse_opt.errors import SolveError
from dsse_opt.estimation.bad_data_removal import without_bad_data
from dsse_opt.estimation.false_optima import best_of_starts, in_doubt
from dsse_opt.estimation.method import each_alone
from dsse_opt.estimation.parameters import fitted
from dsse_opt.estimation.settings import Settings
from dsse_opt.estimation.solver_routes import Routes, program_for
from dsse_opt.estimation.task import Task
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.pseudo import StandIns
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.network.arrays import Bools, Complexes, Ints
from dsse_opt.results.estimates import Estimates, Outcome
from dsse_opt.solvers.heap import keep_freed_memory
from dsse_opt.unknowns.base import parameters_of
from dsse_opt.unknowns.correction import Correction

_STACK_ENTRIES = 170_000  # snapshots times unknowns: more is no quicker, and takes memory


class Engine:
    """Keeps its model from block to block, and builds it again only when a new meter appears."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._stand_ins = settings, StandIns(settings.pseudo)
        self._routes: Routes | None = None

    def __call__(
        self, block: Block, started: float, near: Complexes | None = None
    ) -> Iterator[Outcome]:
        """`near` are states that are close to the solutions, on the layout of `task(block)`."""
        if (meters := self._settings.about.meters) and meters.errors:
            block = meters.errors.without_faults(block)
        given, block = block, self._stand_ins.added(block)
        if block.times is None:
            yield self._alone(block, started)
            return
        if self._settings.unknowns:
            yield from Engine(self._fitted(block))(given, started)
            return
        keep_freed_memory()
        near = near if block.channels is given.channels else None
        for snapshots in self.stacks(block):
            starts = None if near is None else near[snapshots]
            yield from self._stack(self._routes_for(block), block.take(snapshots), starts)

    def _routes_for(self, block: Block) -> Routes:
        if self._routes is None or self._routes.task.observations.table is not block.channels:
            self._routes = Routes(Task.of(self._settings, block.channels))
        return self._routes

    def task(self, block: Block) -> Task:
        """For a block that has its pseudo-measurements already."""
        return self._routes_for(block).task

    def stacks(self, block: Block) -> list[Ints]:
        """The snapshots of such a block that are solved together."""
        count = -(-len(block) * self.task(block).system.width // _STACK_ENTRIES)
        return np.array_split(np.arange(len(block)), min(count, len(block)))

    def _fitted(self, block: Block) -> Settings:
        """With the unknowns at the values that all these snapshots share."""
        settings = self._settings
        parameters = parameters_of(settings.unknowns, settings.network, block.channels)
        record = Correction(settings.network, parameters, np.zeros(len(parameters)))
        with SnapshotStore([block], StandIns(None)) as store:
            return settings.corrected(*fitted(record, store, settings.reference))

    def _stack(self, routes: Routes, block: Block, near: Complexes | None) -> Iterator[Outcome]:
        task = routes.task
        found = routes.solve(task.snapshots(block), near)
        solved, done = np.array(sorted(found.runs.keys() - found.user_analyses.keys()), np.intp), []
        for k, analysis in found.user_analyses.items():
            estimates = task.estimates(
                block.take(np.array([k])), analysis, found.errors[[k]], [found.runs[k]]
            )
            if not self._needs_more(task, estimates).any():
                done.append(k)
                yield estimates
        while len(solved):
            runs = [found.runs[k] for k in solved.tolist()]
            states = (
                found.linear if found.linear and len(solved) == len(block) else found.states[solved]
            )
            estimates = task.estimates(block.take(solved), states, found.errors[solved], runs)
            if not (again := self._needs_more(task, estimates)).any():
                yield estimates
                break
            solved = solved[~again]
        yield from each_alone(
            self._alone, block, np.setdiff1d(np.arange(len(block)), [*solved, *done])
        )

    def _needs_more(self, task: Task, found: Estimates) -> Bools:
        """The snapshots to solve alone: from another start, or without their bad data."""
        again = in_doubt(task, found)
        if self._settings.about.removes:
            again |= [bool(groups) for groups in found.assessment.verdict.suspects]
        return again

    def _alone(self, block: Block, started: float) -> Estimates:
        """One snapshot, on a model of its own."""
        task = Task.of(self._settings, block.channels)
        try:
            if self._settings.about.removes:
                return without_bad_data(
                    task, block, lambda remaining, part: _solved(remaining, part, started)
                )
            return _solved(task, block, started)
        except SolveError as error:
            is_plain = not self._settings.solver_options and self._settings.correction is None
            if error.status in ("failed", "iteration_limit") and is_plain:
                hint = hint_after_failure(
                    self._settings.network, task.observations, self._settings.reference
                )
                error.args = (f"{error} Hint: {hint}",) if hint else error.args
            raise


def _solved(task: Task, block: Block, started: float) -> Estimates:
    return best_of_starts(task, lambda started_task: _from_start(started_task, block, started))


def _from_start(task: Task, block: Block, started: float) -> Estimates:
    found = Routes(task).solve(task.snapshots(block))
    if not found.runs:
        return program_for(task, block, started).solve()
    run = replace(found.runs[0], build_s=time.perf_counter() - started - found.runs[0].solve_s)
    return task.estimates(block, found.states, found.errors, [run])
