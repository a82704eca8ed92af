"""Find a series' tap moves, switching and outages, with one estimator's settings."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from dsse_opt.estimation.settings import Settings
from dsse_opt.events.history import History
from dsse_opt.events.survey import Knowledge, Survey
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.pseudo import StandIns
from dsse_opt.measurements.snapshot_store import SnapshotStore


def follows_changes(settings: Settings, log: pd.DataFrame) -> bool:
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


def surveyed(settings: Settings, block: Block, log: pd.DataFrame) -> History | None:
    """For readings that are all in one block. A lone snapshot with no log is taken as it is,
    unless a calibration knows that something moves."""
    is_plain = block.times is None and log.empty
    if is_plain and not (settings.correction and settings.correction.movers):
        return None
    return history_of(settings, [block], log) if follows_changes(settings, log) else None


def history_of(settings: Settings, blocks: Iterable[Block], log: pd.DataFrame) -> History:
    """From all the blocks of a series, in order, and its log."""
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
    with SnapshotStore(blocks, StandIns(pseudo)) as archive:
        return Survey(known, archive, log).history
