"""What each snapshot's readings say of the controls' positions, and how well they fit a topology.

Each snapshot is solved with the controls at some positions. Let `r` be its residuals, and `C` the
change of those for one step of each control, once the state has followed. The log likelihood of a
further move `u` is then

    pull·u - uᵀ information u / 2,    with pull = -Cᵀr and information = CᵀC
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache

import numpy as np

from dsse_opt.diagnostics.linear import Linearization
from dsse_opt.diagnostics.referral import Referral
from dsse_opt.errors import DsseError
from dsse_opt.formulations.shared_errors import system_for
from dsse_opt.formulations.shortcut import System
from dsse_opt.measurements.archive import Archive
from dsse_opt.measurements.layout import lay_out
from dsse_opt.measurements.observations import MeterChanges, observe
from dsse_opt.measurements.probes import Locator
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


def with_topology(network: Network, topology: Topology, controls: Sequence[str]) -> Network:
    """The network that readings are referred to, in which the controls' capacitors are on."""
    shunts = (name for name in controls if control_of(network, name).is_shunt)
    return operated(network, dict(topology) | dict.fromkeys(shunts, True))


@dataclass(frozen=True, eq=False)
class Evidence:
    """Arrays have a row for each snapshot. One that was not solved has an infinite `misfit`.

    `misfit` is the chi-square that is left if the controls move to wherever suits the readings.
    """

    misfit: Floats
    freedom: Floats
    pull: Floats
    information: Floats

    @classmethod
    def none(cls, snapshots: int, controls: int) -> Evidence:
        pull, information = np.zeros((snapshots, controls)), np.zeros((snapshots, *[controls] * 2))
        return cls(np.full(snapshots, np.inf), np.ones(snapshots), pull, information)

    def put(self, rows: Ints, other: Evidence) -> None:
        for item in fields(self):
            getattr(self, item.name)[rows] = getattr(other, item.name)

    @property
    def variance_factor(self) -> Floats:
        """By which a snapshot's readings count for less, because they fit badly."""
        return np.maximum(self.misfit / self.freedom, 1)


class Weighing:
    """Solves an archive's snapshots on any topology, with the controls at any positions.

    `left_out` has for some snapshots the channels that are to have no weight.
    """

    def __init__(
        self,
        network: Network,
        archive: Archive,
        meters: MeterChanges | None,
        reference: str,
        controls: Sequence[str],
        left_out: dict[int, Ints],
    ) -> None:
        self._network, self._archive, self._meters = network, archive, meters
        self._reference, self.controls, self._left_out = reference, controls, left_out
        self._referral = lru_cache(_KEPT_MODELS)(self._new_referral)

    def _new_referral(self, topology: Topology) -> Referral | None:
        """Nothing, if this topology leaves no meter with a supply, or has no solution."""
        try:
            network = with_topology(self._network, topology, self.controls)
            seen = observe(Locator(network), self._archive.channels, self._meters)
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
            places = np.flatnonzero([own == topology for own in topologies])
            size = max(_STACK_ENTRIES // (referral.system.width * (len(self.controls) + 10)), 1)
            for some in np.array_split(places, -(-len(places) // size)):
                numbers = self._archive.numbers(snapshots[some])
                for row, snapshot in enumerate(snapshots[some].tolist()):
                    numbers[0, row, self._left_out.get(snapshot, [])] = np.nan
                yield referral, some, numbers[:, :, referral.seen.rows]

    @one_thread
    def evidence(
        self, topologies: Sequence[Topology], snapshots: Ints, positions: Floats
    ) -> Evidence:
        """For these snapshots, each on its topology and at its positions."""
        found = Evidence.none(*positions.shape)
        for referral, some, numbers in self._stacks(topologies, snapshots):
            referred = referral.settled(numbers, positions[some])
            if len(good := np.flatnonzero(referred.is_settled)):
                now = referral.seen.in_per_unit(referred.value[good], referred.sigma[good])
                linear = Linearization(referral.system.model(now), referred.x[good], now.weight > 0)
                states = referral.system.states(linear.x)
                steps = referral.effects(linear.factors, states, now, positions[some[good]])[1]
                found.put(some[good], _evidence(linear, steps))
        return found

    @one_thread
    def voltages(self, topology: Topology, snapshots: Ints, positions: Floats) -> Complexes:
        """Of every node of the network, by least squares. NaN in a snapshot that is not solved."""
        found = np.full((len(snapshots), len(self._network.grid.assembly.node_bus)), np.nan + 0j)
        for referral, some, numbers in self._stacks([topology] * len(snapshots), snapshots):
            referred, layout = referral.settled(numbers, positions[some]), referral.system.layout
            rows = layout.network.grid.assembly.node_rows @ layout.reduction.restore
            volts = referral.system.states(referred.x) @ rows.T
            found[some] = np.where(referred.is_settled[:, None], volts, np.nan)
        return found

    @one_thread
    def referred(
        self, topology: Topology, snapshots: Ints, positions: Floats, to: Floats
    ) -> Floats:
        """The values and sigmas of all channels, referred `to` other positions."""
        found = self._archive.numbers(snapshots)
        for referral, some, numbers in self._stacks([topology] * len(snapshots), snapshots):
            states = referral.system.states(referral.settled(numbers, positions[some]).x)
            cells = np.ix_(some, referral.seen.rows)
            found[0][cells], found[1][cells], _ = referral.referred(
                numbers, states, positions[some], to[some]
            )
        return found


def _evidence(linear: Linearization, steps: Floats) -> Evidence:
    """`steps` are the changes of the residuals for a step of each control, in a fixed state."""
    count, seen = steps.shape[2], linear.unexplained(steps) if steps.size else steps
    information, pull = seen.mT @ seen, -np.einsum("smc,sm->sc", seen, linear.residuals)
    covariance = np.linalg.inv(information + UNKNOWN_PRECISION * np.eye(count))
    explained = np.einsum("sa,sab,sb->s", pull, covariance, pull)
    freedom = linear.degrees_of_freedom - np.einsum("sab,sba->s", covariance, information)
    misfit = np.maximum(linear.chi_square - explained, 0)
    return Evidence(misfit, np.maximum(freedom, 1), pull, information)
