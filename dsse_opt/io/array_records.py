"""A file of records that only ever grows. Each record is some JSON and some arrays of numbers.

Nothing in it can run code when it is read, as a pickle could. A record is laid out so:

    length of the JSON, length of the arrays     two unsigned integers of 8 bytes, little-endian
    the JSON, in UTF-8                           its key "arrays" lists their names
    the arrays                                   one after another, each in NumPy's .npy format
"""

from __future__ import annotations

import io
import json
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

_LENGTHS = struct.Struct("<QQ")


def encoded(facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> bytes:
    text, numbers = json.dumps({**facts, "arrays": list(arrays)}, default=_plain), io.BytesIO()
    for array in arrays.values():
        np.lib.format.write_array(numbers, np.asarray(array), allow_pickle=False)
    return _LENGTHS.pack(len(text), numbers.tell()) + text.encode() + numbers.getvalue()


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else str(value)


@dataclass(frozen=True)
class ArrayRecord:
    """Its arrays stay in the file until they are asked for."""

    facts: dict[str, Any]
    path: Path
    start: int

    def arrays(self) -> dict[str, np.ndarray]:
        with self.path.open("rb") as file:
            file.seek(self.start)
            names = self.facts["arrays"]
            return {name: np.lib.format.read_array(file, allow_pickle=False) for name in names}


def records(path: Path) -> Iterator[ArrayRecord]:
    """Raises `ValueError` if the file is cut short, or is of another kind."""
    size = path.stat().st_size
    with path.open("rb") as file:
        while lengths := file.read(_LENGTHS.size):
            text, numbers = _LENGTHS.unpack(lengths.ljust(_LENGTHS.size, b"\xff"))
            if file.tell() + text + numbers > size:
                raise ValueError("a record runs past the end of the file")
            yield ArrayRecord(json.loads(file.read(text)), path, file.tell())
            file.seek(numbers, io.SEEK_CUR)
