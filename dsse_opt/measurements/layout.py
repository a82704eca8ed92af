"""What a model is built on: the reduced circuit, the readings on it, and a state to start from."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dsse_opt.measurements.observations import Observations, Snapshot
from dsse_opt.measurements.probes import Probe, Site
from dsse_opt.network import reduction as reducing
from dsse_opt.network.arrays import Complexes, Ints, scaled
from dsse_opt.network.circuit import Circuit
from dsse_opt.network.network import Network

_MAX_DROP_PU = 0.25


@dataclass(frozen=True, eq=False)
class Layout:
    """`probes`, `no_load` and `start` are over the reduced state."""

    network: Network
    reduction: reducing.Reduction
    probes: list[Probe]
    no_load: Complexes
    start: Complexes
    unmetered_legs: Ints

    @property
    def circuit(self) -> Circuit:
        return self.reduction.circuit


def lay_out(
    network: Network, observations: Observations, *, reduce: bool, keep: Iterable[int] = ()
) -> Layout:
    """Reduce the network around its meters and the buses in `keep`."""
    assembly = network._assembly
    metered = {bus for probe in observations.probes for bus in probe.buses}
    buses = metered.union(keep) if reduce else range(len(network._buses))
    reduction = reducing.reduce(assembly.circuit, buses)
    probes = [probe.on(reduction) for probe in observations.probes]
    no_load = reduction.reduced(assembly.no_load)
    legs, unmetered = _leg_currents(reduction.circuit, no_load, probes, observations.snapshot)
    legs = np.where(np.isnan(legs), network._nominal_legs, legs)
    start = _start(reduction.circuit, no_load, legs)
    return Layout(network, reduction, probes, no_load, start, unmetered)


def _leg_currents(
    circuit: Circuit, no_load: Complexes, probes: Sequence[Probe], now: Snapshot
) -> tuple[Complexes, Ints]:
    """Each leg's current as its own meter gives it, or NaN; and the legs with no such meter."""
    first_leg = circuit.nodes + circuit.series
    metered: dict[Site, dict[str, float]] = {}
    for probe, value, angle in zip(probes, now.value.tolist(), now.direction.tolist(), strict=True):
        site = probe.sites[0]
        on_legs = site.current and min(index for index, _ in site.current) >= first_leg
        if on_legs and len(probe.sites) == 1 and probe.quantity in ("p", "q", "cr", "ci"):
            found = metered.setdefault(site, {})
            if math.isnan(angle):
                found[probe.quantity] = value
            elif value or not found:
                found |= {"cr": value * math.cos(angle), "ci": value * math.sin(angle)}
    legs = np.full(circuit.legs.shape[0], np.nan, complex)
    unmetered = np.ones(len(legs), bool)
    # A reading on the return conductor sums several legs, and stands in for one that has none.
    for site, found in sorted(metered.items(), key=lambda item: len(item[0].current)):
        open_legs = [index - first_leg for index, _ in site.current if unmetered[index - first_leg]]
        if len(found) > 1:
            unmetered[open_legs[:1]] = False
        if len(site.current) == 1:
            across = sum(weight * no_load[node] for node, weight in site.voltage)
            index, sign = site.current[0]
            if "cr" in found and "ci" in found:
                legs[index - first_leg] = complex(found["cr"], found["ci"]) / sign
            elif "p" in found and abs(across) > 0.1:
                legs[index - first_leg] = (
                    np.conj(complex(found["p"], found.get("q", 0)) / across) / sign
                )
    return legs, np.flatnonzero(unmetered)


def _start(circuit: Circuit, no_load: Complexes, legs: Complexes) -> Complexes:
    """The no-load state plus the linear effect of a guess at each injection's current.

    The no-load state carries every phase shift and centre tap. The guess matters because with
    no current at all, |I| would have no gradient.
    """
    # An island that only its injections tie to ground needs some admittance in them. One that
    # takes the currents back is far too small to matter elsewhere.
    leak = scaled(np.full(len(legs), 1e-6), circuit.legs, np.ones(circuit.nodes))
    loaded = circuit.solver(leak)(legs - leak @ no_load[: circuit.nodes])
    drop = np.abs(loaded - no_load)[: circuit.nodes].max()
    return no_load + (loaded - no_load) * min(1.0, _MAX_DROP_PU / max(drop, 1e-12))
