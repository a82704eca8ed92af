"""Scratch folders that outlast no run for long: the next run clears those of a killed one."""

from __future__ import annotations

import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

_PREFIX, _LOCK, _FILES = "dsse-opt-scratch-", "lock", "files"
_SETTING_UP_S = 600  # a folder that is not set up after this long never will be


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """An empty folder among the system's temporary files, which is locked while it is in use."""
    _clear_abandoned()
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
    try:
        with FileLock(folder / _LOCK, thread_local=False):
            (folder / _FILES).mkdir()
            yield folder / _FILES
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _clear_abandoned() -> None:
    for folder in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with suppress(OSError):  # it is in use, another user's, or gone already
            is_set_up = (folder / _FILES).is_dir()
            is_old = time.time() - folder.lstat().st_mtime > _SETTING_UP_S
            if not folder.is_symlink() and (is_set_up or is_old):
                with FileLock(folder / _LOCK, timeout=0):
                    shutil.rmtree(folder, ignore_errors=True)
