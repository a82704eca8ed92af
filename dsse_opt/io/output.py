"""Write a set of files whole or not at all."""

from __future__ import annotations

import json
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import pandas as pd

from dsse_opt.errors import InputError, optional, unknown_choice

FORMATS = ("csv", "parquet")

# What a spreadsheet would run. A sign before a plain name or number is harmless.
_FORMULA = re.compile(r"[=@\t\r]|[-+](?![\w.,]*$)")


@contextmanager
def staged(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` only if the block ends well."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            yield Path(scratch)
            files = sorted(Path(scratch).iterdir())
            for file in files:
                if (folder / file.name).is_dir():
                    raise InputError(f"{folder / file.name}: a folder is in the way of this file")
            for file in files:
                file.replace(folder / file.name)
    except OSError as cause:
        raise InputError(f"{folder}: cannot write there: {cause.strerror}") from None


class TableWriter:
    """Writes one table, piece by piece, as `name.csv` or `name.parquet`."""

    def __init__(self, folder: Path, name: str, format: str) -> None:
        if format not in FORMATS:
            raise InputError(unknown_choice("format", format, FORMATS))
        self._path = folder / f"{name}.{format}"
        self._arrow = optional("pyarrow", "files") if format == "parquet" else None
        self._parquet: Any = None
        self._columns: list[str] | None = None

    def write(self, table: pd.DataFrame) -> None:
        first = self._columns is None
        self._columns = self._columns or list(table.columns)
        table = table.reindex(columns=self._columns)
        if self._arrow is None:
            write_csv(table, self._path, append=not first)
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


def write_csv(table: pd.DataFrame, path: Path, *, append: bool = False) -> None:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    table = table.rename(columns=as_text)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            column = table.iloc[:, position]
            if any(as_text(cell) is not cell for cell in column.drop_duplicates().tolist()):
                table.isetitem(position, column.astype(object).map(as_text))
    table.to_csv(
        path, index=False, lineterminator="\n", mode="a" if append else "w", header=not append
    )


def as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_json(content: Mapping[str, Any], path: Path) -> None:
    path.write_text(json.dumps(content, indent=2, default=str) + "\n", encoding="utf-8")
