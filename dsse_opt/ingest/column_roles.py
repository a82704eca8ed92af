"""Decide what each column of an export is for, by its header and by what it holds."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NoReturn

import pandas as pd

from dsse_opt.errors import MeasurementError, listing
from dsse_opt.ingest.channel import UnknownChannelError
from dsse_opt.ingest.channel_labels import channel_of
from dsse_opt.ingest.intake import Intake, map_line
from dsse_opt.ingest.periods import LENGTH, day_columns, is_period_column, length_unit_s
from dsse_opt.ingest.register import SHORTEST_SERIAL, Register
from dsse_opt.ingest.spool import Stamping
from dsse_opt.ingest.state_channels import is_state_word, state_named
from dsse_opt.ingest.time_columns import TimeColumns, time_columns
from dsse_opt.ingest.vocabulary import says, says_only, words_of
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.numbers import is_missing
from dsse_opt.measurements.states import CLOSED, TAP
from dsse_opt.timeseries.date_spelling import DATE, clock_seconds
from dsse_opt.timeseries.repeated_values import version_of

APPLY_FACTOR = "multiply"  # what a map says of a column of multipliers that is to be applied
_NUMBER = re.compile(r"[-+]?[\d.,' ]*\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_OF_OTHER_THINGS = ("value", "label", "remark", "unit", "time")  # beside the word meter
_MOST_CELLS = 500  # distinct ones of a column, by which it is judged


def header_score(register: Register, cells: Iterable[Any]) -> int:
    """The header is the longest row that holds no data. A word of time counts for three cells, so
    that a title of a few cells loses to a short header."""
    texts = [text for cell in cells if (text := tables.cell_text(cell).strip("\"' "))]
    is_meter = [register.find(text) >= 0 and len(text) >= SHORTEST_SERIAL for text in texts]
    has_numbers = any(
        _NUMBER.fullmatch(t)
        for t, names_meter in zip(texts, is_meter, strict=True)
        if not names_meter
    )
    if any(map(DATE.search, texts)) or (any(is_meter) and has_numbers):
        return 0
    is_timed = len(texts) > 1 and any(says(text, "time", "start", "end") for text in texts[:50])
    return len(texts) + 3 * is_timed


@dataclass(frozen=True)
class ColumnRoles:
    """Positions of columns. Each of the `values` has an entry in the lists after it.

    A value's channel is named by its entry in `names`, the cells of `labels`, and its `units` cell.
    Its meter is in the column `meter`, or else in `meters`. `seconds` are added to the row's time.
    `is_sure` is false while no registered meter has shown which column holds the meters.
    """

    header: list[str]
    meter: int | None
    is_sure: bool
    time: TimeColumns
    stamping: Stamping
    period: int | None
    length: int | None
    version: int | None
    factors: dict[int, str]  # each column that scales the values, and how
    labels: list[int]
    values: list[int]
    meters: list[int]
    names: list[str]
    units: list[int | None]
    qualities: list[int | None]
    seconds: list[int]


class _Columns:
    """Those of a piece of a file that have no use yet. `header` has the map's words."""

    def __init__(self, piece: pd.DataFrame, written: list[str], intake: Intake) -> None:
        self._written, self._intake, self._piece = written, intake, piece
        self.header = [intake.meant(name) for name in written]
        self._every = [pd.unique(tables.as_text(column)) for _, column in piece.items()]
        self.cells = [
            [c for c in column[:_MOST_CELLS] if not is_missing(c)] for column in self._every
        ]
        self.free, self.file = list(range(len(written))), tables.origin(piece)
        self._may_hold_states = any(meter.is_on_branch for meter in intake.register.meters)
        intake.uses.update(dict.fromkeys(written, ("", "it has not been understood")))
        self.take((k for k in self.free if words_of(self.header[k]) == "ignore"), "ignore")

    def take(
        self, columns: Iterable[int], means: str, why: str = "its header says so"
    ) -> list[int]:
        taken = list(columns)
        self.free = [k for k in self.free if k not in taken]
        for k in taken:
            self._intake.note_use(self._written[k], means, why)
        return taken

    def named(self, *meanings: str) -> list[int]:
        return [k for k in self.free if says(self.header[k], *meanings)]

    def lack(self, what: str, means: str) -> NoReturn:
        advice = map_line(self._written[next(iter(self.free), 0)], means)
        raise MeasurementError(
            f"{self.file}: no column holds {what}: there are {listing(self.header, 8)}. "
            f"Say which does in {advice}"
        )

    def is_numeric(self, k: int) -> bool:
        """Also with a unit in its cells, which must be refused and not passed over."""
        is_number = _NUMBER.match if _is_channel(self.header[k]) else _NUMBER.fullmatch
        count = sum(bool(is_number(cell)) and cell.count(".") < 2 for cell in self.cells[k])
        count += self._may_hold_states and sum(map(is_state_word, self.cells[k]))
        return 2 * count >= len(self.cells[k])

    def holds_states(self, k: int) -> bool:
        """A column of ones and zeros that is named status does so only if no other has numbers."""
        if not self._may_hold_states:
            return False
        if state_named(self.header[k]) == TAP or any(map(is_state_word, self.cells[k])):
            return self.is_numeric(k)
        others = (j for j in self.free if j != k and not says(self.header[j], "meter", "time"))
        is_binary = set(self.cells[k]) <= {"0", "1"} and state_named(self.header[k]) == CLOSED
        return is_binary and not any(self.cells[j] and self.is_numeric(j) for j in others)

    def meter(self) -> tuple[int | None, bool]:
        """The column, and whether it holds a registered meter. A file may have several kinds of
        number, and most of its meters may be on other feeders."""
        register = self._intake.register
        names = [k for k in self.named("meter", "identifier") if not _is_channel(self.header[k])]
        names = [k for k in names if not says(self.header[k], *_OF_OTHER_THINGS)]

        def likeness(k: int) -> tuple[bool, bool, bool, bool, bool, int]:
            known = [cell for cell in self._every[k] if register.find(cell) >= 0]
            has_serial = any(len(cell) >= SHORTEST_SERIAL for cell in known)
            could_be = k in names or not (
                _is_channel(self.header[k]) or says(self.header[k], "value")
            )
            is_sure = bool(known) and could_be
            is_sure &= k in names or has_serial or 2 * len(known) > len(self._every[k])
            is_meter = k in names and says(self.header[k], "meter")
            is_just_that = words_of(self.header[k]) == "meter"
            return is_sure, is_sure and k in names, is_just_that, is_meter, k in names, len(known)

        if not self.free or not any((best := likeness(found := max(self.free, key=likeness)))[:5]):
            return None, False
        self.take(
            [found], "meter", "it holds registered meters" if best[0] else "its header says so"
        )
        return found, best[0] or register.is_open

    def periods_of_day(self) -> tuple[list[int], list[int], Stamping | None, list[int]]:
        """If a row holds a day: the periods' columns, their times or numbers, what those stamp,
        and the columns of status flags that stand beside them under the same numbers."""
        names = [
            written if words_of(meant) == "value" else meant
            for written, meant in zip(self._written, self.header, strict=True)
        ]
        sets: dict[str, list[int]] = defaultdict(list)
        for k in day_columns(names, self.free)[0]:
            sets[re.sub(r"\d", "", names[k])].append(k)
        flags = [
            k
            for name, columns in sets.items()
            if len(sets) > 1 and (says(name, "quality") or self._hold_only_words(columns))
            for k in columns
        ]
        periods, seconds, stamping = day_columns(names, [k for k in self.free if k not in flags])
        for k in periods:
            self.header[k] = names[k]
        self.take(periods, "value", "it holds one period of the day")
        flags = self.take(flags if periods else [], "quality", "it has a period's status")
        return periods, seconds, stamping, flags

    def _hold_only_words(self, columns: list[int]) -> bool:
        filled = [k for k in columns if self.cells[k]]
        return bool(filled) and not any(map(self.is_numeric, filled))

    def qualities(self) -> list[int]:
        def is_quality(k: int) -> bool:
            cells = [self._intake.meant(cell) for cell in self.cells[k]]
            if self.holds_states(k):
                return False
            if says(self.header[k], "quality"):
                return not _is_amount(self.header[k], cells)
            is_known = all(says_only(c, "actual") or says_only(c, "not_actual") for c in cells)
            return is_known and any(len(cell) > 3 and not _is_channel(cell) for cell in cells)

        return self.take(
            filter(is_quality, self.free), "quality", "it says which values are actual"
        )

    def version(self) -> int | None:
        """A number or a time of update, by which a later row replaces an earlier one."""
        dated = [k for k in self.free if any(map(DATE.search, self.cells[k][:1]))]
        for k in self.named("version"):
            if self.cells[k] and all(map(version_of, self.cells[k])) and dated != [k]:
                return self.take([k], "version")[0]
        return None

    def factors(self) -> dict[int, str]:
        """A power of ten is always to be applied. A multiplier may be in the values already."""
        found = dict.fromkeys(self.take(self.named("power_of_ten"), "power of ten"), "power of ten")
        told = (k for k in self.free if words_of(self.header[k]) == APPLY_FACTOR)
        found |= dict.fromkeys(self.take(told, APPLY_FACTOR), APPLY_FACTOR)
        doubtful = [
            k
            for k in self.named("multiplier")
            if not says(self.header[k], "unit of energy") and not self.holds_states(k)
        ]
        why = f"it must be 1, unless the map says {APPLY_FACTOR} or ignore"
        return found | dict.fromkeys(self.take(doubtful, "", why), "")

    def labels(self) -> list[int]:
        """Those whose cells say what a row's value is."""

        def is_label(k: int) -> bool:
            name, cells = self.header[k], [self._intake.meant(cell) for cell in self.cells[k]]
            if self.is_numeric(k):  # a channel's number, but no amount
                is_amount = says(name, "value", "consumption") or _is_channel(name)
                return (
                    says(name, "label") and not is_amount and all(map(str.isdigit, self.cells[k]))
                )
            if self._may_hold_states and any(says_only(c, "tap", "position") for c in cells):
                return True
            if says(name, "remark"):  # any word of a channel makes it one
                return any(map(_is_channel, cells)) or any(says(c, "tariff") for c in cells)
            return says(name, "label") or any(map(_is_sure_channel, cells))

        labels = (k for k in self.free if self.cells[k] and is_label(k))
        return self.take(labels, "channel", "its cells say what each row's value is")

    def values(self, *, are_labelled: bool) -> list[int]:
        """The columns that name their own channel, or the one whose rows do."""
        numeric = [k for k in self.free if self.is_numeric(k)]
        named = [k for k in numeric if _is_channel(self.header[k])]
        useful = [k for k in named if not says(self.header[k], "unused")]
        useful += [k for k in numeric if state_named(self.header[k]) and self.holds_states(k)]
        if len(useful) > 1 or not are_labelled:
            harmless = self.named("meter", "identifier", "harmless")
            return [k for k in numeric if k in named or k not in harmless]
        others = [k for k in numeric if k not in named and k not in self.named("identifier")]
        others = [k for k in others if says_only(self.header[k], "value")] or others
        if len(found := useful or [k for k in others if k in self.named("value")] or others) > 1:
            first, second = (self._written[k] for k in found[:2])
            raise MeasurementError(
                f"{self.file}: either {first!r} or {second!r} could hold the values. Say which "
                f"does not in {map_line(second, 'ignore')}"
            )
        return found

    def leave_the_rest(self) -> None:
        """A column of numbers or of types that is not understood may change what values mean."""
        for k in self.free:
            name, unused = self._written[k], self._intake.spool.unused
            is_harmless = says(self.header[k], "harmless", "unused", "meter", "identifier")
            is_telling = self.is_numeric(k) or says(self.header[k], "remark")
            if self.cells[k] and is_telling and not is_harmless:
                choices = ("import kWh", "voltage V") if self.is_numeric(k) else ("channel",)
                advice = f"Say what it is, or ignore, in {map_line(name, *choices, 'ignore')}"
                problem = f"the column {name!r}, with cells such as {self.cells[k][0]!r}, is not"
                unused.setdefault(name, f"{self.file}: {problem} understood. {advice}")
            elif self.cells[k] and not is_harmless:
                self._intake.spool.unknown_columns[name] = None
                self.take([k], "ignore", "its words are not understood")
            else:
                self.take([k], "ignore", "it says nothing of the values")


