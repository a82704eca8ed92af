"""Run a reader in a process of its own, so that a crash of its engine cannot end the user's.

OpenDSS's engine is compiled code, and some scripts make it fault. On Linux the process is a fork,
which starts in milliseconds. Forking is unsafe on macOS and missing on Windows, so there it is a
new interpreter, which takes about a second.
"""

from __future__ import annotations

import faulthandler
import gc
import mmap
import os
import pickle
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from dsse_opt.errors import DsseWarning, warn
from dsse_opt.io.scratch import scratch_folder

T = TypeVar("T")
Reader = Callable[[Path, Path, Callable[[str], None]], T]

CAN_FORK = sys.platform == "linux"
_PLACE_BYTES = 4096  # the longest path that Linux takes


class CrashError(Exception):
    """The process ended with no answer. The argument is the place that it last reported."""


def read_isolated(reader: Reader[T], path: Path) -> T:
    """Returns `reader(path, folder, report)`, and passes on its warnings and its exception.

    The reader may write in `folder`, and calls `report` with the place that it has reached.
    """
    with scratch_folder() as folder:
        (folder / "place").write_bytes(bytes(_PLACE_BYTES))
        (_in_fork if CAN_FORK else _in_new_interpreter)(reader, path, folder)
        try:
            answer, error, messages = pickle.loads((folder / "answer").read_bytes())
        except (FileNotFoundError, EOFError, pickle.UnpicklingError):
            place = (folder / "place").read_bytes().partition(b"\0")[0]
            raise CrashError(place.decode(errors="replace")) from None
    for message in messages:
        warn(message)
    if error is not None:
        raise error
    return answer


def _in_fork(reader: Reader[Any], path: Path, folder: Path) -> None:
    with warnings.catch_warnings():
        # Python warns of other threads, but the child uses none of them and none of their locks.
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if not child:
        try:
            serve(reader, path, folder)
        finally:
            os._exit(0)
    try:
        with suppress(ChildProcessError):  # a program may have its children reaped for it
            os.waitpid(child, 0)
    except BaseException:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        raise


def _in_new_interpreter(reader: Reader[Any], path: Path, folder: Path) -> None:
    code = f"import pickle, sys, {__name__} as child; child.serve(*pickle.load(sys.stdin.buffer))"
    subprocess.run(
        [sys.executable, "-P", "-c", code],
        input=pickle.dumps((reader, path, folder)),
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        capture_output=True,
    )


def serve(reader: Reader[Any], path: Path, folder: Path) -> None:
    """The child's work. It is short-lived, so it collects no garbage."""
    gc.disable()
    faulthandler.disable()
    answer = error = None
    with (folder / "place").open("r+b") as file, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        place = mmap.mmap(file.fileno(), _PLACE_BYTES)

        def report(text: str) -> None:
            data = text.encode(errors="replace")[: _PLACE_BYTES - 1] + b"\0"
            place[: len(data)] = data

        try:
            (workspace := folder / "reader").mkdir()
            answer = reader(path, workspace, report)
        except Exception as cause:
            error = cause
    messages = [str(item.message) for item in caught if item.category is DsseWarning]
    try:
        (folder / "answer").write_bytes(pickle.dumps((answer, error, messages)))
    except (OSError, MemoryError) as cause:
        (folder / "answer").write_bytes(pickle.dumps((None, cause, [])))
