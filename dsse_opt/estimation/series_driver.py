"""Estimate a time series: find what switched or moved during it, then solve its snapshots.

A series takes two passes over its readings. The first surveys all of them for tap moves, switching
and outages. The second estimates them a block at a time, each on the network as it then stood.
`results/series.py` keeps the outcomes in memory, and `batch/streaming.py` writes them to files.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property

import pandas as pd

from dsse_opt.estimation.settings import Settings
from dsse_opt.events.history import History
from dsse_opt.events.survey import Knowledge, Survey
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.pseudo import StandIns
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.results.estimates import Outcome

Solver = Callable[[Block, float], Iterable[Outcome]]  # the number is when the work on it began


class SeriesDriver:
    """Surveys a series when it is made, and then estimates any of its blocks.

    `blocks` are all the readings, in order of time, and `log` has the logged states. `history` is
    what the survey found, or None if there was no survey. `solver_for` makes the solver for such
    a history. It is first called when a block is solved, so a driver can be sent to a worker.
    """

    def __init__(
        self,
        settings: Settings,
        solver_for: Callable[[History | None], Solver],
        blocks: Iterable[Block],
        log: pd.DataFrame,
        *,
        is_surveyed: bool = True,
    ) -> None:
        self._solver_for, self.history = solver_for, None
        if is_surveyed and _follows_changes(settings, log):
            self.history = _history_of(settings, blocks, log)

    @cached_property
    def _solver(self) -> Solver:
        return self._solver_for(self.history)

    def outcomes(self, block: Block, started: float) -> Iterable[Outcome]:
        """The estimates and the failures of a block, whose work began at the time `started`."""
        return self._solver(block, started)


def needs_survey(settings: Settings, block: Block, log: pd.DataFrame) -> bool:
    """A lone snapshot with no log is taken as it is, unless a calibration knows what moves."""
    has_movers = bool(settings.correction and settings.correction.movers)
    return block.times is not None or not log.empty or has_movers


def _follows_changes(settings: Settings, log: pd.DataFrame) -> bool:
    """Whether the estimator can follow a network that changes. If not, a log is refused."""
    method = settings.about.method
    if method == "static" and not settings.unknowns:
        return True
    if len(log):
        what = "unknowns are fitted" if settings.unknowns else f"the {method} method works"
        tables.reject(
            log,
            0,
            f"this is the state of a tap or a switch, and {what} on a network that does not "
            "change. Use a plain Estimator, or leave such rows out",
        )
    return False


def _history_of(settings: Settings, blocks: Iterable[Block], log: pd.DataFrame) -> History:
    correction, meters = settings.correction, settings.about.meters
    if meters and meters.errors:
        blocks = map(meters.errors.without_faults, blocks)
    known = Knowledge(
        locator=settings.locator,
        record=settings.record,
        reference=settings.reference,
        meters=meters,
        movers=correction.movers if correction else {},
        seeks_transfers=correction is not None,
    )
    # Outages are found from the meters alone, so they need no pseudo-measurements.
    pseudo = settings.pseudo if correction or len(log) else None
    with SnapshotStore(blocks, StandIns(pseudo)) as store:
        return Survey(known, store, log).history
