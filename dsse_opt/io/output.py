"""Write tables as CSV or Parquet, and summaries as JSON."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any, Self

import numpy as np
import orjson
import pandas as pd
from pandas.api.types import infer_dtype

from dsse_opt.errors import InputError, optional, unknown_choice

FORMATS = ("csv", "parquet")

# What a spreadsheet would run. A sign before a plain name or number is harmless.
_FORMULA = re.compile(r"[=@\t\r]|[-+](?![\w.,]*$)")
_QUOTED = re.compile(r'[,"\r\n]')
_NOT_FINITE = np.array([b"", b"inf", b"-inf"], object)
_ROWS_AT_ONCE = 2_000


class TableWriter:
    """Writes one table, piece by piece, as `name.csv` or `name.parquet`.

    `times` are all that it will hold, so that every piece spells them alike.
    """

    def __init__(self, folder: Path, name: str, format: str, times: Any = None) -> None:
        if format not in FORMATS:
            raise InputError(unknown_choice("format", format, FORMATS))
        self._path = folder / f"{name}.{format}"
        self._arrow = optional("pyarrow", "files") if format == "parquet" else None
        self._parquet: Any = None
        self._has_fractions = _has_fractions(times)
        self._columns: list[str] | None = None

    def write(self, table: pd.DataFrame) -> None:
        first = self._columns is None
        self._columns = self._columns or list(table.columns)
        if list(table.columns) != self._columns:
            table = table.reindex(columns=self._columns)
        if self._arrow is None:
            write_csv(table, self._path, append=not first, fractions=self._has_fractions)
            return
        text = {name: "string" for name, dtype in table.dtypes.items() if dtype.kind == "O"}
        piece = self._arrow.Table.from_pandas(table.astype(text), preserve_index=False)
        if first:
            self._parquet = optional("pyarrow.parquet", "files").ParquetWriter(
                self._path, piece.schema
            )
        self._parquet.write_table(piece.cast(self._parquet.schema))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._parquet is not None:
            self._parquet.close()


def write_csv(
    table: pd.DataFrame, path: Path, *, append: bool = False, fractions: bool = False
) -> None:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    columns = (column for _, column in table.items())
    parts: list[Iterator[list[bytes]]] = []
    for are_floats, group in groupby(columns, lambda column: column.dtype == np.float64):
        neighbours = list(group)
        parts += (
            [_floats(neighbours)]
            if are_floats
            else [_spelled(times, fractions) for times in neighbours]
        )
    with path.open("ab" if append else "wb") as file:
        file.write(b"" if append else b",".join(map(_cell, table.columns)) + b"\n")
        for cells in zip(*parts, strict=True):
            lines: Iterable[bytes] = map(b",".join, zip(*cells, strict=True))
            lines = lines if table.shape[1] > 1 else (line or b'""' for line in lines)
            file.write(b"\n".join([*lines, b""]))


def _floats(columns: list[pd.Series]) -> Iterator[list[bytes]]:
    """Rows of numbers, each with the fewest digits that read back as the same number."""
    arrays = [column.to_numpy() for column in columns]
    for start in range(0, len(arrays[0]), _ROWS_AT_ONCE):
        numbers = np.column_stack([array[start : start + _ROWS_AT_ONCE] for array in arrays])
        text = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)
        if len(odd := numbers[~np.isfinite(numbers)]):
            text = b"%b".join(text.split(b"null")) % tuple(_NOT_FINITE[(odd > 0) + 2 * (odd < 0)])
        yield text[2:-2].split(b"],[")


def _has_fractions(times: Any) -> bool:
    return isinstance(times, pd.DatetimeIndex) and bool(np.any(times.microsecond))


def _spelled(column: pd.Series, fractions: bool) -> Iterator[list[bytes]]:
    """Each distinct cell is spelled once, unless kinds are mixed, since 1 equals True."""
    if column.dtype == object and infer_dtype(column) not in ("string", "boolean"):
        codes, cells = pd.factorize(column.map(_cell, "ignore"))
    elif column.dtype.kind == "M":
        codes, cells = pd.factorize(column)
        digits = "microseconds" if fractions or _has_fractions(cells) else "seconds"
        cells = [time.isoformat(" ", digits).encode() for time in cells]
    else:
        codes, cells = pd.factorize(column)
        is_plain = np.asarray(cells[:0]).dtype.kind in "fm"  # as pandas spells them; no formula
        if column.dtype == np.float32:  # pandas 3 would spell it with a float64's digits
            cells = cells.to_numpy()
        cells = map(str.encode, cells.astype(str)) if is_plain else map(_cell, cells.tolist())
    texts = np.array([*cells, b""], object)
    codes = codes.astype(np.min_scalar_type(-len(texts)))
    for start in range(0, len(codes), _ROWS_AT_ONCE):
        yield texts[codes[start : start + _ROWS_AT_ONCE]].tolist()


def _cell(cell: object) -> bytes:
    text = f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else str(cell)
    return ('"' + text.replace('"', '""') + '"' if _QUOTED.search(text) else text).encode()


def write_json(content: Mapping[str, Any], path: Path) -> None:
    path.write_text(json.dumps(content, indent=2, default=str) + "\n", encoding="utf-8")
