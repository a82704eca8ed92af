"""power-grid-model's datasets, from arrays or JSON: an input as dictionaries, a batch as arrays."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dsse_opt.errors import NetworkError
from dsse_opt.io.records import Record, is_empty
from dsse_opt.network.arrays import Floats, Ints

Dataset: TypeAlias = dict[str, dict[int, dict[str, Any]]]  # component -> id -> attributes
Columns: TypeAlias = tuple[Ints, dict[str, np.ndarray]]  # where each scenario starts, and its rows
Changes: TypeAlias = dict[tuple[str, str], Floats]  # (component, attribute) -> scenario, row, phase

_TEXTS = ("name", "description", "comment")
_AMOUNTS = ("_measured", "_specified", "_sigma")  # these may have a number for each phase
_BY_PHASE = re.compile(r"asym_.*\.(.*_measured|[pq]_specified|[pq]_sigma)")  # and these must


def records(dataset: Dataset, kind: str) -> Iterator[Record]:
    for key, attributes in dataset.get(kind, {}).items():
        yield Record(f"{kind}.{key}", attributes)


def input_of(source: Mapping[Any, Any]) -> Dataset:
    count, kinds = _columns(source)
    found = {kind: _rows(columns) for kind, (_, columns) in kinds.items()}
    if source.get("type", "input") != "input" or count != 1 or not found.get("node"):
        raise NetworkError(
            "this is not an input dataset with nodes. Give power-grid-model's input data, and "
            "not its update or its output"
        )
    dataset = {kind: {row["id"]: row for row in rows} for kind, rows in found.items() if rows}
    if len({key for rows in dataset.values() for key in rows}) < sum(map(len, found.values())):
        raise NetworkError("two components have the same id. Give each its own")
    return dataset


def changes_of(base: Dataset, update: Mapping[Any, Any]) -> tuple[int, Changes]:
    """With their count. An empty attribute changes nothing. Rows without ids go by position."""
    (count, kinds), changes = _columns(update), {}
    for kind, (ends, columns) in kinds.items():
        known = pd.Index(base.get(kind, ()))
        scenario = np.arange(len(ends) - 1).repeat(np.diff(ends))
        unnamed = _empty(ids := columns.get("id", scenario * np.nan))
        position = np.where(unnamed, np.arange(len(ids)) - ends[scenario], known.get_indexer(ids))
        for row in np.flatnonzero((position < 0) | (position >= len(known))):
            key = None if unnamed[row] else ids[row]
            raise NetworkError(
                f"the update names {kind}.{key}, which does not exist. Check that the update "
                "belongs to this network"
            )
        slots, ids = scenario * len(known) + position, known.to_numpy()[position]
        for name in sorted(columns.keys() - {"id", *_TEXTS}) if len(ids) else ():
            new = _widened(kind, name, columns[name], ids)
            if (given := ~np.isnan(new)).any():
                histories = np.tile(numbers(base, kind, name), (len(ends) - 1, 1, 1))
                for phase, (cells, chosen) in enumerate(zip(new.T, given.T, strict=True)):
                    histories.ravel()[slots[chosen] * histories.shape[2] + phase] = cells[chosen]
                changes[kind, name] = histories.take(np.arange(count), axis=0, mode="clip")
    return count, changes


def numbers(dataset: Dataset, kind: str, name: str) -> Floats:
    """An attribute by component and phase."""
    cells = np.fromiter((row.get(name, np.nan) for row in dataset[kind].values()), object)
    return _widened(kind, name, cells, np.array(list(dataset[kind])))


def updated(base: Dataset, changes: Changes, scenario: int) -> Dataset:
    """It is `base` itself if nothing changes."""
    result = base
    for (kind, name), history in changes.items():
        now, rows = history[scenario], dict(result[kind])
        changed = ((now != numbers(base, kind, name)) & ~np.isnan(now)).any(axis=1)
        for key, cells in zip(compress(base[kind], changed), now[changed].tolist(), strict=True):
            cells = [int(cell) if cell.is_integer() else cell for cell in cells]
            rows[key] = rows[key] | {name: cells if len(cells) > 1 else cells[0]}
            result = result | {kind: rows}
    return result


def _widened(kind: str, name: str, cells: np.ndarray, ids: np.ndarray) -> Floats:
    width = 3 if kind.startswith("asym") and name.endswith(_AMOUNTS) else 1
    if cells.dtype == object:
        rows = [cell if isinstance(cell, list) else [cell] * width for cell in cells]
        ids = ids[[len(row) != width for row in rows]]
    elif cells.shape[1:] in ((), (width,)):
        cells = np.where(_empty(cells), np.nan, cells) if cells.dtype.kind == "i" else cells
        return np.broadcast_to(np.asarray(cells, float).reshape(len(ids), -1), (len(ids), width))
    if len(ids):
        raise NetworkError(f"{kind}.{ids[0]}: {name} has the wrong number of values")
    return np.array(rows, float)


def _columns(source: Mapping[Any, Any]) -> tuple[int, dict[str, Columns]]:
    """The number of scenarios, and the rows of each component in all of them."""
    if "data" not in source or "version" not in source:
        named = {getattr(kind, "value", kind): arrays for kind, arrays in source.items()}
        found = {kind: _from_arrays(kind, arrays) for kind, arrays in named.items()}
        return max((len(ends) - 1 for ends, _ in found.values()), default=1), found
    names, data, found = source.get("attributes") or {}, source["data"], {}
    data = data if isinstance(data, list) else [data]
    for kind in dict.fromkeys(kind for scenario in data for kind in scenario):
        by_scenario = [scenario.get(kind, ()) for scenario in data]
        rows = [_from_json(kind, row, names.get(kind)) for part in by_scenario for row in part]
        columns = {
            name: np.fromiter((row.get(name, np.nan) for row in rows), object)
            for name in dict.fromkeys(name for row in rows for name in row)
        }
        found[kind] = (
            np.cumsum([0, *map(len, by_scenario)]),
            columns or {"id": np.full(len(rows), np.nan)},
        )
    return len(data), found


def _from_json(kind: str, row: Any, columns: list[str] | None) -> dict[str, Any]:
    def number(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return [np.nan if item is None else number(name, item) for item in value]
        if not isinstance(value, str) or name in _TEXTS:
            return value
        try:
            return int(value) if value.strip().isdecimal() else float(value)
        except ValueError:
            place = f"{kind}.{named.get('id', '?')}"
            raise NetworkError(f"{place}: {name} {value!r} is not a number") from None

    named = row if isinstance(row, dict) else dict(zip(columns or (), row, strict=True))
    return {name: number(name, value) for name, value in named.items() if value is not None}


def _from_arrays(kind: str, arrays: Any) -> Columns:
    """Rows or columns, for one scenario or for a dense or a sparse batch."""
    ends = arrays.get("indptr") if isinstance(arrays, Mapping) else None
    arrays = arrays if ends is None else arrays["data"]
    names = arrays if isinstance(arrays, Mapping) else arrays.dtype.names
    columns = {str(getattr(name, "value", name)): np.asarray(arrays[name]) for name in names}
    shape = min((column.shape for column in columns.values()), key=len)
    if shape[1:][-1:] == (3,) and all(_BY_PHASE.fullmatch(f"{kind}.{name}") for name in columns):
        shape = max((column.shape for column in columns.values()), key=len)[:-1]
    size = math.prod(shape)
    if ends is None:
        ends = np.arange(shape[0] + 1) * shape[1] if len(shape) > 1 else [0, size]
    flat = {
        name: column.reshape(size, *column.shape[len(shape) :]) for name, column in columns.items()
    }
    return np.asarray(ends, np.intp), flat


def _empty(cells: np.ndarray) -> np.ndarray:
    """The least integer of its type stands for an empty one."""
    return cells == np.iinfo(cells.dtype).min if cells.dtype.kind == "i" else pd.isna(cells)


def _rows(columns: Mapping[str, np.ndarray]) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = [{} for _ in next(iter(columns.values()))]
    for name, column in columns.items():
        given = np.flatnonzero(~_empty(column).all(axis=tuple(range(1, column.ndim))))
        for position, value in zip(given.tolist(), column[given].tolist(), strict=True):
            if not isinstance(value, list) or not all(map(is_empty, value)):
                rows[position][name] = value
    return rows
