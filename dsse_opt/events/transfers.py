"""Find switching that no log tells of, or that a log has wrong.

The snapshots that fit worst are solved on each topology that one operation could make. Those
operations that help are then tried on all snapshots, and Viterbi's algorithm picks the sequence
that fits best with few changes. An operation is kept for a run of snapshots only if it explains
more of their misfit than it leaves, so that a wrong record is not taken for an event.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from dsse_opt.diagnostics.significance import FALSE_ALARM, critical_mean_square, critical_value
from dsse_opt.events.evidence import Evidence, Topology, Weighing
from dsse_opt.events.outages import OutageSearch
from dsse_opt.events.positions import runs_of
from dsse_opt.events.step_chain import likeliest
from dsse_opt.network.arrays import Bools, Floats, Ints
from dsse_opt.network.network import Network

# These bound the work: snapshots that operations are tried on, operations that are tried on those
# and on all, and operations that follow one another.
_SAMPLE, _MOST_TRIED, _MOST_FOLLOWED, _MOST_ROUNDS = 8, 60, 6, 3
# The chi-square that stands for an impossibility: a live meter with no supply, or no solution.
_IMPOSSIBLE = 1e6

Operation = dict[str, bool]


def changed(network: Network, topology: Topology, operation: Operation) -> Topology:
    states = dict(topology) | operation
    branches = {branch.name: branch for branch in network.grid.branches if branch.name in states}
    return frozenset(item for item in states.items() if item[1] != branches[item[0]].is_closed)


@dataclass(frozen=True, eq=False)
class TopologyFit:
    """Each snapshot's chi-square and degrees of freedom, and its live meters with no supply."""

    misfit: Floats
    freedom: Floats
    cut_off: Ints

    def take(self, rows: Ints) -> TopologyFit:
        return TopologyFit(self.misfit[rows], self.freedom[rows], self.cut_off[rows])

    def with_rows(self, rows: Ints, other: TopologyFit) -> TopologyFit:
        new = self.take(np.arange(len(self.misfit)))
        new.misfit[rows], new.freedom[rows] = other.misfit, other.freedom
        new.cut_off[rows] = other.cut_off
        return new

    @property
    def cost(self) -> Floats:
        return np.minimum(self.misfit, _IMPOSSIBLE) + 2 * _IMPOSSIBLE * self.cut_off


