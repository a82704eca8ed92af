"""Build the objective: the sum, over all readings, of the criterion's cost of each one's error."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from dsse_opt.criteria import CRITERIA
from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.errors import InputError, unknown_choice
from dsse_opt.lazy_pyomo import pyo
from dsse_opt.mappings.algebra import Workspace
from dsse_opt.measurements.observations import Observations


def criteria_of(observations: Observations, default: Criterion) -> list[Criterion]:
    """Each reading's criterion: the one that its row names, or else the default."""
    known = {name: block() for name, block in CRITERIA.items()} | {default.name: default}
    names = observations.column("criterion")
    for index, name in enumerate(names):
        if name and name not in known:
            observations.reject(index, unknown_choice("criterion", name, known))
    return [known[name] if name else default for name in names]


def add_objective(
    model: pyo.ConcreteModel,
    criteria: Sequence[Criterion],
    errors: Sequence[Any],
    observations: Observations,
) -> None:
    workspace, residuals = Workspace(model, "criterion"), []
    facts = zip(*map(observations.column, ("value", "sigma", "distribution")), strict=True)
    for index, (value, sigma, distribution) in enumerate(facts):
        term = Term(errors[index], value, sigma, distribution, workspace)
        try:
            residuals.append(criteria[index].residual(term))
        except InputError as cause:
            observations.reject(index, str(cause))
    model.objective = pyo.Objective(expr=sum(residuals))
