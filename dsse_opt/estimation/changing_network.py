"""Estimate the blocks of a series whose network changes, as its history says.

Snapshots that share a topology are solved as one stack. Their readings are referred to one position
of the taps, so those cost no model of their own. Only where the model's own
voltages matter, as they do to a constraint, is the network made anew for each position.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from dsse_opt.diagnostics.assessment import Assessment
from dsse_opt.diagnostics.tap_referral import Movement, Referral, agree
from dsse_opt.errors import DsseError, InputError
from dsse_opt.estimation.engine import Engine
from dsse_opt.estimation.settings import Settings
from dsse_opt.events.evidence import Topology
from dsse_opt.events.history import History
from dsse_opt.formulations import is_stock
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.observations import ON_DEAD_BUSES, buses_of
from dsse_opt.measurements.pseudo import StandIns
from dsse_opt.network.arrays import Complexes, Floats, Ints
from dsse_opt.network.controls import control_of, value_at
from dsse_opt.results.estimates import Blackout, Estimates, Failure, Outcome

_KEPT_ENGINES = 8  # which bounds the memory
_MOST_REFERRALS = 4  # after which the network is made anew. One is enough for least squares

Taps = frozenset[tuple[str, float]]


class Following:
    """A solver for the blocks of one series."""

    def __init__(self, settings: Settings, history: History) -> None:
        self._settings, self._history = settings, history
        self._stand_ins, self._names = StandIns(settings.pseudo), history.positions.names
        self._branches = [control_of(settings.network, name) for name in self._names]
        self._engine = lru_cache(_KEPT_ENGINES)(self._new_engine)
        self._referral = lru_cache(_KEPT_ENGINES)(partial(Referral, names=self._names))

    def _new_engine(self, topology: Topology, taps: Taps | None) -> Engine:
        """The capacitors that move are on, unless the topology has them off."""
        closed = {branch.name: True for branch in self._branches if branch.is_shunt} | dict(
            topology
        )
        is_usual = taps is None and topology == self._history.usual_model
        made = self._history.usual if is_usual else None
        return Engine(self._settings.operated(closed, dict(taps or ()), self._names, made))

    def __call__(self, block: Block, started: float) -> Iterator[Outcome]:
        history, meters = self._history, self._settings.about.meters
        block = meters.errors.without_faults(block) if meters and meters.errors else block
        block, snapshots = history.without_faults(block), history.snapshots(block)
        block = self._stand_ins.added(self._without_dead_meters(block, snapshots))
        groups: dict[Topology, list[int]] = {}
        for k, t in enumerate(snapshots.tolist()):
            if t in history.blackouts:
                yield Blackout.of(block.alone(k), self._settings.network, history.dead[t])
            else:
                groups.setdefault(history.models[t], []).append(k)
        for topology, rows in groups.items():
            yield from self._on_topology(topology, block.take(np.array(rows)), started)

    def _without_dead_meters(self, block: Block, snapshots: Ints) -> Block:
        """Their zeros are no stuck values, and say nothing of what other customers draw."""
        if self._history.dead.keys().isdisjoint(snapshots.tolist()):
            return block
        buses, value = buses_of(self._settings.locator, block.channels), block.value.copy()
        for k, t in enumerate(snapshots.tolist()):
            if dead := self._history.dead.get(t):
                value[k, [bus in dead for bus in buses]] = np.nan
        return replace(block, value=value)

    def _can_refer(self, block: Block) -> bool:
        settings = self._settings
        is_constrained = settings.rules or settings.limits.constraints
        return is_stock(settings.formulation) and not is_constrained and block.times is not None

    def _on_topology(self, topology: Topology, block: Block, started: float) -> Iterator[Outcome]:
        if self._names and not self._can_refer(block):
            yield from self._made_anew(topology, block, started)
        elif isinstance(engine := self._engine_for(topology, None, block), DsseError):
            yield from (Failure(block.alone(k), engine) for k in range(len(block)))
        elif self._names:
            yield from self._referred(engine, topology, block, started)
        else:
            yield from (self._finished(item, None) for item in engine(block, started))

    def _engine_for(
        self, topology: Topology, taps: Taps | None, block: Block
    ) -> Engine | DsseError:
        """The error, if this topology cannot be estimated though the network on record can."""
        try:
            engine = self._engine(topology, taps)
            engine.task(block)
        except InputError as error:
            if not topology or block.times is None:
                raise
            states = (f"{name} {'closed' if is_closed else 'open'}" for name, is_closed in topology)
            return type(error)(f"with {', '.join(sorted(states))}: {error}")
        return engine

    def _made_anew(self, topology: Topology, block: Block, started: float) -> Iterator[Outcome]:
        groups: dict[tuple[Topology, Taps], list[int]] = {}
        for k, row in enumerate(self._history.positions.mean[self._history.snapshots(block)]):
            pairs = list(zip(self._branches, row.round(3), strict=True))
            closed = {(item.name, False) for item, at in pairs if item.is_shunt and at < 1 / 2}
            taps = {
                (item.name, float(value_at(item, at))) for item, at in pairs if not item.is_shunt
            }
            groups.setdefault((topology | closed, Taps(taps)), []).append(k)
        for key, rows in groups.items():
            some = block.take(np.array(rows))
            if isinstance(engine := self._engine_for(*key, some), DsseError):
                yield from (Failure(some.alone(k), engine) for k in range(len(some)))
            else:
                yield from (self._finished(item, None) for item in engine(some, started))

    def _referred(
        self, engine: Engine, topology: Topology, block: Block, started: float
    ) -> Iterator[Outcome]:
        task, history = engine.task(block), self._history
        referral, rows = self._referral(task.full_system, task.observations), task.observations.rows
        positions = history.positions.mean[history.snapshots(block)]
        numbers = np.array([block.value, block.sigma])
        referred, near = numbers.copy(), []
        for some in engine.stacks(block):
            found = referral.nearly_settled(numbers[:, some][:, :, rows], positions[some])
            referred[:, some[:, None], rows] = found.value, found.sigma
            near.append(referral.system.states(found.x)[found.is_settled])
        # With shared errors, the engine's model differs from the one that has just been solved.
        is_near = task.full_system is task.system and sum(map(len, near)) == len(block)
        starts = np.concatenate(near) if is_near else None
        todo = np.arange(len(block))
        for _ in range(_MOST_REFERRALS):
            unsettled = []
            pending = block.with_numbers(*referred).take(todo)
            for item in engine(pending, started, None if starts is None else starts[todo]):
                snapshots = block.times.get_indexer(item.block.times)  # type: ignore[union-attr]
                is_stack = item.block.channels is block.channels
                as_read = block.take(snapshots) if is_stack else block.alone(int(snapshots[0]))
                if not isinstance(item, Estimates):
                    yield replace(item, block=as_read)
                    continue
                states = _states_in(referral, item.assessment)
                value, sigma, is_found = referral.referred(
                    numbers[:, snapshots][:, :, rows], states, positions[snapshots]
                )
                # The estimate is off by no more than the readings that it was made from are.
                if (is_found & agree(referred[0][snapshots][:, rows], value, sigma)).all():
                    yield self._finished(item, as_read)
                else:
                    referred[:, snapshots[:, None], rows] = value, sigma
                    unsettled += snapshots.tolist()
            if not len(todo := np.sort(unsettled).astype(np.intp)):
                return
        yield from self._made_anew(topology, block.take(todo), started)

    def _finished(self, item: Outcome, as_read: Block | None) -> Outcome:
        """With the controls' positions. `as_read` is there if the item's readings are referred."""
        if not isinstance(item, Estimates):
            return item
        old, history = item.assessment, self._history
        snapshots, positions = history.snapshots(item.block), history.positions
        if item.about.network is not self._settings.network:  # its dead buses are no mistake
            item = replace(
                item, warnings=[text for text in item.warnings if ON_DEAD_BUSES not in text]
            )
        switching = self._switching_pu(snapshots, old)
        if not self._names and switching is None:
            return item
        movement = Movement(
            self._referral(old.system, old.observations),
            positions.mean[snapshots],
            positions.doubt[snapshots],
            positions.spread[snapshots],
            switching_pu=switching,
            is_referred=as_read is not None,
        )
        item = replace(item, assessment=old.with_movement(movement))
        return item if as_read is None else replace(item, block=as_read, referred=item.block)

    def _switching_pu(self, snapshots: Ints, assessment: Assessment) -> Complexes | None:
        """The history's, for the nodes that the model keeps."""
        known, layout = self._history.switching_pu, assessment.layout
        if known.keys().isdisjoint(snapshots.tolist()):
            return None
        assembly, kept = layout.network.grid.assembly, layout.reduction.kept[: layout.circuit.nodes]
        states, first = np.unique(assembly.node_state, return_index=True)
        nodes, nothing = first[states.searchsorted(kept)], np.zeros(len(assembly.node_state))
        rows = np.array([known.get(t, nothing) for t in snapshots.tolist()], complex)
        return rows[:, nodes] / assembly.node_turn[nodes]


def _states_in(referral: Referral, assessment: Assessment) -> Floats:
    """A snapshot that was solved alone has a reduction of its own."""
    layout = referral.system.layout
    if assessment.layout is layout:
        return assessment.states
    whole = assessment.states @ assessment.layout.reduction.restore.T
    return np.array([layout.reduction.reduced(state) for state in whole])
