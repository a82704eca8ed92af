"""The one place where a table of readings is validated."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dsse_opt.errors import MeasurementError, unknown_choice
from dsse_opt.measurements import quantities, states
from dsse_opt.measurements.numbers import DecimalMark, instances
from dsse_opt.network.arrays import Bools, Floats
from dsse_opt.table_cells import cell_text

REQUIRED = ("element", "quantity", "phase", "value", "sigma")
OPTIONAL = (
    "side",
    "unit",
    "time",
    "criterion",
    "distribution",
    "id",
    "sigma_floor",
    "interval_min",
)
ZERO_RELATIVE = "a relative sigma of a value of 0 is zero; add a sigma_floor column"
MAGNITUDES = ("vm", "cm", "w")
EXACT = 1e-30  # the sigma that the word `exact` stands for, in any unit
WORDS = ("side", "unit", "criterion", "distribution")

_OWN_PHASES = [f"{quantities.OWN} {number}".strip() for number in ("", 1, 2, 3)]

# A table read from a file has the file in its attrs, and line numbers in an index of this name.
LINE = "line"


def origin(table: pd.DataFrame) -> str:
    return str(table.attrs.get("file", "readings")) if table.index.name == LINE else "readings"


def where(table: pd.DataFrame, position: int) -> str:
    """The file and row of a reading, for messages."""
    column = f", column {table['column'].iloc[position]!r}" if "column" in table else ""
    file = table["file"].iloc[position] if table.attrs.get("several") else origin(table)
    return f"{file}, row {table.index[position]}{column}"


def reject(table: pd.DataFrame, position: int, cause: str) -> NoReturn:
    raise MeasurementError(f"{where(table, position)}: {cause}") from None


def validate(raw: pd.DataFrame, mark: DecimalMark | None = None) -> pd.DataFrame:
    """A checked copy: tidy text, `value` and `sigma` as floats in the reading's own unit.

    A reading with an empty value stays, with NaN. A state's sigma is NaN too.
    Raises `MeasurementError`.
    """
    if not isinstance(raw, pd.DataFrame):
        raise MeasurementError(f"readings must be a DataFrame or a file, not {type(raw).__name__}")
    table = _named(raw)
    # A long table repeats a few meters, and each one's words are read only once.
    names = [name for name in ("element", "quantity", "phase", *WORDS) if name in table]
    meter = combined_codes([table[name].to_numpy() for name in names])
    first = first_positions(meter)
    words = {name: as_text(table[name].iloc[first]) for name in names}
    if (unnamed := words["element"] == "").any() and (
        empty := _empty_rows(table, unnamed[meter])
    ).any():
        return validate(table[~empty], mark)
    if table.empty:
        return table
    for name in {"quantity", "phase", "criterion", "distribution"} & set(words):
        words[name] = _mapped(words[name], str.lower)
    for position, (element,) in _distinct(words, "element"):
        if "." not in element.strip("."):
            reject(table, first[position], f"element {element!r} is not kind.name, such as bus.632")
    for position, keys in _distinct(words, "quantity", "phase", "unit", "side"):
        try:
            _check_words(*keys)
        except ValueError as cause:
            reject(table, first[position], str(cause))
    columns = {name: cells[meter] for name, cells in words.items()}
    if (is_state := np.isin(words["quantity"], states.STATES)[meter]).any():
        table, columns["unit"] = _with_numbered_states(table, columns, is_state)
    value, sigma, floor = _numbers(table, mark or DecimalMark())
    for position in np.flatnonzero(is_state & ~np.isnan(value)).tolist():
        state, unit = columns["quantity"][position], columns["unit"][position]
        if problem := states.problem_with(state, unit, value[position]):
            reject(table, position, problem)
    sigma[is_state] = np.nan
    columns |= {} if floor is None else {"sigma_floor": floor}
    is_size = np.isin(words["quantity"], MAGNITUDES)[meter]
    for position in np.flatnonzero(is_size & (value < -5 * sigma)).tolist():
        quantity = columns["quantity"][position]
        reject(table, position, f"{quantity} is a magnitude and cannot be {value[position]:g}")
    return table.assign(**columns, value=value, sigma=sigma)


def _with_numbered_states(
    table: pd.DataFrame, words: dict[str, np.ndarray], is_state: Bools
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table with numbers for words such as open, and its units with `step` spelled one way."""
    value, sigma = (table[name].to_numpy(dtype=object, copy=True) for name in ("value", "sigma"))
    units = words.get("unit", np.full(len(table), "", object)).copy()
    for k in np.flatnonzero(is_state).tolist():
        quantity = words["quantity"][k]
        is_dial = quantity == states.TAP and states.dial_position(value[k]) is not None
        units[k] = states.STEP if is_dial or units[k].lower().startswith(states.STEP) else ""
        value[k], sigma[k] = states.as_number(quantity, value[k]), 1.0
    return table.assign(value=value, sigma=sigma).infer_objects(), units


