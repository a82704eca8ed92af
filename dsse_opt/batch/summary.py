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
message options versions machine records calibrate""".split()  # noqa: SIM905


def table_of(rows: Iterable[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(list(rows), columns=COLUMNS)
    table = table.assign(records=table.records.fillna(""), calibrate=table.calibrate.eq(True))
    numbers = dict.fromkeys(["solve_s", "total_s", "err_max", "err_avg", "rmse", "step"], float)
    return table.astype(
        numbers | dict.fromkeys(["metered", "nodes", "readings", "iterations"], "Int64")
    )


def summarize(results: pd.DataFrame) -> pd.DataFrame:
    """One line for each variant, over its cases, steps and seeds."""
    keys = [key for key in (*plots.VARIANT, "metered") if results[key].nunique(dropna=False) > 1]
    groups = results.groupby(keys or ["formulation", "criterion"], sort=False, dropna=False)
    return groups.agg(
        rows=("status", "size"),
        solved=("status", lambda status: (status == "solved").sum()),
        median_solve_s=("solve_s", "median"),
        median_total_s=("total_s", "median"),
        median_err_max=("err_max", "median"),
        worst_err_max=("err_max", "max"),
        mean_err_avg=("err_avg", "mean"),
        mean_rmse=("rmse", "mean"),
    ).reset_index()


def write_outputs(results: pd.DataFrame, folder: Path, study_text: str) -> None:
    with staged(folder) as scratch:
        write_csv(results, scratch / "results.csv")
        write_csv(summarize(results), scratch / "summary.csv")
        (scratch / "study.toml").write_text(study_text, encoding="utf-8")
        if (results.status == "solved").any():
            plots.solve_times(results).savefig(scratch / "solve_times.png")
            plots.errors(results).savefig(scratch / "errors.png")
