"""What a series' page shows of its events: the taps' positions, each move, and their counts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.events.history import INFERRED, OperatingRecord
from dsse_opt.measurements.states import TAP
from dsse_opt.network.controls import control_of

# These keep the plot legible, and the page small.
_MOST_ELEMENTS, _MOST_MOVES, _MOST_LINES = 24, 20_000, 40


def operations_table(events: pd.DataFrame) -> pd.DataFrame:
    """Each element's moves, the busiest first."""
    table = events.assign(inferred=events["source"] == INFERRED).groupby("element", as_index=False)
    counts = table.agg(operations=("source", "size"), inferred=("inferred", "sum"))
    return counts.sort_values("operations", ascending=False, kind="stable")


def _spelled(times: Any) -> list[Any]:
    """As the clock on the wall showed them."""
    times = pd.Index(times)
    is_dated = isinstance(times, pd.DatetimeIndex)
    return (times.strftime("%Y-%m-%d %H:%M:%S") if is_dated else times).tolist()


def moves_table(events: pd.DataFrame) -> pd.DataFrame:
    """The events, each with its move in words."""
    moves = [_move(event) for event in events.itertuples()]
    return events.assign(move=moves)[["time", "element", "move", "source", "probability"]]


def _move(event: Any) -> str:
    if event.parameter == TAP:
        return f"ratio {event.before:.5g} to {event.after:.5g}"
    return "closes" if event.after else "opens"


def _in_words(event: Any) -> str:
    how = f"inferred, with a probability of {event.probability:.0%}"
    return f"{event.element}: {_move(event)}\n{how if event.source == INFERRED else event.source}"


def plot_data(history: OperatingRecord) -> dict[str, Any]:
    """For `series.js`. `switching` are the times that are marked on the plot of the voltages."""
    shown = operations_table(history.events)["element"].head(_MOST_ELEMENTS).tolist()
    moves, taps = history.events[history.events["element"].isin(shown)].head(_MOST_MOVES), []
    for name, steps in history.steps.items():
        if name in shown and not control_of(history.network, name).is_shunt:
            corners = np.union1d(np.flatnonzero(np.diff(steps)) + 1, [0, len(steps) - 1])
            times, positions = _spelled(history.times[corners]), steps[corners].round(1).tolist()
            taps.append({"name": name, "times": times, "steps": positions})
    switching = history.events["time"][history.events["parameter"] != TAP].drop_duplicates()
    return {
        "elements": len(shown),
        "taps": taps,
        "moves": {
            "times": _spelled(moves["time"]),
            "elements": moves["element"].tolist(),
            "texts": [_in_words(event) for event in moves.itertuples()],
            "areInferred": (moves["source"] == INFERRED).tolist(),
        },
        "switching": _spelled(switching) if len(switching) <= _MOST_LINES else [],
    }
