"""Record each finished row of a study at once, so that a run that was stopped can resume."""

from __future__ import annotations

import hashlib
import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from dsse_opt.errors import InputError

FORMAT_VERSION = 1
NAME = "journal.jsonl"


class Journal:
    """Lines of JSON: the study, then each case's files and each finished row."""

    def __init__(self, file: IO[bytes], folder: Path, study: dict[str, Any]) -> None:
        self._file, self._folder = file, folder
        self.rows: dict[str, dict[str, Any]] = {}
        self._files: dict[str, dict[str, str]] = {}
        file.seek(0)
        *lines, torn = file.read().split(b"\n")
        try:
            entries = [json.loads(line) for line in lines]
            if entries and entries[0]["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{folder / NAME} was written by a later version of dsse-opt. Upgrade "
                    "dsse-opt, or use another folder"
                )
            if entries and _fixed(entries[0]["study"]) != _fixed(json.loads(json.dumps(study))):
                raise self._changed("the study or its profiles")
            for entry in entries[1:]:
                if "row" in entry:
                    self.rows[entry["key"]] = entry["row"]
                else:
                    self._files[entry["case"]] = entry["files"]
        except (json.JSONDecodeError, UnicodeError, AttributeError, KeyError, TypeError):
            raise InputError(f"{folder / NAME} is damaged: use another folder") from None
        file.truncate(file.tell() - len(torn))  # the last line of a run that was killed
        if not entries:
            self._write({"format_version": FORMAT_VERSION, "study": study})

    def check_case(self, case: str, master: Path) -> None:
        """Refuse to go on if a feeder's files are not those that gave the earlier rows."""
        for name, recorded in self._files.get(case, {}).items():
            if _digest(master.resolve().parent / name) != recorded:
                raise self._changed(f"{name} of {case}")

    def add_case(self, case: str, master: Path, files: Iterable[Path]) -> None:
        if case not in self._files:
            folder = master.resolve().parent
            self._files[case] = {os.path.relpath(path, folder): _digest(path) for path in files}
            self._write({"case": case, "files": self._files[case]})

    def edition(self, name: str, file: Path) -> str:
        """Empty for a file of code as the journal first saw it, and otherwise its digest."""
        self.add_case(name, file, [file])
        digest = _digest(file)
        return "" if digest in self._files[name].values() else digest

    def add_row(self, key: str, row: dict[str, Any]) -> None:
        self._write({"key": key, "row": row})
        self.rows[key] = row

    def _write(self, entry: dict[str, Any]) -> None:
        try:
            self._file.write(json.dumps(entry).encode() + b"\n")
            self._file.flush()
            os.fsync(self._file.fileno())
        except OSError as cause:
            raise InputError(
                f"{self._folder}: cannot write there: {cause.strerror}. Check the folder's "
                "permissions, or use another folder"
            ) from None

    def _changed(self, what: str) -> InputError:
        return InputError(
            f"{self._folder} holds rows from before {what} changed, and the two must not mix: "
            "use another folder, or delete that one"
        )


@contextmanager
def open_journal(folder: Path, study: dict[str, Any]) -> Iterator[Journal]:
    """Only one run at a time may have a folder's journal."""
    try:
        if (folder / "results.csv").exists() and not (folder / NAME).exists():
            raise InputError(
                f"{folder} holds a results.csv from something else: use another folder"
            )
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / NAME).open("a+b")
    except OSError as cause:
        raise InputError(
            f"{folder}: cannot write there: {cause.strerror}. Check the folder's permissions, or "
            "use another folder"
        ) from None
    with file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"another run is writing to {folder}. Wait for it to end, or use another folder"
                ) from None
        yield Journal(file, folder, study)


def _fixed(study: dict[str, Any]) -> dict[str, Any]:
    """What must stay the same. A row's own key holds its seed and its feeder."""
    rest = {key: value for key, value in study.items() if key != "seeds"}
    return rest | {"feeders": study.get("feeders", {}).get("fed_at")}


def _digest(path: Path) -> str:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError:
        return ""