def layout_of(piece: pd.DataFrame, written: list[str], intake: Intake) -> ColumnRoles:
    columns = _Columns(piece, written, intake)
    header, cells = columns.header, columns.cells
    # A column may be named after its meter, and then holds one of that meter's channels.
    owners = {
        k: serials[0]
        for k in columns.free
        if len(serials := intake.register.named_in(written[k])) == 1
    }
    owners = {k: meter for k, meter in owners.items() if columns.is_numeric(k)}
    periods, seconds, stamping, flags = columns.periods_of_day()
    owners = {} if periods else owners
    columns.take(owners, "", "it holds values")
    qualities = flags or columns.qualities()
    lengths = (k for k in columns.free if length_unit_s(header[k], cells[k]))
    length = next(iter(columns.take(lengths, "", "it gives each interval's length")), None)
    meter, is_sure = (None, True) if owners else columns.meter()
    counts = (k for k in columns.free if is_period_column(header[k], cells[k]))
    numbered = columns.take(counts, "period", "it numbers the intervals of a day")
    version = columns.version()
    time = _time_of(piece, columns)
    period = numbered[0] if numbered and time.is_daily and not periods else None
    factors = columns.factors()
    is_unit = (k for k in columns.named("unit") if not columns.is_numeric(k) or not cells[k])
    units, labels = columns.take(is_unit, "unit"), columns.labels()
    if owners:  # the other meters' columns are named after them too
        strangers = columns.take(filter(columns.is_numeric, columns.free), "ignore", "no meter's")
        intake.spool.strangers |= dict.fromkeys(written[k] for k in strangers)
    values = periods or list(owners) or columns.values(are_labelled=bool(labels or units))
    if not values:
        columns.lack("values", "import kWh")
    names = [_name_of(k, written, header, intake.register, owners, periods) for k in values]
    if periods or owners or (len(values) == 1 and (labels or units)):
        columns.take((k for k in values if k in columns.free), "value", "it holds the values")
        names = [
            name
            if _is_channel(name) or state_named(name) or not (labels or units or periods)
            else ""
            for name in names
        ]
    else:
        columns.take(values, "", "it has not been understood")
        for_all = ("import", "export", "tariff", "tariff_number", "phase_number")
        kept = [k for k in labels if says(" ".join([header[k], *cells[k][:9]]), *for_all)]
        kept += [
            k for k in labels if re.search("direction|flow", header[k].lower()) and k not in kept
        ]
        columns.take(
            (k for k in labels if k not in kept), "ignore", "each column names its channel"
        )
        labels = kept
    columns.leave_the_rest()
    meters = list(owners.values())
    if not is_sure and (meter is None or len(cells[meter]) == 1):
        named = intake.meter_of_file(columns.file, piece.attrs.get("title", ()))
        if named >= 0 or meter is None:
            meter, is_sure, meters = None, True, [named] * len(values)
    stamps = "end" if period is not None else time.stamps
    return ColumnRoles(
        header=header,
        meter=meter,
        is_sure=is_sure,
        time=time,
        stamping=stamping or Stamping(tuple(header), stamps, 0, period is not None),
        period=period,
        length=length,
        version=version,
        factors=factors,
        labels=labels,
        values=values,
        meters=meters,
        names=names,
        units=_beside(values, units),
        qualities=_beside(values, qualities),
        seconds=seconds or [0] * len(values),
    )


