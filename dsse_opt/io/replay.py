"""Go through a long sequence more than once, without holding it in memory."""

from __future__ import annotations

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from typing import Generic, Self, TypeVar

Item = TypeVar("Item")


class Replay(Generic[Item]):
    """Each pass gives the items that earlier passes kept in a scratch file, and then new ones."""

    def __init__(self, items: Iterable[Item]) -> None:
        self._items, self._file = iter(items), tempfile.TemporaryFile()  # noqa: SIM115

    def __iter__(self) -> Iterator[Item]:
        end = self._file.seek(0, 2)
        self._file.seek(0)
        while self._file.tell() < end:
            yield pickle.load(self._file)
        for item in self._items:
            pickle.dump(item, self._file)
            yield item

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()
