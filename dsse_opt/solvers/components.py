"""Find a Pyomo model's discrete components, and refuse those that no solver takes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity
from pyomo.network import Port

from dsse_opt.errors import InputError

_PLAIN = {pyo.Var, pyo.Param, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Expression, pyo.Objective}
_PLAIN |= {pyo.Constraint, pyo.Block, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck, pyo.BooleanVar}
_PLAIN |= {Port, ContinuousSet, pyo.ExternalFunction}
CHOICES = (pyo.SOSConstraint, pyo.LogicalConstraint, Disjunction, Disjunct, Complementarity)
INSIDE = (pyo.Block, Disjunct)


def first_choice(model: pyo.Block) -> str | None:
    """The name of something discrete. Raises `InputError` for a component of any other kind."""
    found: list[str] = []
    for component in model.component_objects(active=True, descend_into=INSIDE):
        if component.ctype is pyo.Var:
            variables = component.values()
            found += [v.name for v in variables if v.domain is not pyo.Reals and _is_discrete(v)][
                :1
            ]
        elif component.ctype in CHOICES:
            found += [item.name for item in component.values() if item.active][:1]
        elif component.ctype not in _PLAIN:
            raise InputError(
                f"{component.name} is a {component.ctype.__name__}, which no solver takes: "
                "transform it into constraints first"
            )
    # A disjunct's own variable would be a poor name for its disjunction.
    return min(
        found, key=lambda name: "_disjuncts[" in name or "indicator_var" in name, default=None
    )


def _is_discrete(variable: Any) -> bool:
    return not variable.fixed and not variable.is_continuous()


def has_gaps(variable: Any) -> bool:
    """Whether its domain is neither an interval nor all the whole numbers in one."""
    if variable.fixed or variable.domain is pyo.Reals:
        return False
    return not variable.is_continuous() and not variable.is_integer()


def rows_in_force(block: Any) -> Iterator[Any]:
    """The active constraints, with those of the disjuncts that a solution has chosen."""
    yield from block.component_data_objects(pyo.Constraint, active=True)
    for disjunct in block.component_data_objects(Disjunct, active=True):
        if disjunct.indicator_var.value:
            yield from rows_in_force(disjunct)


def held_by_choices(model: pyo.Block) -> Iterator[Any]:
    """The expressions that a solution's SOS and complementarities hold at their present value."""
    for rule in model.component_data_objects(pyo.SOSConstraint, active=True):
        yield from (variable for variable in rule.get_variables() if abs(variable.value) < 1e-7)
    for pair in model.component_data_objects(Complementarity, active=True):
        for low, body, high in map(pair._canonical_expression, pair._args):  # noqa: SLF001
            bounds = (pyo.value(bound) for bound in (low, high) if bound is not None)
            if any(abs(pyo.value(body) - bound) < 1e-6 for bound in bounds):
                yield body
