"""What a mapping is, and what it may ask of a formulation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

from dsse_opt.mappings.algebra import Expression, Phasor, Workspace
from dsse_opt.measurements.probes import Probe, Site
from dsse_opt.network.arrays import Complexes, Terms


class Space(Protocol):
    """A formulation that is bound to a model."""

    start: Complexes
    workspace: Workspace

    def voltage(self, terms: Terms) -> Phasor: ...

    def voltage_squared(self, terms: Terms) -> Expression: ...

    def current(self, terms: Terms) -> Phasor: ...

    def power(self, site: Site) -> Phasor: ...


@dataclass(frozen=True, slots=True)
class Near:
    """Where a quantity is expected to be, in per unit.

    `resolution` is the smallest change that matters. `at(f)` is `f(expected value)` as a
    coefficient, which follows the reading when another snapshot replaces it.
    """

    resolution: float
    at: Callable[[Callable[[float], float]], Expression]

    @classmethod
    def fixed(cls, value: float, resolution: float = 1e-4) -> Near:
        return cls(resolution, lambda function: function(value))


class Mapping(ABC):
    """One way to write a quantity in a formulation's variables."""

    symbol: ClassVar[str] = "?"

    @abstractmethod
    def expression(self, space: Space, probe: Probe, near: Near) -> Expression:
        """The probe's value in per unit."""


def at_start(space: Space, terms: Terms) -> complex:
    return complex(sum(weight * space.start[index] for index, weight in terms))


def phasor_of(space: Space, probe: Probe) -> Phasor:
    """The voltage or the current that a probe's quantity is a part of."""
    is_current = probe.quantity.startswith("c")
    return space.current(probe.phasor) if is_current else space.voltage(probe.phasor)
