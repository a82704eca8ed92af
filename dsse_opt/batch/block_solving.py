"""Solve the blocks of a streamed series, in this process or on a cluster."""

from __future__ import annotations

import pickle
import time
from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from dsse_opt.batch import cluster, sandbox
from dsse_opt.batch.series_state import encoded_block
from dsse_opt.errors import SolveError, optional
from dsse_opt.estimation.series_driver import SeriesDriver
from dsse_opt.events.history import History
from dsse_opt.measurements.block import Channels
from dsse_opt.results.estimates import Estimates, Outcome
from dsse_opt.results.series import tables_of, warnings_of
from dsse_opt.results.series_figures import Watcher

_BLOCK_LIMIT_S = 24 * 3600.0

Solved = tuple[dict[str, pd.DataFrame], bytes]  # a block's tables, and its part of the state


class BlockSolver:
    """`channels` are those of the whole series, so that every block gets the same model."""

    def __init__(
        self, driver: SeriesDriver, tables: Sequence[str], history: History, channels: Channels
    ) -> None:
        self._driver, self._names = driver, [*tables, "snapshots"]
        self._channels, self._watcher = channels, Watcher(history)

    def __call__(self, table: pd.DataFrame) -> Solved:
        outcomes, pieces = [], []

        def watched(outcome: Outcome) -> Outcome:
            """While it still has the solver's factors."""
            outcomes.append(outcome)
            if isinstance(outcome, Estimates):
                pieces.append(self._watcher(outcome))
            return outcome

        block = self._channels.block(table)
        solving = self._driver.outcomes(block, time.perf_counter())
        tables = tables_of(map(watched, solving), self._names)
        state = encoded_block(tables["snapshots"], warnings_of(outcomes), block.missing, pieces)
        return tables, state


def solved_blocks(
    solver: BlockSolver,
    blocks: Iterable[tuple[int, pd.DataFrame]],
    jobs: int | None,
    scheduler: str | None,
) -> Iterator[tuple[int, Solved]]:
    """Each with its number. From a cluster they come as they are done, in any order."""
    if jobs is None and scheduler is None:
        yield from ((number, solver(table)) for number, table in blocks)
        return
    shared = optional("cloudpickle", "bench").dumps(solver)
    pieces = (
        cluster.Work(shared, _solve_remotely, (number, pickle.dumps(table)), _BLOCK_LIMIT_S)
        for number, table in blocks
    )
    with cluster.connect(jobs, scheduler) as workers:
        for piece, answer in workers.run(pieces):
            if isinstance(answer, sandbox.LostError):
                raise SolveError(
                    f"a block of snapshots was lost: {answer.message}. Run again with fewer jobs. "
                    "With --append, the blocks that were finished are kept"
                )
            if isinstance(answer, Exception):
                raise answer
            yield piece.item[0], answer


def _solve_remotely(solver: BlockSolver, item: tuple[int, bytes]) -> Solved | Exception:
    try:
        return solver(pickle.loads(item[1]))
    except Exception as error:  # it may come from the user's own block, who needs to see it
        return sandbox.portable(error)
