"""Choose how a stack of snapshots is solved. Every way reaches the same optimum.

In order of speed, they are: Gauss-Newton on the network's own matrices; Gauss-Newton on the
compiled Pyomo model; and Ipopt or HiGHS on that model. A snapshot that one way does not solve goes
on to the next.
"""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dsse_opt.criteria import RWLAV, RWLS, WLAV, WLS, Huber
from dsse_opt.diagnostics.linearization import Linearization, at_optimum
from dsse_opt.diagnostics.user_model import UserModelAnalysis, positions
from dsse_opt.errors import InputError, SolveError
from dsse_opt.estimation.task import Task
from dsse_opt.formulations import ACP, ACR, IVR, is_stock
from dsse_opt.formulations.ivr_matrices import Shortcut
from dsse_opt.formulations.tie_break import Pull
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.observations import Snapshot
from dsse_opt.network.arrays import Bools, Complexes, Floats, Ints
from dsse_opt.solvers.gauss_newton import MANY, least_squares
from dsse_opt.solvers.interior_point import least_absolute
from dsse_opt.solvers.least_squares import LeastSquares
from dsse_opt.solvers.model import Model, Solutions
from dsse_opt.solvers.solution import Run

if TYPE_CHECKING:
    from dsse_opt.estimation.program import Program
    from dsse_opt.solvers.compiled import Numbers

Runs = dict[int, Run]


def program_for(task: Task, block: Block, started: float) -> Program:
    """Build the Pyomo model. Pyomo is first imported here, since the quickest route needs none."""
    from dsse_opt.estimation.program import Program

    return Program(task, block, started)


@dataclass(eq=False)
class Found:
    """Filled in by the routes. A snapshot is solved once it has a run."""

    now: Snapshot
    states: Complexes
    errors: Floats
    runs: Runs
    is_near: bool = False  # whether the states that it starts with are close to the solutions
    linear: Linearization | None = None  # of all the snapshots, if solving them has left it
    # Of the snapshots whose model has additions by the user.
    user_analyses: dict[int, UserModelAnalysis] = field(default_factory=dict)

    def open(self, among: Bools) -> Ints:
        return np.setdiff1d(np.flatnonzero(among), list(self.runs)).astype(np.intp)


