"""Long and many runs: a series from files to files, a fleet of feeders, and a study."""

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
    """Run a study, as `dsse-opt bench` does. Rows that `out` already holds are not run again.

    Parameters
    ----------
    study : path
        The TOML file that lists the feeders, the meters and the estimators.
    out : path
        The folder for the results.
    data : path, optional
        The folder that holds `enwl/` and `ieee/`.
    only : str, optional
        A pattern. Only the feeders whose names match it are run.
    jobs : int, optional
        The number of local processes to spread the work over.
    scheduler : str, optional
        The address of a running Dask cluster, to use in place of local processes.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    DataFrame
        The rows of `results.csv`.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> from pathlib import Path
    >>> _ = Path("study.toml").write_text('feeders.bundled = "ieee13"')
    >>> dsse.run_study("study.toml", out="study", jobs=1, progress=False).status.tolist()
    ['solved']
    """
    for module in ("distributed", "pydantic", "matplotlib"):
        optional(module, "bench")
    from dsse_opt.batch.study_runner import run
    from dsse_opt.cases.public import data_folder

    return run(Path(study), Path(out), data_folder(data), only, jobs, scheduler, progress)
