"""Run a user's script in the engine, line by line, without its side effects.

The engine parses every element. This module only decides which lines it gets to see: it
follows `redirect` and `compile` itself, and leaves out whatever would write a file, open a
window or start a program. The engine's own folder is a scratch one throughout.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dss import DSSException

from dsse_opt.errors import NetworkError, warn
from dsse_opt.io.opendss import ratings
from dsse_opt.io.text import read_text

# The commands that define or change a circuit. All others only report on it.
_RUN = frozenset(
    """new edit more m ~ select solve enable disable reset set open close next sample clear
    calcvoltagebases setkvbase buildy init allocateloads buscoords makebuslist makeposseq reduce
    interpolate rotate reconductor _initsnap _solvenocontrol _samplecontrols _docontrolactions
    _solvedirect _solvepflow setloadandgenkv setbusxy updatestorage latlongcoords batchedit
    reprocessbuses var cleanup finishtimestep remove clearall capacity""".split()  # noqa: SIM905
)
# What these do, less a report or the engine's other threads.
_INSTEAD = {"estimate": "allocateloads", "solveall": "solve"}
_DROPPED_OPTIONS = frozenset(
    """editor tracecontrol demandinterval diverbose casename log recorder overloadreport
    voltexceptionreport showexport querylog showreports dssvisualizationtool registryupdate
    parallel activeactor cpu concatenatereports""".split()  # noqa: SIM905
)
_VALUE = r"""(?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,=]+)"""
_ARGUMENT = re.compile(rf"(?:([^\s,=]+)\s*=\s*)?({_VALUE})")
_CODE = re.compile(r"""(?:"[^"]*"|'[^']*'|[^!/]+?(?=["'!/]|$)|/(?!/))*""")
_DATA_FILE = re.compile(
    r"""\b((?:pq)?csv\w*|sng\w*|dbl\w*|file)\s*=\s*("[^"]*"|'[^']*'|\([^)]*\)|[^\s,)\]}"']+)""",
    re.I,
)
_PROGRAM = re.compile(r"""\b(userm\w*|shaftm\w*|dynadl\w*)\s*=\s*(?!""|''|none\b)\S""", re.I)
_OUTPUT = re.compile(rf"\bdebug\w*\s*=\s*{_VALUE}|\bact\w*\s*=\s*(?:dbl|sng|save|zone)\w*", re.I)
_NEEDS_CARE = re.compile(r"[!/@]|file|csv|sng|dbl|debug|act|userm|shaftm|dynadl|sensor")
# The engine faults on a sensor's powers in the command that creates it, but takes them afterwards.
_SENSOR_POWERS = re.compile(
    r"(new\s+(?:object\s*=\s*)?\W?sensor\..*?)(\bk(?:ws?|vars?)\s*=.*)", re.I
)
_CONTROL_LIMIT = 485  # the engine's error number for "max control iterations exceeded"
_MAX_DEPTH = 50


