"""Read a table from a file as people really save it."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import pandas as pd

from dsse_opt.errors import MeasurementError
from dsse_opt.io.text import read_text
from dsse_opt.measurements.table import LINE

_SEPARATORS = ",;\t|"
_TITLE_LINES = 100


def read_csv(path: Path, names: Sequence[str]) -> pd.DataFrame:
    """Cells as text, indexed by line. The header is the row that holds most of `names`."""
    stream = io.StringIO(read_text(path, MeasurementError))
    skipped, separator = _find_header(path, stream, names)
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True, strict=False)
    rows, lines = [], []
    try:
        header = [cell.strip() for cell in next(reader)]
        while not header[-1]:
            header.pop()
        line = skipped + reader.line_num + 1
        for row in reader:
            if "".join(row).strip() and [cell.strip() for cell in row[: len(header)]] != header:
                rows.append(_fitted(row, header, f"{path}, row {line}"))
                lines.append(line)
            line = skipped + reader.line_num + 1
    except csv.Error as cause:
        raise MeasurementError(f"{path}, row {skipped + reader.line_num}: {cause}") from None
    table = pd.DataFrame(rows, columns=header, index=pd.Index(lines, name=LINE), dtype=object)
    table.attrs["file"] = str(path)
    return table.loc[:, [bool(name) for name in header]]


def _fitted(row: list[str], header: list[str], where: str) -> list[str]:
    """A row with as many cells as the header."""
    if "".join(row[len(header) :]).strip():
        raise MeasurementError(
            f"{where}: {len(row)} cells under a header of {len(header)}; "
            "a decimal comma needs quotes, or semicolons between the cells"
        )
    if any(f"\n{kind}." in cell.lower() for cell in row for kind in ("bus", "load", "line")):
        raise MeasurementError(f"{where}: a quotation mark opens here and swallows the next rows")
    return row[: len(header)] + [""] * (len(header) - len(row))


def _find_header(path: Path, stream: io.StringIO, wanted: Sequence[str]) -> tuple[int, str]:
    """Leave the stream at the line that names most columns. Returns its index and separator."""
    best = (0, 0, ",", 0)
    offset = 0
    for index, line in enumerate(islice(stream, _TITLE_LINES)):
        for separator in _SEPARATORS:
            names = {cell.strip().strip("\"'").strip().lower() for cell in line.split(separator)}
            if (named := len(names.intersection(wanted))) > best[0]:
                best = named, index, separator, offset
        offset += len(line)
    if best[0] < 2:
        cause = f"no row names the columns {', '.join(wanted)}" if offset else "the file is empty"
        raise MeasurementError(f"{path}: {cause}")
    stream.seek(best[3])
    return best[1], best[2]
