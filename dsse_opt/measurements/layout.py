"""The reduced network with the readings located on it, and a power flow to start from."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsse_opt.measurements.function import MeasurementFunction
from dsse_opt.measurements.injection_meters import InjectionMeters
from dsse_opt.measurements.observations import Observations, Snapshot
from dsse_opt.measurements.probes import Probe
from dsse_opt.network import reduction as reducing
from dsse_opt.network.arrays import Bools, Complexes, Terms, row_terms, selection
from dsse_opt.network.circuit import Circuit
from dsse_opt.network.network import Network

MAX_DROP_PU = 0.25


@dataclass(frozen=True, eq=False)
class Layout:
    """`probes` and `no_load` are over the reduced state."""

    network: Network
    reduction: reducing.Reduction
    probes: list[Probe]
    no_load: Complexes
    injection_meters: InjectionMeters

    @cached_property
    def function(self) -> MeasurementFunction:
        return MeasurementFunction(self.probes, self.circuit.size)

    @property
    def circuit(self) -> Circuit:
        return self.reduction.circuit

    def starts(self, now: Snapshot, sweeps: int = 2) -> Complexes:
        """For each snapshot, some sweeps of a power flow at the metered or the nominal powers.

        They begin at the no-load state, which carries every phase shift and centre tap. The
        currents matter because with none at all, |I| would have no gradient.
        """
        circuit, nominal = self.circuit, self.network.grid.nominal_legs
        state = no_load = self.no_load[:, None]
        for _ in range(sweeps):
            across = circuit.legs @ state[: circuit.nodes]
            legs = self.injection_meters.currents(across, nominal, now.value.T, now.direction.T)
            change = self._solver(legs - circuit.leak() @ no_load[: circuit.nodes]) - no_load
            drop = np.abs(change[: circuit.nodes]).max(axis=0)
            state = no_load + change * (MAX_DROP_PU / np.maximum(drop, MAX_DROP_PU))
        return state.T

    def held_to(self, states: Complexes, now: Snapshot, readings: Bools) -> Complexes:
        """The states in which the injections that have these readings draw just what they say."""
        nominal, found = self.network.grid.nominal_legs, self.function(states, now.direction)
        across = self.circuit.legs @ states[:, : self.circuit.nodes].T
        old, new = (
            self.injection_meters.currents(
                across, nominal, np.where(now.weight > 0, values, np.nan).T, now.direction.T
            )
            for values in (found, np.where(readings, now.value, found))
        )
        return states + (self._solver(new - old) - self._solver(0 * new[:, :1])).T

    def shared_as_on_record(self, states: Complexes, now: Snapshot) -> Complexes:
        """The same voltages, with unmetered injections near the powers that are on record.

        The readings fix only the sum of such injections on the same nodes. Each gets its nominal
        power and an equal share of what is left. Beside a source, the source takes what is left.
        """
        circuit, first_leg = self.circuit, self.circuit.nodes + self.circuit.series
        nominal = (
            circuit.legs @ self.no_load[: circuit.nodes]
        ) * self.network.grid.nominal_legs.conj()
        across = states[:, : circuit.nodes] @ circuit.legs.T
        is_free = self.injection_meters.lack_own_readings(now.weight > 0) & (np.abs(across) > 0.1)
        wanted = np.conj(nominal / np.where(is_free, across, 1)) - states[:, first_leg:]
        places: dict[Terms, int] = {}
        place = np.array(
            [places.setdefault(row, len(places)) for row in row_terms(circuit.legs)], np.intp
        )
        together = selection(place, len(places))
        share = ((wanted * is_free) @ together) / np.maximum(is_free @ together, 1)
        at_source = abs(circuit.legs) @ abs(circuit.incidence).T @ np.abs(circuit.emf) > 0
        change = (wanted - share[:, place] * ~at_source) * is_free
        if not np.abs(change).max(initial=0) > 0:
            return states
        return states + (self._solver(change.T) - self._solver(0 * change.T[:, :1])).T

    @cached_property
    def _solver(self) -> Callable[[Complexes], Complexes]:
        return self.circuit.solver(self.circuit.leak())


def lay_out(
    network: Network, observations: Observations, *, reduce: bool, keep: Iterable[int] = ()
) -> Layout:
    """Reduce the network around its meters and the buses in `keep`."""
    assembly = network.grid.assembly
    metered = {bus for probe in observations.probes for bus in probe.buses}
    buses = metered.union(keep) if reduce else range(len(network.grid.buses))
    reduction = reducing.reduce(assembly.circuit, buses)
    probes = [probe.on(reduction) for probe in observations.probes]
    no_load = reduction.reduced(assembly.no_load)
    return Layout(
        network, reduction, probes, no_load, InjectionMeters.of(reduction.circuit, probes)
    )
