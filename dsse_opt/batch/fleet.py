"""Calibrate and estimate all of a utility's feeders, from exports that they share."""

from __future__ import annotations

import os
import pickle
import sys
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from dsse_opt.answers.answers import LIMITS_PU, checked_limits
from dsse_opt.batch import cluster, sandbox
from dsse_opt.batch.feeder_list import FLEET_FILES, Feeder, link_to, read_feeders
from dsse_opt.batch.feeder_task import Finding, Plan, Row, failed, run_feeder
from dsse_opt.batch.streaming import Output, check_output
from dsse_opt.errors import warn
from dsse_opt.ingest.sources import Source, Sources, listed
from dsse_opt.ingest.splitting import Share, split
from dsse_opt.io.folder import CALIBRATION, ESTIMATE, FLEET, refuse_overwriting
from dsse_opt.io.output import write_csv
from dsse_opt.io.staging import locked, staging, write_text
from dsse_opt.report.fleet import page
from dsse_opt.results.estimates import TABLES

_FEEDER_LIMIT_S = 12 * 3600.0  # a night's job must end before the next one begins
_COUNTS = ["customers", "snapshots", "snapshots_added", "snapshots_failed", "customers_outside"]
_COUNTS += ["customers_off", "overloaded", "wrong_records", "suspect_records", "faulty_meters"]
_KINDS: dict[str, Any] = dict.fromkeys(("feeder", "status", "cause", "folder"), object)
_KINDS |= dict.fromkeys(_COUNTS, "Int64") | dict.fromkeys(
    ("was_calibrated", "is_in_doubt"), "boolean"
)
_KINDS |= dict.fromkeys(
    ("vm_min_pu", "vm_max_pu", "peak_percent", "self_check_v", "seconds"), float
)


def run_fleet(
    feeders: Source,
    readings: Sources,
    *,
    out: str | os.PathLike[str],
    meters: Source | None = None,
    format: str = "csv",
    tables: Sequence[str] = TABLES,
    limits: tuple[float, float] = LIMITS_PU,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **reading_options: Any,
) -> pd.DataFrame:
    """Estimate many feeders from the same files, and return a row for each, the worst first.

    `feeders` has the columns `feeder` and `network`. The register `meters`, and any table of
    readings, has a column `feeder`. A feeder is calibrated if it has no calibration or a stale one.
    The times that its folder lacks are then estimated. One that fails does so alone: its `status`
    is `failed`, and `cause` says why.

    The feeders are spread over `jobs` local processes, by default one for each core, or over the
    Dask cluster of a `scheduler`, whose workers must see the same files. Other keywords are those
    of `stream`.
    """
    listed_feeders, folder = read_feeders(feeders), Path(out).resolve()
    output = Output(
        folder=folder,
        format=format,
        tables=tables,
        limits_pu=checked_limits(*limits),
        report="" if find_spec("plotly") else None,
        appends=True,
    )
    check_output(output)
    others = [own for own in (feeders, meters) if isinstance(own, str | os.PathLike)]
    inputs = [own for own in listed(readings, *others) if isinstance(own, Path)]
    refuse_overwriting([folder / name for name in FLEET_FILES], [*inputs, *map(Path, others)])
    with locked(folder), staging(folder, FLEET) as scratch:
        (parts := scratch / "shares").mkdir()
        names = [feeder.name for feeder in listed_feeders]
        common, shares, told = split(
            readings, names, parts, meters=meters, besides=others, **reading_options
        )
        for message in told:
            warn(message)
        # The largest come first, so that no core is left with one of those at the end.
        work = sorted(zip(listed_feeders, shares, strict=True), key=lambda item: -item[1].size)
        outcomes = _outcomes(Plan(common, output), work, jobs, scheduler)
        bar = tqdm(outcomes, total=len(work), unit="feeder", file=sys.stderr, disable=not progress)
        table, findings = _tables(list(bar))
        write_csv(table, scratch / "feeders.csv")
        write_csv(findings, scratch / "findings.csv")
        links = [_links(folder, name) for name in table["folder"]]
        write_text(scratch / "report.html", page(table, findings, links, told))
    return table


def _outcomes(
    plan: Plan, work: list[tuple[Feeder, Share]], jobs: int | None, scheduler: str | None
) -> Iterator[tuple[Row, list[Finding]]]:
    """Without Dask, and unless it is asked for, the feeders take turns in this process."""
    if jobs is None and scheduler is None and find_spec("distributed") is None:
        yield from (run_feeder(plan, item) for item in work)
        return
    shared = pickle.dumps(plan)
    with cluster.connect(jobs, scheduler) as workers:
        pieces = (cluster.Work(shared, run_feeder, item, _FEEDER_LIMIT_S) for item in work)
        for piece, answer in workers.run(pieces):
            is_lost = isinstance(answer, sandbox.LostError)
            yield (
                failed(piece.item[0], f"its worker was lost: {answer.message}")
                if is_lost
                else answer
            )


def _tables(outcomes: list[tuple[Row, list[Finding]]]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The feeders and their findings, in the order in which they need attention."""

    def urgency(outcome: tuple[Row, list[Finding]]) -> tuple[Any, ...]:
        row = outcome[0]
        if row["status"] == "failed":
            return 0, row["feeder"]
        findings = row["wrong_records"] + row["suspect_records"] + row["faulty_meters"]
        counts = row["customers_outside"], row["overloaded"], findings, row["is_in_doubt"]
        return 1, *(-count for count in counts), row["feeder"]

    outcomes = sorted(outcomes, key=urgency)
    table = pd.DataFrame([row for row, _ in outcomes], columns=list(_KINDS)).astype(_KINDS)
    found = [(row["feeder"], *finding) for row, own in outcomes for finding in own]
    return table, pd.DataFrame(found, columns=["feeder", "kind", "element", "verdict", "evidence"])


def _links(out: Path, folder: str) -> dict[str, str]:
    """To those of a feeder's pages that exist."""
    kinds = (
        kind for kind in (ESTIMATE, CALIBRATION) if (out / folder / kind / "report.html").is_file()
    )
    return {kind: link_to(folder, kind, "report.html") for kind in kinds}
