"""Read an export that is a table: from its rows to one record for each meter, channel and time."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np
import pandas as pd

from dsse_opt.errors import MeasurementError
from dsse_opt.ingest.channel import Channel
from dsse_opt.ingest.channel_labels import PARTS, channel_of, clues_in
from dsse_opt.ingest.column_roles import APPLY_FACTOR, ColumnRoles, layout_of
from dsse_opt.ingest.intake import EMPTY, NOT_ACTUAL, Intake, map_line
from dsse_opt.ingest.periods import length_unit_s, seconds_of
from dsse_opt.ingest.spool import RECORD
from dsse_opt.ingest.state_channels import is_state_word, state_named, state_of, tap_unit
from dsse_opt.ingest.vocabulary import says, says_only, words_of
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.numbers import DecimalMark
from dsse_opt.measurements.states import STEP, TAP, as_number
from dsse_opt.network.arrays import Bools, Floats, Ints
from dsse_opt.timeseries.date_spelling import day_and_second, without_ranges
from dsse_opt.timeseries.repeated_values import version_of

_YES, _NO = ("1", "y", "yes", "true"), ("0", "n", "no", "false", "")
_DAY_S, _MOST_PERIODS = 86_400, 1500  # the minutes of a day of 25 hours
_ABSURD = 1e30  # far above any reading, and its square is still a finite number

# For each column of values: the number of each row's label, and each label with its first row.
_Labels = list[tuple[Ints, list[tuple[int, str]]]]


def add_table(pieces: Iterable[pd.DataFrame], intake: Intake, mark: DecimalMark) -> None:
    """A whole town's export may begin with many pieces in which no meter is ours. Its layout is
    settled by the first that has one."""
    melter, header = None, None
    for piece in pieces:
        intake.file(tables.origin(piece))
        if piece.empty:
            continue
        if header is None:
            header = [tables.cell_text(name) for name in piece.columns]
            below = tables.as_text(piece.iloc[0])
            if not re.search(r"\d", "".join(below)):  # a row of units
                header = [
                    f"{name} {unit}".strip() for name, unit in zip(header, below, strict=True)
                ]
                piece = piece.iloc[1:]
        if melter is None or not melter.layout.is_sure:
            melter = _Melter(layout_of(piece, header, intake), header, intake, mark)
        melter.add(piece)


class _Melter:
    """Of one file."""

    def __init__(
        self, layout: ColumnRoles, written: list[str], intake: Intake, mark: DecimalMark
    ) -> None:
        self.layout, self._written, self._intake, self._mark = layout, written, intake, mark
        self._clues: frozenset[str] | None = None
        self._kinds_by_label: dict[tuple[str, float], int] = {}
        self._state_channels: dict[tuple[int, str, str], int] = {}  # by meter, quantity and unit

    def add(self, piece: pd.DataFrame) -> None:
        layout, spool = self.layout, self._intake.spool
        file, meters = self._intake.file(tables.origin(piece)), self._meters(piece)
        if not (is_ours := (meters >= 0).any(axis=1)).all():
            piece, meters = piece[is_ours], meters[is_ours]
        if piece.empty:
            return
        found = np.zeros((len(piece), len(layout.values)), RECORD)
        cells, lengths = piece.iloc[:, layout.values].to_numpy(object), self._lengths_s(piece)
        labels = self._labels(piece, lengths)
        logged, cells = self._states(cells, np.broadcast_to(meters, cells.shape), labels)
        # Every word that is not known is noted before any is refused, so one map can mend them all.
        refusals: list[MeasurementError] = []
        found["kind"] = kinds = self._kinds(piece, labels, lengths, logged, refusals)
        qualities = sorted({k for k in layout.qualities if k is not None})
        actual = {k: self._is_actual(piece, k, refusals) for k in qualities}
        if refusals:
            raise refusals[0]
        used = (kinds >= 0) | (logged >= 0)
        values = self._values(piece, cells, used)
        values *= np.where(logged >= 0, 1, self._factors(piece, kinds))
        is_filler = used & ~np.column_stack(
            [np.ones(len(piece), bool) if k is None else actual[k] for k in layout.qualities]
        )
        is_empty = used & np.isnan(values) & ~is_filler
        spool.left_out[NOT_ACTUAL] += int(is_filler.sum())
        spool.left_out[EMPTY] += int(is_empty.sum())
        day, second = self._times(piece)
        lines = piece.index if piece.index.name == tables.LINE else np.arange(len(piece))
        found["day"], found["row"] = day[:, None], np.asarray(lines)[:, None]
        found["second"] = second[:, None] + np.array(layout.seconds)
        found["meter"], found["file"] = meters, file
        found["value"] = np.where(is_filler, np.nan, values)
        if layout.version is not None:
            codes, cells = pd.factorize(tables.as_text(piece.iloc[:, layout.version]))
            found["version"] = np.array([version_of(cell) for cell in cells])[codes, None]
        if layout.stamping.is_numbered:
            least, most = spool.periods.get(layout.stamping, (1, 0))
            numbers = found["second"]
            spool.periods[layout.stamping] = min(least, numbers.min()), max(most, numbers.max())
        spool.add(found[(kinds >= 0) & ~is_empty])
        for key, number in self._state_channels.items():
            if len(state_rows := found[(logged == number) & ~np.isnan(found["value"])]):
                spool.states.setdefault((*key, layout.stamping), []).append(state_rows)

    def _states(self, cells: np.ndarray, meters: Ints, labels: _Labels) -> tuple[Ints, np.ndarray]:
        """Each cell's number among the `_state_channels` or -1, and the cells with numbers in place
        of words such as open."""
        logged, register = np.full(cells.shape, -1), self._intake.register.meters
        on_branch = [k for k in pd.unique(meters.ravel()).tolist() if register[k].is_on_branch]
        cells = cells.copy() if on_branch else cells
        for row, column in np.argwhere(np.isin(meters, on_branch)).tolist():
            codes, named = labels[column]
            meter, label, cell = meters.item(row, column), named[codes[row]][1], cells[row, column]
            meant = self._meant(label)
            if quantity := state_of(register[meter], meant, cell):
                unit = tap_unit(meant) or tap_unit(register[meter].name)
                unit = "" if quantity != TAP else STEP if is_state_word(cell) else unit
                key, known = (meter, quantity, unit), self._state_channels
                logged[row, column] = known.setdefault(key, len(known))
                cells[row, column] = as_number(quantity, cell)
                if state_named(meant):
                    means = f"{quantity} {tap_unit(meant) * (quantity == TAP)}".strip()
                    self._intake.note_use(label, means, "its words say so")
        return logged, cells

    def _meters(self, piece: pd.DataFrame) -> Ints:
        """Rows by one column, or by a column for each value."""
        if self.layout.meter is None:
            if max(self.layout.meters) < 0:
                self._intake.spool.nameless[tables.origin(piece)] = None
            return np.tile(self.layout.meters, (len(piece), 1))
        codes, names = pd.factorize(tables.as_text(piece.iloc[:, self.layout.meter]))
        if "" in names:
            tables.reject(piece, int((names[codes] == "").argmax()), "the meter is missing")
        return np.array([self._intake.meter(name) for name in names], np.intp)[codes, None]

    def _values(self, piece: pd.DataFrame, every: np.ndarray, used: Bools) -> Floats:
        layout, (rows, columns) = self.layout, np.nonzero(used)

        def fail(position: int, cause: str) -> NoReturn:
            name = self._written[layout.values[columns[position]]]
            tables.reject(piece, rows[position], f"{name}: {cause}")

        codes, cells = tables.factorized(every[used])
        numbers = self._mark.numbers(
            cells, lambda k, cause: fail(int((codes == k).argmax()), cause)
        )
        for code in np.flatnonzero(np.abs(numbers) > _ABSURD).tolist():
            fail(int((codes == code).argmax()), "the value is absurd")
        values = np.full(used.shape, np.nan)
        values[used] = numbers[codes]
        return values

    def _numbers(self, piece: pd.DataFrame, column: int) -> Floats:
        name = self._written[column]
        return tables.numbers_of(piece.iloc[:, [column]].set_axis([name], axis=1), name, self._mark)

    def _factors(self, piece: pd.DataFrame, kinds: Ints) -> Floats | float:
        """In a row of several channels, a multiplier is that of the current transformers."""
        total: Floats | float = 1.0
        for column, how in self.layout.factors.items():
            numbers, name = self._numbers(piece, column), self._written[column]
            with np.errstate(over="ignore"):
                factors = np.nan_to_num(10.0**numbers if how == "power of ten" else numbers, nan=1)
            for row in np.flatnonzero((factors == 0) | (np.abs(factors) > _ABSURD)).tolist():
                tables.reject(piece, row, f"{name} cannot be {numbers[row]:g}")
            for row in np.flatnonzero((factors != 1) & (not how)).tolist():
                tables.reject(
                    piece,
                    row,
                    f"the multiplier {name!r} is {numbers[row]:g}, and the file does not say "
                    "whether the values hold it already. If they do, say ignore, and if not, "
                    f"{APPLY_FACTOR}, in {map_line(name, APPLY_FACTOR, 'ignore')}",
                )
            is_voltage = np.array(
                [channel.quantity == "vm" for channel, _ in self._intake.spool.kinds] + [0]
            )
            is_exempt = (is_voltage[kinds] > 0) & (
                how == APPLY_FACTOR and len(set(self.layout.names)) > 1
            )
            total = total * np.where(is_exempt, 1, factors[:, None])
        return total

    def _lengths_s(self, piece: pd.DataFrame) -> Floats:
        """Of each row's interval, or zero if the file does not say."""
        if (column := self.layout.length) is None:
            return 60.0 * self.layout.time.minutes(piece)
        codes, cells = pd.factorize(tables.as_text(piece.iloc[:, column]))
        unit_s = length_unit_s(self.layout.header[column], [cell for cell in cells if cell]) or 60
        seconds = np.array([seconds_of(cell, unit_s) for cell in cells])
        for code in np.flatnonzero(~(seconds <= _DAY_S)).tolist():
            cause = f"an interval of {cells[code]!r} is not within a day"
            tables.reject(piece, int((codes == code).argmax()), cause)
        return seconds[codes]

    def _labels(self, piece: pd.DataFrame, lengths: Floats) -> _Labels:
        layout, labelled = self.layout, {}
        for name, unit in dict.fromkeys(zip(layout.names, layout.units, strict=True)):
            sources = [*layout.labels, *([] if unit is None else [unit])]
            texts = [tables.as_text(piece.iloc[:, k]) for k in sources]
            codes = tables.combined_codes([lengths, *texts])
            rows = tables.first_positions(codes).tolist()
            labels = [self._label(name, sources, [cells[row] for cells in texts]) for row in rows]
            labelled[name, unit] = codes, list(zip(rows, labels, strict=True))
        if self._clues is None:
            every = (label for _, labels in labelled.values() for _, label in labels)
            self._clues = clues_in(map(self._meant, every))
        return [labelled[key] for key in zip(layout.names, layout.units, strict=True)]

    def _kinds(
        self,
        piece: pd.DataFrame,
        labels: _Labels,
        lengths: Floats,
        logged: Ints,
        refusals: list[MeasurementError],
    ) -> Ints:
        """Of each cell, or -1 where its channel is not used, is refused, or gives a state."""
        kinds = np.empty(logged.shape, np.intp)
        for column, (codes, named) in enumerate(labels):
            row_kinds = np.full(len(named), -1)
            for code in np.flatnonzero(np.bincount(codes, logged[:, column] < 0)).tolist():
                row, label = named[code]
                try:
                    row_kinds[code] = self._kind(piece, row, label, lengths[row])
                except MeasurementError as refusal:
                    refusals.append(refusal)
            kinds[:, column] = row_kinds[codes]
        return np.where(logged < 0, kinds, -1)

    def _label(self, name: str, sources: list[int], cells: list[str]) -> str:
        """A cell such as 2 says what it is only together with its header."""
        parts = [name]
        for k, cell in zip(sources, cells, strict=True):
            is_number = len(cell) <= 2 and self._intake.meant(cell) == cell
            for meaning, word in (("phase_number", "phase"), ("tariff_number", "tariff")):
                if cell and is_number and says(self.layout.header[k], meaning):
                    cell = f"{word} {cell}"
                    break
            parts.append(cell)
        return PARTS.join(filter(None, parts)) or self._written[self.layout.values[0]]

    def _meant(self, label: str) -> str:
        if (meant := self._intake.meant(label)) != label:
            return meant
        return PARTS.join(map(self._intake.meant, label.split(PARTS)))

    def _kind(self, piece: pd.DataFrame, row: int, label: str, length_s: float) -> int:
        if (label, length_s) not in self._kinds_by_label:
            stamping = self.layout.stamping
            stamping = replace(stamping, width=round(length_s)) if length_s else stamping
            where, read = tables.where(piece, row), partial(self._channel, label)
            self._kinds_by_label[label, length_s] = self._intake.kind(where, label, read, stamping)
        return self._kinds_by_label[label, length_s]

    def _channel(self, label: str) -> Channel | None:
        found = channel_of(self._meant(label), self._clues)
        return found and replace(found, label=label)

    def _is_actual(
        self, piece: pd.DataFrame, column: int, refusals: list[MeasurementError]
    ) -> Bools:
        codes, cells = pd.factorize(tables.as_text(piece.iloc[:, column]))
        name, verdicts = self._written[column], []
        asks = re.search(r"\b(estimated|substituted|valid)\b", words_of(self.layout.header[column]))
        for code, cell in enumerate(cells):
            word = words_of(self._intake.meant(cell))
            letter = re.sub(r"^([a-z]) \d+$", r"\1", word)  # NEM12's letter, and its method
            if asks and word in _YES + _NO:
                verdicts.append((word in _YES) == (asks[1] == "valid"))
            elif not word.strip("0"):
                verdicts.append(bool(word) or not cell)
            elif says(letter, "not_actual") or says_only(word, "actual"):
                verdicts.append(not says(letter, "not_actual"))
            else:
                self._intake.uses[cell] = "", f"this {name} is not known"
                verdicts.append(False)
                refusals.append(
                    MeasurementError(
                        f"{tables.where(piece, int((codes == code).argmax()))}: the {name} "
                        f"{cell!r} is not known. Values that are actual are used, and those that "
                        "are estimated are left out. Say which these are in "
                        f"{map_line(cell, 'actual', 'estimated')}"
                    )
                )
            if self._intake.meant(cell) != cell:
                self._intake.note_use(cell, word, "")
        return np.array(verdicts)[codes]

    def _times(self, piece: pd.DataFrame) -> tuple[Ints, Ints]:
        """Each row's day, and its seconds since midnight or the number of its period."""
        codes, cells = tables.factorized(self.layout.time.cells(piece))
        known, days, seconds = self._intake.spool.days, [], []
        rows = tables.first_positions(codes).tolist()
        for cell, row in zip(without_ranges(list(cells)), rows, strict=True):
            day, second = day_and_second(cell)
            days.append(self._intake.day(day, "" if day in known else tables.where(piece, row)))
            seconds.append(second)
        if self.layout.period is None:
            return np.array(days)[codes], np.array(seconds)[codes]
        periods = self._numbers(piece, self.layout.period)
        for row in np.flatnonzero(~np.isin(periods, range(_MOST_PERIODS + 1))).tolist():
            tables.reject(piece, row, "the period is not a whole number within a day")
        return np.array(days)[codes], periods.astype(np.intp)
