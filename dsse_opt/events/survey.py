"""Work out the history of a series, before any of its snapshots is estimated.

The log comes first. The meters' signs of life then give the outages, the fit of the readings gives
any other switching, and last come the positions of the taps and capacitors. As the whole series is
surveyed at once, the history is the same however the estimates are later split into blocks.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.diagnostics.significance import FALSE_ALARM
from dsse_opt.events.evidence import Evidence, Topology, Weighing, with_topology
from dsse_opt.events.history import History, Positions, events_table
from dsse_opt.events.listing import States
from dsse_opt.events.log import laid_over
from dsse_opt.events.outages import Outages, OutageSearch
from dsse_opt.events.positions import Track, found_tracks
from dsse_opt.events.transfers import TransferSearch, changed
from dsse_opt.measurements.block import channel_keys
from dsse_opt.measurements.meter_errors import KnownFault, channel_names
from dsse_opt.measurements.observations import MeterChanges
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.measurements.states import CLOSED
from dsse_opt.network.arrays import Bools, Complexes, Floats, Ints
from dsse_opt.network.controls import control_of
from dsse_opt.network.elements import Branch
from dsse_opt.network.network import Network
from dsse_opt.unknowns.correction import Mover

ZERO_VOLTS = "zero volts"  # the verdict on a meter that reads so among live ones
_OFF_SHARE = FALSE_ALARM  # a capacitor with a position below this is almost surely off throughout


@dataclass(frozen=True, eq=False, kw_only=True)
class Knowledge:
    """What is known before a survey.

    The `locator` is of the `record`, or of a calibration of it. `meters` and `movers` are that
    calibration's. The `candidates` are further controls that may move, and the `suspects` those
    among them that the calibration found to vary. Unlogged switching is looked for if it
    `seeks_transfers`, or if a switch has a log.
    """

    locator: Locator
    record: Network
    reference: str
    meters: MeterChanges | None = None
    movers: Mapping[str, Mover] = field(default_factory=dict)
    candidates: Sequence[str] = ()
    suspects: Collection[str] = ()
    seeks_transfers: bool = False


class Survey:
    """`history` is the outcome. `tracks` are the controls', and `weighing` has solved them."""

    def __init__(self, known: Knowledge, store: SnapshotStore, log: pd.DataFrame) -> None:
        self._known, self._store, self._network = known, store, known.locator.network
        self._times = store.times if store.has_times else None
        logs, count = laid_over(log, self._network, self._times), len(store.times)
        self._switch_logs = {item.branch.name: item for item in logs if not item.is_control}
        self.logged_switches = list(self._switch_logs)
        controls = {item.branch.name: item for item in logs if item.is_control}
        names = sorted({*controls, *known.movers, *known.candidates})
        self.tracks = [
            Track.expected(
                control_of(self._network, name), count, controls.get(name), known.movers.get(name)
            )
            for name in names
        ]
        self.tracks = [
            replace(t, is_suspected=t.branch.name in known.suspects) for t in self.tracks
        ]
        self._search = OutageSearch(known.locator, store, known.meters)
        self._logged = self._as_logged(
            {n: item.mean >= 1 / 2 for n, item in self._switch_logs.items()}
        )
        self._outages = self._search.found(self._logged)
        self._topologies, self._chances = list(self._logged), np.ones(count)
        for t, opened in self._outages.opened.items():
            self._topologies[t] = changed(
                self._network, self._logged[t], dict.fromkeys(opened, False)
            )
        self.weighing = Weighing(
            self._network, store, known.meters, known.reference, names, self._outages.left_out
        )
        self._switching_pu = dict(self._within_intervals())
        self._doubt = np.zeros((count, 0, 0))
        self._follow_readings()
        self.history = self._history()

    def _as_logged(self, closed: Mapping[str, Bools]) -> list[Topology]:
        if not closed:
            return [Topology()] * len(self._store.times)
        rows = [tuple(row) for row in np.column_stack(list(closed.values())).tolist()]
        found = {
            row: changed(self._network, Topology(), dict(zip(closed, row, strict=True)))
            for row in set(rows)
        }
        return [found[row] for row in rows]

    def _positions(self) -> Floats:
        columns = [track.position for track in self.tracks]
        return np.column_stack(columns) if columns else np.zeros((len(self._topologies), 0))

    def _within_intervals(self) -> Iterator[tuple[int, Complexes]]:
        """An interval in which switches moved gets the topology of its start or that of its end,
        whichever fits better. The voltages' spread follows from the difference between the two."""
        logs, positions = self._switch_logs, self._positions()
        spread = np.max([item.spread for item in logs.values()] or [np.zeros(0)], axis=0)
        for t in np.flatnonzero(spread).tolist():
            at, moving = np.array([t]), {n: item for n, item in logs.items() if item.spread[t]}
            options = [
                changed(
                    self._network,
                    self._topologies[t],
                    {n: bool(position_of(item)) for n, item in moving.items()},
                )
                for position_of in (lambda item, t=t: item.first[t], lambda item, t=t: item.last[t])
            ]
            search = TransferSearch(self._network, self.weighing, self._search, positions)
            fit = search.fit(options, at.repeat(2))
            costs = fit.cost - fit.freedom
            if np.ptp(costs) > 1:  # otherwise the readings cannot tell, and the longer state holds
                self._topologies[t] = options[int(costs.argmin())]
            self._logged[t] = changed(
                self._network,
                self._logged[t],
                {
                    n: dict(self._topologies[t]).get(n, item.branch.is_closed)
                    for n, item in moving.items()
                },
            )
            before, after = (
                self.weighing.voltages(option, at, positions[at])[0] for option in options
            )
            yield t, spread[t] * (after - before) * (before * after != 0)

    def _follow_readings(self) -> None:
        known, expected, evidence = self._known, self.tracks, None

        def follow_controls() -> Evidence:
            every = np.arange(len(self._topologies))
            found = self.weighing.evidence(self._topologies, every, self._positions())
            self.tracks, self._doubt = found_tracks(
                found, expected, is_calibrated=known.meters is not None
            )
            return found

        if expected:
            evidence = follow_controls()
        is_sought = known.seeks_transfers or self._switch_logs or self._outages.opened
        if not (is_sought and self._search.graph.switches):
            return
        search = TransferSearch(self._network, self.weighing, self._search, self._positions())
        every = np.arange(len(self._topologies))
        if (
            known.seeks_transfers
            or self._switch_logs
            or search.cut_off(self._topologies, every).any()
        ):
            found, self._chances = search.found(self._topologies, self._outages.dead, evidence)
            is_changed, self._topologies = found != self._topologies, found
            if is_changed and expected:
                follow_controls()

    def _switch_states(self) -> Iterator[States]:
        network, chances = self._network, self._chances
        names = {name for topology in set(self._topologies) for name, _ in topology}
        for name in sorted(names | self._switch_logs.keys()):
            branch, log = control_of(network, name), self._switch_logs.get(name)
            found, logged = (
                np.array(
                    [
                        ((name, not branch.is_closed) in topology) != branch.is_closed
                        for topology in every
                    ]
                )
                for every in (self._topologies, self._logged)
            )
            is_inferred = found != logged
            whole = np.where(is_inferred | (log is None), found, log.last if log else 0).astype(
                float
            )

            def chance(before: Ints, after: Ints) -> float:
                return float(chances[[*before[-1:], after[0]]].min())

            # A series that begins as on record has no event there, whatever a calibration saw.
            recorded = self._known.record.grid.elements.get(name, branch)
            is_as_recorded = isinstance(recorded, Branch) and recorded.is_closed == found[0]
            first = float(found[0] if is_as_recorded and log is None else logged[0])
            yield States(branch, CLOSED, whole, is_inferred, first, log, chance)

    def _models(self) -> list[Topology]:
        """A capacitor's reactive power tells something of the voltage, so the sigmas would be too
        small if one that is off were only referred away."""
        banks = [track for track in self.tracks if track.branch.is_shunt]
        if not banks:
            return self._topologies
        off = [((track.branch.name, False), track.position < _OFF_SHARE) for track in banks]
        return [
            topology.union(state for state, is_off in off if is_off[t])
            for t, topology in enumerate(self._topologies)
        ]

    def _history(self) -> History:
        network, times, outages = self._network, self._store.times, self._outages
        states = [*map(States.of, self.tracks), *self._switch_states()]
        names, count = [track.branch.name for track in self.tracks], len(times)
        spread = [track.log.spread if track.log else np.zeros(count) for track in self.tracks]
        spreads = np.reshape(spread, (-1, count)).T
        models = self._models()
        usual = Counter(models).most_common(1)[0][0]
        return History(
            times=times,
            network=network,
            usual=with_topology(network, usual, names),
            topologies=self._topologies,
            models=models,
            usual_model=usual,
            positions=Positions(names, self._positions(), self._doubt, spreads),
            steps={track.branch.name: track.whole for track in self.tracks},
            ends={(item.branch.name, item.parameter): item.ends() for item in states},
            events=events_table([row for item in states for row in item.events(times)], times),
            dead=dict(self._dead_buses()),
            blackouts=frozenset(outages.blackouts),
            switching_pu=self._switching_pu,
            left_out=_by_channel(outages.left_out, channel_keys(self._store.channels)),
            faults=list(_zero_faults(outages, self._store)),
            warnings=[text for item in states for text in item.contradictions(self._times)],
        )

    def _dead_buses(self) -> Iterator[tuple[int, frozenset[str]]]:
        """Without those that never have a supply because the network's file gives them none."""
        buses, topologies = np.array(self._network.buses), set(self._topologies)
        if not any(topologies) and not self._outages.blackouts:
            return
        supplied = {
            topology: self._search.supplied(topology) for topology in {Topology(), *topologies}
        }
        is_ever = np.any(list(supplied.values()), axis=0)
        dead = {
            topology: frozenset(buses[is_ever & ~supplied[topology]].tolist())
            for topology in topologies
        }
        for t, topology in enumerate(self._topologies):
            more = buses[self._outages.dead[t]].tolist() if t in self._outages.blackouts else ()
            if found := dead[topology].union(more) if more else dead[topology]:
                yield t, found


def _by_channel(cells: dict[int, Ints], labels: Sequence[Any]) -> dict[Any, Ints]:
    """From the channels of each snapshot to the snapshots of each channel's label."""
    found = defaultdict(list)
    for t, channels in sorted(cells.items()):
        for channel in channels.tolist():
            found[labels[channel]].append(t)
    return {label: np.array(snapshots) for label, snapshots in found.items()}


def _zero_faults(outages: Outages, store: SnapshotStore) -> Iterator[KnownFault]:
    if not outages.faulty:
        return
    for name, snapshots in _by_channel(outages.faulty, channel_names(store.channels)).items():
        first, last = store.times[snapshots[[0, -1]]]
        when = f"{len(snapshots)} times from {first} to {last}" if first != last else f"at {first}"
        yield KnownFault(name, ZERO_VOLTS, f"reads no voltage {when}, though it has a supply")
