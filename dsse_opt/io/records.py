"""One row of a pandapower or power-grid-model table, with its empty cells taken as absent."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from dsse_opt.errors import NetworkError

_REQUIRED: Any = object()


class Record:
    """Its attributes, of which those that are empty count as absent."""

    def __init__(self, name: str, attributes: Mapping[str, Any]) -> None:
        self.name, self._attributes = name, attributes

    def __contains__(self, key: str) -> bool:
        return not is_empty(self._attributes.get(key))

    def __call__(self, key: str, default: Any = _REQUIRED) -> Any:
        if not is_empty(value := self._attributes.get(key)):
            return value
        if default is _REQUIRED:
            raise NetworkError(f"{self.name} has no {key}")
        return default

    def __or__(self, others: Mapping[str, Any]) -> Record:
        return Record(self.name, {**self._attributes, **others})

    @property
    def index(self) -> int:
        return int(self.name.partition(".")[2])

    def whole(self, key: str) -> int:
        """An index, which a table may have made a float."""
        return int(self(key))


def is_empty(value: Any) -> bool:
    return value is None or value is pd.NA or (isinstance(value, float) and value != value)
