"""Take what moves out of the readings, so that a calibration can fit one network to all of them.

A survey of the series finds the taps and capacitors that move, the switching and the outages. The
snapshots of one topology are kept, and their readings are referred to each control's mean position.
The first survey has only the record to go by. So the calibrated network is surveyed again, and if
that tells another story, the calibration is repeated.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pandas as pd

from dsse_opt.calibration.priors import may_move
from dsse_opt.calibration.verdicts import RIGHT, UNKNOWN
from dsse_opt.events.evidence import Topology, Weighing
from dsse_opt.events.positions import Track
from dsse_opt.events.survey import Knowledge, Survey
from dsse_opt.measurements.meter_errors import MOVING_TAP
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.measurements.states import CLOSED, TAP
from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.network.controls import control_of, position_of, value_at
from dsse_opt.network.network import Network
from dsse_opt.network.switching import operated
from dsse_opt.unknowns.correction import Correction, Mover
from dsse_opt.unknowns.wiring import unrecorded_readings

# Two surveys agree if a control's steps differ in no more than this share of the snapshots. What is
# left of so few wrong steps is within the learned scatter.
_AGREEING_SHARE = 0.1


def _candidates(network: Network) -> list[str]:
    """The controls that could move on load."""
    return [
        item.name
        for item in network.grid.branches
        if (item.has_ratio and may_move(network, item.name))
        or (item.is_shunt and item.can_close and item.name.startswith(("capacitor.", "shunt.")))
    ]


def _suspects(known: Correction) -> list[str]:
    """Those that were followed, and the taps whose ratio still had to vary in the fit."""
    levels = known.errors.levels if known.errors else {}
    taps = (name.removeprefix(f"{MOVING_TAP} ") for name in levels if name.startswith(MOVING_TAP))
    return [*known.movers, *taps]


class Steady:
    """One survey's view of a series: the `network` to fit, and the readings to fit it to.

    That network is the record, with the `held` states of the switches that move or are logged, and
    with the mean `taps` of those that do. `known` is the record, or a calibration of it.
    """

    def __init__(
        self,
        record: Network,
        known: Correction | None,
        store: SnapshotStore,
        log: pd.DataFrame,
        reference: str,
        kinds: Collection[str],
    ) -> None:
        self._record, self._store, self._reference = record, store, reference
        self._meters = known.meters if known else None
        knowledge = Knowledge(
            locator=Locator(known.network if known else record),
            record=record,
            reference=reference,
            meters=self._meters,
            candidates=_candidates(record),
            suspects=_suspects(known) if known else (),
            seeks_transfers=True,
        )
        with ExitStack() as stack:
            if known and known.meters.errors and (known.meters.errors.faults or known.wiring):
                pseudo = unrecorded_readings(known.wiring)
                store = stack.enter_context(store.without_faults(known.meters.errors, pseudo))
            survey = Survey(knowledge, store, log)
        self.history = history = survey.history
        self._tracks = {t.branch.name: t for t in survey.tracks if t.log or t.path}
        self._topology = self._chosen_topology(survey.logged_switches)
        is_kept = np.array([topology == self._topology for topology in history.topologies])
        is_kept[[*history.blackouts, *history.switching_pu]] = False
        self._kept = np.flatnonzero(is_kept if is_kept.any() else ~is_kept)
        self._targets = {
            name: position_of(control_of(record, name))
            if track.branch.is_shunt or "taps" not in kinds
            else float(track.position.mean())
            for name, track in self._tracks.items()
        }
        self.taps = {
            name: float(value_at(self._tracks[name].branch, np.array(position)))
            for name, position in self._targets.items()
            if not self._tracks[name].branch.is_shunt and "taps" in kinds
        }
        self.network = operated(record, self.held, self.taps)

    def _chosen_topology(self, logged: Collection[str]) -> Topology:
        """That on record, unless another holds for twice as long."""
        network, counts = self.history.network, Counter(self.history.topologies)
        names = {name for topology in counts for name, _ in topology}
        moving = {
            name for name in names if len({name in dict(topology) for topology in counts}) > 1
        }
        self._switches = sorted(moving.union(logged))

        def differences(topology: Topology) -> dict[str, bool]:
            states = {
                n: dict(topology).get(n, control_of(network, n).is_closed) for n in self._switches
            }
            return {
                n: is_closed
                for n, is_closed in states.items()
                if is_closed != control_of(self._record, n).is_closed
            }

        chosen = max(
            counts, key=lambda topology: counts[topology] * (1 if differences(topology) else 2)
        )
        self.held = differences(chosen)
        return chosen

    @property
    def movers(self) -> dict[str, Mover]:
        return {
            name: Mover(float(track.position.mean()), float(track.position.std()))
            for name, track in self._tracks.items()
            if np.ptp(track.whole)
        }

    @property
    def tap_spreads(self) -> dict[str, float]:
        """The standard deviation of each moving tap's ratio, as a share of it."""
        tracks = (self._tracks[name] for name in self.movers)
        return {
            track.branch.name: float(np.log(value_at(track.branch, track.position)).std())
            for track in tracks
            if not track.branch.is_shunt
        }

    def agrees_with(self, other: Steady) -> bool:
        """A constant number of steps between the two is for the calibration to find."""
        if self._tracks.keys() != other._tracks.keys() or self.held != other.held:
            return False
        gaps = [self._tracks[name].whole - track.whole for name, track in other._tracks.items()]
        is_same = all((gap != np.median(gap)).mean() <= _AGREEING_SHARE for gap in gaps)
        return is_same and np.array_equal(self._kept, other._kept)

    def readings(self, stack: ExitStack) -> SnapshotStore:
        """The `stack` closes what is opened for them."""
        store, names = self._store, self.history.positions.names
        if not self._tracks:
            if len(self._kept) == len(store.times):
                return store
            return stack.enter_context(store.with_numbers(self._kept, store.numbers))
        weighing = Weighing(self.history.network, store, self._meters, self._reference, names, {})
        positions = self.history.positions.mean
        to = positions.copy()
        to[:, [names.index(name) for name in self._targets]] = list(self._targets.values())

        def referred(some: Ints) -> Floats:
            return weighing.referred(self._topology, some, positions[some], to[some])

        return stack.enter_context(store.with_numbers(self._kept, referred))

    def on_record(self, correction: Correction) -> Correction:
        """A correction of the steady `network`, as one of the record."""
        if self.network is self._record:
            return correction.with_meters(movers=self.movers)
        parameters, logs = list(correction.parameters), correction.logs.copy()
        for k in correction.taps:
            if (name := parameters[k].element) in self.taps:
                recorded = control_of(self._record, name).tap
                logs[k] += np.log(parameters[k].recorded / recorded)
                parameters[k] = replace(parameters[k], recorded=recorded)
        return replace(
            correction,
            record=self._record,
            parameters=tuple(parameters),
            logs=logs,
            switches=self.held | correction.switches,
            movers=self.movers,
        )

    def with_moves(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table of corrections, in which what moves or is logged is no wrong record."""
        table = table.copy()
        for row in table[table["parameter"].isin([TAP, CLOSED])].itertuples():
            track = self._tracks.get(row.element) if row.parameter == TAP else None
            if track or (row.parameter == CLOSED and row.element in self._switches):
                branch = control_of(self._record, row.element)
                recorded = branch.tap if track else float(branch.is_closed)
                is_same = not track and row.estimated == recorded
                table.loc[
                    row.Index, ["recorded", "verdict", "changed", "probability", "evidence"]
                ] = (
                    recorded,
                    RIGHT if is_same and row.verdict == RIGHT else UNKNOWN,
                    False,
                    row.probability if is_same else np.nan,
                    _tap_evidence(track) if track else self._switch_evidence(row.element),
                )
        return table

    def _switch_evidence(self, name: str) -> str:
        count = int((self.history.events["element"] == name).sum())
        if not count:
            return "Its state is taken from its log."
        return f"It moves {'once' if count == 1 else f'{count} times'}, which is no wrong record."


def _tap_evidence(track: Track) -> str:
    lowest, highest = np.sort(value_at(track.branch, track.whole))[[0, -1]]
    if lowest == highest:
        return f"Its tap is taken from its log, as {lowest:.4f}."
    return f"Its tap moves between {lowest:.4f} and {highest:.4f}. The estimate here is its mean."
