"""Work out what a channel holds from its label: its header, and the cells that describe it.

A label is used only if all of its words are understood, since any other could change its meaning.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

from dsse_opt.ingest.channel import QUANTITY_OF, Channel, UnknownChannelError
from dsse_opt.ingest.channel_codes import OBIS, STREAMS, obis_channel
from dsse_opt.ingest.vocabulary import Phrase, says, terms_of, words_of
from dsse_opt.measurements.quantities import POWERS

PARTS = " | "  # between the header and the cells that make up one label
_SPELLED = {"watt": "w", "watts": "w", "kilowatt": "kw", "kilowatts": "kw", "vars": "var"}
_UNIT = re.compile(
    r"(?<![A-Za-z])[kKM]?(?:VAr|VAR|Var|W|VA)[ _-]?[hH](?![a-z])|k(?:VA[rR]?h?|Wh?|V)|MWh?|VArh?"
)
_SCALED = re.compile(r"(?i)\b0[.,]0*1 *(k?(v|w|wh|varh?)|a)\b|(?<![a-z])[x*/] ?10+\b")
_APPARENT = re.compile(r"\b[km]?vah?\b")
_PHASE_NUMBERS = {"a": "1", "b": "2", "c": "3", "red": "1", "yellow": "2", "blue": "3"}
# Each has the letter of its quantity, if any, and then its phases.
_PAIR = re.compile(r"\b(?:(?:([uv]) ?l?|l) ?([123]) ?l? ?([123])|([uv])? ?([abc]) ?([abc]))\b")
_PHASE = re.compile(r"\b(?:(?:([uvipq]) ?l?|l) ?([123])|([abc]|red|yellow|blue))(?: ?n)?\b")
_BETWEEN_PHASES = re.compile(r"\b([uv]? ?l ?l|line to line|phase to phase|ph ph)\b")
_USUAL_MINUTES = ("15", "30", "60")
_DIRECTIONS = {"import": 1, "consumption": 1, "export": -1}
_QUANTITIES = ("active", "reactive", "energy", "voltage", "current")
_UNDERSTOOD = {*_DIRECTIONS, *_QUANTITIES, "to_grid", "from_grid", "net", "total", "interval"}
_UNDERSTOOD |= {"tariff", "filler", "value", "channel_number", "phase_number", "quadrant"}


def clues_in(labels: Iterable[str]) -> frozenset[str]:
    """What a file's labels show of the abbreviations that have more than one meaning."""
    words = [words_of(_with_plain_units(label)) for label in labels]
    patterns = {
        "quadrants": r"\b[qr] 4\b",
        "phases": r"\b[p] l? ?[23]\b",
        "streams": r"\b[ebk] [1-9]\b",
        "as": r"\bas\b",
        "ai": r"\bai\b",
    }
    return frozenset(
        k for k, pattern in patterns.items() if any(re.search(pattern, w) for w in words)
    )


def _with_plain_units(text: str) -> str:
    return _UNIT.sub(lambda unit: f" {re.sub('[ _-]', '', unit[0].lower())} ", text)


def _signed(found: re.Match[str]) -> str:
    """A+ is active import, and R- reactive export."""
    return " import " if "+" in found[0] else " export "


def _spelled_out(text: str) -> str:
    """One part of a label as plain words."""
    text = re.sub(
        r"(?<![^\W_])([APQRapqr])\s?([-+])(?![^\W_])|(?<![^\W_])([-+])([APQR])\b", _signed, text
    )
    text = re.sub(r"^[UV]([abc])n?\b", r"voltage \1", re.sub(r"^I([abc])\b", r"current \1", text))
    words = words_of(re.sub(r"(?i)(?<=h) ?([-+]) *$", _signed, text))
    return re.sub(
        r"\b([km] ?(w|v ?a ?r|v ?a|v)( ?h)?|(w|var) h)\b", lambda u: u[0].replace(" ", ""), words
    )


@lru_cache(maxsize=4096)
def channel_of(label: str, clues: frozenset[str] = frozenset()) -> Channel | None:
    """None for one that is known to be of no use. Raises `UnknownChannelError`."""
    code, text = OBIS.search(label), _with_plain_units(OBIS.sub(" ", label))
    words = _Words(text, clues)
    if words.is_unused:
        return None
    if _SCALED.search(text):
        cause = "is in parts of a unit: give the meters a multiplier for that"
        raise UnknownChannelError(cause, is_power=True)
    if code:  # the code says all, and the words beside it only repeat that
        return obis_channel(code, words.unit, label)
    return replace(words.channel(), label=label)


