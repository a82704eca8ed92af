"""Detect a customer that is fed from another transformer, feeder or place than on record."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from dsse_opt.calibration.wiring.candidates import Candidate, Description, Effect, Finding, Kind
from dsse_opt.calibration.wiring.customers import (
    Customer,
    drawn_currents,
    meter_terms,
    metered_customers,
    withheld_misfit,
    without_own_errors,
)
from dsse_opt.calibration.wiring.places import stretch
from dsse_opt.calibration.wiring.residuals import Residuals
from dsse_opt.diagnostics.significance import FALSE_ALARM
from dsse_opt.network.arrays import Complexes, Floats
from dsse_opt.network.elements import Branch
from dsse_opt.network.feeding import Feeding
from dsse_opt.unknowns.wiring import Edit, Reconnection

# These bound the work of one round, and no verdict. The rest wait for the next round.
_MOST_CUSTOMERS, _FIRST_PLACES, _MOST_PLACES = 16, 6, 24


class FedElsewhere(Kind):
    """Candidates for the customers whose voltage follows another place's better than its own.

    A customer moves with its service, or else straight onto the other bus. A place on its own
    feeder counts only if the voltage there differs by more than its meter's class: records are
    not so exact that a smaller difference would be worth a visit. It may be on any phase there: on
    the wrong feeder, its readings may well have fitted a wrong phase best.
    """

    def candidates(self, residuals: Residuals) -> Iterator[Candidate]:
        places, customers = Places(residuals), list(metered_customers(residuals))
        held = {held.customer: held for held in residuals.held(Reconnection)}
        ranked = [(customer, *places.best_for(customer)) for customer in customers]
        ranked.sort(key=lambda item: -item[1])
        new = [item for item in ranked if item[0].name not in held and item[1] > 0]
        # One customer is expected to be listed in the wrong place, and at most one in a hundred.
        odds = min(1 / max(len(customers), 1), FALSE_ALARM) / len(residuals.junctions)
        for customer, _, best in [
            *new[:_MOST_CUSTOMERS],
            *(r for r in ranked if r[0].name in held),
        ]:
            move = _Move(customer, places.service(customer), residuals)
            now = held.get(customer.name)
            best = best if now else best[:_FIRST_PLACES]
            edits = {edit: None for place in best for edit in move.edits(*place)} | {now: None}
            on_record = move.effect(None)[0] if now else Effect()
            effects = {edit: move.effect(edit) for edit in edits if edit}
            effects = {
                edit: both
                for edit, both in effects.items()
                if edit == now
                or places.is_on_other_feeder(customer, edit.to)
                or move.is_beyond_class(both[0] - on_record)
            }
            blur = max(min((left for _, left in effects.values()), default=1), 1)
            for edit, (effect, _) in effects.items():
                yield Candidate(
                    edit,
                    customer.name,
                    np.log(odds),
                    (Effect() if edit == now else effect) - on_record,
                    present=float(edit == now),
                    blur=blur,
                )

    def name(self, edit: Edit) -> str:
        assert isinstance(edit, Reconnection)
        return f"{edit.customer} being fed from bus {edit.to}"

    def described(self, finding: Finding, residuals: Residuals) -> Description:
        edit = finding.edit
        assert isinstance(edit, Reconnection)
        others = [place for place in finding.places if isinstance(place, Reconnection)]
        buses = {other.to: None for other in others if other.customer == edit.customer}
        where = stretch({edit.to: None} | buses, residuals.feeding)
        text = f"It is connected {where}"
        if transformer := _transformer_of(edit.to, residuals.feeding):
            bus = residuals.correction.record.grid.elements[edit.customer].terminals[0].bus
            is_other = transformer != _transformer_of(bus, Feeding(residuals.correction.record))
            text += f", under {transformer}" * is_other
        text += f"; the record misses its voltage by up to {finding.effect_v:.2g} V"
        other = next((other for other in others if other.customer != edit.customer), None)
        text += f"; {self.name(other)} fits about as well" if other else ""
        return Description(edit.customer, "bus", text, to=edit.to, is_in_doubt=bool(other))


def _transformer_of(bus: str, feeding: Feeding) -> str:
    while bus in feeding.above:
        branch, bus = feeding.above[bus]
        if branch.rated_v:
            return branch.name
    return ""


class Places:
    """The voltage that a meter would read at each junction."""

    def __init__(self, residuals: Residuals) -> None:
        self._residuals, self._states = residuals, residuals.sampled_states_without([])
        self._record = Feeding(residuals.correction.unwired)
        self._feeders = self._record.feeders()
        self._voltages = cache(self._voltages_across)

    def service(self, customer: Customer) -> list[tuple[Branch, str]]:
        """The lines that feed only this customer on record, each with its upstream bus."""
        bus = self._residuals.correction.record.grid.elements[customer.name].terminals[0].bus
        return self._record.service(bus, len(customer.members))

    def home(self, customer: Customer) -> str:
        """The bus from which it is fed on record."""
        if service := self.service(customer):
            return service[-1][1]
        return self._residuals.correction.record.grid.elements[customer.name].terminals[0].bus

    def is_on_other_feeder(self, customer: Customer, bus: str) -> bool:
        return self._feeders.get(bus) != self._feeders.get(self.home(customer))

    def _voltages_across(
        self, terms: tuple[tuple[int, complex], ...], needed: tuple[int, ...], base_v: float
    ) -> tuple[dict[str, int], Floats]:
        """The junctions at this voltage that have these nodes, and the readings there."""
        residuals, buses, volts = self._residuals, {}, list[Floats]()
        for bus in residuals.junctions:
            nodes = residuals.nodes(bus)
            if np.isclose(residuals.base_v(bus), base_v) and set(needed) <= nodes.keys():
                buses[bus] = len(volts)
                volts.append(np.abs(sum(sign * self._states[nodes[n]] for n, sign in terms)))
        return buses, np.reshape(volts, (-1, self._states.shape[1]))

    def best_for(self, customer: Customer) -> tuple[float, list[tuple[str, int]]]:
        """How much the best place lowers its voltage's chi-square, and the best few places.

        A place is a bus and a phase, which is zero for the customer's present one.
        """
        misfits = [
            (misfit, bus, phase)
            for phase in (0, *customer.other_phases)
            for misfit, bus in self._best_on_phase(customer, phase)
        ]
        if not (best := sorted(misfits)[:_MOST_PLACES]):
            return 0, []
        return withheld_misfit(customer, self._residuals) - best[0][0], [
            scored[1:] for scored in best
        ]

    def _best_on_phase(self, customer: Customer, phase: int) -> list[tuple[float, str]]:
        """The best few buses, each after the chi-square that its voltage would have there."""
        residuals, k, service = self._residuals, customer.voltages[0], self.service(customer)
        terms = tuple((customer.renumbered(n, phase), s) for n, s in meter_terms(k, residuals))
        needed = tuple({*(customer.renumbered(n, phase) for n in customer.nodes), *dict(terms)})
        buses, volts = self._voltages(terms, needed, residuals.base_v(customer.bus))
        errors = without_own_errors(customer, volts - residuals.now.value[:, k], residuals)
        misfit = np.square(errors).sum(axis=1)
        at_home = {self.home(customer), *_service_buses(service)}
        misfit[[buses[bus] for bus in at_home if bus in buses]] = np.inf
        names, best = list(buses), np.argsort(misfit)[:_MOST_PLACES].tolist()
        return [(float(misfit[j]), names[j]) for j in best if np.isfinite(misfit[j])]


def _service_buses(service: list[tuple[Branch, str]]) -> set[str]:
    return {end.bus for line, _ in service for end in line.terminals}


class _Move:
    """The effect of moving one customer from where the correction has it now.

    Its current leaves its present nodes and enters at the new ones. Its meter then reads the new
    place's voltage, less the drop that this current causes there. The states are those without
    its own voltage readings, which would otherwise draw its present place towards themselves.
    """

    def __init__(
        self, customer: Customer, service: list[tuple[Branch, str]], residuals: Residuals
    ) -> None:
        self._customer, self._service, self._residuals = customer, service, residuals
        self._states = residuals.sampled_states_without(list(customer.voltages))
        self._terms = [dict(meter_terms(k, residuals)) for k in customer.voltages]
        self._numbers = list(dict.fromkeys([*customer.nodes, *(n for t in self._terms for n in t)]))
        spare = (0, len(self._numbers) - len(customer.nodes)), (0, 0)
        self._currents = np.pad(drawn_currents(customer, residuals), spare)
        self._signs = np.array([[terms.get(n, 0) for n in self._numbers] for terms in self._terms])
        self._here = self._nodes(customer.bus)
        self._from_here = residuals.impedances(self._here)

    def _nodes(self, bus: str, phase: int = 0) -> np.ndarray:
        nodes, renumbered = self._residuals.nodes(bus), self._customer.renumbered
        return np.array([nodes[renumbered(number, phase)] for number in self._numbers], np.intp)

    def edits(self, bus: str, phase: int) -> Iterator[Reconnection]:
        name, members = self._customer.name, self._customer.members
        if self._service:
            line, near = self._service[-1]
            needed = {node for end in line.terminals if end.bus == near for node in end.nodes}
            needed |= {self._customer.renumbered(n, phase) for n in needed}
            if needed - {0} <= self._residuals.nodes(bus).keys():
                yield Reconnection(name, members, bus, line.name, near, phase)
        if not self._customer.is_read_at_bus:
            yield Reconnection(name, members, bus, phase=phase)

    def is_beyond_class(self, effect: Effect) -> bool:
        """Whether it ever moves the customer's first voltage by more than its meter's class."""
        k = self._customer.voltages[0]
        errors = np.sum([change for reading, change in effect.errors if reading == k], axis=0)
        return bool((np.abs(self._residuals.in_classes(k, errors)) > 1).any())

    def _service_impedance(self) -> Complexes:
        """Between its nodes, in per unit."""
        total, residuals = np.zeros((len(self._numbers),) * 2, complex), self._residuals
        for line, _ in self._service:
            meets = np.equal.outer(self._numbers, line.terminals[0].nodes)
            total += meets @ line.law.impedance_ohm @ meets.T
        return total * residuals.assembly.base_va / residuals.base_v(self._customer.bus) ** 2

    def effect(self, edit: Reconnection | None) -> tuple[Effect, float]:
        """To the place of an edit, or to that on record. With it comes the mean square by which
        the customer's first voltage would then misfit."""
        residuals, customer = self._residuals, self._customer
        on_record = residuals.correction.record.grid.elements[customer.name].terminals[0].bus
        bus = edit.to if edit else self._service[-1][1] if self._service else on_record
        here, there, old = self._here, self._nodes(bus, edit.phase if edit else 0), self._currents
        before, after = (self._signs[0] @ self._states[nodes] for nodes in (here, there))
        new = old * np.conj(before / after)  # the same power at the other voltage
        from_there = residuals.impedances(there)
        volts = self._states[there] + self._from_here[there] @ old - from_there[there] @ new
        if edit is None or edit.service:
            volts = volts - self._service_impedance() @ new
        left = self._states[here] + self._from_here[here] @ old - from_there[here] @ new
        read, readings = np.abs(self._signs @ volts), list(customer.voltages)
        errors = (read - np.abs(self._signs @ left)) * residuals.now.weight[:, readings].T
        laws = zip([*there.tolist(), *here.tolist()], [*new, *-old], strict=True)
        misfit = without_own_errors(
            customer, read[0] - residuals.now.value[:, readings[0]], residuals
        )
        # A prediction's own variance adds to the reading's, by one over the redundancy.
        left_over = np.square(misfit) @ residuals.linear.redundancy[:, readings[0]] / len(misfit)
        return Effect(list(laws), list(zip(readings, errors, strict=True))), float(left_over)
