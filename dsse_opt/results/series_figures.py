"""Take voltages, loading and residuals from solved snapshots, for the totals of a series."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.events.history import History
from dsse_opt.metrics.snapshot_figures import Piece, Watch
from dsse_opt.results.estimates import Estimates
from dsse_opt.solvers.threads import one_thread


class Watcher:
    """Keeps what it has set up for one model, from stack to stack."""

    def __init__(self, history: History) -> None:
        self._network, times = history.usual, history.times
        self._middle = times[len(times) // 2]
        self._watch: Watch | None = None

    @one_thread
    def __call__(self, found: Estimates) -> Piece:
        assessment, block, watch = found.assessment, found.block, self._watch
        if not (watch and watch.system is assessment.system and watch.channels is block.channels):
            watch = Watch(assessment, block.channels)
            self._watch = watch if len(block) > 1 or self._watch is None else self._watch
        is_same = found.about.network.grid.branches is self._network.grid.branches
        removed = {channel: residuals[0] for channel, residuals in found.removed.items()}
        # One snapshot's critical readings stand for all, as each costs a factorisation.
        checks = self._middle in pd.Index(block.times)
        return watch.piece(
            assessment, block, found.fitted, removed, is_usual=is_same, checks=checks
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_watch": None}


def in_order(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """A snapshot that was solved alone belongs in the middle of its stack, which is cut there."""
    pieces = list(pieces)
    if not pieces:
        return
    times = pieces[0].times.append([piece.times for piece in pieces[1:]])
    order = times.argsort()
    owner = np.repeat(range(len(pieces)), [len(piece.times) for piece in pieces])[order]
    rows = np.concatenate([np.arange(len(piece.times)) for piece in pieces])[order]
    cuts = np.flatnonzero(np.diff(owner)) + 1
    for index, run_rows in zip(
        owner[np.append(0, cuts)].tolist(), np.split(rows, cuts), strict=True
    ):
        piece, span = pieces[index], slice(run_rows[0], run_rows[-1] + 1)
        parts = {item.name: getattr(piece, item.name) for item in fields(piece)}
        cut = {k: v[span] for k, v in parts.items() if isinstance(v, np.ndarray | pd.Index)}
        yield replace(piece, **cut)