def _name_of(
    k: int,
    written: list[str],
    header: list[str],
    register: Register,
    owners: dict[int, int],
    periods: list[int],
) -> str:
    """What a column's header says of its channel. The map's words stand for it later."""
    if periods:
        return re.sub(r"[\d:.]+", " ", header[k])
    if k in owners and header[k] == written[k]:
        name = re.escape(register.meters[owners[k]].name.lstrip("0"))
        return re.sub(f"(?i)0*{name}", " ", written[k]).strip(" _-:") or written[k]
    return written[k] if _is_channel(header[k]) == _is_channel(written[k]) else header[k]


def _time_of(piece: pd.DataFrame, columns: _Columns) -> TimeColumns:
    time = time_columns(piece.set_axis(columns.header, axis=1), columns.free, numbers=True)
    first = next(iter(columns.cells[time.time]), "") if time else ""
    if time is None or (time.day is None and clock_seconds(first) is not None):
        columns.lack("a date", "date")
    zone = f" UTC{time.offset}" * bool(time.offset)
    columns.take(time.alike, "ignore", "another column gives the time")
    columns.take([time.time], f"{time.stamps or 'time'}{zone}", "it holds times")
    columns.take([time.day] if time.day is not None else [], "date", "it holds dates")
    if time.end not in (None, time.time):
        columns.take([time.end], "end", "it is one interval after the start")
    return time


