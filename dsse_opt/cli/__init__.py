"""The `dsse-opt` command. Nothing heavy is imported until the arguments are understood."""

from __future__ import annotations

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from dsse_opt.cli.arguments import parser
from dsse_opt.errors import DsseWarning, InputError, SolveError, is_out_of_room, lack_of_resources

BAD_INPUT, NO_SOLUTION, NO_MEMORY, INTERRUPTED = 2, 3, 4, 130


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not be in the terminal's code page
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parser().parse_args(argv)
    with warnings.catch_warnings(), _tidy_when_terminated(arguments.command != "bench"):
        warnings.simplefilter("always", DsseWarning)
        warnings.showwarning = _show_warning
        try:
            return import_module(f"dsse_opt.cli.{arguments.command}").run(arguments) or 0
        except (InputError, SolveError) as error:
            print(f"dsse-opt: error: {error}", file=sys.stderr)
            return NO_SOLUTION if isinstance(error, SolveError) else BAD_INPUT
        except KeyboardInterrupt:
            print("dsse-opt: interrupted", file=sys.stderr)
            return INTERRUPTED
        except BrokenPipeError:  # as with `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (MemoryError, OSError) as error:
            if not (cause := lack_of_resources(error)):
                raise
            status = BAD_INPUT if is_out_of_room(error) else NO_MEMORY
    # By now the traceback has let go of the arrays that it held.
    print(f"dsse-opt: error: {cause}", file=sys.stderr)
    return status


@contextmanager
def _tidy_when_terminated(is_wanted: bool) -> Iterator[None]:
    """End as on Ctrl-C, so that scratch files go. A study's own processes must stay easy to end."""
    is_wanted &= threading.current_thread() is threading.main_thread()
    names = ("SIGTERM", "SIGHUP") if is_wanted else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"dsse-opt: warning: {message}", file=sys.stderr)
