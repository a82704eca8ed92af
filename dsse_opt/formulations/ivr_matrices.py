"""The IVR equations as sparse matrices, so that a plain estimate needs no Pyomo model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from dsse_opt.formulations.tie_break import Pull
from dsse_opt.measurements.layout import Layout
from dsse_opt.measurements.meter_errors import Levels
from dsse_opt.measurements.observations import Snapshot
from dsse_opt.network.arrays import Complexes, Floats, Ints, Sparse, row_peaks, scaled, selection
from dsse_opt.network.reference import emf_freedom
from dsse_opt.solvers.fronts import Plan
from dsse_opt.solvers.null_space import NullSpace
from dsse_opt.solvers.stack import Stack


@dataclass(eq=False)
class Shortcut:
    """The same model as `IVR` with its own mappings gives. The residuals are (h - z) / sigma,
    and then those of the tie-break's `pull`."""

    system: System
    now: Snapshot
    pull: Pull | None = None
    _last: tuple[Floats, tuple[Floats, Complexes, Complexes]] | None = field(
        default=None, init=False
    )

    def values(self, x: Floats) -> tuple[Floats, Floats]:
        function, (laws, emf) = self.system.layout.function, self.system.laws
        misfit = function.wrapped((function.sum @ self._sites(x)[0]).T - self.now.value)
        errors = np.where(self.now.weight > 0, misfit * self.now.weight, 0)
        if pull := self.pull:
            errors = np.hstack([errors, pull.weight * (x[:, pull.columns] - pull.centre)])
        return errors, x @ laws.T - emf

    def derivatives(self, x: Floats) -> tuple[Stack, NullSpace]:
        system, values = self.system, self._reading_slopes(x)
        if self.pull:
            values = np.hstack([values, self.pull.weight])
        return system.readings(self.pull).with_values(values), system.null_space

    def _reading_slopes(self, x: Floats) -> Floats:
        entries = self.system.layout.function.slopes(*self._sites(x)[1:], self.now.weight)
        self._last = None
        return np.conjugate(entries, order="C").view(float)

    def _sites(self, x: Floats) -> tuple[Floats, Complexes, Complexes]:
        """Solvers ask for the values and the derivatives at one point, one after the other."""
        if self._last is None or self._last[0] is not x:
            self._last = x, self._evaluated(x)
        return self._last[1]

    def _evaluated(self, x: Floats) -> tuple[Floats, Complexes, Complexes]:
        return self.system.layout.function.at(self.system.states(x), self.now.direction)

    def take(self, snapshots: Ints) -> Self:
        pull = self.pull and self.pull.take(snapshots)
        return replace(self, now=self.now[snapshots], pull=pull)


