"""Join the parts of a long table, which were written one block of times after another."""

from __future__ import annotations

import csv
import heapq
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import pandas as pd

from dsse_opt.errors import optional
from dsse_opt.io.staging import APPENDED


def columns_of(path: Path) -> list[str]:
    if path.suffix == ".parquet":
        return list(optional("pyarrow.parquet", "files").read_schema(path).names)
    with path.open(encoding="utf-8", newline="") as file:
        return next(csv.reader(file))


def join_parts(
    parts: Sequence[Path], target: Path, earlier: Path | None, *, are_later: bool
) -> None:
    """Stage `target`: the rows of the `earlier` table and of the parts, in order of time.

    The parts are in order among themselves. All have the time as their first column.
    """
    if target.suffix == ".parquet":
        _join_parquet([earlier, *parts] if earlier else parts, target, is_sorted=are_later)
        return
    if earlier is None or are_later:
        path = target.with_name(target.name + APPENDED * (earlier is not None))
        _concatenate(parts, path, columns_of(earlier or parts[0]), has_header=earlier is None)
        return
    added = target.with_name(f"{target.name}.added")
    _concatenate(parts, added, columns_of(earlier), has_header=False)
    with earlier.open("rb") as old, added.open("rb") as new, target.open("wb") as file:
        file.write(old.readline())
        file.writelines(line for _, line in heapq.merge(*map(_timed, (old, new)), key=_first))
    added.unlink()


def _first(pair: tuple[Any, bytes]) -> Any:
    return pair[0]


def _concatenate(
    parts: Sequence[Path], path: Path, columns: list[str], *, has_header: bool
) -> None:
    with path.open("wb") as file:
        for number, part in enumerate(parts):
            is_first = has_header and not number
            if columns_of(part) != columns:  # as when another day's readings have other columns
                cells = pd.read_csv(part, dtype=str, keep_default_na=False).reindex(columns=columns)
                cells.to_csv(file, index=False, header=False, lineterminator="\n")
                continue
            with part.open("rb") as rows:
                header = rows.readline()
                file.write(header * is_first)
                shutil.copyfileobj(rows, file)


def _timed(file: IO[bytes]) -> Iterator[tuple[Any, bytes]]:
    """Each line with its time. A line within a quoted cell has that of the line before."""
    last, time, is_quoted = b"", None, False
    for line in file:
        if not is_quoted and (cell := line.partition(b",")[0]) != last:
            last, time = cell, pd.Timestamp(cell.decode()) if b":" in cell else float(cell)
        is_quoted ^= line.count(b'"') % 2 == 1
        yield time, line


def _empty(arrow: Any, kind: Any) -> Any:
    is_text = arrow.types.is_string(kind) or arrow.types.is_large_string(kind)
    return arrow.scalar("" if is_text else None, kind)


def _join_parquet(paths: Sequence[Path], target: Path, *, is_sorted: bool) -> None:
    """A Parquet file cannot grow, so it is written anew. To be sorted it must fit in memory."""
    arrow, parquet = (optional(name, "files") for name in ("pyarrow", "pyarrow.parquet"))
    schema = parquet.read_schema(paths[0])

    def groups() -> Iterator[Any]:
        for path in paths:
            with parquet.ParquetFile(path) as file:
                for rows in map(file.read_row_group, range(file.num_row_groups)):
                    columns = [
                        rows[item.name].cast(item.type)
                        if item.name in rows.column_names
                        else arrow.repeat(_empty(arrow, item.type), len(rows))
                        for item in schema
                    ]
                    yield arrow.Table.from_arrays(columns, schema=schema)

    with ExitStack() as stack:
        writer = stack.enter_context(parquet.ParquetWriter(target, schema))
        for rows in groups() if is_sorted else [arrow.concat_tables(groups()).sort_by("time")]:
            writer.write_table(rows)
