"""Low-rank matrix completion with relaxed power-flow constraints."""

from __future__ import annotations

import time
import warnings
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from dsse_opt.diagnostics.assessment import linearized
from dsse_opt.errors import InputError, SolveError, optional
from dsse_opt.estimation.method import OneByOne
from dsse_opt.estimation.settings import Settings
from dsse_opt.estimation.task import Task
from dsse_opt.formulations.ivr_matrices import System
from dsse_opt.measurements.block import Block
from dsse_opt.network.arrays import Complexes, Floats, Sparse, scaled, selection
from dsse_opt.network.network import Network
from dsse_opt.results.estimates import Estimates
from dsse_opt.solvers.solution import Run
from dsse_opt.solvers.threads import one_thread

MAX_ROWS = 2000
_COLUMNS, _ROWS_PER_CONE = 11, 8
_MAX_PASSES = 12


class MatrixCompletion(OneByOne):
    """For a network with too few readings: the state whose table has the least nuclear norm.

        minimise    ‖X‖* + weight (‖slack in Ohm's law‖₁ + ‖slack in the balances‖₁)
        subject to  ‖(h - z) / sigma‖ ≤ tolerance

    X has a row for each conductor of each line, and eleven columns. By default `tolerance` is
    one sigma more than the least misfit that the laws allow, and `weight` is so large that the
    laws give way only when the readings cannot be met otherwise. Needs the extra `completion`.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.lv_feeder(2)
    >>> dsse.MatrixCompletion(network).solve(dsse.simulate(network).readings).status
    'solved'
    """

    def __init__(
        self,
        network: Network,
        *,
        weight: float = 1000.0,
        tolerance: float | None = None,
        reference: str | None = None,
    ) -> None:
        if not weight > 0 or (tolerance is not None and not tolerance >= 0):
            raise InputError("matrix completion needs a positive weight and tolerance")
        super().__init__(Settings.checked(network, reference=reference, method="matrix-completion"))
        self._weight, self._tolerance = weight, tolerance
        self._cvxpy = optional("cvxpy", "completion")
        optional("clarabel", "completion")

    @one_thread
    def _solve_alone(self, block: Block, started: float) -> Estimates:
        """Powers and magnitudes are linear in the state only near a point, so the convex
        problem is solved again at its own solution until that fits the readings."""
        task = Task.of(self.settings, block.channels)
        system, now, circuit = task.system, task.observations.snapshot, task.layout.circuit
        if circuit.series > MAX_ROWS:
            raise InputError(
                f"matrix completion takes at most {MAX_ROWS} conductors after reduction, not "
                f"{circuit.series}: use the static method with pseudo-measurements"
            )
        state, built = task.start, time.perf_counter()
        table, iterations = _Table(system, state), 0
        for done in range(_MAX_PASSES):
            tolerance = self._tolerance
            if tolerance is None:
                tolerance = (linearized(system, state[None], now[None]).chi_square[0] + 1) ** 0.5
            stiffness = 0.0 if done < 2 else 4.0 ** (done - 2)  # or passes may hop to and fro
            step, objective, count = self._convex(task, table, state, tolerance, stiffness)
            state, iterations = state + step, iterations + count
            errors = task.layout.function.misfit(state, now) / now.sigma
            if done and np.linalg.norm(errors) < 1.05 * tolerance + 0.1:
                break
        else:
            raise SolveError(
                f"matrix completion did not settle in {_MAX_PASSES} passes. Use the static method"
            )
        run = Run(
            "clarabel", objective, iterations, 0.0, time.perf_counter() - built, built - started
        )
        return task.estimates(block, state[None], errors[None], [run])

    def _convex(
        self, task: Task, table: _Table, state: Complexes, tolerance: float, stiffness: float
    ) -> tuple[Complexes, float, int]:
        cp, system, now = self._cvxpy, task.system, task.observations.snapshot
        function = task.layout.function
        (laws, right, _) = system.laws_with(system.circuit.kirchhoff)
        step = cp.Variable(system.width)
        gradient = scaled(
            1 / now.sigma, function.gradient(state, now.direction), np.ones(len(state))
        )
        errors = system.real(gradient) @ step + function.misfit(state, now) / now.sigma
        slack = laws @ step + (laws @ system.unknowns(state) - right)
        values, slopes = table.linearized(state)
        norm, cones = _nuclear_norm(cp, slopes @ step + values)
        cost = norm + self._weight * cp.norm1(cp.multiply(table.slack_scale, slack))
        if stiffness:
            cost += stiffness * cp.sum_squares(slopes @ step)
        problem = cp.Problem(cp.Minimize(cost), [*cones, cp.norm(errors) <= tolerance])
        _solve(cp, problem)
        change = step.value[: 2 * len(state)].copy().view(complex)
        return change, float(norm.value), problem.solver_stats.num_iters


