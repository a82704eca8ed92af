"""Read a table from a file as people really save it."""

from __future__ import annotations

import csv
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from io import BytesIO
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError, MeasurementError, optional
from dsse_opt.io import text
from dsse_opt.measurements.numbers import DecimalMark
from dsse_opt.measurements.table import LINE, as_text, origin
from dsse_opt.table_cells import cell_text

MAX_ROWS = 20_000_000  # held in memory at once; a streamed file may be longer
MAX_STREAMED_BYTES = 50 * 2**30
_CELLS_PER_PIECE = 100_000
_SEPARATORS = ",;\t|"
_TITLE_LINES = 100

Pieces = Iterator[pd.DataFrame]
Score = Callable[[Iterable[Any]], int]
Rows = list[tuple[int, list[Any]]]  # each with its line


def read_table(path: Path, names: Sequence[str]) -> pd.DataFrame:
    return joined(read_pieces(path, names))


def within_row_limit(pieces: Iterable[pd.DataFrame]) -> list[pd.DataFrame]:
    found, rows = [], 0
    for piece in pieces:
        found.append(piece)
        if (rows := rows + len(piece)) > MAX_ROWS:
            raise MeasurementError(
                f"{origin(piece)}: more than the limit of {MAX_ROWS} rows in memory; "
                "the command line and `stream` take a longer series"
            )
    return found


def joined(pieces: Iterable[pd.DataFrame]) -> pd.DataFrame:
    found = within_row_limit(pieces)
    table = pd.concat(found) if len(found) > 1 else found[0]
    table.attrs = found[0].attrs
    return table


def read_pieces(
    path: Path, names: Sequence[str], mark: DecimalMark | None = None, score: Score | None = None
) -> Pieces:
    """At least one piece, indexed by line. The header is the row that holds most of `names`,
    or the one with the highest `score`. Then `attrs["title"]` has the cells above it.

    Once `mark` is known to be a point, a CSV's `value` and `sigma` may come as numbers.
    """
    magic = text.first_bytes(path, MeasurementError, MAX_STREAMED_BYTES)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise MeasurementError(
            f"{path}: this is an old or a locked workbook: save it as xlsx or CSV"
        )
    is_export, score = score is not None, score or partial(_matches, names=names)
    title = list[str]()
    if magic.startswith(b"PAR1"):
        pieces = _parquet(path)
    else:
        pieces = (
            _sheet(path, names, score, title)
            if magic.startswith(b"PK\x03\x04")
            else _csv(path, names, score, mark, title)
        )
    try:
        for piece in pieces:
            piece.attrs = {"file": str(path)} | ({"title": tuple(title)} if is_export else {})
            yield piece
    except (InputError, MemoryError):
        raise
    except Exception as cause:  # each library has exceptions of its own for a damaged file
        raise MeasurementError(
            f"{path}: the file cannot be read: {cause}. Open it in the program that made it, and "
            "save it as CSV"
        ) from None


