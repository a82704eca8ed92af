"""The figures of each snapshot that a series' answers are summed from.

They are the customers' voltages, the branches' loading, the unbalance, the balance of power, and
each channel's residual.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dsse_opt.diagnostics.assessment import Assessment, linearized
from dsse_opt.diagnostics.bad_data import is_critical
from dsse_opt.diagnostics.uncertainty import size_sigmas
from dsse_opt.measurements.block import Block, channel_keys
from dsse_opt.measurements.function import MeasurementFunction
from dsse_opt.measurements.probes import DeadBusError, Locator
from dsse_opt.metrics.energy import EnergyBalance
from dsse_opt.network.arrays import Complexes, Floats, Ints, Sparse
from dsse_opt.network.network import Network
from dsse_opt.network.ratings import port_amps

_TURN = np.exp(2j * np.pi / 3)


@dataclass(frozen=True, eq=False)
class Piece:
    """Arrays have a row for each of `times`. A voltage that is not determined has a NaN."""

    times: pd.Index
    customers: list[tuple[str, str, str]]  # element, phase and bus
    vm_pu: Floats
    vm_sigma_pu: Floats
    branches: list[tuple[str, float, bool]]  # name, rating on side 1, and whether only a default
    percent: Floats
    percent_sigma: Floats
    buses: list[str]
    unbalance: Floats
    powers_kw: Floats  # supplied, lost, and not accounted for
    channels: pd.DataFrame
    keys: list[tuple[Any, ...]]
    as_read: Floats  # this and the next four run over the channels
    value: Floats  # as fitted, which may be referred to other positions of the taps
    sigma: Floats  # as stated
    used_sigma: Floats  # as a calibration has learned it
    residual: Floats  # z - h, in the sigmas that were used
    chi_square: Floats
    freedom: Ints
    critical: list[tuple[Any, ...]]  # the keys of channels that nothing checks, if that was asked
    is_usual: bool  # whether `value` is that of the usual network, on which faults are searched for

    def with_times(self, times: pd.Index, *, is_usual: bool) -> Piece:
        return replace(self, times=times, is_usual=is_usual)


class Watch:
    """For the estimates of one system and one table of channels."""

    def __init__(self, assessment: Assessment, channels: pd.DataFrame) -> None:
        self.system, self.channels = assessment.system, channels
        self._network, self._keys = self.system.layout.network, channel_keys(channels)
        self._restore = self.system.layout.reduction.restore
        self._meters = EnergyBalance(self.system.layout, assessment.observations)
        self._customers, volts = customer_rows(self._network)
        self._volts = volts @ self._restore
        self._branch_rows()
        self._buses, self._triples = self._three_phase_buses()
        self._sized = sparse.vstack([self._volts, self._paths], format="csr")
        self._outputs = self.system.outputs(self._sized)

    def _branch_rows(self) -> None:
        """Each rated port's current, in per cent. Ports along one path share that one's sigma."""
        grid, amps = self._network.grid, port_amps(self._network.grid)
        assembly, rated = grid.assembly, np.flatnonzero(np.isfinite(amps))
        base_a = assembly.base_va / assembly.bus_base_v[assembly.node_bus[assembly.ports.node]]
        self._rated, self._percent = rated, (100 * base_a / amps)[rated]
        scale = sparse.diags_array(self._percent, shape=(len(rated),) * 2)
        self._currents = (scale @ assembly.ports.current[rated] @ self._restore).tocsr()
        owners, self._first, counts = np.unique(
            assembly.ports.element[rated], return_index=True, return_counts=True
        )
        self._ports = self._first[:, None] + np.arange(counts.max(initial=1)) % counts[:, None]
        branches = [grid.branches[owner - len(grid.sources)] for owner in owners.tolist()]
        self._branches = [
            (item.name, float(rating_a), bool(item.rating and item.rating.is_default))
            for item, rating_a in zip(branches, amps[rated[self._first]], strict=True)
        ]
        width = self._currents.shape[1]
        series = self._currents.multiply(np.arange(width) >= self.system.circuit.nodes).tocsr()
        series.eliminate_zeros()
        # Rows that are multiples of each other have the same product with any one vector.
        lead = np.where(np.diff(series.indptr), np.append(series.data, 1)[series.indptr[:-1]], 1)
        keys = np.round(series @ np.random.default_rng(0).normal(size=width) / lead, 9)
        _, first, self._path = np.unique(keys, return_index=True, return_inverse=True)
        self._paths, self._share = series[first], np.abs(lead / lead[first][self._path])

    def _three_phase_buses(self) -> tuple[list[str], Ints]:
        """Among those that the reduction keeps, with their phases in the order that they turn."""
        circuit, no_load = self.system.circuit, self.system.layout.no_load
        nodes = np.full((circuit.node_bus.max() + 1, 4), -1)
        plain = np.flatnonzero(circuit.node_number <= 3)
        nodes[circuit.node_bus[plain], circuit.node_number[plain]] = plain
        buses = np.flatnonzero((nodes[:, 1:] >= 0).all(axis=1))
        triples = nodes[buses, 1:]
        triples = np.where(_unbalance(no_load[triples])[:, None] > 100, triples[:, ::-1], triples)
        kept = _unbalance(no_load[triples]) < 20  # a centre tap's legs are no three-phase set
        return [self._network.buses[bus] for bus in buses[kept].tolist()], triples[kept]

    def piece(
        self,
        assessment: Assessment,
        as_read: Block,
        block: Block,
        removed: dict[int, float],
        *,
        is_usual: bool,
        checks: bool,
    ) -> Piece:
        """`block` is what was fitted. `removed` has the residuals of channels left out."""
        states, seen, count = assessment.real_states, assessment.observations, len(self._customers)
        phasors = states @ self._sized.T
        assessment.linear.restore()
        sigmas = size_sigmas(assessment.linear, self._outputs, phasors) * assessment.widening
        if states is assessment.states:
            sizes = np.abs(states @ self._currents.T)
        else:
            sigmas[:, :count] *= assessment.growth(self._volts)
            sizes = np.abs(assessment.port_currents()[:, self._rated]) * self._percent
        sigmas[:, :count] = np.hypot(sigmas[:, :count], assessment.unexplained_pu)
        worst = self._ports[np.arange(len(self._ports)), sizes[:, self._ports].argmax(axis=2)]
        spread = np.take_along_axis(sigmas[:, count:], self._path[worst], 1) * self._share[worst]
        is_known = assessment.is_observable[:, None]
        used_sigma = seen.used_sigmas(block)
        residual = np.full(block.value.shape, np.nan)
        errors = assessment.linear.errors
        residual[:, seen.rows] = np.where(assessment.linear.present, -errors, np.nan)
        for channel, size in removed.items():
            residual[0, channel] = size / used_sigma[0, channel]
        return Piece(
            times=block.times,
            customers=self._customers,
            vm_pu=np.where(np.isinf(sigmas[:, :count]), np.nan, np.abs(phasors[:, :count])),
            vm_sigma_pu=sigmas[:, :count],
            branches=self._branches,
            percent=np.where(np.isinf(spread), np.nan, np.take_along_axis(sizes, worst, 1)),
            percent_sigma=spread,
            buses=self._buses,
            unbalance=np.where(is_known, _unbalance(states[:, self._triples]), np.nan),
            powers_kw=np.where(is_known, self._meters.powers_kw(assessment, block), np.nan),
            channels=block.channels,
            keys=self._keys,
            as_read=as_read.value,
            value=block.value,
            sigma=block.sigma,
            used_sigma=used_sigma,
            residual=residual,
            chi_square=np.nansum(residual[:, list(removed)] ** 2, 1) + assessment.linear.chi_square,
            freedom=assessment.linear.degrees_of_freedom,
            critical=[self._keys[k] for k in (_critical(assessment, block) if checks else ())],
            is_usual=is_usual,
        )


def customer_rows(network: Network) -> tuple[list[tuple[str, str, str]], Sparse]:
    """The voltage across each leg, over its nominal one, as rows over a state.

    That is the element's own rating where the bus's base is plainly another, as for an open
    delta that a file gives no base of its own.
    """
    return _customers(network)[:2]


def nominal_voltages(network: Network) -> dict[str, tuple[float, float]]:
    """Each customer's nominal volts across a leg, and those between the phases of its bus."""
    labels, _, nominal_pu = _customers(network)
    assembly, found = network.grid.assembly, {}
    for (element, _, bus), across_pu in zip(labels, nominal_pu.tolist(), strict=True):
        base_v = float(assembly.bus_base_v[assembly.bus_index[bus]])
        found[element] = across_pu * base_v, 3**0.5 * base_v
    return found


