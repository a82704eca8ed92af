"""Read Green Button XML, the North American format (NAESB's ESPI).

It is an Atom feed whose entries refer to each other by links. A UsagePoint is a meter, each of its
MeterReadings is a channel with a ReadingType, and IntervalBlocks hold the values. Times are in UTC.
The entries come in any order, so the file is read twice: for the channels, and then for the values.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache, partial
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat

import numpy as np

from dsse_opt.errors import MeasurementError
from dsse_opt.ingest.channel import Channel, UnknownChannelError
from dsse_opt.ingest.channel_labels import channel_of
from dsse_opt.ingest.intake import EMPTY, NOT_ACTUAL, Intake
from dsse_opt.ingest.spool import RECORD, Stamping
from dsse_opt.io import text
from dsse_opt.timeseries.repeated_values import version_of

# The standard's codes. A unit has its quantity, and a direction its sign.
_UNITS = {"72": ("p", "wh"), "38": ("p", "w"), "73": ("q", "varh"), "63": ("q", "var")}
_UNITS |= {"29": ("vm", "v"), "5": ("cm", "a")}
_DIRECTIONS = {"": None, "0": None, "1": 1, "2": 1, "3": -1, "4": 0, "19": -1}
_PHASES = {"128": "1", "129": "1", "64": "2", "65": "2", "32": "3", "33": "3"}
_PAIRS = {"132": "1-2", "66": "2-3", "40": "3-1"}
_ELECTRICITY, _MEANS = ("", "0", "1", "2"), ("", "0", "2", "12", "26")
_TOTALS = ("1", "2", "3", "9")  # of accumulationBehaviour
_ACTUAL = ("0", "14", "17", "18", "19")  # valid, raw, validated, verified, and fit for billing
_KINDS = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock")
_DAY_S, _LAST_S = 86_400, 2**32
_RECORDS_AT_ONCE = 50_000  # which bounds the memory


@dataclass
class _Entry:
    """`fields` has the first text of each element. `links` are by their relation."""

    line: int
    kind: str = ""
    fields: dict[str, str] = field(default_factory=dict)
    links: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def is_above(self, other: _Entry) -> bool:
        """Whether it links to the other, or the other's address goes on from its own."""
        theirs = other.links["self"] + other.links["up"]
        is_below = any(link.startswith(f"{up}/") for link in theirs for up in self.links["self"])
        return is_below or not set(theirs).isdisjoint(self.links["related"])


def is_xml(start: bytes) -> bool:
    plain = start.replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return plain.startswith(b"<")


def _parsed(path: Path) -> Iterator[tuple[_Entry, _Entry | None]]:
    """Each IntervalReading after the entry that it is in, and each entry when it has ended."""
    parser, found = expat.ParserCreate("utf-8"), list[tuple[_Entry, _Entry | None]]()
    entry, reading, texts = _Entry(1), None, list[str]()

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal entry, reading
        name = name.rpartition(":")[2]
        texts.clear()
        if name == "entry":
            entry = _Entry(parser.CurrentLineNumber)
        elif name == "IntervalReading":
            reading = _Entry(parser.CurrentLineNumber)
        elif name == "link":
            entry.links[attributes.get("rel", "")].append(attributes.get("href", "").rstrip("/"))
        elif name in _KINDS:
            entry.kind = entry.kind or name

    def end(name: str) -> None:
        nonlocal reading
        name, content = name.rpartition(":")[2], "".join(texts).strip()
        if name in ("entry", "IntervalReading"):
            found.append((entry, reading))
            reading = None
        elif name == "quality" and reading and content not in _ACTUAL:
            reading.fields[name] = content  # one doubt among several qualities is enough
        elif content:
            (reading or entry).fields.setdefault(name, content)
        texts.clear()

    def refuse(*_: object) -> NoReturn:  # entities could make a small file expand without end
        raise MeasurementError(
            f"{path}: XML with a DOCTYPE is not read; Green Button has none. Download the file "
            "again from the utility"
        )

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = texts.append, refuse
    try:
        for number, passage in enumerate(
            text.passages(path, MeasurementError, text.MAX_FILE_BYTES)
        ):
            parser.Parse(passage if number else passage.lstrip(), False)
            yield from found
            found.clear()
        parser.Parse("", True)
    except expat.ExpatError as cause:
        raise MeasurementError(
            f"{path}: the XML is damaged: {cause}. Download the file again from the utility"
        ) from None


