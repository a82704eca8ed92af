"""The logged states of taps, capacitors and switches, laid over the snapshots of a series.

A snapshot stands for the interval from its own time until the next one's.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.states import CLOSED, RATIO_RANGE, STEP, TAP
from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.network.controls import position_of, tap_changer, value_at
from dsse_opt.network.elements import Branch
from dsse_opt.network.network import Network
from dsse_opt.timeseries.clock import Clock


@dataclass(frozen=True)
class Change:
    """One row of the log that changes a position, and the snapshot in whose interval it falls."""

    time: Any
    snapshot: int
    before: float
    after: float


@dataclass(frozen=True, eq=False)
class Logged:
    """One element's position in each snapshot: a step's number, or 1 and 0 for closed and open.

    `mean` and `spread` are over the interval, and `first` and `last` are at its ends.
    """

    branch: Branch
    parameter: str
    mean: Floats
    spread: Floats
    lowest: Floats
    highest: Floats
    first: Floats
    last: Floats
    changes: list[Change]

    @property
    def is_control(self) -> bool:
        """Whether it is a tap or a shunt capacitor. Anything else changes the topology."""
        return self.parameter == TAP or self.branch.is_shunt


def laid_over(log: pd.DataFrame, network: Network, times: pd.Index | None) -> list[Logged]:
    """Before its first row, an element is as the network has it. Raises `MeasurementError`."""
    if (log := log[log["value"].notna()]).empty:
        return []
    found, locator = [], Locator(network)
    groups = pd.Series(range(len(log))).groupby(
        [log["element"].str.lower().to_numpy(), log["quantity"].to_numpy()], sort=True
    )
    for (name, parameter), positions in groups:
        rows = log.iloc[positions.to_numpy()]
        try:
            locator.bus(name)
        except InputError as cause:
            tables.reject(rows, 0, str(cause))
        branch = _checked_branch(rows, network.grid.elements.get(name), name, parameter)
        found.append(_over_intervals(branch, parameter, rows, times))
    return found


def states_at_start(
    log: pd.DataFrame, network: Network, times: pd.Index | None
) -> tuple[dict[str, bool], dict[str, float]]:
    """Whether each logged branch is closed at the first time, and each logged tap's ratio."""
    found = {
        (item.parameter, item.branch): item.first[0] for item in laid_over(log, network, times)
    }
    closed = {item.name: bool(at) for (kind, item), at in found.items() if kind == CLOSED}
    taps = {
        item.name: float(value_at(item, at)) for (kind, item), at in found.items() if kind == TAP
    }
    return closed, taps


def _checked_branch(rows: pd.DataFrame, branch: object, name: str, parameter: str) -> Branch:
    if not isinstance(branch, Branch):
        tables.reject(
            rows, 0, f"{name} is no line, switch, transformer or capacitor: it has no state"
        )
    if parameter == TAP and not branch.has_ratio:
        tables.reject(rows, 0, f"{name} is not a transformer in service, so it has no tap")
    if parameter == CLOSED and not branch.can_close and rows["value"].any():
        tables.reject(
            rows,
            int(rows["value"].argmax()),
            f"{name} is open in the network's file, which does not say what it is like when "
            "closed. Close it there, and log it as open",
        )
    values = rows.groupby([rows.get("time", rows["quantity"]).to_numpy()])[["value", "phase"]]
    if (differs := (values.transform("nunique") > 1).all(axis=1).to_numpy()).any():
        tables.reject(
            rows,
            int(differs.argmax()),
            f"the phases of {name} have different states, and it can only move as a whole. Give "
            "each phase an element of its own in the network",
        )
    return branch


def _positions(branch: Branch, parameter: str, rows: pd.DataFrame) -> Floats:
    value = rows["value"].to_numpy(float)
    if parameter == CLOSED:
        return value
    is_step = (rows["unit"] == STEP).to_numpy()
    if is_step.any() and branch.tap_changer is None:
        cause = f"the network's file does not say how large a step of {branch.name} is"
        tables.reject(rows, int(is_step.argmax()), f"{cause}: give its tap as a ratio")
    changer = tap_changer(branch)
    positions = np.where(is_step, value, changer.number(np.where(is_step, 1, value)))
    ratios = changer.ratio(positions)
    for k in np.flatnonzero((ratios <= RATIO_RANGE[0]) | (ratios >= RATIO_RANGE[1])).tolist():
        tables.reject(
            rows, k, f"step {value[k]:g} would give {branch.name} a ratio of {ratios[k]:g}"
        )
    return positions


def _intervals(times: pd.Index, moments: pd.Index) -> tuple[Floats, Floats, Floats]:
    """The starts and ends of the snapshots, and these other moments, as numbers on one axis."""
    if isinstance(times, pd.DatetimeIndex):
        clock = Clock(times)
        seconds = (moments - times[0]).total_seconds().to_numpy()
        return clock.seconds, clock.seconds + np.rint(3600 * clock.hours), seconds
    starts = times.to_numpy(float)
    step = np.median(np.diff(starts)) if len(starts) > 1 else 1
    return starts, np.append(starts[1:], starts[-1] + step), moments.to_numpy(float)


def _over_intervals(
    branch: Branch, parameter: str, rows: pd.DataFrame, times: pd.Index | None
) -> Logged:
    positions = _positions(branch, parameter, rows)
    recorded = position_of(branch) if parameter == TAP else float(branch.is_closed)
    if times is None:
        if np.ptp(positions):
            tables.reject(rows, 1, f"{branch.name} has several states, and no times to order them")
        held_positions = positions[-1:]
        return Logged(
            branch,
            parameter,
            held_positions,
            0 * held_positions,
            held_positions,
            held_positions,
            held_positions,
            held_positions,
            [],
        )
    starts, ends, moments = _intervals(times, stamps := pd.Index(rows["time"]))
    order = np.argsort(moments, kind="stable")
    moments, held = moments[order], np.append(recorded, positions[order])
    first, last = moments.searchsorted(starts, "right"), moments.searchsorted(ends, "left")
    mean, lowest, highest = np.tile(held[first], (3, 1))
    spread = np.zeros(len(starts))
    for k in np.flatnonzero(last > first).tolist():
        held_positions = held[first[k] : last[k] + 1]
        lengths = np.diff([starts[k], *moments[first[k] : last[k]], ends[k]])
        if np.ptp(held_positions):
            mean[k], lowest[k], highest[k] = (
                np.average(held_positions, weights=lengths),
                held_positions.min(),
                held_positions.max(),
            )
            spread[k] = np.sqrt(np.average((held_positions - mean[k]) ** 2, weights=lengths))
    snapshots: Ints = ends.searchsorted(moments, "right")
    is_event = (np.abs(np.diff(held)) > 1e-9) & (moments >= starts[0]) & (moments < ends[-1])
    changes = [
        Change(stamps[order[k]], int(snapshots[k]), held[k], held[k + 1])
        for k in np.flatnonzero(is_event).tolist()
    ]
    return Logged(
        branch, parameter, mean, spread, lowest, highest, held[first], held[last], changes
    )
