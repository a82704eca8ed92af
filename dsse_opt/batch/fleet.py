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

from dsse_opt.batch import cluster, sandbox
from dsse_opt.batch.feeder_list import FLEET_FILES, Feeder, link_to, read_feeders
from dsse_opt.batch.feeder_task import Finding, FleetSettings, Row, failed, run_feeder
from dsse_opt.batch.streaming import Output, check_output
from dsse_opt.errors import warn
from dsse_opt.ingest.sources import Source, Sources, listed
from dsse_opt.ingest.splitting import Share, split
from dsse_opt.io.folder import CALIBRATION, ESTIMATE, FLEET, refuse_overwriting
from dsse_opt.io.output import write_csv
from dsse_opt.io.staging import locked, staging, write_text
from dsse_opt.metrics.series_tables import LIMITS_PU, checked_limits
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
    """Calibrate and estimate many feeders, from exports that they share.

    A feeder is calibrated if it has no calibration, or a stale one. The times that its folder
    lacks are then estimated. A feeder that fails does not stop the others.

    Parameters
    ----------
    feeders : path or DataFrame
        A table with the columns `feeder` and `network`.
    readings : path or list of paths
        The exports. A table of readings among them needs a column `feeder`.
    out : path
        The folder, which gets one folder for each feeder.
    meters : path, optional
        The register of all the meters, with a column `feeder`.
    format : {'csv', 'parquet'}
        The format of the tables.
    tables : sequence of str
        Which of `voltages`, `flows`, `injections` and `residuals` to write. The tables of
        customers, loading, meters and events are always written.
    limits : (float, float)
        The lowest and the highest acceptable voltage, in per unit.
    jobs : int, optional
        The number of local processes. By default there is one for each core.
    scheduler : str, optional
        The address of a Dask cluster, whose workers must see the same files.
    progress : bool
        Whether to show a progress bar.
    **reading_options
        The keywords of `read_measurements`.

    Returns
    -------
    DataFrame
        A row for each feeder, the worst first. If its `status` is `failed`, `cause` says why.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> import pandas as pd
    >>> network = dsse.cases.lv_feeder(4)
    >>> day = pd.concat(dsse.simulate(network, seed=k).readings.assign(time=k) for k in range(12))
    >>> day.assign(feeder="A").to_csv("day.csv", index=False)
    >>> feeders = pd.DataFrame({"feeder": ["A"], "network": ["lv-4"]})
    >>> dsse.run_fleet(feeders, "day.csv", out="fleet", jobs=1, progress=False).status.tolist()
    ['solved']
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
    others = [source for source in (feeders, meters) if isinstance(source, str | os.PathLike)]
    inputs = [source for source in listed(readings, *others) if isinstance(source, Path)]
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
        outcomes = _outcomes(FleetSettings(common, output), work, jobs, scheduler)
        bar = tqdm(outcomes, total=len(work), unit="feeder", file=sys.stderr, disable=not progress)
        table, findings = _tables(list(bar))
        write_csv(table, scratch / "feeders.csv")
        write_csv(findings, scratch / "findings.csv")
        links = [_links(folder, name) for name in table["folder"]]
        write_text(scratch / "report.html", page(table, findings, links, told))
    return table


def _outcomes(
    plan: FleetSettings, work: list[tuple[Feeder, Share]], jobs: int | None, scheduler: str | None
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
    found = [(row["feeder"], *finding) for row, found in outcomes for finding in found]
    return table, pd.DataFrame(found, columns=["feeder", "kind", "element", "verdict", "evidence"])


def _links(out: Path, folder: str) -> dict[str, str]:
    """To those of a feeder's pages that exist."""
    kinds = (
        kind for kind in (ESTIMATE, CALIBRATION) if (out / folder / kind / "report.html").is_file()
    )
    return {kind: link_to(folder, kind, "report.html") for kind in kinds}
