"""Rewrite SOS, disjunctions, logic, complementarities and domains with gaps with binaries."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.mpec import Complementarity

from dsse_opt.errors import InputError
from dsse_opt.solvers.components import CHOICES, INSIDE, has_gaps

# A disjunction needs bounds. These are assumed only to size its big M, around a variable's start.
_REACH = 10.0
_MOST_VALUES = 10_000  # in a domain with gaps, each of which becomes a binary variable


class Rewritten:
    """`model` is a copy, and the user's own stays as it is. `scaled` variables are of order one.

    Without `sos`, those stay for the solver.
    """

    def __init__(
        self, original: pyo.ConcreteModel, scaled: Iterable[Any], *, sos: bool = True
    ) -> None:
        self._original, self._copies = original, dict[int, Any]()
        self.model = original
        gapped = list(filter(has_gaps, self._each(pyo.Var)))
        kinds = (kind for kind in CHOICES if sos or kind is not pyo.SOSConstraint)
        if not gapped and not self._holds(*kinds):
            return
        self.model = original.clone(self._copies)
        for variable in gapped:
            _add_one_of(self.copy_of(variable))
        if self._holds(Complementarity):
            pyo.TransformationFactory("mpec.simple_disjunction").apply_to(self.model)
        assumed = [
            variable for variable in map(self.copy_of, scaled) if variable.bounds == (None, None)
        ]
        for variable in assumed:
            variable.bounds = variable.value - _REACH, variable.value + _REACH
        sets = self.model.component_data_objects(pyo.SOSConstraint, True, descend_into=INSIDE)
        for rule in list(sets) if sos else ():
            _add_sos(rule)
        try:
            if self._holds(pyo.LogicalConstraint):
                pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(self.model)
            if self._holds(Disjunct):
                pyo.TransformationFactory("gdp.bigm").apply_to(self.model)
        except (GDP_Error, ValueError) as cause:
            first = next(original.component_objects((Disjunction, *CHOICES), active=True))
            raise InputError(
                f"{first.name} cannot be made linear: has each variable bounds? {cause}"
            ) from None
        for variable in assumed:
            variable.bounds = None, None

    def _holds(self, *kinds: type) -> bool:
        found = self.model.component_data_objects(kinds, active=True, descend_into=INSIDE)
        return next(found, None) is not None

    def copy_of(self, component: Any) -> Any:
        return self._copies.get(id(component), component)

    def originals(self, kind: type) -> ComponentMap:
        """From each of the copy's components of one kind to the user's."""
        return ComponentMap((self.copy_of(original), original) for original in self._each(kind))

    def _each(self, kind: type) -> Iterator[Any]:
        return self._original.component_data_objects(kind, descend_into=INSIDE)

    def copy_back(self) -> None:
        """The solution, into the user's variables and suffixes."""
        if self.model is self._original:
            return
        for suffix in self._original.component_objects(pyo.Suffix, active=True):
            found = self.copy_of(suffix)
            owners = (*self._each(pyo.Constraint), *self._each(pyo.Var)) * suffix.import_enabled()
            suffix.update(
                (original, found[copy])
                for original in owners
                if (copy := self.copy_of(original)) in found
            )
        for variable in self._each(pyo.Var):
            variable.set_value(self.copy_of(variable).value, skip_validation=True)
        for variable in self._each(pyo.BooleanVar):
            binary = self.copy_of(variable).get_associated_binary()
            if binary is not None and binary.value is not None:
                variable.set_value(binary.value > 0.5)


def _add_one_of(variable: Any) -> None:
    """One binary variable for each value of a domain with gaps."""
    domain = variable.domain
    if not domain.isfinite() or len(domain) > _MOST_VALUES:
        raise InputError(
            f"the domain of {variable.name} has gaps, and more than {_MOST_VALUES} values: write "
            "it as an integer variable times a step, or as a disjunction"
        )
    values, bounds, block = list(domain), variable.bounds, pyo.Block(concrete=True)
    variable.model().add_component(f"_one_of_{id(variable)}", block)
    variable.domain, variable.bounds = pyo.Reals, bounds
    block.chosen = pyo.Var(range(len(values)), domain=pyo.Binary)
    block.one = pyo.Constraint(expr=sum(block.chosen.values()) == 1)
    block.same = pyo.Constraint(
        expr=variable == sum(value * block.chosen[k] for k, value in enumerate(values))
    )


def _add_sos(rule: Any) -> None:
    """One binary variable for each stretch of neighbours that may be other than zero."""
    variables = [variable for variable, _ in sorted(rule.get_items(), key=lambda item: item[1])]
    loose = ComponentSet(variable for variable in variables if None in variable.bounds)
    for row in rule.parent_block().component_data_objects(pyo.Constraint, True) if loose else ():
        if all(variable in loose for variable in identify_variables(row.body)):
            fbbt(row)  # as for weights that sum to one
    for variable in (variable for variable in loose if None in variable.bounds):
        raise InputError(f"{rule.name} needs both bounds of {variable.name}")
    block, starts = pyo.Block(concrete=True), range(max(len(variables) - rule.level + 1, 1))
    rule.parent_block().add_component(f"_binary_{id(rule)}", block)
    block.chosen, block.rows = pyo.Var(starts, domain=pyo.Binary), pyo.ConstraintList()
    block.rows.add(sum(block.chosen.values()) == 1)
    for k, variable in enumerate(variables):
        allowed = sum(block.chosen[start] for start in starts if 0 <= k - start < rule.level)
        block.rows.add(variable >= variable.lb * allowed)
        block.rows.add(variable <= variable.ub * allowed)
    rule.deactivate()