def _beside(values: list[int], columns: list[int]) -> list[int | None]:
    """One of the columns for all values, or for each value the one that follows it."""
    if len(columns) == 1 or (columns and len(values) == 1):
        return [columns[-1]] * len(values)
    spans = zip(values, [*values[1:], math.inf], strict=True)
    return [next((k for k in columns if start < k < end), None) for start, end in spans]


def _is_channel(label: str) -> bool:
    """Whether it names a channel, or a power whose words are in doubt."""
    try:
        channel_of(label)
    except UnknownChannelError as cause:
        return cause.is_power or says(label, "voltage", "current")
    return True


def _is_sure_channel(cell: str) -> bool:
    """Whether all of a cell's words are of a channel, as a name's or an address's are not."""
    if says(cell, "unused") or LENGTH.fullmatch(cell):
        return False
    try:
        return channel_of(cell) is not None and len(cell) > 1
    except UnknownChannelError as cause:
        return cause.is_power and _is_whole(f"{cell} kWh")


def _is_whole(label: str) -> bool:
    try:
        return channel_of(label) is not None
    except UnknownChannelError:
        return False


def _is_amount(name: str, cells: list[str]) -> bool:
    """Whether a column that is named like a quality holds values, or says what they are."""
    if "type" in name.lower():
        return any(map(_is_sure_channel, cells)) and not all(says_only(c, "actual") for c in cells)
    return _is_channel(name) and any(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in cells)
