"""Find the taps and the switches' states among an export's values, and make a log of them.

A control system writes a row when something moves. Such values are not averaged into intervals
as a meter's are: each keeps its own time.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import pandas as pd

from dsse_opt.ingest.channel import QUANTITY_OF
from dsse_opt.ingest.export_times import UNKNOWN, ExportTimes
from dsse_opt.ingest.register import Meter, Register
from dsse_opt.ingest.spool import Spool
from dsse_opt.ingest.vocabulary import says, words_of
from dsse_opt.measurements import states
from dsse_opt.measurements.states import CLOSED, STEP, TAP
from dsse_opt.measurements.table import LINE

RATIO = "ratio"
_OF_A_METER = ("voltage", "current", "energy", "active", "reactive", "unused", "operations")


def is_state_word(cell: object) -> bool:
    """N is left out, because among the flags of quality it stands for a missing value."""
    return states.switch_word(cell) is not None or bool(states.dial_position(cell))


@lru_cache(maxsize=4096)
def state_named(label: str) -> str:
    """The state that a header, a channel's label or a tag speaks of, or an empty text."""
    if says(label, *_OF_A_METER) or not QUANTITY_OF.keys().isdisjoint(words_of(label).split()):
        return ""
    return TAP if says(label, "tap") else CLOSED if says(label, "switch_state") else ""


def state_of(meter: Meter, label: str, cell: object) -> str:
    """The state that one value gives, or an empty text if it is an ordinary reading."""
    if meter.quantity or not meter.is_on_branch:
        return meter.quantity
    if is_state_word(cell):
        return CLOSED if states.switch_word(cell) is not None else TAP
    if says(label, *_OF_A_METER) or not QUANTITY_OF.keys().isdisjoint(words_of(label).split()):
        return ""
    is_position = says(label, "position") or says(meter.name, "position")
    by_position = (TAP if meter.is_on_transformer else CLOSED) * is_position
    return state_named(label) or state_named(meter.name) or by_position


def tap_unit(label: str) -> str:
    """`step` or `ratio` if the label says which, and otherwise an empty text."""
    return RATIO if says(label, "tap_ratio") else STEP if says(label, "position") else ""


def log_of(spool: Spool, register: Register, clocks: ExportTimes) -> Iterator[pd.DataFrame]:
    """Each channel's states, as rows of readings that are indexed by their line."""
    for (index, quantity, unit, stamping), parts in spool.states.items():
        values = np.concatenate(parts)
        seconds = clocks.moments(stamping, values, is_snapped=False)
        for value in values[seconds == UNKNOWN]:
            spool.reject(
                value, "this time comes twice as the clocks go back: give it an offset from UTC"
            )
        unit = unit or (_unit_by_values(spool, values) if quantity == TAP else "")
        for value in values:
            if cause := states.problem_with(quantity, unit, value["value"]):
                spool.reject(value, cause)
        times = pd.DatetimeIndex(seconds.astype("M8[s]")).as_unit("us")
        columns = {
            "time": times if clocks.tz is None else times.tz_localize("UTC").tz_convert(clocks.tz),
            "element": register.meters[index].element,
            "quantity": quantity,
            "phase": "",
            "value": values["value"],
            "sigma": np.nan,
            "unit": unit,
            "id": register.meters[index].name,
            "file": np.array(spool.files, object)[values["file"]],
        }
        yield pd.DataFrame(columns, pd.Index(values["row"], name=LINE))


def _unit_by_values(spool: Spool, values: np.ndarray) -> str:
    taps = values["value"]
    if (taps == 1).all():
        spool.reject(
            values[0],
            "a tap of 1 may be a ratio or the first step. Put the word ratio or step in its header",
        )
    is_ratio = (taps > states.RATIO_RANGE[0]) & (taps < states.RATIO_RANGE[1])
    return RATIO if is_ratio.all() else STEP
