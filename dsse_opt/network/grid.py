"""A network's buses and elements, and the equations assembled from them. It is not public."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from dsse_opt.network.arrays import Complexes
from dsse_opt.network.assembly import Assembly, assemble
from dsse_opt.network.demand import Demand
from dsse_opt.network.elements import Branch, Bus, Element, Injection, Source


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    buses: tuple[Bus, ...]
    sources: tuple[Source, ...]
    branches: tuple[Branch, ...]
    injections: tuple[Injection, ...]
    disabled: frozenset[str] = frozenset()
    files: tuple[Path, ...] = ()  # those that it was read from
    is_opendss: bool = False
    readings: pd.DataFrame | None = None  # those that came with it
    reference: str = "angles"  # the one that goes with those
    origin: object = None  # the reader's own record of it, to which a batch of updates applies
    buses_consume: bool = False  # the sign of a bus's net injection
    base_va: float | None = None  # the power base, where it must be another network's
    # For a network with one conductor that stands for three: each bus's phase shift in degrees.
    balanced: tuple[float, ...] | None = None
    frequency_hz: float | None = None  # that OpenDSS solved it at, for a script of edits

    @cached_property
    def elements(self) -> dict[str, Element]:
        elements: tuple[Element, ...] = (*self.sources, *self.branches, *self.injections)
        return {element.name: element for element in elements}

    @cached_property
    def assembly(self) -> Assembly:
        assembly = assemble(self.buses, self.sources, self.branches, self.injections, self.base_va)
        return assembly if self.balanced is None else assembly.tripled(self.balanced)

    @cached_property
    def node_names(self) -> np.ndarray:
        nodes = zip(
            self.assembly.node_bus.tolist(), self.assembly.node_number.tolist(), strict=True
        )
        return np.array([f"{self.buses[bus].name}.{number}" for bus, number in nodes], object)

    def kva_for_each_va(self, injection: Injection) -> float:
        """From what its legs consume to its total, signed as its readings are."""
        return (-1e-3 if injection.produces else 1e-3) * (1 if self.balanced is None else 3)

    def nominal_kva(self, injection: Injection) -> complex:
        return sum(injection.power_va) * self.kva_for_each_va(injection)

    @cached_property
    def demand(self) -> Demand:
        return Demand.of(self.assembly, self.injections)

    @cached_property
    def nominal_legs(self) -> Complexes:
        """The injections' currents at their nominal powers and the no-load voltages."""
        volts = self.assembly.no_load[: self.assembly.circuit.nodes]
        return self.demand.to_legs @ self.demand.currents(volts)

    def __getstate__(self) -> dict[str, object]:
        """Without what is cached, which is quicker to rebuild than to send."""
        return {field.name: getattr(self, field.name) for field in fields(self)}
