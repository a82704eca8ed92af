"""Write a set of files whole or not at all."""

from __future__ import annotations

import json
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from dsse_opt.errors import InputError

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


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    table = table.rename(columns=as_text)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            column = table.iloc[:, position]
            if any(as_text(cell) is not cell for cell in column.drop_duplicates().tolist()):
                table.isetitem(position, column.map(as_text))
    table.to_csv(path, index=False, lineterminator="\n")


def as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_json(content: Mapping[str, Any], path: Path) -> None:
    path.write_text(json.dumps(content, indent=2, default=str) + "\n", encoding="utf-8")