def _customers(network: Network) -> tuple[list[tuple[str, str, str]], Sparse, Floats]:
    size = network.grid.assembly.circuit.size
    locator, labels, probes, ratings = Locator(network), [], [], []
    for item in network.grid.injections:
        pairs = [f"{first}-{second}" for first, second in item.legs]
        for phase in pairs if item.return_node else locator.phases(item.name):
            try:
                probes.append(locator.probe(item.name, "vm", phase))
            except DeadBusError:
                continue
            labels.append((item.name, phase, item.terminal.bus))
            ratings.append((item.rated_v or np.nan) / probes[-1].base)
    if not probes:
        return labels, sparse.csr_array((0, size)), np.zeros(0)
    rows = MeasurementFunction(probes, size).phasors
    idle, nominal = (
        np.abs(rows @ network.grid.assembly.no_load),
        list(map(locator.nominal_pu, probes)),
    )
    is_other = (np.abs(idle / nominal - 1) > 0.25) & (np.abs(idle / ratings - 1) < 0.15)
    nominal_pu = np.where(is_other, ratings, nominal)
    return labels, sparse.diags_array(1 / nominal_pu) @ rows, nominal_pu


def _critical(assessment: Assessment, block: Block) -> Ints:
    """The channels that are so in the snapshot with the most real readings."""
    seen, linear = assessment.observations, assessment.linear
    if len(block) > 1:
        best = [int((linear.present & seen.is_real).sum(axis=1).argmax())]
        linear = linearized(assessment.system, assessment.states[best], seen.snapshots(block)[best])
    return seen.rows[is_critical(linear, seen.snapshot.exact)[0]]


def _unbalance(phases: Complexes) -> Floats:
    """The negative sequence, in per cent of the positive."""
    turns = np.array([1, _TURN, _TURN**2])
    return 100 * np.abs(phases @ turns.conj()) / np.maximum(np.abs(phases @ turns), 1e-12)
