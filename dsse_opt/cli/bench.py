"""`dsse-opt bench`: run a study file, and print the summary of its rows."""

from __future__ import annotations

import argparse

from dsse_opt.batch import run_study
from dsse_opt.batch.study_summary import summarize
from dsse_opt.errors import SolveError


def run(arguments: argparse.Namespace) -> None:
    results = run_study(
        arguments.study,
        out=arguments.out,
        data=arguments.data,
        only=arguments.only,
        jobs=arguments.jobs,
        scheduler=arguments.scheduler,
    )
    print(summarize(results).to_string(index=False, float_format="{:.3g}".format, max_rows=40))
    print(f"Results in {arguments.out}")
    if not (results.status == "solved").any():
        raise SolveError(f"no row was solved; the first says: {results.message.iloc[0]}")
