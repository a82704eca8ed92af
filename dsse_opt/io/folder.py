"""Recognise our own result files in a folder, so that none is left stale or read as input."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from dsse_opt.errors import InputError

# Words that each one has near its start or, in Parquet, its end.
_TABLES = {
    "voltages": (b"vm_pu", b"energized"),
    "flows": (b"p_kw", b"ca_deg"),
    "injections": (b"p_kw", b"ca_deg"),
    "residuals": (b"normalized", b"flagged"),
    "snapshots": (b"solver", b"p_value"),
    "customers": (b"hours_under", b"hours_unknown"),
    "loading": (b"peak_percent", b"rating_is_default"),
    "meter_health": (b"verdict", b"rms_sigmas"),
    "events": (b"before", b"probability"),
    "parameters": (b"recorded", b"probability"),
}
_PAGE = b"default-src 'none'; img-src data:", b"#verdict"
STATE = "series.state"
ESTIMATE, CALIBRATION, FLEET = "estimate", "calibration", "fleet"  # the kinds of run
_FILES: dict[str, dict[str, tuple[bytes, ...]]] = {
    ESTIMATE: {
        **{
            f"{name}.{kind}": table
            for name, table in _TABLES.items()
            for kind in ("csv", "parquet")
        },
        STATE: (b"format_version",),
    },
    CALIBRATION: {
        "edits.dss": (b"! Corrections from dsse-opt", b"controlmode"),
        "corrections.csv": _TABLES["parameters"],
        "calibration.json": (b"format_version", b"wiring"),
    },
    FLEET: {
        "feeders.csv": (b"feeder,status,cause",),
        "findings.csv": (b"feeder,kind,element",),
    },
}
# Several kinds write these. One that comes second to a folder puts its kind in front of them.
SHARED = ("summary.json", "report.html")
_SUMMARIES = {ESTIMATE: b'"formulation"', CALIBRATION: b'"snapshots_fitted"'}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls", ".parquet", ".nem12", ".nem")
SUFFIXES = (*_TABLE_SUFFIXES, ".xml", ".zip", ".gz")


def is_ours(path: Path) -> bool:
    words = (_FILES[ESTIMATE] | _FILES[CALIBRATION] | _FILES[FLEET]).get(path.name)
    return words is not None and _has_words(path, words)


def _has_words(path: Path, words: Iterable[bytes]) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        if path.suffix == ".parquet":
            file.seek(max(path.stat().st_size - 2**16, 0))
        text = file.readline(2**16) if path.suffix == ".csv" else file.read(2**16)
    return all(word in text for word in words)


def is_page(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in (".html", ".htm") or file.read(15) in (
            b"",
            b"<!DOCTYPE html>",
        )


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    inputs = [path for path in inputs if path.is_file()]
    for output in (path for path in outputs if path.is_file()):
        for path in (path for path in inputs if path.samefile(output)):
            raise InputError(
                f"{path} is an input, and the results would replace it: choose another --out"
            )


def name_in(folder: Path, kind: str, name: str) -> str:
    """The name under which a run of this kind writes a file into this folder."""
    if not kind or name not in SHARED:
        return name
    others = (word for other, word in _SUMMARIES.items() if other != kind)
    is_taken = any(_has_words(folder / SHARED[0], [word]) for word in others)
    is_taken |= kind != FLEET and is_ours(folder / "feeders.csv") and name != SHARED[0]
    return f"{kind}-{name}" if is_taken else name


def files_of(folder: Path, kind: str) -> list[Path]:
    """Those that an earlier run of this kind wrote, apart from its summary."""
    page = folder / name_in(folder, kind, SHARED[1])
    found = [folder / name for name in _FILES.get(kind, ()) if is_ours(folder / name)]
    return found + [page] * (bool(kind) and _has_words(page, _PAGE))


def result_files(folder: Path, kind: str = ESTIMATE) -> list[Path]:
    """Those that a run of this kind may write."""
    return [folder / name for name in (*_FILES[kind], *SHARED)]


def _is_beside_readings(path: Path) -> bool:
    """Whether it is a map of columns from `inspect`, or XML that is not Green Button's."""
    if path.suffix.lower() != ".xml" and not path.name.startswith("columns"):
        return False
    with path.open("rb") as file:
        start = file.read(2**16).replace(b"\x00", b"")
    return (
        b"espi" not in start if path.suffix.lower() == ".xml" else b"column,means,why" in start[:20]
    )


def tables_in(folder: Path, besides: Iterable[Path]) -> list[Path]:
    """With those in its folders, and without hidden files and our own results."""
    known = {path.resolve() for path in besides}
    found = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in SUFFIXES and path.is_file() and path.resolve() not in known
        if not any(part.startswith((".", "~$")) for part in path.relative_to(folder).parts)
        and not (is_ours(path) or _is_beside_readings(path))
    ]
    if not found:
        raise InputError(
            f"{folder}: this folder holds no CSV, TSV, xlsx or Parquet file, nor an archive. Give "
            "the folder that holds the exports themselves"
        )
    return found
