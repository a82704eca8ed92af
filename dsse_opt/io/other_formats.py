"""Network files of other programs: CIM and MATPOWER are converted, and some are refused by name.

The conversion is pandapower's. Its network is then read like any other of that library.
"""

from __future__ import annotations

import logging
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dsse_opt.errors import MissingExtraError, NetworkError, optional
from dsse_opt.io import text

_HEAD_BYTES = 4096  # an XML file names its vocabularies in its first element
_CIM = re.compile(rb"iec\.ch/TC57/(?:\d+/CIM-schema-cim\d+|CIM100)")
_CYME = (
    "a CYME model, which cannot be read. Export it from CYME as text files, and convert those to "
    "OpenDSS, for example with NREL's DiTTo"
)
_SYNERGI = (
    "a Synergi model, which cannot be read. Convert its database to OpenDSS, for example with "
    "NREL's DiTTo"
)
_REFUSED = {
    **dict.fromkeys((".sxst", ".xst"), _CYME),
    **dict.fromkeys(
        (".mdb", ".accdb"),
        "an Access database, as Synergi and CYME keep their models in, which cannot be read. "
        "Convert it to OpenDSS, for example with NREL's DiTTo",
    ),
}
_SIGNS = {rb"CYME_VERSION\s*=|<Cyme[\s>]": _CYME, rb"<Synergi": _SYNERGI}


def converter_for(path: Path) -> Callable[[Path, float], Any] | None:
    """What makes a pandapower network of this file and a frequency, if it is of such a format.

    Raises `NetworkError` for a format that is known and cannot be read.
    """
    ending = path.suffix.lower()
    if path.is_dir():
        return _from_cim if _cim_files(path) else None
    if not path.is_file():
        return None
    head = _head(path)
    signs = (name for sign, name in _SIGNS.items() if re.search(sign, head, re.IGNORECASE))
    if refused := _REFUSED.get(ending) or (ending != ".dss" and next(signs, "")):
        raise NetworkError(f"{path} is {refused}")
    if ending in (".m", ".mat"):
        return _from_matpower
    return _from_cim if ending != ".dss" and _cim_version(path) else None


def _head(path: Path) -> bytes:
    """Its start, without the zeros that UTF-16 puts between the letters."""
    try:
        with path.open("rb") as file:
            return file.read(_HEAD_BYTES).replace(b"\0", b"")
    except OSError:  # the reader that is tried next says why
        return b""


def _cim_version(path: Path) -> str:
    """The version of CGMES of an XML file or a zip of them, or an empty text if it is neither."""
    heads = [_head(path)]
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.lower().endswith(".xml")]
            heads = [archive.open(name).read(_HEAD_BYTES) for name in names[:1]]
    found = next(filter(None, map(_CIM.search, heads)), None)
    return "" if found is None else "3.0" if found[0].endswith(b"CIM100") else "2.4.15"


def _cim_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = (entry for entry in sorted(path.iterdir()) if entry.suffix.lower() in (".xml", ".zip"))
    return [file for file in files if file.is_file() and _cim_version(file)]


def _from_cim(path: Path, _frequency_hz: float) -> Any:
    files = _cim_files(path)
    advice = "A CGMES model is several files, at least EQ and SSH: give their folder or their zip"
    with _converting(path, "CIM", advice):
        converter = optional("pandapower.converter.cim.cim2pp.from_cim", "converters")
        net = converter.from_cim(
            [str(file) for file in files], cgmes_version=_cim_version(files[0]), ignore_errors=False
        )
        if not len(net.ext_grid) and not net.gen.slack.any():
            raise ValueError("it has no source. Mark one bus or generator as the slack")
    return net


def _from_matpower(path: Path, frequency_hz: float) -> Any:
    if path.suffix.lower() == ".m":
        _refuse_statements(path)
        optional("matpowercaseframes", "converters")
    with _converting(path, "MATPOWER", "It must be a case of format version 2"):
        converter = optional("pandapower.converter.matpower", "converters")
        net = converter.from_mpc(str(path), f_hz=frequency_hz)
        # pandapower counts the buses from zero, and the user knows them by the file's numbers.
        numbers = {bus: bus + 1 for bus in net.bus.index}
        optional("pandapower.toolbox", "converters").reindex_buses(net, numbers)
    net.name = path.stem
    return net


def _refuse_statements(path: Path) -> None:
    """Many distribution cases state ohms and kW, and then convert them in MATLAB. Only the
    matrices are read, so those would be taken for per unit and MW."""
    for number, line in enumerate(text.read_text(path, NetworkError).split("\n"), 1):
        if re.match(r"[^%]*\bmpc\.(bus|branch|gen|baseMVA)\s*\(.*\)\s*=[^=]", line):
            raise NetworkError(
                f"{path}, line {number}: this MATPOWER case changes its own data with MATLAB "
                "code, which is never run. Save it with MATPOWER's savecase, and read that file"
            )


@contextmanager
def _converting(path: Path, kind: str, advice: str) -> Iterator[None]:
    """The converters log their progress at length, and raise whatever their parsers do."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (MissingExtraError, MemoryError):
        raise
    except Exception as cause:
        reason = " ".join(str(cause).split())[:200] or type(cause).__name__
        raise NetworkError(
            f"{path}: pandapower cannot convert this {kind} model ({reason}). {advice}"
        ) from cause
    finally:
        logging.disable(before)
