"""`dsse-opt estimate`: estimate one snapshot or a series, and write the results to a folder."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from dsse_opt.batch.streaming import Output, write_series
from dsse_opt.cli.inputs import estimator_of, protect_inputs, reading_options, source_of
from dsse_opt.errors import InputError, SolveError, optional, warn
from dsse_opt.ingest.recording import Recording
from dsse_opt.io.folder import ESTIMATE, is_page, result_files
from dsse_opt.io.networks import is_json
from dsse_opt.io.staging import staged
from dsse_opt.metrics.series_tables import LIMITS_PU, checked_limits
from dsse_opt.report.estimate import sentences
from dsse_opt.results.estimates import TABLES
from dsse_opt.results.result import Result, write
from dsse_opt.results.series import Series, describe, write_all

_NO_TIMES = "--append adds times to a series, so it needs tables or exports with a time column"


def run(arguments: argparse.Namespace) -> None:
    output = Output(
        folder=arguments.out,
        format=arguments.format,
        tables=arguments.tables or TABLES,
        limits_pu=checked_limits(*arguments.limits or LIMITS_PU),
        report=arguments.report,
        appends=arguments.append,
    )
    for module in ("matplotlib", "plotly") if output.report is not None else ():
        optional(module, "plots")
    protect_inputs(arguments, *result_files(output.folder), page := Path(output.report or ""))
    if page.is_file() and not is_page(page):
        raise InputError(
            f"{page} is no HTML page, and --report would replace it: name another file"
        )
    if output.limits_pu[0] > 2:
        warn(
            "--limits are in per unit, such as 0.9 1.1, and these look like volts. Divide them "
            "by the nominal voltage"
        )
    estimator = estimator_of(arguments)
    source = source_of(arguments)
    if output.appends and (source is None or (isinstance(source, Path) and is_json(source))):
        raise InputError(_NO_TIMES)
    if source is None:
        _write_one(estimator.solve(), output, bool(arguments.limits))
        return
    if isinstance(source, Path) and is_json(source):
        _write_batch(estimator.solve(source).with_limits(*output.limits_pu), output)
        return
    with Recording(source, **reading_options(arguments)) as recording:
        print(*recording.account, sep="\n", flush=True)
        if arguments.meters and estimator.settings.pseudo:
            print("Gaps, and customers with no meter, get pseudo-measurements.", flush=True)
        if len(recording.times):
            where = arguments.jobs, arguments.scheduler
            _tell(write_series(estimator, recording, output, *where, True), output)
        elif output.appends:
            raise InputError(_NO_TIMES)
        else:
            _write_one(estimator.solve(recording.whole()), output, bool(arguments.limits))


def _write_one(result: Result, output: Output, has_limits: bool) -> None:
    lower, upper = output.limits_pu
    risk = result.probability_outside(lower, upper)
    if has_limits:
        result.voltages["p_outside"] = risk.p_outside
    with staged(output.folder, ESTIMATE) as scratch:
        write(result, scratch, output.format, output.tables)
        if output.report is not None:
            result.report(output.report or scratch / "report.html", lower_pu=lower, upper_pu=upper)
    said = sentences(result, result.summary, risk, output.limits_pu)
    print(result, f"Results in {output.folder}\n", *said, sep="\n")


def _write_batch(series: Series, output: Output) -> None:
    with staged(output.folder, ESTIMATE) as scratch:
        write_all(series, scratch, output.format, output.tables)
        if output.report is not None:
            series.report(output.report or scratch / "report.html")
    _tell(series.summary | {"answers": series.answers.summary}, output)


def _tell(summary: dict[str, Any], output: Output) -> None:
    where = f"Results in {output.folder}\n"
    if output.appends:
        where = f"{summary['added']} of those times were added by this run. {where}"
    print(describe(summary), where, *summary["answers"]["findings"], sep="\n")
    if failed := summary.get("added_failed", summary["failed"]):
        raise SolveError(
            f"{failed} snapshots were not solved. The others are written, and the table of "
            "snapshots gives the cause of each failure"
        )
