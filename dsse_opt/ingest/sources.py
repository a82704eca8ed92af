"""Open the files and tables of readings of one run, and validate them a piece at a time."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from dsse_opt.errors import MeasurementError, warn
from dsse_opt.ingest import wide
from dsse_opt.ingest.archives import is_archive, unpacked
from dsse_opt.ingest.exports import Exports
from dsse_opt.ingest.time_columns import NAMES, TimeColumns, is_period, time_columns
from dsse_opt.io.folder import tables_in
from dsse_opt.io.tables import read_pieces
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.numbers import DecimalMark
from dsse_opt.measurements.table import OPTIONAL, REQUIRED, WORDS, origin, validate

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"
Sources: TypeAlias = "Source | Sequence[Source]"


def listed(source: Sources, *besides: Source | None) -> list[Path | pd.DataFrame]:
    """A folder stands for its files. Each file is there once."""
    given = list(source) if isinstance(source, list | tuple) else [source]
    if not given:
        raise MeasurementError("the list of readings is empty. Give at least one file or DataFrame")
    found: dict[object, Path | pd.DataFrame] = {}
    for number, given_source in enumerate(given):
        if isinstance(given_source, pd.DataFrame):
            found[number] = given_source
        elif isinstance(given_source, str | os.PathLike):
            others = (Path(item) for item in besides if isinstance(item, str | os.PathLike))
            for path in (
                tables_in(Path(given_source), others)
                if Path(given_source).is_dir()
                else [Path(given_source)]
            ):
                found.setdefault(os.path.realpath(path), path)
        else:
            raise MeasurementError(
                f"readings must be a DataFrame or a file, not {type(given_source).__name__}"
            )
    return list(found.values())


def validated_pieces(
    source: Sources,
    columns: Source | None,
    decimal: str | None,
    exports: Exports | None = None,
) -> Iterator[pd.DataFrame]:
    """The tables of readings in long form, a bounded number of rows at a time.

    Those of several files say which is theirs in the column `file`. Other files go to `exports`.
    """
    sources, timed = listed(source, columns), dict[bool, str]()
    mapping = None if columns is None or exports else wide.read_mapping(columns)
    are_packed = any(isinstance(source, Path) and is_archive(source) for source in sources)
    are_several = len(sources) > 1 or exports is not None or are_packed
    for unpacked_source in chain.from_iterable(
        unpacked(o) if isinstance(o, Path) else [o] for o in sources
    ):
        mark = DecimalMark(decimal)
        raw: Iterable[pd.DataFrame] | None
        if exports:
            raw = exports.take(unpacked_source, mark)
        elif isinstance(unpacked_source, pd.DataFrame):
            raw = [unpacked_source]
        else:
            header = REQUIRED if mapping is None else [*mapping.column.str.lower(), "time"]
            raw = read_pieces(unpacked_source, header, mark if mapping is None else None)
        if raw is None:
            continue
        if mapping is None:
            raw = _with_times(raw, are_several=are_several)
        else:
            raw = (wide.melt(piece, mapping, mark, warns=not k) for k, piece in enumerate(raw))
        for piece in _validated(raw, mark):
            timed["time" in piece] = origin(piece)
            if exports:
                timed.setdefault(True, "an export")
            if len(timed) > 1:
                raise MeasurementError(
                    f"{timed[True]} has times, but {timed[False]} has none. Give every file a "
                    "time column, or estimate them apart"
                )
            yield _among_several(piece) if are_several else piece


def _among_several(piece: pd.DataFrame) -> pd.DataFrame:
    with_words = piece.assign(
        **{name: "" for name in WORDS if name not in piece}, file=origin(piece)
    )
    with_words.attrs = {"file": "the files", "several": True}
    return with_words


def _validated(pieces: Iterable[pd.DataFrame], mark: DecimalMark) -> Iterator[pd.DataFrame]:
    empty: str | None = None
    for piece in pieces:
        if len(table := validate(piece, mark)):
            empty = ""
            yield table
        elif empty is None:
            empty = origin(table)
    if empty:
        raise MeasurementError(
            f"{empty}: there are no readings. Check that this is the right file, and that it has "
            "rows under its header"
        )


def _with_times(pieces: Iterable[pd.DataFrame], *, are_several: bool) -> Iterator[pd.DataFrame]:
    """With their times in one column of that name."""
    pieces = iter(pieces)
    head = list(islice(pieces, 2))
    found = _clock_of(head[0], is_whole=len(head) == 1 and not are_several)
    for piece in chain(head, pieces):
        if found is None:
            yield piece
            continue
        names = ["time" if k == found.time else name for k, name in enumerate(piece.columns)]
        renamed = piece.set_axis(names, axis="columns")
        renamed.isetitem(found.time, found.ended(piece).array)
        yield (
            renamed
            if found.day is None
            else renamed.iloc[:, np.arange(renamed.shape[1]) != found.day]
        )


def _clock_of(piece: pd.DataFrame, *, is_whole: bool) -> TimeColumns | None:
    keys = [str(name).strip().lower() for name in piece.columns]
    if keys.count("time") > 1 or not {"element", "quantity", "value"} <= set(keys):
        return None  # which validation refuses
    others = [k for k, key in enumerate(keys) if key == "time" or key not in REQUIRED + OPTIONAL]
    if (found := time_columns(piece, others)) is None:
        return None

    def repeats(*more: int) -> bool:
        places = [
            k for k, key in enumerate(keys) if key in ("element", "quantity", "phase", "side")
        ]
        columns = [piece.iloc[:, k].to_numpy() for k in places]
        counts = [
            tables.combined_codes(columns + [piece.iloc[:, k].to_numpy() for k in keys]).max(
                initial=0
            )
            for keys in (more[:-1], more)
        ]
        return bool(counts[1] > counts[0])

    if keys[found.time] not in NAMES and found.day is None and is_whole and not repeats(found.time):
        warn(
            f"{origin(piece)}: {piece.columns[found.time]!r} looks like time, but no meter is "
            "read twice, so these are the readings of one moment. Name it time to keep them apart"
        )
        return None
    used = [k for k in (found.day, found.time) if k is not None]
    for k in others:
        if (
            k not in used
            and (k in found.alike or is_period(keys[k]))
            and "time" not in keys
            and repeats(*used, k)
            and not found.stamps
        ):
            raise MeasurementError(
                f"{origin(piece)}: {piece.columns[k]!r} tells times apart that "
                f"{piece.columns[found.time]!r} does not: give the whole time in one column, "
                "named time"
            )
    return found
