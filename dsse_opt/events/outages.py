"""Find where and when a part of the network had no supply.

A meter is *dark* if it reads zero volts, or if it reads no power while its voltage is missing,
which is how exports show an outage. It is *silent* if it has no reading at all. A part of the
network is dead if none of its meters shows a supply, and either several of them are dark, or
several are silent and the power at the feeder's head has dropped by their share.

One meter at zero volts among live ones is that meter's fault, and its reading is left out.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dsse_opt.errors import DsseError
from dsse_opt.events.evidence import Topology
from dsse_opt.events.head_balance import HeadBalance
from dsse_opt.events.positions import runs_of
from dsse_opt.measurements.function import MeasurementFunction
from dsse_opt.measurements.observations import MeterChanges, observe
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.quantities import CURRENTS, INTERRUPTION_PU, LIVE_PU, POWERS
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.measurements.table import parse_side
from dsse_opt.network.arrays import Bools, Floats, Ints, Sparse, selection
from dsse_opt.network.feeding import Feeding
from dsse_opt.network.network import Network
from dsse_opt.network.switching import SupplyGraph, operated, with_all_closed

_SEVERAL = 2
# A flow of this many of its own sigmas is no offset of a dead meter. Its class is three of them.
_FLOW_SIGMAS = 6
# EN 50160 calls a voltage below this share of the usual one a dip. In the intervals in which an
# outage begins and ends, such a reading is a mean that takes in a part of the outage.
_DIP_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class Signs:
    """Snapshots by meters, and `zero` by channels: the voltages that read nothing."""

    alive: Bools
    dark: Bools
    silent: Bools
    zero: Bools


class MeterSigns:
    """What each meter shows of its supply. A meter is the channels of one side of an element."""

    def __init__(self, locator: Locator, store: SnapshotStore, meters: MeterChanges | None) -> None:
        network, self._store = locator.network, store
        with suppress(DsseError):  # a meter behind an open switch may have a supply all the same
            locator = (
                locator if (closed := with_all_closed(network)) is network else Locator(closed)
            )
        self.seen = seen = observe(locator, store.channels, meters and replace(meters, errors=None))
        quantity, assembly = np.array(seen.column("quantity")), locator.network.grid.assembly
        places = zip(seen.column("element"), seen.column("side"), strict=True)
        names = [(name.lower(), parse_side(side or "1")) for name, side in places]
        numbers = {name: k for k, name in enumerate(dict.fromkeys(names))}
        self.buses: Ints = np.array([locator.bus(*name) for name in numbers])
        self.meter: Ints = np.array([numbers[name] for name in names])
        self._to_meters = selection(np.where(seen.is_real, self.meter, -1), len(numbers))
        self.idle_pu = np.full(len(seen), np.nan)  # the voltage with no load, if it is a phase's
        if len(volts := np.flatnonzero((quantity == "vm") & seen.is_real)):
            function = MeasurementFunction([seen.probes[k] for k in volts], assembly.circuit.size)
            idle = np.abs(function.phasors @ assembly.no_load)
            self.idle_pu[volts] = np.where(idle > LIVE_PU, idle, np.nan)
        self._is_flow = np.isin(quantity, POWERS + CURRENTS) & (quantity != "ca")
        self._is_power = quantity == "p"
        readings = store.runs.totals["readings"][seen.rows]
        self._is_heard = self._any(readings[None] > 0)
        # A voltage that is read less often than the power is missing as a rule.
        most = np.zeros((2, len(numbers)))
        for row, is_kind in zip(most, (np.isfinite(self.idle_pu), self._is_power), strict=True):
            np.maximum.at(row, self.meter, readings * is_kind)
        self._reads_voltage = 2 * most[0] > most[1]

    def _any(self, channels: Bools) -> Bools:
        return channels @ self._to_meters > 0

    def shares(self, snapshots: Ints) -> Floats:
        """Each voltage over that with no load. NaN for the other channels."""
        return self._store.numbers(snapshots)[0][:, self.seen.rows] / self.seen.unit / self.idle_pu

    def at(self, snapshots: Ints) -> Signs:
        value, sigma = self._store.numbers(snapshots)[:, :, self.seen.rows]
        is_silent = ~self._any(~np.isnan(value)) & self._is_heard
        value = np.where(np.isinf(sigma), np.nan, value)
        share = value / self.seen.unit / self.idle_pu
        zero, flows = share < INTERRUPTION_PU, np.abs(value) > _FLOW_SIGMAS * sigma
        alive = self._any((share > LIVE_PU) | (flows & self._is_flow))
        has_no_voltage = self._reads_voltage & ~self._any(~np.isnan(share))
        is_idle = self._any(self._is_power & (value == 0)) & ~self._any(
            self._is_power & (value > 0)
        )
        return Signs(alive, (self._any(zero) | has_no_voltage & is_idle) & ~alive, is_silent, zero)


@dataclass(eq=False)
class Outages:
    """For some snapshots: the `dead` buses, the branches that are `opened` to cut them off, and the
    channels to leave out.

    In a `blackout` no meter shows a supply. `faulty` are the readings of zero volts that no outage
    explains.
    """

    opened: dict[int, list[str]] = field(default_factory=dict)
    dead: dict[int, Bools] = field(default_factory=dict)
    blackouts: set[int] = field(default_factory=set)
    left_out: dict[int, Ints] = field(default_factory=dict)
    faulty: dict[int, Ints] = field(default_factory=dict)


class _Parts:
    """The parts of one topology that can lose their supply, each as a row over the buses: all that
    a bus feeds, and then each zone between switches, whose neighbours may be fed another way."""

    def __init__(
        self, network: Network, graph: SupplyGraph, topology: Topology, buses: Ints
    ) -> None:
        self._graph, self._states = graph, dict(topology)
        index = network.grid.assembly.bus_index
        self.parent, self._is_switched = np.full(len(index), -1), np.zeros(len(index), bool)
        above = Feeding(operated(network, self._states)).above
        self._order = [index[bus] for bus in above]
        for bus, (branch, near) in above.items():
            self.parent[index[bus]] = index[near]
            self._is_switched[index[bus]] = branch.name in graph.switches
        rows, meters = [], []
        for meter, bus in enumerate(buses.tolist()):
            while bus >= 0:
                rows.append(bus)
                meters.append(meter)
                bus = self.parent.item(bus)
        shape = len(index), len(buses)
        self._below: Sparse = sparse.csr_array((np.ones(len(rows)), (rows, meters)), shape)
        self._zones, self._buses = graph.zones(self._states), buses

    def _fed_by(self, root: int) -> Bools:
        inside = np.arange(len(self.parent)) == root
        for bus in self._order:
            inside[bus] |= inside[self.parent[bus]]
        return inside

    def without_life(self, alive: Bools, quiet: Bools) -> Iterator[int]:
        """The first bus of each largest part with several quiet meters and no live one.

        The cut is at the switch that is nearest to them. If there is none, it is as near to them
        as can be, so that no customer is taken for dead without a reason.
        """
        counts, has_life = self._below @ quiet, self._below @ alive > 0
        could_be = ~has_life & (counts >= _SEVERAL)
        parents = self.parent[could_be]
        # The bus at which the quiet meters' paths meet has more of them than any that it feeds.
        is_passed = np.zeros(len(counts), bool)
        is_passed[parents[(parents >= 0) & (counts[could_be] == counts[parents])]] = True
        for bus in np.flatnonzero(could_be & ~is_passed).tolist():
            path = [bus]
            while (above := self.parent.item(path[-1])) >= 0 and could_be[above]:
                path.append(above)
            if counts[path[-1]] == counts[bus]:
                yield next((branch for branch in path if self._is_switched[branch]), bus)

    def meters_fed_by(self, root: int) -> Bools:
        return self._below[[root]].toarray()[0] > 0

    def dead(self, alive: Bools, dark: Bools, roots: Sequence[int]) -> Bools:
        """The buses that these feed, and those of any zone with several dark meters and no life."""
        dead = np.any([self._fed_by(root) for root in roots], axis=0)
        counts, lives = (
            np.bincount(self._zones[self._buses], flags, len(self._zones) + 1)
            for flags in (dark, alive)
        )
        is_fed = np.isin(self._zones, self._zones[self.parent < 0])
        has_life_beyond = np.isin(self._zones, self._zones[self._below @ alive > 0])
        is_dark = ((counts >= _SEVERAL) & (lives == 0))[self._zones]
        return dead | is_dark & has_life_beyond & ~is_fed


class OutageSearch:
    def __init__(self, locator: Locator, store: SnapshotStore, meters: MeterChanges | None) -> None:
        self._network, self._store = locator.network, store
        self.signs = MeterSigns(locator, store, meters)
        self._parts: dict[Topology, _Parts] = {}
        self._supplied: dict[Topology, Bools] = {}

    @cached_property
    def graph(self) -> SupplyGraph:
        return SupplyGraph(self._network)

    @cached_property
    def _balance(self) -> HeadBalance:
        return HeadBalance(self._network, self._store, self.signs.seen)

    def supplied(self, topology: Topology) -> Bools:
        """Of each bus."""
        if topology not in self._supplied:
            is_whole = not topology and not self._network.dead_buses
            self._supplied[topology] = (
                np.ones(len(self._network.buses), bool)
                if is_whole
                else self.graph.supplied(dict(topology))
            )
        return self._supplied[topology]

    def _parts_of(self, topology: Topology) -> _Parts:
        if topology not in self._parts:
            self._parts[topology] = _Parts(self._network, self.graph, topology, self.signs.buses)
        return self._parts[topology]

    def found(self, topologies: Sequence[Topology]) -> Outages:
        """Beyond the outages that each snapshot's topology has already."""
        outages, zeros, gaps = Outages(), dict[int, Ints](), list[int]()
        roots: dict[int, list[int]] = defaultdict(list)
        for snapshots in self._store.stacks_of_positions():
            signs = self.signs.at(snapshots)
            for row in np.flatnonzero(signs.zero.any(axis=1)).tolist():
                zeros[int(snapshots[row])] = np.flatnonzero(signs.zero[row])
            is_quiet = (signs.dark | signs.silent).sum(axis=1) >= _SEVERAL
            gaps += snapshots[is_quiet & signs.silent.any(axis=1)].tolist()
            for row in np.flatnonzero(signs.dark.sum(axis=1) >= _SEVERAL).tolist():
                topology = topologies[t := int(snapshots[row])]
                dark = signs.dark[row] & self.supplied(topology)[self.signs.buses]
                roots[t] = list(self._parts_of(topology).without_life(signs.alive[row], dark))
        for t, root in self._silent_parts(np.array(gaps, np.intp), topologies):
            roots[t].append(root)
        for t in sorted(roots):
            signs, parts = self.signs.at(np.array([t])), self._parts_of(topologies[t])
            buses = parts.dead(signs.alive[0], signs.dark[0], roots[t])
            if (buses := buses & self.supplied(topologies[t])).any():
                outages.dead[t], opened = buses, self.graph.around(buses, dict(topologies[t]))
                if "" in opened or not self._has_meter_outside(buses, signs):
                    outages.blackouts.add(t)
                else:
                    outages.opened[t] = opened
        self._sort_zeros(outages, zeros, topologies)
        return outages

    def _has_meter_outside(self, buses: Bools, signs: Signs) -> bool:
        return bool((~buses[self.signs.buses] & ~signs.silent[0] & ~signs.dark[0]).any())

    def _silent_parts(
        self, gaps: Ints, topologies: Sequence[Topology]
    ) -> Iterator[tuple[int, int]]:
        """Snapshots among the `gaps`, each with the first bus of a silent part whose load is
        missing from the head's power too."""
        if not len(gaps) or not self._balance.is_ever_low(gaps):
            return
        silences: dict[tuple[Topology, int], list[int]] = defaultdict(list)
        for t in gaps.tolist():
            signs, is_supplied = self.signs.at(np.array([t])), self.supplied(topologies[t])
            quiet = (signs.dark | signs.silent)[0] & is_supplied[self.signs.buses]
            for root in self._parts_of(topologies[t]).without_life(signs.alive[0], quiet):
                silences[topologies[t], root].append(t)
        runs = [
            (topology, root, np.array(snapshots)[run])
            for (topology, root), snapshots in silences.items()
            for run in runs_of(np.array(snapshots) - np.arange(len(snapshots)))
        ]
        for topology, root, run in runs:
            channels = self._parts_of(topology).meters_fed_by(root)[self.signs.meter]
            if self._balance.has_dropped(run, channels, len(runs)):
                yield from ((t, root) for t in run.tolist())

    def _sort_zeros(
        self, outages: Outages, zeros: dict[int, Ints], topologies: Sequence[Topology]
    ) -> None:
        """Leave out the voltages of zero, and the dips beside an outage."""
        rows, buses = self.signs.seen.rows, self.signs.buses[self.signs.meter]
        found = outages.dead

        def dead_at(t: int) -> Bools:
            if not 0 <= t < len(topologies):
                return np.zeros(len(buses), bool)
            return (~self.supplied(topologies[t]) | found.get(t, False))[buses]

        changes = [t for t in range(1, len(topologies)) if topologies[t] != topologies[t - 1]]
        edges = {t + step for t in (*found, *changes) for step in (-1, 0, 1)}
        for t in sorted(zeros.keys() | edges.intersection(range(len(topologies)))):
            is_zero = np.isin(np.arange(len(rows)), zeros.get(t, []))
            is_excused = dead_at(t - 1) | dead_at(t) | dead_at(t + 1)
            is_dip = is_excused & (self.signs.shares(np.array([t]))[0] < _DIP_SHARE)
            if (is_zero | is_dip).any():
                outages.left_out[t] = rows[is_zero | is_dip]
            if (is_zero & ~is_excused).any():
                outages.faulty[t] = rows[is_zero & ~is_excused]