class System:
    """Unknowns: the real and imaginary part of each entry of a state, then the EMF's freedom."""

    def __init__(self, layout: Layout, reference: str) -> None:
        self.layout, self.circuit, self.reference = layout, layout.circuit, reference
        self.freedom = emf_freedom(self.circuit, reference)
        self.width = 2 * self.circuit.size + self.freedom.shape[1]
        self._assembly = layout.network.grid.assembly
        self._readings: dict[bytes, Stack] = {}

    def model(self, now: Snapshot) -> Shortcut:
        """The least-squares problem of these readings."""
        return Shortcut(self, now)

    def with_levels(self, levels: Levels) -> Self:
        """The system for other levels of the readings' errors. None of them enters this one."""
        return self

    def prior_variances(self, now: Snapshot) -> Iterator[tuple[str, Floats]]:
        """For each level that has residuals of its own after the readings': its name, and their
        variances."""
        return iter(())

    def real(self, gradient: Sparse) -> Sparse:
        """`Re(gradient @ state)` as rows over the unknowns."""
        gradient = sparse.csr_array(gradient, dtype=complex)
        columns = (2 * gradient.indices[:, None] + [0, 1]).ravel()
        entries = gradient.data.conj().view(float), columns, 2 * gradient.indptr
        return sparse.csr_array(entries, shape=(gradient.shape[0], self.width))

    def unknowns(self, states: Complexes) -> Floats:
        """The last axis runs over a state. The EMF is the one that goes with it."""
        circuit, states = self.circuit, np.ascontiguousarray(states)
        sources = np.flatnonzero(circuit.emf)
        freedom = self.freedom[sources].toarray()
        excess = states @ circuit.ohm[sources].T - circuit.emf[sources]
        emf = (excess @ freedom.conj()).real / np.square(np.abs(freedom)).sum(axis=0)
        return np.concatenate([states.view(float), emf], axis=-1)

    def states(self, x: Floats) -> Complexes:
        return x[..., : 2 * self.circuit.size].view(complex)

    def sampled_states(self, x: Floats) -> Complexes:
        """The states while the customers' voltages were read."""
        return self.states(x)

    def with_common_demand(self, now: Snapshot, x: Floats) -> Snapshot:
        """The readings, with the pseudo-measurements scaled to what all unmetered loads draw."""
        return now

    @property
    def laws(self) -> tuple[Sparse, Floats]:
        """The matrix and right-hand side of both laws, each row scaled to a peak of one."""
        return self._laws[:2]

    @property
    def law_scale(self) -> Floats:
        """The factor from the circuit's rows to those, and zero where another took the place."""
        scale = self._laws[2].reshape(2, -1).copy()
        scale[:, self.circuit.unheld] = 0
        return scale.ravel()

    @cached_property
    def _laws(self) -> tuple[Sparse, Floats, Floats]:
        return self.laws_with(self.circuit.local_kirchhoff)

    def laws_with(self, kirchhoff: Sparse) -> tuple[Sparse, Floats, Floats]:
        circuit = self.circuit
        rows = sparse.vstack([kirchhoff, circuit.ohm], format="csr")
        emf = np.concatenate([np.zeros(circuit.nodes), circuit.emf])
        entries = sparse.coo_array(self.freedom)
        where = entries.row + circuit.nodes, entries.col + 2 * circuit.size
        parts = []
        for turn in (1, -1j):
            free = sparse.csr_array(((turn * entries.data).real, where), (len(emf), self.width))
            parts.append(self.real(turn * rows) - free)
        matrix = sparse.vstack(parts, format="csr")
        scale = 1 / row_peaks(matrix)
        right = scale * np.append(emf.real, emf.imag)
        return scaled(scale, matrix, np.ones(self.width)), right, scale

    @cached_property
    def plan(self) -> Plan:
        """An elimination that holds the laws, the readings, and any voltage or flow."""
        return Plan(sparse.vstack([self.laws[0], self.local_rows()]), self.groups())

    def local_rows(self) -> Sparse:
        """Patterns within which every reading, voltage and flow lies."""
        ports, assembly = self._assembly.ports, self._assembly
        used = abs(ports.current) + selection(
            assembly.node_state[ports.node], assembly.circuit.size
        )
        elements = selection(ports.element, ports.element.max() + 1).T
        reach = elements @ used @ abs(self.layout.reduction.restore)
        return self.real(sparse.vstack([self.layout.function.pattern, reach]))

    @cached_property
    def null_space(self) -> NullSpace:
        return NullSpace(self.plan, Stack.of(self.plan, self.laws[0]))

    def readings(self, pull: Pull | None) -> Stack:
        """The pattern of the residuals' slopes."""
        columns = pull.columns if pull else np.zeros(0, np.intp)
        if (key := columns.tobytes()) not in self._readings:
            rows = self.real(self.layout.function.pattern), selection(columns, self.width)
            self._readings = {k: v for k, v in self._readings.items() if not k}
            self._readings[key] = Stack.of(self.plan, sparse.vstack(rows, format="csr"))
        return self._readings[key]

    @cached_property
    def node_outputs(self) -> Stack:
        """Both parts of the voltage of each node of the whole network."""
        return self.outputs(self._assembly.node_rows @ self.layout.reduction.restore)

    @cached_property
    def port_outputs(self) -> Stack:
        """Both parts of each port's voltage, and both of its current."""
        ports, restore = self._assembly.ports, self.layout.reduction.restore
        return self.outputs(self._assembly.node_rows[ports.node] @ restore, ports.current @ restore)

    def outputs(self, *phasors: Sparse) -> Stack:
        """Both parts of these rows over a state, with the same row of each matrix side by side."""
        rows = self.real(sparse.vstack([turn * part for part in phasors for turn in (1, -1j)]))
        rows = rows[np.arange(rows.shape[0]).reshape(2 * len(phasors), -1).T.ravel()]
        rows.eliminate_zeros()
        return Stack.of(self.plan, rows, 2 * len(phasors))

    @cached_property
    def depth(self) -> Ints:
        """Each bus's place in a breadth-first search from the sources."""
        circuit = self.circuit
        paths, buses = circuit.paths, circuit.node_bus.max() + 1
        ends = circuit.node_bus[paths.indices]
        first = np.repeat(ends[paths.indptr[:-1]], np.diff(paths.indptr))
        sources = ends[paths.indptr[np.flatnonzero(circuit.emf)]]
        edges = np.append(first, np.full(len(sources), buses)), np.append(ends, sources)
        graph = sparse.csr_array((np.ones(len(edges[0])), edges), shape=(buses + 1, buses + 1))
        depth = np.arange(buses + 1) + buses + 1
        reached = breadth_first_order(graph, buses, directed=False, return_predecessors=False)
        depth[reached] = np.arange(len(reached))
        return depth

    def groups(self) -> Ints:
        """A bus for each unknown. A current goes with its upstream bus, which keeps a tree one."""
        paths, nodes = self.circuit.paths, self.depth[self.circuit.node_bus]
        currents = np.minimum.reduceat(nodes[paths.indices], paths.indptr[:-1])
        freedom = sparse.csc_array(self.freedom)
        emf = currents[freedom.indices[freedom.indptr[:-1]]]
        return np.concatenate([np.repeat(nodes, 2), np.repeat(currents, 2), emf])
