"""The base class of a power-flow formulation, and how one is bound to a Pyomo model."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from dsse_opt.errors import InputError
from dsse_opt.formulations.labels import Labels
from dsse_opt.formulations.reference import add_emf
from dsse_opt.lazy_pyomo import pyo
from dsse_opt.mappings.algebra import Expression, Phasor, Workspace
from dsse_opt.mappings.base import Mapping, Near
from dsse_opt.measurements.layout import Layout
from dsse_opt.measurements.probes import Probe, Site
from dsse_opt.network.arrays import Complexes, Terms, row_terms
from dsse_opt.network.circuit import Circuit
from dsse_opt.network.network import Network


class Formulation(ABC):
    """The network's laws in one set of variables.

    The estimator works on a copy that has `model`, `circuit`, `start`, `no_load`, `emf`,
    `labels` and `workspace` set, so one instance serves any number of problems.
    """

    name: ClassVar[str] = "custom"
    mappings: ClassVar[dict[str, Mapping]]

    exact: ClassVar[bool] = True  # whether its laws are the network's, with no error of their own

    model: pyo.ConcreteModel
    circuit: Circuit
    start: Complexes
    no_load: Complexes
    emf: dict[int, Phasor]
    drawn: dict[int, Phasor]  # currents that unknowns add at nodes: `kirchhoffs_law` pops each
    workspace: Workspace
    labels: Labels

    def __new__(cls, *_: Any, **__: Any) -> Self:
        """With mappings of its own, so that a change to them reaches no other instance."""
        formulation = super().__new__(cls)
        if isinstance(shared := getattr(cls, "mappings", None), dict):
            vars(formulation)["mappings"] = dict(shared)
        return formulation

    def check(self, network: Network) -> None:  # noqa: B027
        """Raise `InputError` if these equations cannot hold the network."""

    @abstractmethod
    def variables(self) -> None:
        """Add the variables, at the values that `start` gives them."""

    def ohms_law(self) -> None:
        """Add `incidence V = impedance J + emf`. Here `voltage` must take any terms."""
        rows = self.model.ohm = pyo.ConstraintList()
        for index, terms in enumerate(row_terms(self.circuit.ohm)):
            drop, emf = self.voltage(terms), self.emf.get(index, (0.0, 0.0))
            rows.add(drop.re == emf[0])
            rows.add(drop.im == emf[1])

    @abstractmethod
    def kirchhoffs_law(self) -> None:
        """Add the balance at each node."""

    @abstractmethod
    def voltage(self, terms: Terms) -> Phasor:
        """A linear function of the state that is a voltage."""

    @abstractmethod
    def current(self, terms: Terms) -> Phasor:
        """A linear function of the state that is a current."""

    def voltage_squared(self, terms: Terms) -> Expression:
        """The square of that voltage's magnitude."""
        return self.voltage(terms).squared()

    def power(self, site: Site) -> Phasor:
        """The complex power at a site."""
        return self.voltage(site.voltage).times_conjugate(self.current(site.current))

    @abstractmethod
    def state(self) -> Complexes:
        """The state that the variables' present values stand for."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def bound(
    formulation: Formulation,
    model: pyo.ConcreteModel,
    layout: Layout,
    start: Complexes,
    reference: str,
) -> Formulation:
    """The copy that works on one model."""
    bound_copy = copy.copy(formulation)
    bound_copy.model, bound_copy.circuit, bound_copy.start, bound_copy.no_load = (
        model,
        layout.circuit,
        start,
        layout.no_load,
    )
    bound_copy.emf, bound_copy.workspace = (
        add_emf(model, layout.circuit, reference),
        Workspace(model, "mappings"),
    )
    bound_copy.drawn = {}
    vars(bound_copy).setdefault("labels", Labels(layout))
    return bound_copy


def express(formulation: Formulation, probe: Probe, near: Near) -> Expression:
    """A probe's value in a bound formulation's variables."""
    if probe.quantity not in formulation.mappings:
        raise InputError(refusal(formulation, probe.quantity))
    return formulation.mappings[probe.quantity].expression(formulation, probe, near)


def refusal(formulation: Formulation, quantity: str) -> str:
    return (
        f"{formulation.name} cannot take {quantity}, only {', '.join(formulation.mappings)}; "
        "ivr takes every quantity"
    )
