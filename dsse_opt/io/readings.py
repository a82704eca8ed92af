"""Read a table of readings from a file."""

from __future__ import annotations

import os
from pathlib import Path

import pandas as pd

from dsse_opt.io.tables import read_csv
from dsse_opt.measurements.table import REQUIRED, validate


def read_measurements(
    source: str | os.PathLike[str] | pd.DataFrame, *, decimal: str | None = None
) -> pd.DataFrame:
    """Read and check readings from a CSV file or a DataFrame.

    The encoding, the separator and the header's row are found by themselves. `decimal` is
    `"."` or `","`, for a file whose numbers do not show which it uses. The result is indexed
    by line, so that later errors can name it. Raises `MeasurementError`.
    """
    if isinstance(source, str | os.PathLike):
        source = read_csv(Path(source), REQUIRED)
    return validate(source, decimal=decimal)