class Script:
    """Feeds one model's files to one engine. `report` is told each line before it is run."""

    def __init__(self, engine: Any, report: Callable[[str], None]) -> None:
        self._engine, self._report = engine, report
        executive = engine.Executive
        self._commands = _names(executive.Command, executive.NumCommands())
        self._options = _names(executive.Option, executive.NumOptions())
        self._variables: dict[str, str] = {}
        self._open: list[Path] = []
        self._folder = Path()
        self.files: list[Path] = []

    def run(self, path: Path) -> None:
        """Run a file. An error names the file and line that caused it."""
        text = read_text(path, NetworkError)
        self._open.append(path.resolve())
        self.files.append(path.resolve())
        self._folder = path.parent
        for number, line in _lines(ratings.marked(text)):
            self._report(where := f"{path}, line {number}")
            try:
                included = self._line(line, where)
            except (DSSException, NetworkError) as cause:
                if cause.args[0] == _CONTROL_LIMIT:
                    continue  # the reader solves again, with more room
                raise NetworkError(f"{where}: {reason(cause)}") from None
            if included:
                target, stays = included
                folder = self._folder
                self.run(target)
                self._folder = target.parent if stays else folder
        self._open.pop()

    def _line(self, line: str, where: str) -> tuple[Path, bool] | None:
        """Run one line, or return the file that it includes and whether its folder stays."""
        if line[:4].lower() == "new " and not _NEEDS_CARE.search(line.lower()):
            self._engine.Text.Command(line)
            return None
        line = _CODE.match(line)[0].strip()  # type: ignore[index]
        if line.startswith("~"):
            line = "~ " + line[1:]
        first = _ARGUMENT.search(line)
        if first is None:
            return None
        # `line.a.length=2` is an edit, and a word that is no command is the engine's to refuse.
        word = "" if first[1] else self._text(first[2]).lower()
        command = _complete(word, self._commands)
        rest = line[first.end() :]
        if sensor := _SENSOR_POWERS.match(line):
            self._line(sensor[1], where)
            return self._line(f"more {sensor[2]}", where)
        if command in _INSTEAD:
            return self._line(f"{_INSTEAD[command]} {rest}", where)
        if command in ("redirect", "compile"):
            return self._include(rest), command == "compile"
        if command == "cd":
            self._change_folder(rest)
        elif command in ("buscoords", "latlongcoords"):
            self._coordinates(command, rest, where)
        elif command in ("set", "solve"):
            self._engine.Text.Command(f"{command} {self._harmless_options(rest)}")
        elif command in _RUN or command is None:
            if command == "var":
                pairs = _ARGUMENT.findall(rest)
                self._variables |= {name.lower(): self._text(value) for name, value in pairs}
            self._engine.Text.Command(self._harmless_properties(line))
        return None

    def _text(self, token: str) -> str:
        """A token without its quotes, and with a script variable replaced by its value."""
        token = token[1:-1].strip() if token[0] in "\"'([{" else token
        name, dot, ending = token.partition(".")
        return self._variables.get(name.lower(), name) + dot + ending

    def _first(self, arguments: str) -> str:
        found = _ARGUMENT.search(arguments)
        return self._text(found[2]) if found else ""

    def _include(self, arguments: str) -> Path:
        name = self._first(arguments)
        # An unquoted name with spaces in it is a slip that is easy to forgive.
        spellings = (stem + end for stem in (name, arguments.strip()) for end in ("", ".dss"))
        found = (_find(self._folder, spelling) for spelling in spellings)
        target = next((path for path in found if path and path.is_file()), None)
        if target is None:
            raise NetworkError(
                f"the file {name!r} that it redirects to does not exist. Check its path, which is "
                "relative to the file that names it"
            )
        if target.resolve() in self._open:
            raise NetworkError(
                f"the redirect to {name!r} goes round in a loop. Remove that redirect"
            )
        if len(self._open) > _MAX_DEPTH:
            raise NetworkError(
                f"the redirects are nested deeper than the limit of {_MAX_DEPTH}. Redirect to the "
                "inner files from the master file"
            )
        return target

    def _change_folder(self, arguments: str) -> None:
        """A folder that is not here is usually the author's own place for the model."""
        folder = _find(self._folder, self._first(arguments))
        if folder and folder.is_dir():
            self._folder = folder

    def _coordinates(self, command: str, arguments: str, where: str) -> None:
        name = self._first(arguments)
        if path := _find(self._folder, name):
            self._engine.Text.Command(f'{command} "{path.resolve()}"')
        else:
            warn(
                f"{where}: the file {name!r} does not exist, so buses have no coordinates. "
                "Correct its path if you want a map"
            )

    def _harmless_options(self, arguments: str) -> str:
        kept, option = [], ""
        for found in _ARGUMENT.finditer(arguments):
            if found[1]:
                option = _complete(self._text(found[1]).lower(), self._options) or ""
            elif option in self._options[:-1]:  # a bare value belongs to the next option
                option = self._options[self._options.index(option) + 1]
            if option == "datapath":
                self._change_folder(found[2])
            elif option not in _DROPPED_OPTIONS:
                text = f"{option}={found[2]}" if option else found[0]
                kept.append(_DATA_FILE.sub(self._absolute, text))
        return " ".join(kept)

    def _harmless_properties(self, line: str) -> str:
        if found := _PROGRAM.search(line):
            raise NetworkError(
                f"{found[1]} loads a program of its own, which is never run. Remove that property "
                "from the model"
            )
        return _DATA_FILE.sub(self._absolute, _OUTPUT.sub("", line))

    def _absolute(self, found: re.Match[str]) -> str:
        name = self._text(found[2])
        path = _find(self._folder, name)
        if path is None:
            raise NetworkError(
                f"the file {name!r} does not exist. Check its path, which is relative to the file "
                "that names it"
            )
        self.files.append(path.resolve())
        before = found.string[: found.start()].rstrip()
        quote = "'" if before.endswith('"') else '"'
        return f"{found[1]}={quote}{path.resolve()}{quote}"


def reason(error: Exception) -> str:
    """The engine's message on one line."""
    return " ".join(str(error.args[-1]).split())


def _names(get: Any, count: int) -> list[str]:
    return [get(number).lower() for number in range(1, count + 1)]


def _complete(word: str, names: list[str]) -> str | None:
    """The name that an abbreviation stands for: as in the engine, the first that fits."""
    if not word or word in names:
        return word or None
    return next((name for name in names if name.startswith(word)), None)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines outside `/* ... */` comments."""
    commented = False
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.replace("\xa0", " ").strip()
        if commented or line.startswith("/*"):
            commented = "*/" not in line
        elif line:
            yield number, line


def _find(folder: Path, name: str) -> Path | None:
    """A path as Windows would find it: with backslashes, and in any letter case."""
    wanted = Path(name.replace("\\", "/"))
    path = folder
    try:
        for part in wanted.parts:
            if (path / part).exists():
                path = path / part
                continue
            alike = [entry for entry in path.iterdir() if entry.name.lower() == part.lower()]
            if len(alike) != 1:
                return None
            path = alike[0]
    except OSError:
        return None
    return path if wanted.parts else None
