"""The residuals and sensitivities of some solved snapshots, from which wiring faults are scored."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from dsse_opt.diagnostics.linearization import CRITICAL
from dsse_opt.estimation.fitting import Fitting, Solved
from dsse_opt.measurements.meter_errors import CLASS_SIGMAS
from dsse_opt.network.arrays import Complexes, Floats, Ints
from dsse_opt.network.feeding import Feeding

Held = TypeVar("Held")


class Residuals:
    """States are in per unit, with a row for each entry of the whole circuit's state and a column
    for each snapshot. A node is given by its row. Other arrays are snapshots by readings."""

    def __init__(self, fitting: Fitting, solved: Solved) -> None:
        assert fitting.seen.errors is not None
        self.fitting, self.solved, self.now = fitting, solved, solved.now
        self.correction, self.network = fitting.correction, fitting.correction.network
        self.assembly, self.names = self.network.grid.assembly, fitting.seen.errors.names
        self.linear = fitting.linearized(solved)
        self.restore = fitting.plain.layout.reduction.restore

    def held(self, kind: type[Held]) -> list[Held]:
        """The correction's edits of one kind."""
        return [edit for edit in self.correction.wiring if isinstance(edit, kind)]

    @cached_property
    def feeding(self) -> Feeding:
        return Feeding(self.network)

    @cached_property
    def junctions(self) -> list[str]:
        """The buses with a branching, a meter or a load. Between two, no place can be told."""
        buses = np.unique(self.fitting.plain.circuit.node_bus)
        return [self.network.buses[bus] for bus in buses.tolist()]

    def nodes(self, bus: str) -> dict[int, int]:
        """The live nodes of a bus, by their numbers."""
        nodes = self.assembly.nodes_of(self.assembly.bus_index[bus])
        return {number: node for number, node in nodes.items() if node >= 0}

    def base_v(self, bus: str) -> float:
        return float(self.assembly.bus_base_v[self.assembly.bus_index[bus]])

    @cached_property
    def states(self) -> Complexes:
        return self.restore @ self.fitting.system.states(self.solved.x).T

    @cached_property
    def loaded_states(self) -> Complexes:
        """With each unread power as expected, and not as it has followed the errors."""
        held = self.fitting.states_with_expected_powers(self.solved)
        return self.states if held is None else self.restore @ held.T

    @cached_property
    def channels(self) -> dict[tuple[str, str], list[int]]:
        """The real readings of each element and quantity."""
        found = defaultdict(list)
        for k, name in enumerate(self.names):
            if not name.is_pseudo:
                found[name.element, name.quantity].append(k)
        return dict(found)

    def stated_sigmas(self, quantity: str) -> Floats:
        """The usual stated sigma of each real channel of a quantity, in per unit."""
        channels = [
            k for (_, kind), some in self.channels.items() if kind == quantity for k in some
        ]
        sigmas = self.solved.numbers[1][:, channels] / self.fitting.seen.unit[channels]
        is_read = np.isfinite(sigmas)
        return np.where(is_read, sigmas, 0).sum(axis=0) / np.maximum(is_read.sum(axis=0), 1)

    def in_classes(self, reading: int, errors: Floats) -> Floats:
        """Errors of a reading, from its learned sigmas to multiples of its meter's class."""
        weight = self.now.weight[:, reading]
        stated = self.solved.numbers[1][weight > 0, reading] / self.fitting.seen.unit[reading]
        limits = CLASS_SIGMAS * np.maximum(stated * weight[weight > 0], 1)
        return np.nan_to_num(errors[weight > 0] / limits)

    @cached_property
    def withheld_errors(self) -> Floats:
        """Each reading's prediction from all the others, less the reading, in its sigmas."""
        return self.linear.errors / np.maximum(self.linear.redundancy, 100 * CRITICAL)

    def sampled_states_without(self, readings: Sequence[int]) -> Complexes:
        """The states while the voltages were read, if these readings did not pull on them."""
        x = self.solved.x
        if readings:
            pulls = np.zeros((*self.solved.residuals.shape, 1))
            pulls[:, readings, 0] = self.withheld_errors[:, readings]
            pulls = self.linear.factors.slopes.transposed_times(pulls)
            x = x + self.linear.covariance_times(pulls)[..., 0]
        return self.restore @ self.fitting.system.sampled_states(x).T

    @cached_property
    def _solve(self) -> Callable[[Complexes], Complexes]:
        return self.assembly.circuit.factorized(self.assembly.circuit.leak())

    def impedances(self, nodes: Ints) -> Complexes:
        """The drop of every node's voltage, for a unit of current drawn at each of these."""
        drawn = np.zeros((self.assembly.circuit.size, len(nodes)), complex)
        drawn[nodes, np.arange(len(nodes))] = 1
        return self._solve(drawn)[: self.assembly.circuit.nodes]

    def law_weights(self, residuals: Floats) -> Complexes:
        """Weights w, by law and snapshot: a term b added to the laws has `Re(w b)` for the product
        of its effect with these residuals. The residuals must be those of an optimum.

        The laws are symmetric, so one solve gives the weights of all of them.
        """
        circuit = self.fitting.plain.circuit
        pulls = self.linear.factors.slopes.transposed_times(residuals[..., None])[..., 0]
        pulls = np.ascontiguousarray(pulls[:, : 2 * circuit.size]).view(complex).conj().T
        laws = circuit.nodes + circuit.series
        pulls[laws:] = 0
        return -self.restore[:, :laws] @ self._solve_reduced(pulls)[:laws]

    @cached_property
    def _solve_reduced(self) -> Callable[[Complexes], Complexes]:
        circuit = self.fitting.plain.circuit
        return circuit.factorized(circuit.leak())
