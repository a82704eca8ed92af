"""Keep one value for each time, when a series holds some times more than once."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from dsse_opt.network.arrays import Bools, Floats, Ints

_DIGITS_OF_A_DATE = 8  # as in 20260304
_LAST_VERSION = 2**32 - 1  # the most that a record's version can hold


class Latest(NamedTuple):
    """`order` sorts the values by time, with each time's best first. The masks are in that order.

    A value `conflicts` if it differs from the one before it, which has the same time and version.
    """

    order: Ints
    is_replaced: Bools
    is_repeated: Bools
    conflicts: Bools


def version_of(text: str) -> int:
    """A version's number, or a time of update that begins with its year. Otherwise it is zero."""
    if text.isdecimal() and len(text) < _DIGITS_OF_A_DATE:
        return int(text)
    with suppress(ValueError, OverflowError):
        stamp = datetime.fromisoformat(re.sub(r"^(\d{8})(\d{4,6})$", r"\1T\2", text))
        return int(np.clip(stamp.replace(tzinfo=stamp.tzinfo or UTC).timestamp(), 0, _LAST_VERSION))
    return 0


def latest(times: Ints, versions: Ints, values: Floats) -> Latest:
    """The latest version counts, even if it has no value. Within one, a value goes before none."""
    order = np.lexsort((np.isnan(values), -versions.astype(np.int64), times))
    times, versions, values = times[order], versions[order], values[order]
    again = np.diff(times, prepend=times[:1] - 1) == 0
    first = np.maximum.accumulate(np.where(again, 0, np.arange(len(times))))
    is_replaced = versions != versions[first]
    is_repeated = again & ~is_replaced
    return Latest(
        order, is_replaced, is_repeated, is_repeated & (np.abs(values - values[first]) > 0)
    )