def _header(row: Iterable[Any]) -> tuple[list[str], int]:
    """The names, and the number of rows in a piece."""
    header = [cell_text(cell) for cell in row]
    while not header[-1]:
        header.pop()
    return header, max(_CELLS_PER_PIECE // len(header), 1)


def _batches(rows: Iterator[Any], size: int) -> Iterator[list[Any]]:
    """At least one."""
    return chain([list(islice(rows, size))], iter(lambda: list(islice(rows, size)), []))


def _framed(path: Path, rows: Rows, width: int) -> pd.DataFrame:
    for line, row in rows:
        if len(row) > width and any(map(cell_text, row[width:])):
            raise MeasurementError(
                f"{path}, row {line}: {len(row)} cells under a header of {width}; "
                "a decimal comma needs quotes, or semicolons between the cells"
            )
    cells = [row[:width] + [""] * (width - len(row)) for _, row in rows]
    return pd.DataFrame(cells, [line for line, _ in rows], range(width), dtype=object)


def _tidied(table: pd.DataFrame, header: list[str]) -> pd.DataFrame:
    """Under its header, without repeats of that or empty rows."""
    first, kept = as_text(table[0]), np.ones(len(table), bool)
    for unwanted in (header, [""] * len(header)):
        alike = np.flatnonzero(first == unwanted[0])
        for column in range(1, len(header) if len(alike) else 1):
            alike = alike[as_text(table[column].to_numpy()[alike]) == unwanted[column]]
        kept[alike] = False
    # A first column with no name is an index that some program wrote, or a wide table's time.
    named = [bool(header[0] or any(first[kept])), *map(bool, header[1:])]
    table.columns, table.index.name = header, LINE
    return table if kept.all() and all(named) else table.loc[kept, named]


def _matches(cells: Iterable[Any], names: Sequence[str]) -> int:
    return len({cell_text(cell).strip("\"' ").lower() for cell in cells}.intersection(names))


def _no_header(path: Path, names: Sequence[str], is_empty: bool) -> MeasurementError:
    cause = "the file is empty" if is_empty else f"no row names the columns {', '.join(names[:6])}"
    hint = "; a meter's export needs a register (--meters). `dsse-opt inspect` shows how it is read"
    hint *= "quantity" in names and not is_empty
    return MeasurementError(f"{path}: {cause}{hint}")


def _csv(
    path: Path, names: Sequence[str], score: Score, mark: DecimalMark | None, title: list[str]
) -> Pieces:
    lines = text.read_lines(path, MeasurementError)
    head = list(islice(lines, _TITLE_LINES))

    def merit(line: bytes, sign: str) -> tuple[bool, int]:
        """A title may be a small table itself. The header is as wide as the rows below it."""
        points = score(cells := line.decode().split(sign))
        return points > len(cells) > 1 and len(cells) == head[-1].count(sign.encode()) + 1, points

    (_, found), skipped, separator = max(
        ((merit(line, sign), -k, sign) for k, line in enumerate(head) for sign in _SEPARATORS),
        key=lambda choice: choice[:2],
        default=((False, 0), 0, ","),
    )
    if found < min(2, len(names) - 1) and "meter" in names and (made := _numbered_header(head)):
        (separator, numbered), skipped = made, 0
        lines, first = chain([numbered], head, lines), 0
    elif found < min(2, len(names) - 1):
        raise _no_header(path, names, not b"".join(head).decode().strip())
    else:
        title += [
            cell for line in head[:-skipped] for cell in line.decode().strip().split(separator)
        ]
        lines, first = chain(head[-skipped:], lines), 1 - skipped
    rows, line = _split(path, lines, separator, first, 1)
    header, size = _header(rows[0][1])
    amounts = [k for k, name in enumerate(header) if name.lower() in ("value", "sigma")]
    for batch in _batches(lines, size):
        table = _regular(batch, separator, len(header), amounts if mark and mark.is_point else [])
        if table is None:
            rows, line = _split(path, chain(batch, lines), separator, line, size)
            table = _framed(path, rows, len(header))
        else:
            table.index, line = np.arange(line, line + len(table)), line + len(table)
        yield _tidied(table, header)


def _numbered_header(head: list[bytes]) -> tuple[str, bytes] | None:
    """For an export that has no header: its separator, and a row of "column 1", "column 2"..."""
    for sign in _SEPARATORS[::-1]:  # a comma may also be a decimal mark, so it is tried last
        counts = {line.count(sign.encode()) for line in head if line.strip()}
        if len(counts) == 1 and (count := counts.pop()):
            return sign, sign.join(f"column {k + 1}" for k in range(count + 1)).encode()
    return None


# Before pandas 3.1, the default converter may lose a number's last digit.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACT_FLOATS = {} if _IS_EXACT else {"float_precision": "round_trip"}


def _regular(lines: list[bytes], sep: str, width: int, amounts: list[int]) -> pd.DataFrame | None:
    """The cells at once, if each line is one row that fits and no number needs a second look."""
    if not lines or lines[0].count(sep.encode()) > 2 * width or max(map(len, lines)) > 2**17:
        return None
    with suppress(ValueError, OverflowError):
        table = pd.read_csv(
            BytesIO(b"".join(lines)),
            sep=sep,
            header=None,
            dtype={k: object for k in range(width) if k not in amounts},
            na_values={k: [""] for k in amounts},
            **_EXACT_FLOATS,
            skipinitialspace=True,
            **dict.fromkeys(("keep_default_na", "skip_blank_lines", "low_memory"), False),
        )
        if table.shape == (len(lines), width) and all(
            not np.isinf(table[k]).any()
            if table[k].dtype.kind in "fi"
            else pd.api.types.infer_dtype(table[k]) == "string"
            for k in amounts
        ):
            return table
    return None


def _split(path: Path, lines: Iterator[bytes], sep: str, line: int, most: int) -> tuple[Rows, int]:
    """Rows of any shape from that line on, and the line after them."""
    reader = csv.reader(map(bytes.decode, lines), delimiter=sep, skipinitialspace=True)
    rows, first = [], line
    try:
        for row in islice(reader, most):
            after = first + reader.line_num
            if after > line + 1 and any(cell.partition("\n")[2].count(sep) > 2 for cell in row):
                raise csv.Error(
                    "a quotation mark opens here and swallows the next rows. Close it, or remove it"
                )
            rows.append((line, row))
            line = after
    except csv.Error as cause:
        raise MeasurementError(f"{path}, row {line}: {cause}") from None
    return rows, line


def _sheet(path: Path, names: Sequence[str], score: Score, title: list[str]) -> Pieces:
    """The rows of the one sheet that has the header."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > text.MAX_FILE_BYTES:
            raise MeasurementError(
                f"{path}: it unpacks to more than the limit of {text.MAX_FILE_BYTES >> 20} MiB. "
                "Save it as CSV, which can be streamed"
            )
    with path.open("rb") as file:
        book = optional("openpyxl", "files").load_workbook(file, read_only=True, data_only=True)
        found = []
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            head = islice(sheet.iter_rows(values_only=True), _TITLE_LINES)
            found.append(
                (
                    *max(((score(row), -k) for k, row in enumerate(head)), default=(0, 0)),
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
        cells = ([_shown(cell) for cell in row] for row in sheet.iter_rows())
        rows = enumerate(cells, 1)
        title += [cell_text(cell) for _, row in islice(rows, -skipped) for cell in row]
        header, size = _header(next(rows)[1])
        for batch in _batches(rows, size):
            yield _tidied(_framed(path, batch, len(header)), header)


def _shown(cell: Any) -> Any:
    """A cell's value. One that shows 0.5% holds 0.005, and must stay a percentage.

    One that shows leading zeros keeps them.
    """
    value = cell.value
    if type(value) in (int, float) and "%" in cell.number_format:
        return f"{value * 100:.12g}%"
    if type(value) is int and len(shape := cell.number_format) > 1 and not shape.strip("0"):
        return f"{value:0{len(shape)}}"
    return float(value) if type(value) is int and abs(value) < 2**53 else value


def _parquet(path: Path) -> Pieces:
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
