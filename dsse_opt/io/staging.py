"""Write a run's files into its folder: all of them or none, and one run at a time.

A run holds the folder's lock, and writes into a hidden folder within it. When it ends well, it
writes down what is to move where, and then does that. So whenever a run is killed, the next one
either finishes those moves or clears away what was not finished.
"""

from __future__ import annotations

import json
import os
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dsse_opt.errors import InputError, warn
from dsse_opt.io.folder import SHARED, files_of, name_in

LOCK, PARTIAL = ".dsse-opt.lock", ".partial"
# A staged file whose name ends so is added to the end of the folder's file of the same name.
APPENDED = ".appended"
_PLAN, _WORK = ".plan", ".work"
_PATIENCE_S = 10  # for another run to finish. Saving a result takes less, and a long run far more


@contextmanager
def staged(folder: str | os.PathLike[str], kind: str = "") -> Iterator[Path]:
    """A scratch folder whose files move into `folder` only if the block ends well.

    If the run has a `kind`, the files of an earlier run of that kind go, replaced or not.
    """
    with locked(folder) as target, staging(target, kind) as scratch:
        yield scratch


@contextmanager
def locked(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """The folder, made if need be, which no other run may write to meanwhile."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / LOCK, timeout=_PATIENCE_S, thread_local=False):
            try:
                if (folder / PARTIAL / _PLAN).is_file():
                    _carry_out(folder)
                yield folder
            finally:
                with suppress(OSError):
                    (folder / LOCK).unlink()
    except Timeout:
        raise InputError(
            f"{folder}: another run is writing to this folder. Wait for it to end, or choose "
            "another folder"
        ) from None
    except OSError as cause:
        raise InputError(
            f"{folder}: cannot write there: {cause.strerror or cause}. Check the folder's "
            "permissions and its free space, or choose another folder"
        ) from None


@contextmanager
def staging(
    folder: Path, kind: str = "", work: str = "", *, resumes: bool = False
) -> Iterator[Path]:
    """As `staged`, in a folder that is `locked` already. Folders within the scratch do not move.

    `work` names what the run is to do. If it `resumes`, it gets the scratch that a killed run of
    the same work has left, and leaves its own if it is interrupted.
    """
    scratch, label = folder / PARTIAL, folder / PARTIAL / _WORK
    is_resumed = resumes and label.is_file() and label.read_text("utf-8") == work
    for left in folder.glob(f"{PARTIAL}*"):
        if left.is_dir() and not left.is_symlink() and not (is_resumed and left == scratch):
            shutil.rmtree(left)
    scratch.mkdir(exist_ok=True)
    try:
        for path in filter(Path.is_file, scratch.iterdir()):
            if path != label:
                path.unlink()
        if work and not is_resumed:
            label.write_text(work, "utf-8")
        yield scratch
        _write_plan(folder, kind)
    except BaseException as error:
        if isinstance(error, Exception) or not resumes:
            shutil.rmtree(scratch, ignore_errors=True)
        raise
    _carry_out(folder)


def _write_plan(folder: Path, kind: str) -> None:
    scratch = folder / PARTIAL
    names = sorted(p.name for p in scratch.iterdir() if p.is_file() and p.name != _WORK)
    targets = {name: name_in(folder, kind, name.removesuffix(APPENDED)) for name in names}
    for target in (folder / name for name in targets.values() if (folder / name).is_dir()):
        raise InputError(
            f"{target}: a folder is in the way of this file. Move it away, or choose another "
            "folder for the results"
        )
    if targets.get(SHARED[0], SHARED[0]) != SHARED[0]:
        warn(
            f"{folder} holds the files of another kind of run, which stay as they are. The summary "
            f"of this one is {targets[SHARED[0]]}"
        )
    plan = {
        "sizes": {
            n: (folder / to).stat().st_size for n, to in targets.items() if n.endswith(APPENDED)
        },
        "targets": targets,
        "outdated": sorted({path.name for path in files_of(folder, kind)} - set(targets.values())),
    }
    write_text(scratch / _PLAN, json.dumps(plan))


def _carry_out(folder: Path) -> None:
    """Doing any part of it twice does no harm. Only the additions need room, so they come first."""
    scratch = folder / PARTIAL
    plan: dict[str, Any] = json.loads((scratch / _PLAN).read_text("utf-8"))
    targets = {scratch / Path(n).name: folder / Path(to).name for n, to in plan["targets"].items()}
    sizes = {scratch / Path(name).name: size for name, size in plan["sizes"].items()}
    try:
        for path, size in sizes.items():
            with targets[path].open("r+b") as file, path.open("rb") as added:
                file.truncate(file.seek(size))
                shutil.copyfileobj(added, file)
    except OSError:
        for path, size in sizes.items():
            with suppress(OSError):
                os.truncate(targets[path], size)
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    for path in (path for path in targets if path not in sizes and path.exists()):
        path.replace(targets[path])
    for name in plan["outdated"]:
        (folder / Path(name).name).unlink(missing_ok=True)
    (scratch / _PLAN).unlink()
    shutil.rmtree(scratch)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Where to write one file. An earlier one stays until the new one is whole."""
    path = Path(path)
    new = path.with_name(f".{os.getpid()}-{threading.get_ident()}{path.suffix}.new")
    if path.is_dir():
        raise InputError(
            f"{path}: a folder is in the way of this file. Move it away, or choose another name"
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield new
        new.replace(path)
    except OSError as cause:
        raise InputError(
            f"{path.parent}: cannot write there: {cause.strerror or cause}. Check the folder's "
            "permissions and its free space, or choose another folder"
        ) from None
    finally:
        with suppress(OSError):
            new.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as new:
        new.write_text(text, encoding="utf-8", newline="")
