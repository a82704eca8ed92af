"""The objective: the sum of every reading's residual."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.mappings.algebra import Workspace


def add_objective(model: pyo.ConcreteModel, criterion: Criterion, errors: Sequence[Any]) -> None:
    workspace = Workspace(model, "criterion")
    residuals = [criterion.residual(Term(error, workspace)) for error in errors]
    model.objective = pyo.Objective(expr=sum(residuals))
