"""Read a table from a file as people really save it."""

from __future__ import annotations

import csv
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pandas as pd

from dsse_opt.errors import InputError, MeasurementError, optional
from dsse_opt.io import text
from dsse_opt.measurements.table import LINE, cell_text, origin

MAX_ROWS = 20_000_000  # held in memory at once; a streamed file may be longer
MAX_STREAMED_BYTES = 50 * 2**30
_CELLS_PER_PIECE = 100_000
_SEPARATORS = ",;\t|"
_TITLE_LINES = 100

Rows = Iterator[tuple[int, list[Any]]]  # each with its line


def read_table(path: Path, names: Sequence[str]) -> pd.DataFrame:
    return joined(read_pieces(path, names))


def joined(pieces: Iterable[pd.DataFrame]) -> pd.DataFrame:
    found, rows = [], 0
    for piece in pieces:
        found.append(piece)
        if (rows := rows + len(piece)) > MAX_ROWS:
            raise MeasurementError(
                f"{origin(piece)}: more than the limit of {MAX_ROWS} rows in memory; "
                "the command line and `stream` take a longer series"
            )
    table = pd.concat(found) if len(found) > 1 else found[0]
    table.attrs = found[0].attrs
    return table


def read_pieces(path: Path, names: Sequence[str]) -> Iterator[pd.DataFrame]:
    """At least one piece, indexed by line. The header is the row that holds most of `names`."""
    magic = text.first_bytes(path, MeasurementError, MAX_STREAMED_BYTES)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise MeasurementError(
            f"{path}: this is an old or a locked workbook: save it as xlsx or CSV"
        )
    if magic.startswith(b"PAR1"):
        pieces = _parquet(path)
    else:
        pieces = _framed(path, (_sheet if magic.startswith(b"PK\x03\x04") else _csv)(path, names))
    try:
        for piece in pieces:
            piece.attrs = {"file": str(path)}
            yield piece
    except InputError:
        raise
    except Exception as cause:  # each library has exceptions of its own for a damaged file
        raise MeasurementError(f"{path}: the file cannot be read: {cause}") from None


def _framed(path: Path, rows: Rows) -> Iterator[pd.DataFrame]:
    header = [cell_text(cell) for cell in next(rows)[1]]
    while not header[-1]:
        header.pop()
    width, is_first = len(header), True
    while (batch := list(islice(rows, max(_CELLS_PER_PIECE // width, 1)))) or is_first:
        kept, lines, is_first = [], [], False
        for line, row in batch:
            if len(row) != width:
                if any(map(cell_text, row[width:])):
                    raise MeasurementError(
                        f"{path}, row {line}: {len(row)} cells under a header of {width}; "
                        "a decimal comma needs quotes, or semicolons between the cells"
                    )
                row = row[:width] + [""] * (width - len(row))
            first = cell_text(row[0])
            if first in ("", header[0]) and [cell_text(cell) for cell in row] in (
                header,
                [""] * width,
            ):
                continue
            kept.append(row)
            lines.append(line)
        table = pd.DataFrame(kept, columns=header, index=pd.Index(lines, name=LINE), dtype=object)
        # A first column with no name is an index that some program wrote, or a wide table's time.
        named = [
            bool(name) or (not k and table.iloc[:, 0].map(cell_text).any())
            for k, name in enumerate(header)
        ]
        yield table.loc[:, named]


def _matches(cells: Iterable[Any], names: Sequence[str]) -> int:
    return len({cell_text(cell).strip("\"' ").lower() for cell in cells}.intersection(names))


def _no_header(path: Path, names: Sequence[str], is_empty: bool) -> MeasurementError:
    cause = "the file is empty" if is_empty else f"no row names the columns {', '.join(names[:6])}"
    return MeasurementError(f"{path}: {cause}")


def _csv(path: Path, names: Sequence[str]) -> Rows:
    lines = text.read_lines(path, MeasurementError)
    head = list(islice(lines, _TITLE_LINES))
    found, skipped, separator = max(
        (
            (_matches(line.split(mark), names), -index, mark)
            for index, line in enumerate(head)
            for mark in _SEPARATORS
        ),
        key=lambda choice: choice[:2],
        default=(0, 0, ","),
    )
    if found < min(2, len(names) - 1):
        raise _no_header(path, names, not "".join(head).strip())
    skipped = -skipped
    reader = csv.reader(chain(head[skipped:], lines), delimiter=separator, skipinitialspace=True)
    line = skipped + 1
    try:
        for row in reader:
            after = skipped + reader.line_num + 1
            if after > line + 1 and any(
                cell.partition("\n")[2].count(separator) > 2 for cell in row
            ):
                raise csv.Error("a quotation mark opens here and swallows the next rows")
            yield line, row
            line = after
    except csv.Error as cause:
        raise MeasurementError(f"{path}, row {line}: {cause}") from None


def _sheet(path: Path, names: Sequence[str]) -> Rows:
    """The rows of the one sheet that has the header."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > text.MAX_FILE_BYTES:
            raise MeasurementError(
                f"{path}: it unpacks to more than the limit of {text.MAX_FILE_BYTES >> 20} MiB"
            )
    with path.open("rb") as file:
        book = optional("openpyxl", "files").load_workbook(file, read_only=True, data_only=True)
        found = []
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            head = islice(sheet.iter_rows(values_only=True), _TITLE_LINES)
            found.append(
                (
                    *max(
                        ((_matches(row, names), -k) for k, row in enumerate(head)), default=(0, 0)
                    ),
                    sheet,
                )
            )
        best = max(count for count, _, _ in found)
        if best < min(2, len(names) - 1):
            raise _no_header(path, names, is_empty=False)
        (_, skipped, sheet), *others = (item for item in found if item[0] == best)
        if others:
            titles = f"{sheet.title!r} and {others[0][2].title!r}"
            raise MeasurementError(f"{path}: the sheets {titles} both hold such a table: keep one")
        for line, row in islice(enumerate(sheet.iter_rows(), 1), -skipped, None):
            yield line, [_shown(cell) for cell in row]


def _shown(cell: Any) -> Any:
    """A cell's value. One that shows 0.5% holds 0.005, and must stay a percentage."""
    value = cell.value
    if type(value) in (int, float) and "%" in cell.number_format:
        return f"{value * 100:.12g}%"
    return float(value) if type(value) is int else value


def _parquet(path: Path) -> Iterator[pd.DataFrame]:
    with optional("pyarrow.parquet", "files").ParquetFile(path) as file:
        size, first = max(_CELLS_PER_PIECE // max(len(file.schema_arrow), 1), 1), 1
        for batch in file.iter_batches(size) if file.metadata.num_rows else [file.read()]:
            table = batch.to_pandas(ignore_metadata=True)
            table = (
                table.drop(columns="__index_level_0__", errors="ignore")
                if "element" in table
                else table
            )
            table = table.rename(columns={"__index_level_0__": "time"})
            yield table.set_axis(pd.RangeIndex(first, first + len(table), name=LINE))
            first += len(table)
