"""The batch runner: one study file, many feeders, meters and estimators."""

from __future__ import annotations

import os
from pathlib import Path

import pandas as pd

from dsse_opt.errors import optional


def run_study(
    study: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str],
    data: str | os.PathLike[str] | None = None,
    only: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run a TOML study, as `dsse-opt bench` does, and return the rows of `results.csv`.

    Rows that `out` already holds are not run again. `data` is the folder with `enwl/` and
    `ieee/`, `only` a pattern for the cases' names, and `scheduler` the address of a Dask
    cluster to use in place of `jobs` local processes.
    """
    for module in ("distributed", "pydantic", "matplotlib"):
        optional(module, "bench")
    from dsse_opt.batch.runner import run
    from dsse_opt.cases.public import data_folder

    return run(Path(study), Path(out), data_folder(data), only, jobs, scheduler, progress)