class _Words:
    """Takes a label apart. What remains in `_unknown` is not understood."""

    def __init__(self, text: str, clues: frozenset[str]) -> None:
        self._clues, self._text = clues, text
        self.unit, self._phase, self._letter, self._code_sign = "", "", "", 0
        self._parts: list[str] = []
        self._doubt, self.is_unused = "", False
        # A lone A is the unit only if there is no other, and is otherwise a phase.
        is_amps = re.search(r"[(\[]A[)\]]|\| A$", text) is not None
        cells = [_spelled_out(part) for part in text.split(PARTS)]
        cells = [" ".join(term.text for term in terms_of(cell)) for cell in cells]
        cells = [self._without_units(cell) for cell in cells]
        if is_amps and not self.unit and not any(says(cell, "voltage") for cell in cells):
            head, _, tail = f" {' | '.join(cells)} ".rpartition(" a ")
            cells, self.unit = f"{head} {tail}".split("|"), "a"
        self._cells = [self._terms(cell.strip()) for cell in cells]
        self._meanings = {meaning for cell in self._cells for t in cell for meaning in t.meanings}
        self.is_unused |= "unused" in self._meanings
        terms = (term for cell in self._cells for term in cell)
        self._unknown = [term.text for term in terms if term.meanings.isdisjoint(_UNDERSTOOD)]

    def _without_units(self, cell: str) -> str:
        self.is_unused |= _APPARENT.search(cell) is not None
        words = [_SPELLED.get(word, word) for word in cell.split()]
        if "amps" in words and words[-2:] == ["in", "amps"]:
            words[-2:] = ["amps"]
        for k in reversed(range(len(words))):
            is_letter = words[k] == "v" and re.match(
                r"l?[123abc]|l$", "".join(words[k + 1 : k + 2])
            )
            if words[k] in QUANTITY_OF and not is_letter:
                if self.unit not in ("", words[k]) and not {self.unit, words[k]} >= {"v", "kv"}:
                    self._doubt = f"has the two units {self.unit} and {words[k]}"
                self.unit = self.unit or words[k]
                is_after_in = words[k - 1 : k] == ["in"] and words[k - 2 : k - 1] != ["feed"]
                words[k] = ""
                if is_after_in:  # as in "energy in kWh"
                    words[k - 1] = ""
        return " ".join(filter(None, words))

    def _terms(self, cell: str) -> list[Phrase]:
        """Its terms, without those that number a phase, a tariff, a channel or the minutes."""
        cell = self._without_abbreviations(cell)
        terms, kept = list(terms_of(cell)), []
        while terms:
            term = terms.pop(0)
            after = terms[0] if terms else Phrase("", frozenset())
            if term.text.isdigit() and "minutes" in after.meanings:
                terms.pop(0)
            elif after.text.isdigit() and "tariff_number" in term.meanings:
                self._parts.append(f"tariff {terms.pop(0).text}")
            elif after.text in ("1", "2", "3", "4") and "quadrant" in term.meanings:
                self._take_quadrant(terms.pop(0).text)
            elif after.text in ("1", "2", "3") and term.meanings & {"phase_number", "voltage"}:
                self._take_phase(terms.pop(0).text)
                kept.append(term)
            elif after.text.isdigit() and term.meanings & {"channel_number", "label"}:
                terms.pop(0)
            elif not (
                cell.isdigit() or term.text in _USUAL_MINUTES
            ):  # a channel's or an interval's
                kept.append(term)
        return kept

    def _without_abbreviations(self, cell: str) -> str:
        quantity = QUANTITY_OF.get(self.unit, "")
        is_voltage = quantity == "vm" or says(self._text, "voltage") or cell[:2] in ("u ", "v ")
        if is_voltage and _BETWEEN_PHASES.search(cell):
            self._doubt = "is between phases, and does not say which, as in voltage L1-L2"
        self.is_unused |= (
            not is_voltage
            and re.search(r"(?<![\dl] )\bn\b", cell) is not None
            and (self.unit == "a" or says(cell, "current"))
        )
        if found := re.search(r"\b([ebkqr]) ([1-9])\b", cell):
            cell = cell.replace(found[0], "") if self._takes_code(*found.groups()) else cell
        if re.search(r"\ba[es]\b", cell) and self._clues & {"as", "ai"}:
            # AE is the Spanish activa entrante beside AS, and the British active export beside AI.
            cell = re.sub(r"\bae\b", "import" if "as" in self._clues else "export", cell)
            cell = re.sub(r"\bas\b", "export", cell)
        if found := (is_voltage and _PAIR.search(cell)) or _PHASE.search(cell):
            names = [name for name in found.groups() if name]
            self._letter = names.pop(0) if names[0] in tuple("uvipq") else self._letter
            self._take_phase("-".join(_PHASE_NUMBERS.get(name, name) for name in names))
            cell = f"{cell[: found.start()]} {cell[found.end() :]}"
        if found := re.match(r"\s*([uvipq])\b", cell):
            self._letter, cell = found[1], cell[found.end() :]
        return cell.strip()

    def _takes_code(self, letter: str, number: str) -> bool:
        """Q1 may be a phase, a quadrant or a NEM12 stream. The file's other labels show which."""
        if letter == "r" or (letter == "q" and "quadrants" in self._clues):
            self._take_quadrant(number)
        elif letter == "q" and "streams" not in self._clues and "phases" in self._clues:
            return False
        elif letter == "q" and "streams" not in self._clues and number > "2":
            self._doubt = f"could be phase L{number} or quadrant {number}"
        else:
            self._letter, self._code_sign = STREAMS[letter]
            self._parts.append(f"tariff {number}")
        return True

    def _take_quadrant(self, number: str) -> None:
        self._letter, self._code_sign = "q", 1 if number in "12" else -1
        self._parts.append(f"quadrant {number}")

    def _take_phase(self, phase: str) -> None:
        if self._phase not in ("", phase):
            self._doubt = "names two phases"
        self._phase = phase

    def channel(self) -> Channel:
        meanings, letter = self._meanings, self._letter
        quantity, unit = QUANTITY_OF.get(self.unit, "cm" * bool(self.unit)), self.unit
        says_power = bool(meanings & {"active", "reactive", "energy", "net", *_DIRECTIONS})
        if not quantity and ("voltage" in meanings or letter in ("u", "v")):
            quantity, unit = "vm", "v"
        elif not quantity and ("current" in meanings or letter == "i"):
            quantity, unit = "cm", "a"
        if not quantity:
            is_power = says_power or bool(self._code_sign)
            cause = "has no unit" if is_power else "is not recognised"
            raise UnknownChannelError(cause, is_power=is_power)
        is_power = quantity in POWERS
        if self._doubt:
            raise UnknownChannelError(self._doubt, is_power=is_power)
        if self._unknown:
            cause = f"has the word {self._unknown[0]!r}, which is not understood"
            raise UnknownChannelError(cause, is_power=is_power)
        said = {"active": "p", "reactive": "q", "voltage": "vm", "current": "cm"}
        for word in (word for word in said if word in meanings and said[word] != quantity):
            raise UnknownChannelError(f"says {word}, but is in {unit}", is_power=is_power)
        if "%" in self._text or (letter in POWERS and letter != quantity):
            raise UnknownChannelError(f"does not seem to be in {unit}", is_power=is_power)
        if not is_power:
            return Channel(quantity, unit, phase=self._phase)
        terms = [term for cell in self._cells for term in cell]
        tariffs = [term.text for term in terms if "tariff" in term.meanings]
        is_total = True if "total" in meanings else False if "interval" in meanings else None
        part = " ".join([*tariffs, *self._parts])
        return Channel(quantity, unit, self._sign(), self._phase, part, is_total)

    def _sign(self) -> int | None:
        """A header such as "usage" stands over both directions, so it yields to another cell."""
        meanings, signs, weak = self._meanings, {self._code_sign} - {0}, set[int]()
        for cell in self._cells:
            cell_meanings = {meaning for term in cell for meaning in term.meanings}
            strong = {sign for word, sign in _DIRECTIONS.items() if word in cell_meanings}
            (weak if cell_meanings & _DIRECTIONS.keys() == {"consumption"} else signs).update(
                strong
            )
        if by_grid := {s for word, s in (("from_grid", 1), ("to_grid", -1)) if word in meanings}:
            signs = by_grid
        signs = signs or weak
        if "net" in meanings:
            return -1 if signs == {-1} else 0
        if len(signs) > 1:
            raise UnknownChannelError("could be import or export", is_power=True)
        return next(iter(signs), None)
