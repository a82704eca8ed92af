"""The exceptions and the warning that dsse-opt raises on purpose."""

from __future__ import annotations

import difflib
import errno
import importlib
import inspect
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)


class DsseError(Exception):
    """Base of every error that dsse-opt raises on purpose."""


class InputError(DsseError, ValueError):
    """Something the user gave cannot be used. The command line exits with 2."""


class NetworkError(InputError):
    """A network is missing, broken or holds something that cannot be modelled."""


class MeasurementError(InputError):
    """A reading is malformed or does not fit the network."""


class SolveError(DsseError, RuntimeError):
    """The solver did not converge. The command line exits with 3.

    `status` is one of `infeasible`, `implausible`, `iteration_limit`, `time_limit` and `failed`.
    """

    def __init__(self, message: str, status: str = "failed") -> None:
        super().__init__(message)
        self.status = status


class DsseWarning(UserWarning):
    """The work went on, but the user should know something."""


def warn(message: str) -> None:
    """Issue a `DsseWarning` that points at the user's own line."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, DsseWarning, stacklevel=level)


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


def optional(module: str, extra: str) -> Any:
    """Import a module that comes with one of the package's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as cause:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}, which comes with the extra '{extra}': "
            f"in a clone of dsse-opt, run pip install '.[{extra}]' ({cause})"
        ) from None


def is_out_of_room(error: BaseException) -> bool:
    """Whether a disk is full, or a quota or a limit on the size of files is reached."""
    numbers = errno.ENOSPC, errno.EFBIG, errno.EDQUOT
    return isinstance(error, OSError) and error.errno in numbers


def lack_of_resources(error: BaseException) -> str:
    """What to tell the user, if this error is that of a full disk or of exhausted memory."""
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return "there is not enough memory. Use fewer jobs, or a machine with more memory"
    if is_out_of_room(error):
        return (
            f"there is no room for temporary files ({getattr(error, 'strerror', error)}). Free "
            "some space, or name a folder that has some in the environment variable TMPDIR"
        )
    return ""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The tail of a message that offers the nearest known name, or nothing."""
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f"; did you mean {nearest[0]!r}?" if nearest else ""


def unknown_choice(what: str, word: object, known: Iterable[str]) -> str:
    """The message for a word that is not one of a short list."""
    return f"unknown {what} {word!r}: choose from {', '.join(known)}"


def listing(names: Sequence[object], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    shown = ", ".join(map(str, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
