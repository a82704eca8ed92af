"""Decode a text file however it was saved."""

from __future__ import annotations

import codecs
from pathlib import Path

from dsse_opt.errors import InputError

MAX_FILE_BYTES = 500 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, error: type[InputError]) -> str:
    """The file's text, with `\\n` ending each line. Whatever goes wrong raises `error`.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is taken as Windows-1252: digits
    and ASCII names are the same in every code page, and a name that comes out wrong matches
    nothing and is reported.
    """
    try:
        if path.is_dir():
            raise error(f"{path}: this is a folder, not a file")
        with path.open("rb") as file:
            too_large = path.stat().st_size > MAX_FILE_BYTES
            data = b"" if too_large else file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise error(f"{path}: no such file") from None
    except OSError as cause:
        raise error(f"{path}: {cause.strerror}") from None
    if too_large or len(data) > MAX_FILE_BYTES:
        raise error(f"{path}: the file is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    try:
        text = data.decode(_encoding(data))
    except UnicodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise error(f"{path}: this is not a text file")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    if head[::2].count(0) > len(head) // 4:
        return "utf-16-be"
    return "utf-8"
