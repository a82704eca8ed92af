"""`dsse-opt fleet`: calibrate and estimate many feeders from the exports that they share."""

from __future__ import annotations

import argparse

from dsse_opt.batch.fleet import run_fleet
from dsse_opt.cli.inputs import reading_options
from dsse_opt.errors import SolveError
from dsse_opt.metrics.series_tables import LIMITS_PU
from dsse_opt.results.estimates import TABLES

_MOST_NAMED = 10  # failures, on the terminal


def run(arguments: argparse.Namespace) -> None:
    table = run_fleet(
        arguments.feeders,
        arguments.readings,
        out=arguments.out,
        format=arguments.format,
        tables=arguments.tables or TABLES,
        limits=arguments.limits or LIMITS_PU,
        jobs=arguments.jobs,
        scheduler=arguments.scheduler,
        **reading_options(arguments),
    )
    failures = table[table["status"] == "failed"]
    print(
        f"{len(table) - len(failures)} of {len(table)} feeders are solved. This run calibrated "
        f"{table['was_calibrated'].sum()} of them, and added "
        f"{table['snapshots_added'].sum()} snapshots."
    )
    for row in failures.head(_MOST_NAMED).itertuples():
        print(f"The feeder {row.feeder!r} failed: {row.cause}")
    print(f"The feeders are ranked in {arguments.out / 'report.html'}")
    if len(failures) == len(table):
        raise SolveError(
            f"no feeder was solved. {arguments.out / 'feeders.csv'} has each one's cause"
        )
