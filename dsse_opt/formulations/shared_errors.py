"""The IVR equations, with more unknowns for the errors that several readings share.

Energy is the mean of an interval, but a customer's voltage is often read over only a part of it.
The loads and the source then differ from their means, and every voltage meter sees that through
the feeder's impedances. So each snapshot gets a second state, the *deviation*, which obeys the same
laws. The customers' voltage meters read `state + deviation`, and all other meters the state alone:

    laws (state) = emf + sum of tap movements
    laws (deviation) = deviation of the emf
    deviation of each load's current ~ N(0, level * its demand)
    deviation of each source's emf   ~ N(0, level)
    movement of each tap             ~ N(0, its own level)

Customers keep similar hours, so all those with no meter also draw more or less together:

    power of each unmetered load = its pseudo-measurement * (1 + common demand) + its own error
    common demand ~ N(0, level)

The priors are more residuals, after those of the readings. The problem stays as sparse as the
network, so the usual factorisation solves it, and gives sigmas that count the shared errors.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from dsse_opt.formulations.ivr_matrices import Shortcut, System
from dsse_opt.formulations.starts import Starts
from dsse_opt.measurements.meter_errors import (
    COMMON_DEMAND,
    MOVING_TAP,
    REACTIVE_SHARE,
    SOURCE_TIMING,
    VOLTAGE_TIMING,
    Levels,
    switching_kw,
)
from dsse_opt.measurements.observations import Observations, Snapshot
from dsse_opt.network.arrays import Bools, Complexes, Floats, Ints, Sparse, selection
from dsse_opt.solvers.fronts import Plan
from dsse_opt.solvers.gauss_newton import least_squares
from dsse_opt.solvers.null_space import NullSpace
from dsse_opt.solvers.stack import Stack

# A customer who draws nothing still gets the spread of one who draws this, which is about what a
# meter itself consumes. Otherwise the weight of that prior would be infinite.
_LEAST_KW = 0.002


def system_for(
    plain: System, seen: Observations, taps: Mapping[str, Floats] | None = None
) -> System:
    """The system for the levels of these readings' errors: the plain one if none is shared.

    `taps` has, for each transformer whose tap may move, the derivative of the plain system's laws
    by the logarithm of its ratio.
    """
    if seen.errors is None:
        return plain
    levels = seen.errors.levels
    is_sampled = seen.errors.is_customer_voltage & (VOLTAGE_TIMING in levels)
    moving = {
        level: column
        for name, column in (taps or {}).items()
        if (level := f"{MOVING_TAP} {name}") in levels
    }
    is_unmetered = seen.errors.is_unmetered_load & (COMMON_DEMAND in levels)
    if not (is_sampled.any() or is_unmetered.any() or moving):
        return plain
    return SharedErrors(plain, levels, is_sampled, is_unmetered, moving)


def without_shared_errors(system: System, now: Snapshot) -> Snapshot:
    """The readings, less the likeliest shared errors.

    The plain least squares of these has the same optimum as the system's own of the readings.
    """
    if not isinstance(system, SharedErrors):
        return now
    start = system.unknowns(Starts(system.plain)(now))
    found, function = least_squares(system.model(now), start), system.layout.function
    added = function(system.sampled_states(found.x)) - function(system.states(found.x))
    value = system.with_common_demand(now, found.x).value
    return replace(now, value=value - np.where(system.is_sampled, added, 0))


class SharedErrors(System):
    """Unknowns: the plain system's, the deviation, the taps' movements, and the common demand."""

    def __init__(
        self,
        plain: System,
        levels: Levels,
        is_sampled: Bools,
        is_unmetered: Bools,
        taps: Mapping[str, Floats],
    ) -> None:
        super().__init__(plain.layout, plain.reference)
        self.plain, self.is_sampled, self.levels, self._taps = plain, is_sampled, levels, taps
        self._deviation = System(plain.layout, "balanced") if is_sampled.any() else None
        self._first_tap = plain.width + (self._deviation.width if self._deviation else 0)
        self.unmetered = np.flatnonzero(is_unmetered)
        self._scalars = [*taps, *[COMMON_DEMAND] * bool(len(self.unmetered))]
        self.width = self._first_tap + len(self._scalars)

    def with_levels(self, levels: Levels) -> Self:
        """The same unknowns with other priors. It shares the plan of elimination."""
        _ = self.null_space, self.slopes_pattern
        changed = copy.copy(self)
        changed.levels = levels
        return changed

    def model(self, now: Snapshot) -> SharedErrorsModel:
        return SharedErrorsModel(self, now)

    def unknowns(self, states: Complexes) -> Floats:
        return np.pad(self.plain.unknowns(states), ((0, 0), (0, self.width - self.plain.width)))

    def sampled_states(self, x: Floats) -> Complexes:
        if self._deviation is None:
            return self.states(x)
        return self.states(x) + self._deviation.states(x[:, self.plain.width :].copy())

    def with_common_demand(self, now: Snapshot, x: Floats) -> Snapshot:
        value = now.value.copy()
        value[:, self.unmetered] *= 1 + x[:, -1:]
        return replace(now, value=value)

    @property
    def law_scale(self) -> Floats:
        scale = self.plain.law_scale
        return np.pad(scale, (0, len(self.laws[1]) - len(scale)))

    @property
    def laws(self) -> tuple[Sparse, Floats]:
        return self._joined_laws

    @cached_property
    def _joined_laws(self) -> tuple[Sparse, Floats]:
        matrix, emf = self.plain.laws
        if self._deviation:
            matrix = sparse.block_diag([matrix, self._deviation.laws[0]], format="csr")
        height = matrix.shape[0]
        taps = np.reshape(list(self._taps.values()), (-1, len(emf))).T
        taps = sparse.csr_array(
            np.pad(taps, ((0, height - len(emf)), (0, len(self._scalars) - len(self._taps))))
        )
        return sparse.hstack([matrix, taps], format="csr"), np.pad(emf, (0, height - len(emf)))

    @cached_property
    def plan(self) -> Plan:
        rows = [self.laws[0], self.local_rows(), self._slopes[0]]
        return Plan(sparse.vstack(rows), self.groups())

    def groups(self) -> Ints:
        plain, laws = self.plain.groups(), self.plain.laws[0]
        deviation = self._deviation.groups() if self._deviation else plain[:0]
        taps = [plain[laws[np.flatnonzero(column)].indices].max() for column in self._taps.values()]
        common = [plain.min()] * bool(len(self.unmetered))  # it is eliminated last, with the source
        return np.concatenate([plain, deviation, np.array(taps + common, np.intp)])

    @cached_property
    def slopes_pattern(self) -> tuple[Stack, Ints]:
        """The residuals' slopes, and where each entry stands in a row of: the readings' slopes by
        the state, which serve for the deviation too; the priors' slopes; and the slopes by the
        common demand."""
        pattern, source = self._slopes
        return Stack.of(self.plan, pattern), source

    @cached_property
    def _slopes(self) -> tuple[Sparse, Ints]:
        readings = sparse.coo_array(self.real(self.layout.function.pattern))
        priors, count = sparse.coo_array(self._prior_rows), readings.nnz
        sampled = np.flatnonzero(self.is_sampled[readings.row])
        rows = [readings.row, readings.row[sampled], readings.shape[0] + priors.row, self.unmetered]
        columns = [
            readings.col,
            self.plain.width + readings.col[sampled],
            priors.col,
            np.full(len(self.unmetered), self.width - 1),
        ]
        source = np.concatenate(
            [np.arange(count), sampled, count + np.arange(priors.nnz + len(self.unmetered))]
        )
        row, column = np.concatenate(rows), np.concatenate(columns)
        shape = readings.shape[0] + priors.shape[0], self.width
        pattern = sparse.csr_array((np.ones(len(row)), (row, column)), shape)
        return pattern, source[np.lexsort((column, row))]

    @cached_property
    def _prior_rows(self) -> Sparse:
        """The active and reactive part of each leg's deviation, each emf's, and the rest."""
        circuit, taps = self.circuit, np.arange(self._first_tap, self.width)
        if self._deviation is None:
            return selection(taps, self.width)
        along = np.exp(-1j * np.angle(circuit.legs @ self.layout.no_load[: circuit.nodes]))
        legs = selection(np.arange(circuit.nodes + circuit.series, circuit.size), circuit.size)
        parts = [self._deviation.real(sparse.diags_array(t * along) @ legs) for t in (1, 1j)]
        currents = sparse.vstack(parts, format="csr")
        entries = currents.data, currents.indices + self.plain.width, currents.indptr
        sources = np.arange(self.plain.width + 2 * circuit.size, self._first_tap)
        rows = [sparse.csr_array(entries, (currents.shape[0], self.width))]
        return sparse.vstack([*rows, selection(np.append(sources, taps), self.width)], format="csr")

    def prior_variances(self, now: Snapshot) -> Iterator[tuple[str, Floats]]:
        """For the priors in their order: a level's name, and its rows' variances."""
        ones = np.ones((len(now.value), 1))
        if self._deviation:
            grid, meters = self.layout.network.grid, self.layout.injection_meters
            base_kw, reading = grid.assembly.base_va / 1e3, meters.power[:, 0]
            power = np.where(reading >= 0, now.value[:, reading], np.nan)
            power = np.where(np.isnan(power), np.abs(grid.nominal_legs), power)
            active = np.maximum(switching_kw(power * base_kw), _LEAST_KW) / base_kw**2
            both = np.hstack([active, REACTIVE_SHARE * active])
            yield VOLTAGE_TIMING, self.levels[VOLTAGE_TIMING] * both
            sources = ones.repeat(self._deviation.freedom.shape[1], axis=1)
            yield SOURCE_TIMING, self.levels[SOURCE_TIMING] * sources
        for name in self._scalars:
            yield name, self.levels[name] * ones

    def priors(self, x: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """The priors' residuals, and their slopes."""
        rows = self._prior_rows
        return (x @ rows.T) * weight, rows.data * weight.repeat(np.diff(rows.indptr), axis=1)


