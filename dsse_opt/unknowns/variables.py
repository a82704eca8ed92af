"""Parameters as variables of a Pyomo model."""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from dsse_opt.errors import InputError
from dsse_opt.formulations.base import Formulation
from dsse_opt.lazy_pyomo import pyo
from dsse_opt.mappings.algebra import Expression, Phasor, add_variables, total
from dsse_opt.measurements.observations import Observations
from dsse_opt.measurements.probes import Probe, Site
from dsse_opt.network.arrays import Floats, Terms
from dsse_opt.unknowns.base import BRANCH_EFFECTS
from dsse_opt.unknowns.branch_laws import LawPart, law_parts, metered_parts
from dsse_opt.unknowns.correction import Correction


class Variables:
    """Adds `model.unknown`: each parameter's change from its record, in sigmas of its prior.

    Call it between a formulation's variables and its laws. What a parameter changes in a branch
    goes into them as an EMF in its series rows, and as a current that is drawn at its nodes.
    """

    def __init__(self, record: Correction, formulation: Formulation) -> None:
        self._parameters = parameters = record.parameters
        self._scaled = add_variables(formulation.model, "unknown", np.zeros(len(parameters)))
        self._logs = [p.sigma * x for p, x in zip(parameters, self._scaled, strict=True)]
        self._network, self._formulation = record.record, formulation
        self._parts: list[LawPart] = []
        if not parameters:
            return
        # The changes of one effect on one branch add up: a line's type and its own, for example.
        self._changes: dict[tuple[str, int], Expression] = defaultdict(float)
        index = self._network.grid.assembly.element_index
        for parameter, scaled, change in zip(parameters, self._scaled, self._logs, strict=True):
            scaled.bounds = tuple(
                bound / parameter.sigma if math.isfinite(bound) else None
                for bound in parameter.bounds
            )
            for effect in BRANCH_EFFECTS:
                for name in getattr(parameter, effect):
                    self._changes[effect, index[name]] += change
        circuit = formulation.circuit
        self._parts = law_parts(parameters, self._network, circuit)
        floating = set(circuit.floating[0].tolist())  # whose rows are no balances
        for row, added in self._added_to_rows(self._parts).items():
            if row >= circuit.nodes:  # an EMF is on the other side of Ohm's law
                emf = formulation.emf.get(row - circuit.nodes, Phasor(0.0, 0.0))
                formulation.emf[row - circuit.nodes] = total([emf, added.times(-1.0)])
            elif row not in floating:
                formulation.drawn[row] = added

    def _added_to_rows(self, parts: Iterable[LawPart]) -> dict[int, Phasor]:
        """What the parameters add to each row of these parts. It is zero at the record."""
        formulation, added = self._formulation, defaultdict(list)
        for part in parts:
            rows: dict[tuple[int, int], list[tuple[int, complex]]] = defaultdict(list)
            entries = (column.tolist() for column in part.entries)
            for row, column, value, element, _ in zip(*entries, strict=True):
                rows[row, element].append((column, value))
            is_voltage = part.entries.column[0] < formulation.circuit.nodes
            phasor_of = formulation.voltage if is_voltage else formulation.current
            for (row, element), terms in rows.items():
                phasor, share = phasor_of(tuple(terms)), self._share(part, element)
                added[row].append(Phasor(share * phasor.re, share * phasor.im))
        return {row: total(phasors) for row, phasors in added.items()}

    def _share(self, part: LawPart, element: int) -> Expression:
        """How many times one branch's entries of a part are added to the recorded laws."""
        exponent = sum(
            power * self._changes[effect, element]
            for effect, power in part.powers.items()
            if power and (effect, element) in self._changes
        )
        if part.added_by:
            return self._changes[part.added_by, element] * pyo.exp(exponent)
        return pyo.exp(exponent) - 1

    def as_metered(self, seen: Observations, probes: Sequence[Probe]) -> Formulation:
        """The formulation in which to express the readings, whose reduced probes these are.

        In it, the current that a meter reads at a transformer follows that one's parameters.
        """
        formulation = self._formulation
        if not self._parts:
            return formulation
        parts = metered_parts(self._parts, self._network, formulation.circuit, seen, probes)
        sites = [site for probe in probes for site in probe.sites]
        added = {sites[row].current: more for row, more in self._added_to_rows(parts).items()}

        def current(terms: Terms) -> Phasor:
            recorded = formulation.current(terms)
            return total([recorded, added[terms]]) if terms in added else recorded

        def power(site: Site) -> Phasor:
            recorded = formulation.power(site)
            if site.current not in added:
                return recorded
            more = formulation.voltage(site.voltage).times_conjugate(added[site.current])
            return total([recorded, more])

        metered = copy.copy(formulation)
        vars(metered).update(current=current, power=power)
        return metered if added else formulation

    def gains(self, seen: Observations) -> list[Expression]:
        """What multiplies each reading's true value."""
        exponents: dict[tuple[str, str], Expression] = defaultdict(float)
        for parameter, log in zip(self._parameters, self._logs, strict=True):
            for meter in parameter.gain_of:
                exponents[meter] += log
        words = zip(*map(seen.column, ("element", "quantity", "pseudo")), strict=True)
        meters = (
            (element.lower(), quantity if pseudo is not True else "")
            for element, quantity, pseudo in words
        )
        return [pyo.exp(exponents[meter]) if meter in exponents else None for meter in meters]

    def add_priors(self, formulation: Formulation) -> None:
        """Once the laws and the objective are there."""
        model = formulation.model
        if formulation.drawn:
            raise InputError(
                f"{formulation.name} cannot take a tap, or another unknown of a transformer: its "
                "kirchhoffs_law ignores `drawn`. Use ivr, or subtract `drawn` in that law"
            )
        if self._scaled:
            model.objective.set_value(model.objective.expr + sum(x**2 for x in self._scaled))

    def logs(self) -> Floats:
        return np.array([pyo.value(log) for log in self._logs])
