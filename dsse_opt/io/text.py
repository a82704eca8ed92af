"""Decode a text file however it was saved."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from dsse_opt.errors import InputError, warn

MAX_FILE_BYTES = 500 * 2**20
_LONGEST_LINE = 16 * 2**20
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{4,}")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def first_bytes(path: Path, error: type[InputError], limit: int) -> bytes:
    """The start of a file. Raises `error` if it cannot be read, or is larger than `limit`."""
    try:
        if not path.is_file():
            kind = (
                "this is a folder, not a file" if path.is_dir() else "this is not an ordinary file"
            )
            raise error(f"{path}: {kind if path.exists() else 'no such file'}")
        if path.stat().st_size > limit:
            raise error(
                f"{path}: the file is larger than the limit of {limit >> 20} MiB. Split it into "
                "smaller files"
            )
        with path.open("rb") as file:
            return file.read(400)
    except OSError as cause:
        raise error(f"{path}: {cause.strerror}") from None


def read_text(path: Path, error: type[InputError]) -> str:
    """The file's text, with `\\n` ending each line. Whatever goes wrong raises `error`.

    A few stray NULs, which some editors leave, count as spaces.
    """
    first_bytes(path, error, MAX_FILE_BYTES)
    return "".join(passages(path, error, MAX_FILE_BYTES, nuls=0.01)).replace("\x00", " ")


def read_lines(path: Path, error: type[InputError]) -> Iterator[bytes]:
    """In UTF-8, however the file was saved."""
    every = passages(path, error, _LONGEST_LINE)
    return chain.from_iterable(lines.encode().splitlines(keepends=True) for lines in every)


def passages(path: Path, error: type[InputError], longest: int, nuls: float = 0) -> Iterator[str]:
    """UTF-8, UTF-16 and UTF-32 are recognised. Anything else is taken as Windows-1252: digits
    and ASCII names are the same in every code page, and a name that comes out wrong matches
    nothing and is reported."""
    encoding = _encoding(path, error, nuls)
    unsure = encoding == "cp1252"
    with path.open(encoding=encoding, errors="replace") as file:
        while lines := (file.read(2**16) + file.readline(longest)).rstrip("\x00\x1a"):
            is_binary = lines.count("\x00") > nuls * len(lines)
            if is_binary or len(lines) - lines.rfind("\n", 0, -1) > longest:
                raise error(
                    f"{path}: this is not a text file. Check that it is the right file, and save "
                    "it as text"
                )
            lines = f"\n{lines}".replace("\ufeff", "").replace("\n\xef\xbb\xbf", "\n")[1:]
            if unsure and not lines.isascii() and (odd := _NOT_WESTERN.search(lines)):
                unsure = False
                warn(
                    f"{path} was read as Windows-1252, and {odd[0][:20]!r} looks like another "
                    "code page: numbers are right, but save it as UTF-8 to keep such text"
                )
            yield lines


def _encoding(path: Path, error: type[InputError], nuls: float) -> str:
    with path.open("rb") as file:
        head = file.read(400)
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        for half, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
            if len(head) // 4 < half.count(0) and head.strip(b"\x00"):
                return encoding
        if head.rstrip(b"\x00").count(0) > nuls * len(head) or (head and not head.strip(b"\x00")):
            raise error(
                f"{path}: this is not a text file. Check that it is the right file, and save it "
                "as text"
            )
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while head:
                decoder.decode(head)
                head = file.read(2**20)
            decoder.decode(b"", final=True)
        except UnicodeError:
            return "cp1252"
    return "utf-8"
