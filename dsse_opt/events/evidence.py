"""What each snapshot's readings say of the controls' positions, and how well they fit a topology.

Each snapshot is solved by Gauss-Newton, with the positions as further unknowns that have a wide
prior. Let `r` be its residuals, and `C` the change of those for one step of each control, once the
state has followed. The log likelihood of a move `u` from the positions of the last iteration is

    pull·u - uᵀ information u / 2,    with pull = -Cᵀr and information = CᵀC
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import lru_cache

import numpy as np

from dsse_opt.diagnostics.linearization import Linearization
from dsse_opt.diagnostics.tap_referral import Referral
from dsse_opt.errors import DsseError
from dsse_opt.formulations.ivr_matrices import System
from dsse_opt.formulations.shared_errors import system_for
from dsse_opt.measurements.layout import lay_out
from dsse_opt.measurements.observations import MeterChanges, observe
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.network.arrays import Complexes, Floats, Ints
from dsse_opt.network.controls import control_buses, control_of
from dsse_opt.network.network import Network
from dsse_opt.network.switching import operated
from dsse_opt.solvers.threads import one_thread

# The branches that are not as the network has them, each with whether it is closed.
Topology = frozenset[tuple[str, bool]]

# The precision, in 1/steps², of a position that is not known at all: a regulator has ±16 steps.
UNKNOWN_PRECISION = 16.0**-2
# These bound the memory: snapshots times unknowns times controls, and the models that are kept.
_STACK_ENTRIES, _KEPT_MODELS = 2_000_000, 4
# The iterations end when a step moves no voltage by more than this. The linearisation is then off
# by about its square, which no meter can see. Two or three iterations are usual.
_CALM_PU, _MOST_ITERATIONS = 0.003, 8


def with_topology(network: Network, topology: Topology, controls: Sequence[str]) -> Network:
    """The network that readings are referred to, in which the controls' capacitors are on unless
    the topology has them off."""
    shunts = (name for name in controls if control_of(network, name).is_shunt)
    return operated(network, dict.fromkeys(shunts, True) | dict(topology))


@dataclass(frozen=True, eq=False)
class Evidence:
    """Arrays have a row for each snapshot. One that was not solved has an infinite `misfit`.

    `misfit` is the chi-square that is left if the controls move to wherever suits the readings.
    `pull` and `information` hold `at` some positions. `flows` is the power through each control.
    """

    misfit: Floats
    freedom: Floats
    at: Floats
    pull: Floats
    information: Floats
    flows: Complexes

    @classmethod
    def none(cls, positions: Floats) -> Evidence:
        count, nothing = len(positions), np.zeros(positions.shape)
        information = np.zeros((*positions.shape, positions.shape[1]))
        unsolved = np.full(count, np.inf), np.ones(count)
        return cls(*unsolved, positions.copy(), nothing, information, nothing + 0j)

    def take(self, rows: Ints) -> Evidence:
        return Evidence(*(getattr(self, item.name)[rows] for item in fields(self)))

    def put(self, rows: Ints, other: Evidence) -> None:
        for item in fields(self):
            getattr(self, item.name)[rows] = getattr(other, item.name)

    @property
    def variance_factor(self) -> Floats:
        """By which a snapshot's readings count for less, because they fit badly."""
        return np.maximum(self.misfit / self.freedom, 1)


