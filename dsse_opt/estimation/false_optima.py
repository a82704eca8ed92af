"""Keep a false optimum from passing for an estimate.

The exact models are not convex. A state that fits badly, or has an implausible voltage, is solved
again from another start, and refused if it is no better.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dsse_opt.diagnostics.assessment import HOPELESS_FIT
from dsse_opt.diagnostics.hints import hints
from dsse_opt.errors import SolveError
from dsse_opt.estimation.task import Task
from dsse_opt.network.arrays import Bools
from dsse_opt.results.estimates import Estimates

_SAME = 1e-3  # of the chi-square: two optima that differ by less fit equally well


def in_doubt(task: Task, found: Estimates) -> Bools:
    """The snapshots for which another start may find a better state."""
    states = _states(task, found)
    is_poor = found.assessment.p_values < HOPELESS_FIT
    return task.starts.is_far(states) & (is_poor | _wild(task, found).any(axis=1))


def best_of_starts(task: Task, solve: Callable[[Task], Estimates]) -> Estimates:
    """Of one snapshot. The second start is tried only where the first fails or is in doubt."""
    found: list[Estimates] = []
    failures: list[SolveError] = []
    for attempt in (task, replace(task, is_second_try=True)):
        try:
            found.append(solve(attempt))
        except SolveError as error:
            if not found and (error.status == "time_limit" or task.settings.solver_options):
                raise
            failures.append(error)
        if found and not in_doubt(task, found[-1]).any():
            break
    if not found:
        raise failures[0]
    fits = [item.assessment.linear.chi_square[0] for item in found]
    tied = (
        item
        for item, fit in zip(found, fits, strict=True)
        if fit <= min(fits) * (1 + _SAME) + _SAME
    )
    return unless_absurd(task, min(tied, key=lambda item: _wild(task, item).sum()))


def unless_absurd(task: Task, found: Estimates) -> Estimates:
    """Raises `SolveError` for a state that neither fits the readings nor is any network's."""
    assessment, wild = found.assessment, np.flatnonzero(_wild(task, found)[0])
    if assessment.p_values[0] >= HOPELESS_FIT or not len(wild):
        return found
    sizes, circuit = np.abs(_states(task, found)[0, wild]), task.layout.circuit
    worst = np.abs(np.log(sizes + 1e-9)).argmax()
    bus = found.about.network.buses[circuit.node_bus[wild[worst]]]
    text = (
        f"no plausible state fits the readings: the best has {sizes[worst]:.2f} pu at bus {bus}, "
        f"and a chi-square of {assessment.linear.chi_square[0]:.3g} on "
        f"{assessment.linear.degrees_of_freedom[0]} degrees of freedom."
    )
    if assessment.verdict.suspects[0]:
        text += f" The worst reading is {assessment.worst(0)}."
        text += "".join(
            f" Hint: {hint['message']}."
            for hint in (found.about.gives_hints and hints(assessment)) or ()
        )
    raise SolveError(text, "implausible")


def _states(task: Task, found: Estimates) -> np.ndarray:
    """On the task's own layout, which differs from theirs once unknowns are corrected."""
    if found.assessment.layout is task.layout:
        return found.assessment.states
    return found.assessment.full_states()[:, task.layout.reduction.kept]


def _wild(task: Task, found: Estimates) -> Bools:
    """Among the voltages that the readings determine."""
    wild = task.starts.wild(_states(task, found))
    if wild.any():
        state_of = found.about.network.grid.assembly.node_state
        known = np.zeros((len(wild), state_of.max() + 2), bool)
        known[:, state_of] = found.assessment.voltage_columns["observable"]
        wild &= known[:, task.layout.reduction.kept[: wild.shape[1]]]
    return wild
