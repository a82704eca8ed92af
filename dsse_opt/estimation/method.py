"""The base class of all estimators, whose `solve` takes the readings of one time or of many."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError, MeasurementError, SolveError, warn
from dsse_opt.estimation.series_driver import SeriesDriver, Solver, needs_survey
from dsse_opt.estimation.settings import Readings, Settings
from dsse_opt.events.history import History
from dsse_opt.io.networks import read_batches
from dsse_opt.measurements.block import Block, Channels
from dsse_opt.measurements.states import no_log
from dsse_opt.network.network import Network, declaring
from dsse_opt.results.estimates import Estimates, Failure, Outcome
from dsse_opt.results.result import announced
from dsse_opt.results.series import Series


class Method(ABC):
    """`settings` is the package's own, and may change in any release."""

    def __init__(self, settings: Settings) -> None:
        self.network, self.settings = settings.network, settings

    def solve(self, readings: Readings = None) -> Any:
        """Estimate the state: a `Result`, or a `Series` for readings with a `time` column
        and for a power-grid-model batch.

        Raises `InputError` for bad input and `SolveError` on failure.
        """
        started, runs, warned = time.perf_counter(), [], list[str]()
        record = self.settings.record
        is_plain = self.settings.correction is None and self.settings.about.method == "static"
        priors = is_plain and self.settings.pseudo is not None and not self.settings.unknowns
        for network, block in read_batches(record, readings, priors=priors) or ():
            is_new = network is not record
            edits = () if network.declared else record.declared
            runs.append((self._on(declaring(network, edits)) if is_new else self, block))
        if runs:
            # A batch's scenarios are no times, so there is nothing to survey.
            drivers = [(driver_of(method, [], no_log(), False), block) for method, block in runs]
        else:
            table, log = self.settings.readings(readings, warned)
            block = Channels().block(table) if "time" in table else Block.single(table)
            driver = driver_of(self, [block], log, needs_survey(self.settings, block, log))
            if block.times is None:
                result = announced(_only(driver.outcomes(block, started)))
                for message in driver.history.warnings if driver.history else ():
                    warned.append(message)
                    warn(message)
                result.summary["warnings"] += [*warned, *self.settings.about.warnings]
                return result
            drivers = [(driver, block)]
        history = drivers[0][0].history
        series = Series(self.settings.about, _outcomes(drivers, started), started, history)
        series.summary["warnings"] += warned
        return series

    def _on(self, network: Network) -> Method:
        """The same estimator for a network that an update has changed."""
        method = self.settings.about.method
        raise InputError(
            f"a batch that changes the network needs the static method, not {method}. Solve it "
            "with an Estimator"
        )

    @abstractmethod
    def _solver(self) -> Solver:
        """For the blocks of one series, in order. Without times, a failure is raised."""

    def _following(self, history: History) -> Solver:
        """The same for a network that changes, which only the static method is given."""
        raise NotImplementedError


class OneByOne(Method):
    """A method that takes one snapshot at a time."""

    def _solver(self) -> Solver:
        def solve(block: Block, started: float) -> Iterable[Outcome]:
            if block.times is None:
                return [self._solve_alone(block, started)]
            return each_alone(self._solve_alone, block, np.arange(len(block)))

        return solve

    @abstractmethod
    def _solve_alone(self, block: Block, started: float) -> Estimates: ...


def driver_of(
    method: Method, blocks: Iterable[Block], log: pd.DataFrame, is_surveyed: bool = True
) -> SeriesDriver:
    solver_for = partial(_solver_for, method)
    return SeriesDriver(method.settings, solver_for, blocks, log, is_surveyed=is_surveyed)


def _solver_for(method: Method, history: History | None) -> Solver:
    return method._solver() if history is None or history.is_still else method._following(history)


def _outcomes(drivers: list[tuple[SeriesDriver, Block]], started: float) -> Iterator[Outcome]:
    """Each driver is let go once it is done, and its model with it."""
    while drivers:
        driver, block = drivers.pop(0)
        yield from driver.outcomes(block, started)


def _only(outcomes: Iterable[Outcome]) -> Estimates:
    (outcome,) = outcomes
    if isinstance(outcome, Failure):
        raise outcome.error
    return outcome


def each_alone(
    solve: Callable[[Block, float], Estimates], block: Block, snapshots: Iterable[int]
) -> Iterator[Outcome]:
    for snapshot in snapshots:
        single = block.alone(snapshot)
        try:
            yield solve(single, time.perf_counter())
        except (SolveError, MeasurementError) as error:
            yield Failure(single, error.with_traceback(None))
