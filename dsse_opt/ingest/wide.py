"""Wide tables: one column for each meter, and a small table that says what each column is."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dsse_opt.errors import MeasurementError, listing, suggestion, warn
from dsse_opt.ingest.time_columns import TimeColumns, time_columns
from dsse_opt.io.tables import read_table
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.numbers import DecimalMark

_NEEDED = ("column", "element", "quantity", "phase", "sigma")


def read_mapping(source: Any) -> pd.DataFrame:
    """The map, checked as if it were readings. Its `sigma` is a share where `relative` is set."""
    raw = read_table(Path(source), _NEEDED) if isinstance(source, str | os.PathLike) else source
    raw = raw.rename(columns=lambda name: str(name).strip().lower())
    if "column" not in raw or "value" in raw:
        raise MeasurementError(f"{tables.origin(raw)}: a map of columns needs {', '.join(_NEEDED)}")
    raw = raw[np.any([tables.as_text(raw.iloc[:, k]) != "" for k in range(raw.shape[1])], axis=0)]
    mapping = tables.validate(raw.drop(columns="sigma_floor", errors="ignore").assign(value=1.0))
    floor = tables.numbers_of(raw, "sigma_floor") if "sigma_floor" in raw else np.nan
    return mapping.drop(columns="value").assign(
        column=tables.as_text(raw["column"]),
        relative=[text.endswith("%") for text in tables.as_text(raw["sigma"])],
        sigma_floor=floor,
    )


def melt(
    wide: pd.DataFrame, mapping: pd.DataFrame, mark: DecimalMark, *, warns: bool
) -> pd.DataFrame:
    """One row for each cell. The time is a column that looks like it, or an unmapped first one."""
    names = [tables.cell_text(name).lower() for name in wide.columns]
    wanted = mapping.column.str.lower().tolist()
    for position, name in enumerate(wanted):
        if names.count(name) != 1:
            problem = "twice in" if name in names else "not in"
            hint = "" if name in names else suggestion(name, names)
            tables.reject(
                mapping, position, f"the column {name!r} is {problem} {tables.origin(wide)}{hint}"
            )
    spare = [k for k, name in enumerate(names) if name not in wanted]
    found = time_columns(wide, spare) or (TimeColumns(None, 0, "", (0,)) if 0 in spare else None)
    clocks = (found.day, found.time) if found else ()
    if warns and (unused := [wide.columns[k] for k in spare if k not in clocks]):
        warn(
            f"{tables.origin(wide)}: the map leaves out the columns {listing(unused)}, so they "
            "are not read. Add a row for each one that you want"
        )
    rows, meters = np.divmod(np.arange(len(wide) * len(mapping)), len(mapping))
    table = mapping.iloc[meters].set_axis(wide.index[rows])
    table.attrs = wide.attrs

    def fail(position: int, cause: str) -> NoReturn:
        tables.reject(table, position, f"value {cause}")

    cells = wide.iloc[:, [names.index(name) for name in wanted]].to_numpy(dtype=object).ravel()
    value = mark.numbers(cells, fail)
    sigma = np.where(table.pop("relative"), table.sigma * np.abs(value), table.sigma)
    for position in np.flatnonzero((sigma == 0) & table.sigma_floor.isna()).tolist():
        tables.reject(table, position, tables.ZERO_RELATIVE)
    times = {"time": found.ended(wide).iloc[rows].array} if found else {}
    if not clocks and isinstance(wide.index, pd.DatetimeIndex):
        times = {"time": wide.index[rows]}
    elif not clocks and len(wide) > 1:
        raise MeasurementError(
            f"{tables.origin(wide)}: a wide table of several rows needs a time column. Add one, "
            "named time"
        )
    return table.assign(**times, value=value, sigma=np.fmax(sigma, table.pop("sigma_floor")))