@dataclass(eq=False)
class SharedErrorsModel(Shortcut):
    """The residuals are the readings' (h - z) / sigma, and then the priors of the shared errors."""

    system: SharedErrors

    @cached_property
    def _prior_weight(self) -> Floats:
        return (
            np.hstack([variance for _, variance in self.system.prior_variances(self.now)]) ** -0.5
        )

    @cached_property
    def _demand_slopes(self) -> Floats:
        return -np.nan_to_num(self.now.value * self.now.weight)[:, self.system.unmetered]

    def values(self, x: Floats) -> tuple[Floats, Floats]:
        errors, violations = super().values(x)
        errors[:, self.system.unmetered] += self._demand_slopes * x[:, -1:]
        return np.hstack([errors, self.system.priors(x, self._prior_weight)[0]]), violations

    def derivatives(self, x: Floats) -> tuple[Stack, NullSpace]:
        pattern, source = self.system.slopes_pattern
        entries = np.hstack(
            [
                self._reading_slopes(x),
                self.system.priors(x, self._prior_weight)[1],
                self._demand_slopes,
            ]
        )
        return pattern.with_values(entries[:, source]), self.system.null_space

    def _evaluated(self, x: Floats) -> tuple[Floats, Complexes, Complexes]:
        function, system = self.system.layout.function, self.system
        mean = super()._evaluated(x)
        if not system.is_sampled.any():
            return mean
        sampled = function.at(system.sampled_states(x), self.now.direction)
        sites = system.is_sampled[function.owners]
        for part, other in zip(mean, sampled, strict=True):
            part[sites] = other[sites]
        return mean
