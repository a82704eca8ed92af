"""Look up an export's meters, channels and days, and apply the user's map of its words."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from dsse_opt.errors import MeasurementError, listing
from dsse_opt.ingest.channel import Channel, UnknownChannelError
from dsse_opt.ingest.register import Register, map_key
from dsse_opt.ingest.spool import Spool, Stamping
from dsse_opt.ingest.vocabulary import words_of

NOT_ACTUAL, EMPTY = "estimated, substituted or flagged", "empty"

_UNIT_SPELLINGS = {
    unit.lower(): unit
    for unit in ("kWh", "Wh", "MWh", "kW", "W", "MW", "kvarh", "varh", "kvar", "var", "V", "kV")
}
# Central European, Cyrillic, Greek, Turkish and Baltic. A file in one of these is read as
# Windows-1252, so its names come out in other letters than the user's map has.
_OTHER_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1257")


def map_line(text: str, *choices: str) -> str:
    """How to say what a header or a cell means. Where the file cannot tell, give every choice."""
    lines = io.StringIO()
    csv.writer(lines, lineterminator="\n").writerows([text, means] for means in choices)
    spelled = "  or  ".join(lines.getvalue().splitlines())
    return f"a map (--columns) with the header column,means and a line such as: {spelled}"


def _choices_for(label: str) -> tuple[str, ...]:
    """What a channel that is not understood may be, by the unit in its label."""
    units = [word for word in reversed(words_of(label).split()) if word in _UNIT_SPELLINGS]
    unit = _UNIT_SPELLINGS[units[0]] if units else "kWh"
    if unit in ("V", "kV"):
        return f"voltage {unit}", "ignore"
    return f"import {unit}", f"export {unit}", "ignore"


class Intake:
    """`uses` says, for each header or cell of the last file, what it was taken for and why."""

    def __init__(self, spool: Spool, register: Register, meanings: dict[str, str]) -> None:
        self.spool, self.register, self._meanings = spool, register, meanings
        self._named: dict[tuple[Channel, Stamping], Channel] = {}
        self.uses: dict[str, tuple[str, str]] = {}
        self._matched: set[str] = set()

    def meant(self, text: str) -> str:
        """The words that the user's map has for a header or a cell, or else the text itself."""
        key = self._key_in_map(text)
        return text if key is None else self._meanings[key]

    def _key_in_map(self, text: str) -> str | None:
        if not self._meanings:
            return None
        keys = [map_key(text)]
        if not text.isascii():
            written = text.encode("cp1252", "replace")
            keys += [map_key(written.decode(page, "replace")) for page in _OTHER_CODE_PAGES]
        key = next((key for key in keys if key in self._meanings), None)
        if key is not None:
            self._matched.add(key)
        return key

    def unmatched(self) -> dict[str, str]:
        """The lines of the user's map that no header or cell has matched so far."""
        return {key: means for key, means in self._meanings.items() if key not in self._matched}

    def note_use(self, text: str, means: str, why: str) -> None:
        is_mapped = means and self._key_in_map(text) is not None
        self.uses[text] = (self.meant(text), "the map says so") if is_mapped else (means, why)

    def file(self, name: str) -> int:
        if name not in self.spool.files[-1:]:
            self.spool.files.append(name)
        return len(self.spool.files) - 1

    def meter(self, name: str) -> int:
        """Its place in the register, or -1."""
        if (index := self.register.admit(name)) < 0:
            self.spool.strangers[name] = None
        return index

    def meter_of_file(self, file: str, title: Iterable[str]) -> int:
        """The one meter that a file's title or its name gives, or -1."""
        path = PurePath(file)
        key = self._key_in_map(path.name)
        mapped = [] if key is None else [self._meanings[key]]
        for texts in (mapped, title, [path.name], path.parts):
            found = sorted({index for text in texts for index in self.register.named_in(text)})
            if len(found) > 1:
                names = listing([self.register.meters[index].name for index in found])
                raise MeasurementError(
                    f"{file}: its title or its name has the meters {names}. Say which it is of in "
                    f"{map_line(path.name, self.register.meters[found[0]].name)}"
                )
            if found:
                return found[0]
        return self.register.admit(path.name.partition(".")[0]) if self.register.is_open else -1

    def day(self, day: Any, where: str) -> int:
        return self.spool.days.setdefault(day, (len(self.spool.days), where))[0]

    def kind(
        self, where: str, label: str, read: Callable[[], Channel | None], stamping: Stamping
    ) -> int:
        """The number of the channel that `read` makes of a label, or -1 if it is not used."""
        try:
            channel = read()
        except UnknownChannelError as cause:
            self.uses[label] = "", f"it {cause}"
            problem = f"{where}: the channel {label!r} {cause}"
            advice = f"Say what it is, or ignore, in {map_line(label, *_choices_for(label))}"
            if cause.is_power:
                raise MeasurementError(f"{problem}. {advice}") from None
            self.spool.unused.setdefault(label, f"{problem}, and is left out. {advice}")
            return -1
        if channel is None:
            self.note_use(label, "ignore", "an estimate has no use for it")
            if self.meant(label) == label:
                self.spool.unused.setdefault(label, "")
            return -1
        if channel.has_code or channel.stream:
            self.note_use(label, label, f"its code stands for {channel}")
        else:
            counts = {True: "cumulative ", False: "interval ", None: ""}[channel.is_total]
            self.note_use(label, f"{counts}{channel}", "its words say so")
        plain = replace(channel, sign=channel.way, is_total=bool(channel.is_total))
        known = self._named.setdefault((plain, stamping), channel)
        if words_of(self.meant(known.label)) != words_of(self.meant(channel.label)):
            raise MeasurementError(
                f"{where}: the channels {known.label!r} and {label!r} both seem to be {channel}. "
                f"Say what one is in {map_line(label, 'ignore')}"
            )
        return self.spool.kinds.setdefault((channel, stamping), len(self.spool.kinds))