def _named(raw: pd.DataFrame) -> pd.DataFrame:
    """The table with its known columns under their own names."""
    known = REQUIRED + OPTIONAL
    keys = [str(name).strip().lower() for name in raw.columns]
    names = [key if key in known else name for key, name in zip(keys, raw.columns, strict=True)]
    for name in known:
        if keys.count(name) > 1:
            raise MeasurementError(
                f"{origin(raw)}: the column {name!r} appears twice. Remove or rename one of them"
            )
    missing = [name for name in REQUIRED if name not in keys]
    if missing and set(missing) <= {"phase", "sigma"}:
        kinds = _mapped(raw.iloc[:, keys.index("quantity")], lambda cell: cell_text(cell).lower())
        if len(kinds) and set(kinds) <= {*states.STATES, ""}:  # a log needs neither
            return _named(raw.assign(**dict.fromkeys(missing, np.nan)))
    if missing:
        raise MeasurementError(
            f"{origin(raw)}: the column {missing[0]!r} is missing; "
            f"readings need {', '.join(REQUIRED)}, and an export needs a register (--meters)"
        )
    absent = [name for name in OPTIONAL if name not in keys]
    for key in set(keys) - set(known):
        if near := difflib.get_close_matches(key, absent, n=1, cutoff=0.85):
            raise MeasurementError(
                f"{origin(raw)}: is the column {key!r} meant to be {near[0]!r}? "
                "Rename it, to that or to something else"
            )
    return raw.set_axis(names, axis="columns")


def _empty_rows(table: pd.DataFrame, empty: Bools) -> Bools:
    """Among the rows that have no element."""
    for position in np.flatnonzero(empty):
        empty[position] = not any(map(cell_text, table.iloc[position]))
    return empty


def _mapped(cells: Any, function: Callable[[Any], object]) -> np.ndarray:
    """Apply a function once to each distinct cell, since long tables repeat a few."""
    try:
        codes, distinct = factorized(cells)
    except TypeError:  # an unhashable cell
        codes, distinct = np.arange(len(cells)), cells
    return np.array([function(cell) for cell in distinct], dtype=object)[codes]


def factorized(cells: pd.Series | np.ndarray) -> tuple[np.ndarray, Any]:
    """An empty cell is a distinct one too. Looking for such cells first would double the time."""
    found = pd.factorize(cells)
    return pd.factorize(cells, use_na_sentinel=False) if (found[0] < 0).any() else found


def as_text(column: pd.Series | np.ndarray) -> np.ndarray:
    return _mapped(np.asarray(column, dtype=object), cell_text)


def combined_codes(columns: Sequence[np.ndarray | pd.Series]) -> np.ndarray:
    """A number for each distinct combination, counted from zero as they appear."""
    key = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        try:
            codes, distinct = pd.factorize(column)
        except TypeError:  # an unhashable cell
            codes, distinct = pd.factorize(np.array([str(cell) for cell in column]))
        key = key * (len(distinct) + 1) + codes + 1
        key = pd.factorize(key)[0] if key.max(initial=0) > 2**30 else key
    return pd.factorize(key)[0]


