"""The rows of readings that give a state: a transformer's tap, or whether an element is closed.

Such a row needs no phase and no sigma, and it holds until the next row of the same element.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from dsse_opt.network.arrays import Bools

TAP, CLOSED = "tap", "closed"
STATES = (TAP, CLOSED)
STEP = "step"  # the unit of a tap that is given as the number of its position
UNITS = {TAP: ("ratio", "pu", STEP, "steps"), CLOSED: ()}
# No tap changer reaches this far from the nominal ratio: the widest in use have about ±22%.
# A number outside this range is a step number whose unit was left out.
RATIO_RANGE = (0.5, 1.5)
NO_METERS = "the readings hold only the states of taps and switches: add those of some meters"

_CLOSED_WORDS = ("closed", "close", "on", "geschlossen", "ein", "fermé", "cerrado", "chiuso")
_OPEN_WORDS = ("open", "opened", "off", "tripped", "trip", "offen", "aus", "ouvert", "abierto")
_SWITCH_WORDS = dict.fromkeys(_CLOSED_WORDS, 1.0) | dict.fromkeys(_OPEN_WORDS, 0.0)
# A regulator's dial counts steps to raise and to lower from its neutral: 5R, 3L, N.
_DIAL = re.compile(r"(\d{1,2}) ?(r|l|raise|lower)|(r|l|raise|lower) ?(\d{1,2})|n|neutral")


def is_state(table: pd.DataFrame) -> Bools:
    """Of each row of a validated table."""
    return table["quantity"].isin(STATES).to_numpy()


def no_log() -> pd.DataFrame:
    return pd.DataFrame(columns=["element", "quantity", "value"])


def split_log(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The meters' readings, and the rows that give a state."""
    logged = is_state(table)
    return (table[~logged] if logged.any() else table), table[logged]


def switch_word(cell: object) -> float | None:
    """1 for a word such as closed or on, 0 for open or off, and otherwise nothing."""
    return _SWITCH_WORDS.get(cell.strip().lower()) if isinstance(cell, str) else None


def dial_position(cell: object) -> float | None:
    """The step number that a cell such as 5R or 3L stands for, and otherwise nothing."""
    if not isinstance(cell, str) or not (found := _DIAL.fullmatch(cell.strip().lower())):
        return None
    way = found[2] or found[3] or ""
    return float(found[1] or found[4] or 0) * (-1 if way.startswith("l") else 1)


def as_number(quantity: str, cell: object) -> object:
    """The number that a control system's word stands for. Any other cell stays as it is."""
    if quantity == TAP:
        return cell if (steps := dial_position(cell)) is None else steps
    if isinstance(cell, bool | np.bool_) or str(cell).strip().lower() in ("true", "false"):
        return float(str(cell).strip().lower() == "true")
    return cell if (number := switch_word(cell)) is None else number


def problem_with(quantity: str, unit: str, value: float) -> str:
    """Why a state cannot have this value, or an empty text if it can."""
    if quantity == CLOSED:
        is_valid = value in (0, 1)
        return "" if is_valid else f"closed is 1 or 0, or open, closed, on or off, not {value:g}"
    if unit == STEP or RATIO_RANGE[0] < value < RATIO_RANGE[1]:
        return ""
    return (
        f"a tap is a ratio near 1, and cannot be {value:g}. If that is the number of a step, give "
        f"it the unit {STEP}"
    )