class TransferSearch:
    def __init__(
        self, network: Network, weighing: Weighing, outages: OutageSearch, positions: Floats
    ) -> None:
        self._network, self._weighing, self._outages = network, weighing, outages
        self._positions = positions

    def cut_off(self, topologies: Sequence[Topology], snapshots: Ints) -> Ints:
        """How many meters show a supply that each snapshot's topology does not give them."""
        found, signs = np.zeros(len(snapshots), np.intp), self._outages.signs
        for k, topology in enumerate(topologies):
            if not (is_supplied := self._outages.supplied(topology)[signs.buses]).all():
                found[k] = (signs.at(snapshots[[k]]).alive[0] & ~is_supplied).sum()
        return found

    def fit(
        self, topologies: Sequence[Topology], snapshots: Ints, known: Evidence | None = None
    ) -> TopologyFit:
        evidence = known or self._weighing.evidence(
            topologies, snapshots, self._positions[snapshots]
        )
        return TopologyFit(evidence.misfit, evidence.freedom, self.cut_off(topologies, snapshots))

    def found(
        self, topologies: Sequence[Topology], held: dict[int, Bools], known: Evidence | None
    ) -> tuple[list[Topology], Floats]:
        """Each snapshot's topology, and the chance that it is right where it is not as given.

        `held` has for some snapshots the buses that are known to be dead, and `known` is the
        evidence on the given topologies, if that has been found already.
        """
        every, chances = np.arange(len(topologies)), np.ones(len(topologies))
        topologies, fit = list(topologies), self.fit(topologies, every, known)
        for _ in range(_MOST_ROUNDS):
            limit = fit.freedom * critical_mean_square(fit.freedom, len(every))
            suspects = np.flatnonzero((fit.misfit > limit) | (fit.cut_off > 0))
            if not (operations := self._promising(topologies, held, fit, suspects)):
                break
            trials = [
                [self._after(topology, item, held.get(t)) for t, topology in enumerate(topologies)]
                for item in operations
            ]
            fits = [fit, *(self._refitted(fit, topologies, trial) for trial in trials)]
            if not (accepted := list(_accepted(fits))):
                break
            for choice, run, chance in accepted:
                chances[run] *= chance
                for t in run.tolist():
                    topologies[t] = trials[choice - 1][t]
                fit = fit.with_rows(run, fits[choice].take(run))
        return topologies, chances

    def _refitted(
        self, fit: TopologyFit, given: list[Topology], trial: list[Topology]
    ) -> TopologyFit:
        rows = np.flatnonzero([old != new for old, new in zip(given, trial, strict=True)])
        return fit.with_rows(rows, self.fit([trial[t] for t in rows.tolist()], rows))

    def _after(self, topology: Topology, operation: Operation, dead: Bools | None) -> Topology:
        """With the operation, unless that cuts a supply off or gives one to a part that is dead."""
        other = changed(self._network, topology, operation)
        before, after = map(self._outages.supplied, (topology, other))
        is_wrong = (before > after).any() or (dead is not None and (after & dead).any())
        return topology if is_wrong else other

    def _promising(
        self, topologies: list[Topology], held: dict[int, Bools], fit: TopologyFit, suspects: Ints
    ) -> list[Operation]:
        """The operations that help most on any of a sample of the suspect snapshots."""
        if not len(suspects):
            return []
        spread = suspects[np.linspace(0, len(suspects) - 1, _SAMPLE // 2).astype(np.intp)]
        sample = np.union1d(suspects[np.argsort(-fit.cost[suspects])[: _SAMPLE // 2]], spread)
        tried: dict[Topology, float] = {}
        for t in sample.tolist():
            for item in self._outages.graph.operations(dict(topologies[t])):
                is_new = frozenset(item.items()) not in tried and len(tried) < _MOST_TRIED
                if is_new and self._after(topologies[t], item, held.get(t)) != topologies[t]:
                    trial = [self._after(topologies[k], item, held.get(k)) for k in sample.tolist()]
                    trial_fit = self.fit(trial, sample)
                    gain = fit.cost[sample] - trial_fit.cost
                    tried[frozenset(item.items())] = (gain - _least_gain(trial_fit)).max()
        best = sorted(tried, key=lambda item: -tried[item])[:_MOST_FOLLOWED]
        return [dict(sorted(item)) for item in best if tried[item] > 0]


def _least_gain(fit: TopologyFit) -> Floats:
    """That an operation must bring: more than chance, and more than it leaves unexplained."""
    return np.maximum(np.minimum(fit.misfit, _IMPOSSIBLE) - fit.freedom, critical_value() ** 2)


def _accepted(fits: list[TopologyFit]) -> Iterator[tuple[int, Ints, float]]:
    """Runs of snapshots with a better fit than the first: which, the run, and its chance."""
    costs = np.column_stack([fit.cost for fit in fits])
    misfits = np.column_stack([np.minimum(fit.misfit, _IMPOSSIBLE) / fit.freedom for fit in fits])
    logs = (costs.min(axis=1)[:, None] - costs) / (2 * np.maximum(misfits.min(axis=1), 1)[:, None])
    count, chance = len(fits), FALSE_ALARM / costs.size
    moves = np.where(np.eye(count, dtype=bool), 1, chance)
    path = likeliest(logs, moves[0], moves)
    # Where an operation makes no difference, the topology stays as it was given.
    path[costs[np.arange(len(path)), path] == costs[:, 0]] = 0
    for run in runs_of(path):
        choice = int(path[run[0]])
        gain = costs[run, 0] - costs[run, choice]
        if choice and np.median(gain - _least_gain(fits[choice])[run]) > 0:
            totals = logs[run].sum(axis=0)
            yield choice, run, float(np.exp(totals[choice] - logsumexp(totals)))