def first_positions(codes: np.ndarray) -> np.ndarray:
    """Where each number first appears, for numbers that count up as they appear."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def numbers_of(table: pd.DataFrame, name: str, mark: DecimalMark | None = None) -> Floats:
    """A column of numbers, with NaN where it is empty."""

    def fail(position: int, cause: str) -> NoReturn:
        reject(table, position, f"{name} {cause}")

    return (mark or DecimalMark()).numbers(table[name].to_numpy(dtype=object), fail)


def _distinct(columns: dict[str, np.ndarray], *names: str) -> Iterator[tuple[int, list[str]]]:
    """Each distinct combination of these columns, with the position where it first appears."""
    key = combined_codes([columns[name] for name in names if name in columns])
    for position in first_positions(key).tolist():
        yield position, [columns[name][position] if name in columns else "" for name in names]


def _check_words(quantity: str, phase: str, unit: str, side: str) -> None:
    if quantity in states.STATES:
        if unit and quantities.unit_key(unit) not in states.UNITS[quantity]:
            raise ValueError(f"a tap is a ratio or in steps, and closed has no unit: not {unit!r}")
        return
    if quantity not in quantities.QUANTITIES:
        raise ValueError(
            unknown_choice("quantity", quantity, quantities.QUANTITIES + states.STATES)
        )
    if phase not in _OWN_PHASES:
        quantities.parse_phase(phase)
        quantities.check_phase(quantity, phase)
    if unit and quantities.unit_key(unit) not in quantities.UNITS[quantity]:
        raise ValueError(unknown_choice(f"unit of {quantity}", unit, quantities.UNITS[quantity]))
    if side and parse_side(side) is None:
        raise ValueError(f"side {side!r} is not a whole number from 1")


def parse_side(text: str) -> int | None:
    whole = text.replace(",", ".").partition(".")
    is_number = whole[0].isascii() and whole[0].isdecimal() and len(whole[0]) < 7
    return (int(whole[0]) or None) if is_number and not whole[2].strip("0") else None


def _numbers(table: pd.DataFrame, mark: DecimalMark) -> tuple[Floats, Floats, Floats | None]:
    """Values, absolute sigmas and their floors. Cells that are numbers have no decimal mark."""
    rows, relative = len(table), np.zeros(len(table), bool)
    columns = table["value"], table["sigma"]
    if all(column.dtype.kind in "fiu" for column in columns):
        numbers = np.append(*(column.to_numpy(float, na_value=np.nan) for column in columns))
    else:
        cells = np.append(*(column.to_numpy(dtype=object) for column in columns))
        texts = cells[rows:][is_text := instances(cells[rows:], str)]
        if "x" in (joined := "".join(texts.tolist())).lower():
            texts = _mapped(texts, lambda cell: EXACT if cell.strip().lower() == "exact" else cell)
            cells[rows:][is_text] = texts
            texts = cells[rows:][is_text := instances(cells[rows:], str)]
        if "%" in joined:
            cells[rows:][is_text] = _mapped(texts, lambda cell: cell.rstrip().removesuffix("%"))
            relative[is_text] = _mapped(texts, lambda cell: cell.rstrip().endswith("%"))

        def fail(position: int, cause: str) -> NoReturn:
            reject(table, position % rows, f"{'value' if position < rows else 'sigma'} {cause}")

        numbers = mark.numbers(cells, fail)
    value, stated = numbers[:rows], numbers[rows:]
    sigma = np.where(relative, stated / 100 * np.abs(value), stated)
    floor = numbers_of(table, "sigma_floor", mark) if "sigma_floor" in table else None
    if floor is not None:
        sigma = np.where(stated == EXACT, EXACT, np.fmax(sigma, floor))
    present = ~np.isnan(value)
    for bad, cause in (
        (np.isinf(value), "the value is not a finite number"),
        (np.isinf(stated), "sigma is not a finite number"),
        (np.isnan(stated), "sigma is missing"),
        (stated < 0, "sigma is negative; it must be above zero"),
        (stated == 0, "sigma is zero; it must be above zero, or the word exact"),
        (sigma == 0, ZERO_RELATIVE),
        (
            ~in_range(value, sigma),
            (
                "the value or sigma is absurd. Check its unit, and whether it is a code for a "
                "missing value"
            ),
        ),
    ):
        for position in np.flatnonzero(bad & present).tolist():
            reject(table, position, cause)
    return value, sigma, floor


def in_range(value: Floats, sigma: Floats) -> Bools:
    return (np.abs(value) <= 1e30) & (sigma <= 1e30) & (sigma >= EXACT)


def missing_values(table: pd.DataFrame) -> list[str]:
    """A warning that counts the readings whose value is empty, if there are any."""
    empty = np.flatnonzero(table["value"].isna())
    if len(empty) == len(table):
        raise MeasurementError(
            f"{origin(table)}: every value is empty. Check the column that holds the values"
        )
    count = f"{len(empty)} of {len(table)} readings are missing and left out"
    return [f"{where(table, position)}: the value is empty; {count}" for position in empty[:1]]