def add_green_button(path: Path, intake: Intake) -> None:
    text.first_bytes(path, MeasurementError, text.MAX_FILE_BYTES)
    entries = [entry for entry, reading in _parsed(path) if reading is None]
    if not any(entry.kind == "IntervalBlock" for entry in entries):
        raise MeasurementError(
            f"{path}: this XML is no Green Button file with interval readings. Ask for the export "
            "of usage, and not that of bills"
        )
    reader, number, records = _Reader(path, intake, entries), 0, []
    for _, reading in _parsed(path):
        if reading is None:
            number += 1
        elif record := reader.record(number, reading):
            records.append(record)
        if len(records) >= _RECORDS_AT_ONCE:
            intake.spool.add(np.array(records, RECORD))
            records.clear()
    intake.spool.add(np.array(records, RECORD))


class _Reader:
    def __init__(self, path: Path, intake: Intake, entries: list[_Entry]) -> None:
        self._path, self._intake, self._entries = path, intake, entries
        self._file = intake.file(str(path))
        self._by_kind = {
            kind: [entry for entry in entries if entry.kind == kind] for kind in _KINDS
        }
        self._block, self._kind = cache(self._of_block), cache(self._of_type)
        self._day = cache(self._date)

    def _fail(self, entry: _Entry, cause: str) -> NoReturn:
        raise MeasurementError(f"{self._path}, row {entry.line}: {cause}")

    def _one(self, kind: str, linked: list[_Entry], block: _Entry) -> _Entry | None:
        """The entry of a kind that the links give, or else the only one in the file."""
        if len(found := linked or self._by_kind[kind]) > 1:
            self._fail(block, f"this Green Button block's links do not show its {kind}")
        return found[0] if found else None

    def _of_block(self, number: int) -> tuple[int, _Entry, int]:
        """Its meter, its ReadingType and its version."""
        block, every, intake = self._entries[number], self._by_kind, self._intake
        readings = [entry for entry in every["MeterReading"] if entry.is_above(block)]
        related = {
            link for entry in readings or every["MeterReading"] for link in entry.links["related"]
        }
        types = [
            entry for entry in every["ReadingType"] if related.intersection(entry.links["self"])
        ]
        if (reading_type := self._one("ReadingType", types, block)) is None:
            self._fail(block, "this Green Button file has no ReadingType, which gives the unit")
        points = [
            entry for entry in every["UsagePoint"] if any(map(entry.is_above, [block, *readings]))
        ]
        point = self._one("UsagePoint", points, block) or _Entry(0)
        names = [point.fields.get(name, "") for name in ("title", "name")]
        names += [link.rpartition("/")[2] for link in point.links["self"]]
        known = [index for name in names for index in intake.register.named_in(name)]
        known += [index for name in names if (index := intake.register.find(name)) >= 0]
        meter = known[0] if known else -1
        if meter < 0 and len(every["UsagePoint"]) < 2 and not intake.register.is_open:
            titles = [entry.fields.get("title", "") for entry in self._entries]
            meter = intake.meter_of_file(str(self._path), titles)
        if meter < 0:
            meter = intake.meter(next(filter(None, names), str(self._path)))
        if point.fields.get("kind", "0") != "0":  # of its ServiceCategory: gas or water
            reading_type = _Entry(
                reading_type.line, fields=reading_type.fields | {"commodity": "-"}
            )
        return meter, reading_type, version_of(block.fields.get("updated", ""))

    def _of_type(self, number: int, width_s: int) -> tuple[int, float]:
        """The kind of a block's values, and the factor that gives their unit."""
        reading_type = self._block(number)[1]
        codes = defaultdict(str, reading_type.fields)
        names = ("uom", "flowDirection", "accumulationBehaviour", "phase", "commodity")
        label = ", ".join(f"{name} {codes[name]}" for name in names if codes[name])
        if not 0 <= width_s <= _DAY_S:  # billing periods come beside the intervals
            self._intake.spool.unused.setdefault(f"{label}, over more than a day", "")
            return -1, 1.0
        is_total = codes["accumulationBehaviour"] in _TOTALS
        stamping = Stamping(("Green Button",), "start", 0 if is_total else width_s)
        meant = self._intake.meant(label)
        read = partial(_channel, codes, label) if meant == label else partial(channel_of, meant)
        kind = self._intake.kind(f"{self._path}, row {reading_type.line}", label, read, stamping)
        exponent = self._number(reading_type, "powerOfTenMultiplier", "0")
        if abs(exponent) > 12:
            self._fail(reading_type, f"the powerOfTenMultiplier {exponent:g} is not the standard's")
        return kind, 10.0**exponent

    def _number(self, entry: _Entry, name: str, default: str = "") -> float:
        try:
            if math.isfinite(number := float(entry.fields.get(name, default))):
                return number
        except ValueError:
            pass
        self._fail(entry, f"the {name} {entry.fields.get(name, '')!r} is not a number")

    def _date(self, days: int) -> int:
        date = datetime.fromtimestamp(days * _DAY_S, UTC)
        return self._intake.day(f"{date:%Y-%m-%d} 00:00+00:00", str(self._path))

    def record(self, number: int, reading: _Entry) -> tuple[float, ...] | None:
        """Of a reading in the entry of this number, in the order of `RECORD`."""
        if number >= len(self._entries):
            self._fail(reading, "this reading is in no entry of the feed")
        meter, reading_type, version = self._block(number)
        if meter < 0:
            return None
        usual_s = reading_type.fields.get("intervalLength", "0")
        width_s = int(self._number(reading, "duration", usual_s))
        kind, factor = self._kind(number, width_s)
        if kind < 0:
            return None
        if not 0 <= (start := int(self._number(reading, "start"))) < _LAST_S:
            self._fail(reading, f"the start {start} is not a time in seconds since 1970")
        is_total = reading_type.fields.get("accumulationBehaviour") in _TOTALS
        days, second = divmod(start + width_s * is_total, _DAY_S)
        quality = reading.fields.get("quality") or reading_type.fields.get("defaultQuality", "0")
        value, left_out = np.nan, self._intake.spool.left_out
        if quality in _ACTUAL and "value" in reading.fields:
            value = factor * self._number(reading, "value")
        else:
            left_out[EMPTY if quality in _ACTUAL else NOT_ACTUAL] += 1
        return meter, kind, self._day(days), second, self._file, reading.line, 0, version, value


def _channel(codes: dict[str, str], label: str) -> Channel | None:
    is_useful = codes["commodity"] in _ELECTRICITY and codes["dataQualifier"] in _MEANS
    if not is_useful or (codes["uom"] and codes["uom"] not in _UNITS):
        return None
    if not codes["uom"]:
        raise UnknownChannelError("has no unit", is_power=True)
    quantity, unit = _UNITS[codes["uom"]]
    if quantity in ("vm", "cm"):
        return Channel(
            quantity, unit, phase=(_PHASES | _PAIRS).get(codes["phase"], ""), label=label
        )
    if codes["flowDirection"] not in _DIRECTIONS:
        raise UnknownChannelError("is neither an import, an export nor their net", is_power=True)
    sign, phase = _DIRECTIONS[codes["flowDirection"]], _PHASES.get(codes["phase"], "")
    is_total = codes["accumulationBehaviour"] in _TOTALS
    return Channel(quantity, unit, sign, phase, is_total=is_total, label=label)