class Weighing:
    """Solves a store's snapshots on any topology, with the controls at any positions.

    `left_out` has for some snapshots the channels that are to have no weight.
    """

    def __init__(
        self,
        network: Network,
        store: SnapshotStore,
        meters: MeterChanges | None,
        reference: str,
        controls: Sequence[str],
        left_out: dict[int, Ints],
    ) -> None:
        self._network, self._store, self._meters = network, store, meters
        self._reference, self.controls, self._left_out = reference, controls, left_out
        self._referral = lru_cache(_KEPT_MODELS)(self._new_referral)

    def _new_referral(self, topology: Topology) -> Referral | None:
        """Nothing, if this topology leaves no meter with a supply, or has no solution."""
        try:
            network = with_topology(self._network, topology, self.controls)
            seen = observe(Locator(network), self._store.channels, self._meters)
            layout = lay_out(network, seen, reduce=True, keep=control_buses(network, self.controls))
            return Referral(system_for(System(layout, self._reference), seen), seen, self.controls)
        except DsseError:
            return None

    def _stacks(
        self, topologies: Sequence[Topology], snapshots: Ints
    ) -> Iterator[tuple[Referral, Ints, Floats]]:
        """Places among the `snapshots` that share a topology, and their values and sigmas."""
        for topology in dict.fromkeys(topologies):
            if (referral := self._referral(topology)) is None:
                continue
            places = np.flatnonzero([other == topology for other in topologies])
            size = max(_STACK_ENTRIES // (referral.system.width * (len(self.controls) + 10)), 1)
            for some in np.array_split(places, -(-len(places) // size)):
                numbers = self._store.numbers(snapshots[some])
                for row, snapshot in enumerate(snapshots[some].tolist()):
                    numbers[0, row, self._left_out.get(snapshot, [])] = np.nan
                yield referral, some, numbers[:, :, referral.seen.rows]

    @one_thread
    def evidence(
        self, topologies: Sequence[Topology], snapshots: Ints, positions: Floats
    ) -> Evidence:
        """For these snapshots, each on its topology. `positions` are those that are expected."""
        found = Evidence.none(positions)
        for referral, some, numbers in self._stacks(topologies, snapshots):
            found.put(some, _evidence(referral, numbers, positions[some]))
        return found

    @one_thread
    def voltages(self, topology: Topology, snapshots: Ints, positions: Floats) -> Complexes:
        """Of every node of the network, from a power flow at the metered powers."""
        found = np.zeros((len(snapshots), len(self._network.grid.assembly.node_bus)), complex)
        for referral, some, numbers in self._stacks([topology] * len(snapshots), snapshots):
            layout, states = referral.system.layout, referral.system.states(referral.start(numbers))
            rows = layout.network.grid.assembly.node_rows @ layout.reduction.restore
            found[some] = referral.controls.moved(states, positions[some])[0] @ rows.T
        return found

    @one_thread
    def referred(
        self, topology: Topology, snapshots: Ints, positions: Floats, to: Floats
    ) -> Floats:
        """The values and sigmas of all channels, referred `to` other positions."""
        found = self._store.numbers(snapshots)
        for referral, some, numbers in self._stacks([topology] * len(snapshots), snapshots):
            states = referral.system.states(referral.settled(numbers, positions[some]).x)
            cells = np.ix_(some, referral.seen.rows)
            found[0][cells], found[1][cells], _ = referral.referred(
                numbers, states, positions[some], to[some]
            )
        return found


def _evidence(referral: Referral, numbers: Floats, expected: Floats) -> Evidence:
    """A snapshot whose iterations run away, as they may on a wrong topology, keeps its best."""
    system, seen, controls = referral.system, referral.seen, referral.controls
    prior = np.diag([1.0 if item.is_shunt else UNKNOWN_PRECISION for item in controls.branches])
    found, todo = Evidence.none(expected), np.arange(len(expected))
    x, at = referral.start(numbers), expected
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for _ in range(_MOST_ITERATIONS):
            states = system.states(x)
            *referred, is_found = referral.referred(numbers[:, todo], states, at)
            now = seen.in_per_unit(*referred)
            linear = Linearization(system.model(now), x, now.weight > 0)
            linear.factorize_quickly()
            slopes, steps = (
                linear.factors.slopes,
                referral.effects(linear.factors, states, now, at)[1],
            )
            followed = np.zeros((*x.shape, 0))
            if steps.size:
                followed = linear.covariance_times(slopes.transposed_times(steps))
                steps = steps - slopes.times(followed)
            information, pull = steps.mT @ steps, -np.einsum("smc,sm->sc", steps, linear.residuals)
            covariance = np.linalg.inv(information + prior)
            move = np.einsum("sab,sb->sa", covariance, pull + (expected[todo] - at) @ prior)
            misfit = np.square(linear.residuals + np.einsum("smc,sc->sm", steps, move)).sum(axis=1)
            freedom = linear.degrees_of_freedom - np.einsum("sab,sba->s", covariance, information)
            new = Evidence(
                misfit, np.maximum(freedom, 1), at, pull, information, controls.flows(states)
            )
            is_good = is_found & (misfit < 2 * found.misfit[todo] + new.freedom)
            found.put(todo[is_good], new.take(np.flatnonzero(is_good)))
            step = linear.step - np.einsum("sxc,sc->sx", followed, move)
            volts = np.abs(system.states(step)[:, : system.circuit.nodes]).max(axis=1)
            ratios = np.abs(move * controls.factor_slopes(at))[:, ~controls.is_shunt]
            goes_on = is_good & (np.maximum(volts, ratios.max(axis=1, initial=0)) > _CALM_PU)
            todo, x, at = todo[goes_on], (x + step)[goes_on], (at + move)[goes_on]
            if not len(todo):
                break
    return found
