"""Unpack zip and gzip files, one member at a time, into a scratch folder."""

from __future__ import annotations

import gzip
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from dsse_opt.errors import MeasurementError, is_out_of_room, listing, warn
from dsse_opt.io import text
from dsse_opt.io.folder import SUFFIXES
from dsse_opt.io.scratch import scratch_folder
from dsse_opt.io.tables import MAX_STREAMED_BYTES

# All that one archive may expand to, with the archives in it. Unpacked files may be larger.
MAX_UNPACKED_BYTES = 2 * 2**30
_DEEPEST = 2  # markets deliver zips of zips
_ZIP, _GZIP = (b"PK\x03\x04", b"PK\x05\x06"), b"\x1f\x8b"  # with which such files begin
_HIDDEN = re.compile(r"\.[^.]|~\$|__MACOSX")
_CHUNK_BYTES = 2**20  # copied at once, which bounds the memory
_LARGEST_RATIO = 1032  # by which deflate can shrink a file
_DAMAGE = (OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error)


class _Member(type(Path())):  # type: ignore[misc]
    """A scratch file that messages call by its place in the archive."""

    shown = ""

    def __fspath__(self) -> str:
        return str(super().__str__())

    def __str__(self) -> str:
        return self.shown or self.__fspath__()


def unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or each file in it. A member exists only until the next is asked for."""
    return _Unpacker(path).files(path, 0)


class _Unpacker:
    def __init__(self, archive: Path) -> None:
        self._archive, self._room = archive, MAX_UNPACKED_BYTES

    def files(self, path: Path, depth: int) -> Iterator[Path]:
        if not is_archive(path):
            yield path
            return
        if depth == _DEEPEST:
            raise MeasurementError(f"{path}: this archive is inside two others: unpack it first")
        try:
            for shown, content in (
                self._in_gzip(path) if _start(path).startswith(_GZIP) else self._in_zip(path)
            ):
                with scratch_folder() as scratch:
                    member = _Member(scratch, "member")
                    member.shown = shown
                    self._copy(content, member)
                    yield from self.files(member, depth + 1)
        except MeasurementError:
            raise
        except _DAMAGE as cause:
            if is_out_of_room(cause):
                raise
            raise MeasurementError(
                f"{path}: the archive cannot be read: {cause}. Fetch it again, or unpack it "
                "yourself and give its folder"
            ) from None

    def _check(self, size: int) -> None:
        if size > self._room:
            raise MeasurementError(
                f"{self._archive}: it unpacks to more than the limit of "
                f"{MAX_UNPACKED_BYTES >> 20} MiB. Unpack it yourself, and give its folder"
            )

    def _copy(self, content: IO[bytes], target: Path) -> None:
        with target.open("wb") as file:
            while chunk := content.read(_CHUNK_BYTES):
                self._check(len(chunk))
                self._room -= file.write(chunk)

    def _in_gzip(self, path: Path) -> Iterator[tuple[str, IO[bytes]]]:
        with path.open("rb") as file:
            file.seek(-4, 2)  # where a whole file has its size
            is_stated = file.tell() * _LARGEST_RATIO > (
                size := int.from_bytes(file.read(), "little")
            )
            self._check(size * is_stated)
            file.seek(0)
            with gzip.GzipFile(fileobj=file) as content:
                yield str(path), content  # type: ignore[misc]

    def _in_zip(self, path: Path) -> Iterator[tuple[str, IO[bytes]]]:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            wanted, others = list[zipfile.ZipInfo](), list[zipfile.ZipInfo]()
            for member in sorted(archive.infolist(), key=lambda member: member.filename):
                name = PurePosixPath(member.filename)
                if member.is_dir() or any(map(_HIDDEN.match, name.parts)):
                    continue
                (wanted if name.suffix.lower() in ("", *SUFFIXES) else others).append(member)
            self._check(sum(member.file_size for member in wanted))
            if not wanted:
                raise MeasurementError(
                    f"{path}: this zip archive holds no file of readings. Check that it is the "
                    "right one"
                )
            if others:
                names = listing([member.filename for member in others])
                warn(f"{path}: {names} in it are no files of readings, and are left out")
            for member in wanted:
                with archive.open(member) as content:
                    yield f"{path}/{member.filename}", content


def _start(path: Path) -> bytes:
    return text.first_bytes(path, MeasurementError, MAX_STREAMED_BYTES)


def is_archive(path: Path) -> bool:
    """A workbook is a zip file too, but is read as a table."""
    if not (start := _start(path)).startswith(_ZIP):
        return start.startswith(_GZIP)
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            return {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist())
    except _DAMAGE:
        return ".xls" not in str(path).lower()[-5:]
