"""power-grid-model's datasets, from arrays or JSON, as plain dictionaries."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dsse_opt.errors import NetworkError
from dsse_opt.io.records import Record, is_empty

Dataset: TypeAlias = dict[str, dict[int, dict[str, Any]]]  # component -> id -> attributes


def records(dataset: Dataset, kind: str) -> Iterator[Record]:
    for key, attributes in dataset.get(kind, {}).items():
        yield Record(f"{kind}.{key}", attributes)


def scenarios(source: Mapping[Any, Any]) -> list[dict[str, list[dict[str, Any]]]]:
    """The components of each scenario. An input dataset is one."""
    if "data" in source and "version" in source:
        columns, data = source.get("attributes") or {}, source["data"]
        return [
            {
                kind: [_from_json(kind, row, columns.get(kind)) for row in rows]
                for kind, rows in scenario.items()
            }
            for scenario in (data if isinstance(data, list) else [data])
        ]
    found = {getattr(kind, "value", kind): _from_arrays(arrays) for kind, arrays in source.items()}
    count = max(map(len, found.values()), default=1)
    return [{kind: own[min(k, len(own) - 1)] for kind, own in found.items()} for k in range(count)]


def updated(base: Dataset, changes: Mapping[str, list[dict[str, Any]]]) -> Dataset:
    """An empty attribute changes nothing. Rows without ids go by position."""
    result = dict(base)
    for kind, rows in changes.items():
        own = result[kind] = dict(base.get(kind, {}))
        for row, position in zip(rows, [*own, *[None] * len(rows)], strict=False):
            if (key := row.get("id", position)) not in own:
                raise NetworkError(f"the update names {kind}.{key}, which does not exist")
            own[key] = own[key] | {
                name: _merged(own[key].get(name), value) for name, value in row.items()
            }
    return result


def indexed(scenario: Mapping[str, list[dict[str, Any]]]) -> Dataset:
    dataset = {kind: {row["id"]: row for row in rows} for kind, rows in scenario.items() if rows}
    if len({key for rows in dataset.values() for key in rows}) < sum(map(len, scenario.values())):
        raise NetworkError("two components have the same id")
    return dataset


def _merged(old: Any, new: Any) -> Any:
    if isinstance(new, list) and isinstance(old, list) and math.isnan(sum(new)):
        return [before if is_empty(now) else now for before, now in zip(old, new, strict=True)]
    return new


def _present(row: Mapping[str, Any]) -> dict[str, Any]:
    def is_absent(value: Any) -> bool:
        return all(map(is_empty, value)) if isinstance(value, list) else is_empty(value)

    return {name: value for name, value in row.items() if not is_absent(value)}


def _from_json(kind: str, row: Any, columns: list[str] | None) -> dict[str, Any]:
    def number(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return [np.nan if item is None else number(name, item) for item in value]
        if not isinstance(value, str) or name in ("name", "description", "comment"):
            return value
        try:
            return int(value) if value.strip().isdecimal() else float(value)
        except ValueError:
            place = f"{kind}.{named.get('id', '?')}"
            raise NetworkError(f"{place}: {name} {value!r} is not a number") from None

    named = row if isinstance(row, dict) else dict(zip(columns or (), row, strict=True))
    return _present({name: number(name, value) for name, value in named.items()})


def _from_arrays(arrays: Any) -> list[list[dict[str, Any]]]:
    """Rows or columns, for one scenario or for a dense or a sparse batch."""
    ends = arrays.get("indptr") if isinstance(arrays, Mapping) else None
    arrays = arrays if ends is None else arrays["data"]
    names = arrays if isinstance(arrays, Mapping) else arrays.dtype.names
    columns = {str(getattr(name, "value", name)): np.asarray(arrays[name]) for name in names}
    shape = min((column.shape for column in columns.values()), key=len)
    rows: list[dict[str, Any]] = [{} for _ in range(math.prod(shape))]
    for name, column in columns.items():
        flat = column.reshape(len(rows), *column.shape[len(shape) :])
        # The least integer of its type stands for an empty one.
        empty = flat == np.iinfo(flat.dtype).min if flat.dtype.kind == "i" else pd.isna(flat)
        given = np.flatnonzero(~empty.all(axis=tuple(range(1, flat.ndim))))
        for position, value in zip(given.tolist(), flat[given].tolist(), strict=True):
            rows[position][name] = value
    if ends is None:
        ends = np.arange(shape[0] + 1) * shape[1] if len(shape) > 1 else [0, len(rows)]
    return [rows[first:last] for first, last in zip(ends[:-1], ends[1:], strict=True)]  # noqa: RUF007
