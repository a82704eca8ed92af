"""Spread work over Dask, and take the answers as they come."""

from __future__ import annotations

import logging
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from dsse_opt.batch import sandbox
from dsse_opt.errors import InputError, optional

MAX_JOBS = 1024


@dataclass(frozen=True)
class Work:
    """`function(shared, item)`. Consecutive pieces with the same pickle share its transfer."""

    shared: bytes
    function: Callable[[Any, Any], Any]
    item: Any
    limit_s: float


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client, self._owner = client, uuid.uuid4().hex
        self._waiting: dict[Any, Work] = {}

    def run(self, pieces: Iterable[Work]) -> Iterator[tuple[Work, Any]]:
        """Each piece with its answer or a `sandbox.LostError`. Only a few wait at any time."""
        distributed, client = optional("distributed", "bench"), self._client
        finished, last = distributed.as_completed(loop=client.loop), None
        window = 8 + 4 * sum(client.nthreads().values())

        def answer() -> tuple[Work, Any]:
            future = next(finished)
            piece = self._waiting.pop(future)
            try:
                return piece, future.result()
            except distributed.KilledWorker:
                return piece, sandbox.LostError("crashed", "its worker died each time")

        try:
            for piece in pieces:
                if piece.shared is not last:
                    # A task, unlike scattered data, outlives the worker that holds it.
                    last, key = piece.shared, uuid.uuid4().hex
                    sent = client.submit(bytes, piece.shared, pure=False)
                call = self._owner, key, sent, piece.function, piece.item, piece.limit_s
                future = client.submit(_guarded, *call, pure=False)
                self._waiting[future] = piece
                finished.add(future)
                while finished.has_ready() or len(self._waiting) >= window:
                    yield answer()
            while self._waiting:
                yield answer()
        except (distributed.CancelledError, distributed.comm.CommClosedError) as cause:
            raise InputError(
                f"the Dask scheduler went away: {cause}. Start it again and repeat this run"
            ) from None

    def close(self) -> None:
        with suppress(Exception):  # the scheduler may be gone; a worker's children end with it
            self._client.cancel(list(self._waiting))
            self._client.run(sandbox.release, self._owner, on_error="ignore")


def _guarded(*arguments: Any) -> Any:
    try:
        return sandbox.call(*arguments)
    except sandbox.LostError as lost:
        return lost


@contextmanager
def connect(jobs: int | None, scheduler: str | None) -> Iterator[Cluster]:
    """The given scheduler, or a private one on loopback."""
    distributed = optional("distributed", "bench")
    if jobs is not None and (scheduler or not 1 <= jobs <= MAX_JOBS):
        raise InputError(
            f"the number of jobs must be from 1 to {MAX_JOBS}, and cannot be given together with "
            "a scheduler. Give one or the other"
        )
    with ExitStack() as stack:
        address: Any = scheduler
        if not scheduler:
            address = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=1,
                    threads_per_worker=jobs or os.cpu_count(),
                    processes=False,  # the work itself runs in the sandbox's processes
                    protocol="tcp://",
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    memory_limit=None,
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = stack.enter_context(
                distributed.Client(address, timeout=15, set_as_default=False)
            )
        except (OSError, ValueError) as cause:
            raise InputError(
                f"cannot reach the Dask scheduler {scheduler}: {cause}. Check that it is running "
                "at that address, or use local processes (--jobs)"
            ) from None
        yield stack.enter_context(closing(Cluster(client)))