class Routes:
    """Keeps what is built once for one task. A snapshot that no route solves is left open."""

    def __init__(self, task: Task) -> None:
        self.task, settings = task, task.settings
        self._absolute = task.uses(WLAV, RWLAV)
        # Their terms hold no reading's value or sigma, so one model serves every snapshot.
        plain = task.uses(WLS, RWLS, WLAV, RWLAV, Huber).all()
        self._is_reusable = plain and isinstance(settings.solver, str)
        looped = task.uses(WLS) if settings.rules else self._absolute | task.uses(WLS, RWLS)
        limited = settings.solver_options or settings.limits.constraints or settings.unknowns
        self._can_stack = settings.solver == "auto" and looped.all() and not limited
        # The one place where the shortcut is chosen: for exactly the stock blocks.
        is_ivr = type(settings.formulation) is IVR and is_stock(settings.formulation)
        self._is_stock = self._can_stack and is_ivr and not settings.rules
        is_power_form = type(settings.formulation) in (ACR, ACP) and is_stock(settings.formulation)
        self._starts_from_ivr = is_power_form and not settings.rules and not self._absolute.any()

    def solve(self, now: Snapshot, near: Complexes | None = None) -> Found:
        """Planning a compiled model's elimination costs as much as one solve by Ipopt does, and
        HiGHS gives a linear program's exact vertex. So a lone snapshot is left to those, unless it
        has exact readings: Ipopt takes no laws that repeat each other, as those may."""
        task, present = self.task, now.weight > 0
        sweeps = 1 if len(present) >= MANY else 2  # many take a first step together
        starts = task.starts(now, sweeps, other=task.is_second_try) if near is None else near
        found = Found(now, starts, np.zeros(present.shape), {}, is_near=near is not None)
        halves = np.isnan(now.value)[:, task.observations.pairs]
        usable = present.any(axis=1) & (halves[..., 0] == halves[..., 1]).all(axis=1)
        exact = task.observations.snapshot.exact  # the model that is compiled has these as laws
        usable &= (now.exact == exact).all(axis=1)
        is_plain, fewest = self._is_stock and not exact.any(), 1 if exact.any() else 2
        is_linear = all(probe.quantity[1:] in ("r", "i") for probe in task.layout.probes)
        if len(present) < fewest and (not is_plain or (is_linear and self._absolute.all())):
            return found
        loose = task.underdetermined(now, found.states)
        if is_plain:
            self._by_shortcut(found, found.open(usable & ~loose), pulled=False)
            self._by_shortcut(found, found.open(usable & loose), pulled=True)
        elif self._can_stack and len(todo := found.open(usable & ~loose)) >= fewest:
            with suppress(InputError):  # the user's own constraints may be inequalities
                self._by_compiled_stack(found, todo)
        if self._is_reusable and len(todo := found.open(usable & ~loose)) > 1:
            for k in todo.tolist():
                with suppress(SolveError, InputError):  # or may be discrete
                    self._by_compiled_model(found, k)
        return found

    def _by_shortcut(self, found: Found, todo: Ints, *, pulled: bool) -> None:
        if not len(todo):
            return
        system, now = self.task.system, found.now[todo]
        x, legs = system.unknowns(found.states[todo]), system.layout.injection_meters.unmetered
        pull = Pull.of(system.circuit, x, legs(now.weight > 0)) if pulled else None
        absolute = np.pad(self._absolute, (0, len(pull.columns) if pull else 0))
        solutions, runs = _iterate(
            Shortcut(system, now, pull), x, absolute, len(self._absolute), is_near=found.is_near
        )
        solved, errors = list(runs), solutions.residuals[:, : len(self._absolute)]
        found.states[todo[solved]] = system.states(solutions.x)[solved]
        found.errors[todo[solved]] = errors[solved]
        found.runs |= {todo[k]: run for k, run in runs.items()}
        if solutions.factors and not pulled and len(runs) == len(found.errors) >= MANY:
            found.linear = at_optimum(Shortcut(system, now), solutions, now.weight > 0)

    def _by_compiled_stack(self, found: Found, todo: Ints) -> None:
        compiled, model = self._squares
        stack = model.of([compiled.numbers(found.now[k]) for k in todo.tolist()])
        absolute = np.isin(model.residual_columns, compiled.error_columns[self._absolute])
        x = np.tile(compiled.problem.start[model.kept], (len(todo), 1))
        is_near = self._starts_from_ivr and len(todo) >= MANY and not found.now.exact.any()
        if is_near:
            x = self._at_ivr_optimum(found, todo)[:, model.kept]
        solutions, runs = _iterate(stack, x, absolute, len(absolute), is_near=is_near)
        whole = model.complete(solutions.x, solutions.residuals)
        for k, run in runs.items():
            with suppress(SolveError):
                compiled.problem.load(whole[k])
                compiled.keep(whole[k], found, todo[k])
                found.runs[todo[k]] = replace(
                    run, objective=compiled.problem.sign * (run.objective + model.constant)
                )

    def _at_ivr_optimum(self, found: Found, todo: Ints) -> Floats:
        """The compiled model's variables there. ACR and ACP have the same optimum as IVR, and each
        of their iterations costs several of its, since their laws are not linear."""
        system, compiled = self.task.system, self._squares[0]
        x = least_squares(Shortcut(system, found.now[todo]), system.unknowns(found.states[todo])).x
        formulation: Any = compiled.program.formulation
        values = formulation.values_at(system.states(x)) | {"emf": x[:, 2 * system.circuit.size :]}
        problem = compiled.problem
        start = np.tile(problem.start, (len(todo), 1))
        for name, numbers in values.items():
            variables = list(compiled.program.model.component(name).values())
            columns = positions(variables, problem.variables)
            start[:, columns[columns >= 0]] = numbers[:, columns >= 0]
        # A reading of |V| has a variable of its own, which appears in that reading's row.
        magnitudes = positions(list(formulation.workspace.block.extra.values()), problem.variables)
        rows, columns = problem.jacobianstructure()
        is_magnitude = np.isin(columns, magnitudes) & np.isin(rows, compiled.rows)
        readings = compiled.rows.searchsorted(rows[is_magnitude])
        start[:, columns[is_magnitude]] = system.layout.function(system.states(x))[:, readings]
        return start

    def _by_compiled_model(self, found: Found, k: int) -> None:
        """Each solve starts where the last one ended."""
        from dsse_opt.solvers import dispatch

        started, settings, compiled = time.perf_counter(), self.task.settings, self._as_composed
        while True:
            problem = compiled.problem
            problem.row_lower[:] = compiled.numbers(found.now[k])[1]
            # With its row free, a missing reading's error goes to zero.
            problem.row_upper[compiled.rows[found.now.weight[k] == 0]] = np.inf
            solution = dispatch.solve_compiled(problem, settings.solver, settings.solver_options)
            problem.start = solution.x
            problem.load(solution.x)
            if not compiled.program.tighten():
                break
            compiled = self._as_composed = _Compiled(compiled.program)
        cost, seconds = problem.sign * problem.objective(solution.x), time.perf_counter() - started
        compiled.keep(solution.x, found, k)
        found.runs[k] = Run(solution.solver, cost, solution.iterations, 0.0, seconds)

    @cached_property
    def _as_composed(self) -> _Compiled:
        return _Compiled(program_for(self.task, Block.single(self.task.observations.table), 0.0))

    @cached_property
    def _squares(self) -> tuple[_Compiled, LeastSquares]:
        """The model with WLS: the loops need only its residuals."""
        task = replace(self.task, criteria=[WLS()] * len(self.task.criteria))
        compiled = _Compiled(program_for(task, Block.single(task.observations.table), 0.0))
        return compiled, LeastSquares(compiled.problem)


