"""The words of headers and cells, and what each means. `vocabulary.toml` has the lists."""

from __future__ import annotations

import re
import tomllib
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib import resources

# A part of a compound word has at least this many letters. Shorter ones would be found by chance.
_SHORTEST_PART = 3
_LONGEST_COMPOUND = 40  # letters, which bounds the work
_ENERGY_UNITS = ("kwh", "mwh", "kvarh", "varh", "kvar")


@dataclass(frozen=True)
class Phrase:
    """A word or a phrase. A number has no `meanings`, and nor has a word that is not known."""

    text: str
    meanings: frozenset[str]


def words_of(text: str) -> str:
    """In lower case, with spaces between words and numbers, however they were joined."""
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", text)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", text.lower()))


@cache
def _entries() -> dict[str, frozenset[str]]:
    text = resources.files("dsse_opt.ingest").joinpath("vocabulary.toml").read_text("utf-8")
    found = defaultdict(set, {unit: {"unit of energy"} for unit in _ENERGY_UNITS})
    for language in tomllib.loads(text).values():
        for meaning, phrases in language.items():
            for phrase in phrases:
                found[words_of(phrase)].add(meaning)
    return {phrase: frozenset(meanings) for phrase, meanings in found.items()}


@cache
def _most_words() -> int:
    """Of any entry."""
    return max(phrase.count(" ") for phrase in _entries()) + 1


@lru_cache(maxsize=4096)
def _parts(word: str) -> tuple[str, ...]:
    """The known words that make up a compound, or nothing. An s may join them, as in German."""
    if word in _entries():
        return (word,)
    for cut in range(min(len(word), _LONGEST_COMPOUND) - _SHORTEST_PART, _SHORTEST_PART - 1, -1):
        if word[:cut] in _entries() and len(word) <= _LONGEST_COMPOUND:
            for rest in (word[cut:], word[cut:].removeprefix("s")):
                if len(rest) >= _SHORTEST_PART and (parts := _parts(rest)):
                    return (word[:cut], *parts)
    return ()


@lru_cache(maxsize=4096)
def terms_of(text: str) -> tuple[Phrase, ...]:
    """The longest known phrases, from left to right, and the words between them."""
    words = [part for word in words_of(text).split() for part in _parts(word) or (word,)]
    entries, terms, first = _entries(), [], 0
    while first < len(words):
        phrases = (" ".join(words[first : first + count]) for count in range(_most_words(), 0, -1))
        phrase = next((phrase for phrase in phrases if phrase in entries), words[first])
        terms.append(Phrase(phrase, entries.get(phrase, frozenset())))
        first += phrase.count(" ") + 1
    return tuple(terms)


def says(text: str, *meanings: str) -> bool:
    """Whether any of its words has one of these meanings."""
    return any(not term.meanings.isdisjoint(meanings) for term in terms_of(text))


def says_only(text: str, meaning: str, *besides: str) -> bool:
    """Whether it has this meaning, and all its other words have one of those `besides`."""
    allowed = (meaning, *besides)
    return says(text, meaning) and all(not t.meanings.isdisjoint(allowed) for t in terms_of(text))
