"""Run functions in a child process that can be killed.

Each thread of a Dask worker keeps one child. A solver that hangs in native code or crashes then
costs one row and not the worker, and Ipopt's linear solver, which is not thread-safe, never
shares a process.
"""

from __future__ import annotations

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_LOCAL = threading.local()
_CHILDREN: list[_Child] = []


class LostError(Exception):
    """The child gave no answer. `status` is `time_limit` or `crashed`."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(status, message)
        self.status, self.message = status, message


def portable(error: Exception) -> Exception:
    """An error that the parent can unpickle and raise, with the place where it arose."""
    place = "".join(traceback.format_tb(error.__traceback__)[-2:]).rstrip()
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:  # its class may be one that only this process has
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(f"It arose in a worker, at:\n{place}")
    return copy


class _Child:
    def __init__(self, owner: str) -> None:
        self.owner, self.key, self.overran = owner, "", False
        self.process: Any = subprocess.Popen(
            [sys.executable, "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={
                **os.environ,
                **_ONE_THREAD,
                "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
            },
        )

    def ask(self, *message: Any) -> Any:
        pickle.dump(message, self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout)

    def overrun(self) -> None:
        self.overran = True
        self.process.kill()

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout):
            with suppress(OSError):
                pipe.close()


def call(
    owner: str, key: str, shared: bytes, function: Callable[..., Any], item: Any, limit_s: float
) -> Any:
    """`function(unpickled shared, item)`. A child unpickles once for each `key`.

    A child that dies gets one more try, since something else may have killed it.
    """
    for _ in range(2):
        child: _Child | None = getattr(_LOCAL, "child", None)
        if child is None or child.owner != owner or child.process.poll() is not None:
            child = _LOCAL.child = _Child(owner)
            _CHILDREN.append(child)
        timer = threading.Timer(min(limit_s, threading.TIMEOUT_MAX), child.overrun)
        try:
            if child.key != key:
                child.key = child.ask(None, (key, shared))
            timer.start()
            return child.ask(function, item)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            child.close()
            if child not in _CHILDREN:
                break  # the run is over
            _CHILDREN.remove(child)
            if child.overran:
                raise LostError("time_limit", f"stopped after {limit_s:g} s") from None
        finally:
            timer.cancel()
    assert child is not None
    raise LostError("crashed", f"the process died with exit status {child.process.returncode}")


@atexit.register
def release(owner: str | None = None) -> None:
    """End this process's children that belong to one run, or all of them."""
    for child in [child for child in _CHILDREN if owner in (None, child.owner)]:
        _CHILDREN.remove(child)
        child.process.kill()
        child.process.wait()


def serve() -> None:
    """The child's loop. It ends when its parent does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a solver's own printing must not end up among the answers
    shared = None
    with suppress(EOFError, BrokenPipeError):
        while True:
            function, item = pickle.load(sys.stdin.buffer)
            if function is None:
                answer, shared = item[0], pickle.loads(item[1])
            else:
                answer = function(shared, item)
            pickle.dump(answer, answers)
            answers.flush()
    os._exit(0)
