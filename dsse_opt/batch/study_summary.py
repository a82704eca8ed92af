"""The tables and plots of a study's rows."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from dsse_opt.io.output import write_csv
from dsse_opt.io.staging import staged
from dsse_opt.report import plots

COLUMNS = """case formulation criterion solver seed status solve_s total_s err_max err_avg rmse
sigma_max label method meters metered step nodes readings objective iterations build_s compile_s
message options versions machine records calibrate errors coverage injected detected false_alarms
wrong_records records_found false_findings""".split()  # noqa: SIM905


_FAULT_COUNTS = COLUMNS[COLUMNS.index("injected") :]


def table_of(rows: Iterable[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(list(rows), columns=COLUMNS)
    names = {
        key: table[key].astype(object).where(table[key].notna(), "")
        for key in ("records", "errors")
    }
    table = table.assign(**names, calibrate=table.calibrate.eq(True))
    numbers = ["solve_s", "total_s", "err_max", "err_avg", "rmse", "step", "coverage"]
    counts = ["metered", "nodes", "readings", "iterations", *_FAULT_COUNTS]
    return table.astype(dict.fromkeys(numbers, float) | dict.fromkeys(counts, "Int64"))


def summarize(results: pd.DataFrame) -> pd.DataFrame:
    """One line for each variant, over its cases, steps and seeds."""
    keys = [key for key in (*plots.VARIANT, "metered") if results[key].nunique(dropna=False) > 1]
    groups = results.groupby(keys or ["formulation", "criterion"], sort=False, dropna=False)
    table = groups.agg(
        rows=("status", "size"),
        solved=("status", lambda status: (status == "solved").sum()),
        median_solve_s=("solve_s", "median"),
        median_total_s=("total_s", "median"),
        median_err_max=("err_max", "median"),
        worst_err_max=("err_max", "max"),
        mean_err_avg=("err_avg", "mean"),
        mean_rmse=("rmse", "mean"),
        mean_coverage=("coverage", "mean"),
    )
    # Only a study that injects faults has these.
    counted = _FAULT_COUNTS[:3] * bool(results.injected.any())
    counted += _FAULT_COUNTS[3:] * bool(results.wrong_records.any() or results.calibrate.any())
    totals = {name: groups[name].sum(min_count=1).array for name in counted}
    return table.assign(**totals).reset_index()


def write_outputs(results: pd.DataFrame, folder: Path, study_text: str) -> None:
    with staged(folder) as scratch:
        write_csv(results, scratch / "results.csv")
        write_csv(summarize(results), scratch / "summary.csv")
        (scratch / "study.toml").write_text(study_text, encoding="utf-8")
        if (results.status == "solved").any():
            plots.solve_times(results).savefig(scratch / "solve_times.png")
            plots.errors(results).savefig(scratch / "errors.png")
