"""Give validated readings their times, and energy readings their interval."""

from __future__ import annotations

import math
from collections import Counter
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError, MeasurementError, warn
from dsse_opt.io.tables import joined
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.quantities import ENERGIES, unit_key
from dsse_opt.measurements.states import is_state
from dsse_opt.timeseries.intervals import local_steps, rounds, usual_step
from dsse_opt.timeseries.times import parse_times
from dsse_opt.timeseries.zones import RepeatedHours

INTERVAL = "interval_min"
_METER = ("element", "quantity", "phase", "side", "unit")


class Timeline:
    """Works on a table in pieces: `scan` each, then `stamp` each, then `finish` each.

    `times` are those of the meters' readings. A logged state has its own time, and adds none.
    """

    def __init__(
        self, dayfirst: bool | None, timezone: str | None, interval_min: float | None
    ) -> None:
        if interval_min is not None and not 0 < interval_min < math.inf:
            raise InputError(f"the interval must be above zero minutes, not {interval_min}")
        self._options: dict[str, Any] = {"dayfirst": dayfirst, "timezone": timezone}
        self._interval = interval_min
        self._cells: dict[Any, str] = {}  # each distinct time as written, and where it first is
        self._repeats: RepeatedHours | None = None
        self._numbers: dict[str, int] = {}  # of the meters
        self._rows: Counter[Any] = Counter()  # of meters' readings, at each of those cells
        self._read: dict[int, np.ndarray] = {}  # for an energy meter, a bit for each of `times`
        self._watched: list[pd.DataFrame] = []  # where the rows are at which a clock may go back
        self._ids_are_meters: bool | None = None
        self.times = pd.Index([])

    def scan(self, table: pd.DataFrame) -> None:
        if "time" in table:
            codes, cells = _factorized(table)
            for cell, position in zip(cells, tables.first_positions(codes), strict=True):
                if cell not in self._cells:
                    self._cells[cell] = tables.where(table, position)
            is_reading = ~is_state(table)
            counts = np.bincount(codes[is_reading], minlength=len(cells))
            self._rows.update(dict(zip(cells, counts.tolist(), strict=True)))
            if is_reading.any():
                self._meters(table if is_reading.all() else table[is_reading])

    def parse(self) -> None:
        """Once every piece is scanned: one day above 12 settles the order for all."""
        if self._cells:
            places = list(self._cells.values())

            def fail(position: int, cause: str) -> NoReturn:
                raise MeasurementError(f"{places[position]}: {cause}")

            early, late = parse_times(list(self._cells), fail, **self._options)
            numbers, rows = np.arange(len(early)), np.array([self._rows[c] for c in self._cells])
            if (off := self._clocks_off(early, rows)) is not None:
                # One cell stands for each round.
                numbers = pd.factorize(early - off)[0]
                early, late = (
                    (moments - off)[tables.first_positions(numbers)] for moments in (early, late)
                )
            self._repeats = RepeatedHours(early, late)
            is_read = np.bincount(numbers, rows) > 0
            self.times = early[is_read].union(late[is_read]).unique().sort_values()
            self._index = dict(zip(self._cells, numbers.tolist(), strict=True))

    def _clocks_off(self, times: pd.Index, rows: np.ndarray) -> pd.TimedeltaIndex | None:
        """How far each time is from that of its round of readings. It has so many `rows`."""
        if not isinstance(times, pd.DatetimeIndex) or not rows.any():
            return None
        seconds, is_read = times.as_unit("s").asi8, rows > 0
        if (found := rounds(seconds[is_read], rows[is_read], len(self._numbers))) is None:
            return None
        aligned = seconds.copy()
        aligned[is_read] = found
        warn(
            f"the meters' clocks are up to {abs(seconds - aligned).max()} seconds off, "
            "so each round of readings is put on its minute"
        )
        return times - times.as_unit("s") + pd.to_timedelta(seconds - aligned, "s")

    def stamp(self, table: pd.DataFrame) -> pd.DataFrame:
        if self._repeats is None:
            return table
        codes, cells = _factorized(table)
        cell = np.array([self._index[item] for item in cells])[codes]
        energy = is_energy(table)
        is_needed = energy.any() or self._repeats.watched[cell].any()
        meter = self._meters(table) if is_needed else cell
        times = self._repeats.times(cell, meter)
        if (is_watched := self._repeats.watched[cell]).any():
            self._watched.append(table.filter(["column", "file"])[is_watched])
        if energy.any() and isinstance(times, pd.DatetimeIndex):
            places = pd.Series(self.times.get_indexer(times[energy]))
            for name, meter_rows in places.groupby(meter[energy]):
                bits = self._read.setdefault(name, np.zeros(len(self.times) // 8 + 1, np.uint8))
                byte, bit = np.divmod(meter_rows.to_numpy(), 8)
                np.bitwise_or.at(bits, byte, (128 >> bit).astype(np.uint8))
        return table.assign(time=times)

    def finish(self, table: pd.DataFrame) -> pd.DataFrame:
        if self._repeats and self._watched:
            if doubt := self._repeats.doubt():
                tables.reject(joined(self._watched), *doubt)
            self._watched = []
        energy = is_energy(table)
        if not energy.any():
            return table
        minutes = np.where(energy, self._interval or np.nan, np.nan)
        if INTERVAL in table:
            given = tables.numbers_of(table, INTERVAL)
            minutes = np.where(energy & ~np.isnan(given), given, minutes)
        if (unknown := energy & np.isnan(minutes)).any():
            minutes[unknown] = pd.Series(self._meters(table)[unknown]).map(self._intervals)
        for position in np.flatnonzero(energy & ~(minutes > 0)).tolist():
            tables.reject(
                table,
                position,
                "an energy needs its interval, and this meter's times show none, or several: "
                "give --interval (interval_min) in minutes",
            )
        return table.assign(**{INTERVAL: minutes})

    @cached_property
    def _intervals(self) -> dict[int, float]:
        """The usual step of each meter that has one, in minutes."""
        found, strays = {}, 0
        for name, bits in self._read.items():
            seconds = self.times[np.flatnonzero(np.unpackbits(bits))].as_unit("s").asi8
            gaps, step = np.diff(seconds), usual_step(seconds)
            is_usual = 2 * (gaps == step).sum() > len(gaps) or 2 * step * len(gaps) > gaps.sum()
            if step and is_usual and (local_steps(seconds) == step).all():
                found[name], strays = step / 60, strays + (gaps < step).sum()
        if strays:
            warn(
                f"{strays} energies come sooner than their meter's usual interval, and are taken "
                "to be over that interval all the same. If the interval has changed, estimate "
                "each period apart"
            )
        return found

    def _meters(self, table: pd.DataFrame) -> np.ndarray:
        columns = [table[name].to_numpy() for name in _METER if name in table]
        if "id" in table:
            ids = tables.as_text(table["id"])
            if self._ids_are_meters is None:  # and do not number the readings
                self._ids_are_meters = 2 * len(pd.unique(ids)) <= len(ids)
            columns += [ids] * self._ids_are_meters
        first = tables.first_positions(codes := tables.combined_codes(columns))
        names = (
            " ".join(cells).strip().lower()
            for cells in zip(*(c[first] for c in columns), strict=True)
        )
        return np.array([self._numbers.setdefault(n, len(self._numbers)) for n in names])[codes]


def _factorized(table: pd.DataFrame) -> tuple[np.ndarray, list[Any]]:
    try:
        codes, cells = tables.factorized(table["time"])
    except TypeError:
        codes, cells = pd.factorize(table["time"].astype(str))
    # Aware times in a repeated hour compare equal unless they are in UTC.
    cells = cells.tz_convert("UTC") if getattr(cells, "tz", None) else cells
    return codes, [None if pd.isna(cell) is True else cell for cell in cells]


def is_energy(table: pd.DataFrame) -> np.ndarray:
    if "unit" not in table:
        return np.zeros(len(table), bool)
    return (
        table["unit"]
        .isin([unit for unit in table["unit"].unique() if unit_key(unit) in ENERGIES])
        .to_numpy()
    )