def _solve(cp: Any, problem: Any) -> None:
    """If Clarabel's factorisation breaks down, it tries once more with a sturdier one."""
    loose = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-6)
    for sturdy in ({}, {"direct_solve_method": "qdldl", "static_regularization_constant": 1e-7}):
        reason = "numerical error"
        with warnings.catch_warnings(), suppress(cp.SolverError):
            warnings.simplefilter("ignore")  # the status says the same
            problem.solve(solver=cp.CLARABEL, warm_start=False, max_threads=1, **loose, **sturdy)
            reason = problem.status
        if reason == cp.OPTIMAL:
            return
    status = "infeasible" if "infeasible" in reason else "failed"
    raise SolveError(f"Clarabel found no solution: {reason}", status)


class _Table:
    """X as a function of the state, so that entries which hold one quantity are tied.

    For the conductor from node f: V_f, the power that enters f, the current, the flow and the load
    at f, each as two columns, and |V_f|. Rows are turned to their no-load angle so that phases
    look alike, voltages count from no load, and each kind is scaled to a peak near one.
    """

    def __init__(self, system: System, start: Complexes) -> None:
        circuit, self._system = system.circuit, system
        entries = sparse.coo_array(circuit.incidence)
        order = np.lexsort((system.depth[circuit.node_bus[entries.col]], entries.row))
        sending = order[np.searchsorted(entries.row[order], np.flatnonzero(circuit.emf == 0))]
        node, row, weight = entries.col[sending], entries.row[sending], entries.data[sending]
        if not len(node):
            raise InputError("matrix completion needs a network with lines. Use the static method")
        self._voltage, ones = selection(node, circuit.size), np.ones(circuit.size)
        drawn = sparse.hstack(
            [
                sparse.csr_array((circuit.nodes, circuit.size - circuit.legs.shape[0])),
                circuit.legs.T,
            ]
        )
        flow = scaled(weight, selection(circuit.nodes + row, circuit.size), ones)
        at_node = selection(node, circuit.nodes)
        load = at_node @ drawn
        self._currents = at_node @ (at_node.T @ flow) + load, flow, load
        self._flat = self._voltage @ system.layout.no_load
        self._amps = max(float(np.abs(flow @ start).max()), 1.0)
        self._volts = 0.1
        nodes = np.arange(circuit.nodes + circuit.series) < circuit.nodes
        self.slack_scale = np.tile(np.where(nodes, 1 / self._amps, 1 / self._volts), 2)

    def linearized(self, state: Complexes) -> tuple[Floats, Sparse]:
        """The entries and their derivatives, row after row."""
        ones, volts = np.ones(len(state)), self._voltage @ state
        back, along = (np.exp(-1j * np.angle(phasor)) for phasor in (self._flat, volts))
        columns: list[tuple[Any, Sparse]] = []

        def add(value: Complexes, direct: Sparse, conjugate: Sparse, scale: float) -> None:
            """A complex quantity whose change is `direct d + conj(conjugate d)`."""
            columns.append((value.real / scale, (direct + conjugate) / scale))
            columns.append((value.imag / scale, -1j * (direct - conjugate) / scale))

        nothing, flow = sparse.csr_array(self._voltage.shape), self._currents[1]
        add((volts - self._flat) * back, scaled(back, self._voltage, ones), nothing, self._volts)
        add(back * (flow @ state), scaled(back, flow, ones), nothing, self._amps)
        for current in self._currents:
            amps = (current @ state).conj()
            by_volts = scaled(amps, self._voltage, ones)
            by_amps = scaled(volts.conj(), current, ones)
            add(volts * amps, by_volts, by_amps, self._amps)
        size = (np.abs(volts) - np.abs(self._flat)) / self._volts
        columns.append((size, scaled(along / self._volts, self._voltage, ones)))
        by_row = np.arange(_COLUMNS * len(volts)).reshape(_COLUMNS, -1).T.ravel()
        slopes = self._system.real(sparse.vstack([slope for _, slope in columns]))
        return np.concatenate([value for value, _ in columns])[by_row], slopes[by_row]


def _nuclear_norm(cp: Any, entries: Any) -> tuple[Any, list[Any]]:
    """‖X‖* is the least (tr W + Σ tr T_i) / 2 with [[W, X_iᵀ], [X_i, T_i]] ⪰ 0.

    X_i are a few rows each, so the cones are small and the cost grows linearly with the lines.
    Each has its own copy of W, equal to its neighbour's: one shared W makes the factors dense.
    """
    table = cp.reshape(entries, (entries.size // _COLUMNS, _COLUMNS), order="C")
    upper, ties, grams, trace = np.triu_indices(_COLUMNS), [], [], 0
    for first in range(0, table.shape[0], _ROWS_PER_CONE):
        rows = table[first : first + _ROWS_PER_CONE]
        cone = cp.Variable((_COLUMNS + rows.shape[0],) * 2, PSD=True)
        ties.append(cone[_COLUMNS:, :_COLUMNS] == rows)
        grams.append(cone[upper])
        trace += cp.trace(cone[_COLUMNS:, _COLUMNS:] if first else cone)
    return trace / 2, ties + [one == other for one, other in pairwise(grams)]