def _iterate(
    model: Model, x: Floats, absolute: Bools, counted: int, *, is_near: bool = False
) -> tuple[Solutions, Runs]:
    """With a run for each snapshot that converged. Its objective is of the first residuals."""
    started, name = time.perf_counter(), "interior-point" if absolute.any() else "gauss-newton"
    if absolute.any():
        found = least_absolute(model, x, absolute)
    else:
        found = least_squares(model, x, tol=1e-5 if len(x) >= MANY else 1e-6, is_near=is_near)
    seconds, steps = (time.perf_counter() - started) / len(x), found.iterations.tolist()
    costs = np.where(absolute, np.abs(found.residuals), found.residuals**2)[:, :counted].sum(axis=1)
    return found, {k: Run(name, costs.item(k), n, 0.0, seconds) for k, n in enumerate(steps) if n}


class _Compiled:
    """A program that is compiled once, and in which only the readings' numbers change."""

    def __init__(self, program: Program) -> None:
        from dsse_opt.solvers.compiled import CompiledProblem

        self.program, self.problem = program, CompiledProblem(program.model)
        self.rows = positions(list(program.model.readings.values()), self.problem.rows)
        self.error_columns = positions(program.errors.variables, self.problem.variables)
        program.additions.forget()

    def numbers(self, now: Snapshot) -> tuple[Numbers, Floats]:
        """One snapshot's parameters, and its rows' lower bounds. A missing reading has none."""
        self.program.errors.update(now)
        numbers, lower = self.problem.numbers(), self.problem.row_lower.copy()
        lower[self.rows[now.weight == 0]] = -np.inf
        return numbers, lower

    def keep(self, x: Floats, found: Found, k: int) -> None:
        """A solution that has been loaded into the model."""
        program, task = self.program, self.program.task
        found.states[k], found.errors[k] = program.formulation.state(), x[self.error_columns]
        if program.additions.are_changed():
            program.errors.update(found.now[k])
            found.user_analyses[k] = program.additions.analysed(task.system, found.now[k])
