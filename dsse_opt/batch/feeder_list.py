"""The list of a fleet's feeders, and the folder that each one's results go to."""

from __future__ import annotations

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd

from dsse_opt.cases.names import is_bundled
from dsse_opt.errors import InputError
from dsse_opt.ingest.register import feeder_key
from dsse_opt.io.tables import read_table
from dsse_opt.measurements import table as tables

_COLUMNS = ("feeder", "network", "known")
FLEET_FILES = ("feeders.csv", "findings.csv", "report.html")
_LONGEST_FOLDER = 100  # bytes. File systems allow 255 for a name, and Windows 260 for a whole path
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)  # on Windows


@dataclass(frozen=True)
class Feeder:
    """`network` is a file or a bundled case, and `known` a file of values checked in the field."""

    name: str
    folder: str
    network: str
    known: str


def folder_name(feeder: str) -> str:
    """The feeder's own name, with what a folder's may not hold spelled as in a web address."""
    name = re.sub(r"[^\w .()+,-]|^[. ]|[. ]$", lambda found: _escaped(found[0]), feeder)
    if name.lower() in FLEET_FILES or _DEVICES.fullmatch(name):
        name = _escaped(name[0]) + name[1:]
    if len(name.encode()) > _LONGEST_FOLDER:
        digest = hashlib.sha256(feeder.encode()).hexdigest()[:12]
        name = f"{name.encode()[: _LONGEST_FOLDER - 13].decode(errors='ignore')}~{digest}"
    return name


def _escaped(character: str) -> str:
    return "".join(f"%{byte:02X}" for byte in character.encode(errors="backslashreplace"))


def link_to(folder: str, *rest: str) -> str:
    return "/".join([".", quote(folder, safe=""), *rest])


def read_feeders(source: pd.DataFrame | str | os.PathLike[str]) -> list[Feeder]:
    """A file's paths are relative to itself. Raises `InputError`."""
    is_table = isinstance(source, pd.DataFrame)
    raw = source if isinstance(source, pd.DataFrame) else read_table(Path(source), _COLUMNS[:2])
    table = raw.rename(columns=lambda name: str(name).strip().lower())
    if not set(_COLUMNS[:2]) <= set(table) or table.columns.has_duplicates:
        raise InputError(
            f"{tables.origin(raw)}: a list of feeders needs one column each of feeder and network"
        )
    blank = np.full(len(table), "")
    cells = [tables.as_text(table[name]) if name in table else blank for name in _COLUMNS]
    home, found = Path.cwd() if is_table else Path(source).resolve().parent, dict[str, Feeder]()
    for position, (name, network, known) in enumerate(zip(*cells, strict=True)):
        if not (name or network):
            continue
        if not (name and network):
            tables.reject(table, position, "a feeder needs both its name and its network")
        if feeder_key(name) in found:
            tables.reject(table, position, f"the feeder {name!r} is listed twice")
        path, known = (path and str(home / path.replace("\\", "/")) for path in (network, known))
        path = network if is_bundled(network) and not Path(path).is_file() else path
        found[feeder_key(name)] = Feeder(str(name), folder_name(name), str(path), str(known))
    if not found:
        raise InputError(
            f"{tables.origin(raw)}: the list has no feeders. Add a row for each, with its name "
            "and the path of its network"
        )
    return list(found.values())
