"""Remove bad data: drop the worst reading, solve again, and repeat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dsse_opt.criteria import RWLAV
from dsse_opt.diagnostics.hints import hints
from dsse_opt.errors import SolveError, listing
from dsse_opt.estimation.task import Task
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.function import MeasurementFunction
from dsse_opt.results.estimates import Estimates

_MOST_SHARE = 0.2  # past this, the fault is in the model or the sigmas and not in some readings

Solve = Callable[[Task, Block], Estimates]


def without_bad_data(first: Task, block: Block, solve: Solve) -> Estimates:
    """A critical reading has no normalised residual, so it is never the one that goes."""
    task, table = first, block.channels
    removed: dict[int, float] = {}  # position in the table -> its normalised residual
    reports, named = [], None
    while True:
        found, is_stand_in = _solved(task, block, solve)
        assessment, verdict = found.assessment, found.assessment.verdict
        if not verdict.suspects[0] or len(removed) >= max(_MOST_SHARE * len(table), 1):
            break
        if named is None:
            named = hints(assessment) if found.about.gives_hints else []
        worst = verdict.suspects[0][0][0]
        removed[int(task.observations.rows[worst])] = verdict.normalized[0, worst]
        reports.append(assessment.worst(0))
        value = table["value"].mask(np.isin(np.arange(len(table)), list(removed)))
        task = Task.of(first.settings, table.assign(value=value.to_numpy()))
    if is_stand_in:
        found = solve(task, block)
    if not removed:
        return found
    # The removed readings are set against the estimate that did without them.
    seen, state = first.observations, found.assessment.full_states()[0]
    which, quantities = np.searchsorted(seen.rows, list(removed)), seen.column("quantity")
    probes = [seen.probes[index].as_quantity(quantities[index]) for index in which]
    function, unit = MeasurementFunction(probes, len(state)), seen.unit[which]
    residuals = -function.wrapped(function(state) - block.value[0, list(removed)] / unit) * unit
    told = [f"removed {len(reports)} as bad data: {listing(reports, 3)}"]
    return replace(
        found,
        warnings=seen.warnings + found.warnings[len(task.observations.warnings) :],
        notes={"removed": reports, "hints": named, "warnings": told},
        removed=dict(zip(removed, zip(residuals, removed.values(), strict=True), strict=True)),
    )


def _solved(task: Task, block: Block, solve: Solve) -> tuple[Estimates, bool]:
    """A gross error can defeat least squares. A robust criterion then stands in to find it."""
    try:
        return solve(task, block), False
    except SolveError as error:
        if error.status == "infeasible":
            raise
    return solve(replace(task, criteria=[RWLAV()] * len(task.criteria)), block), True
