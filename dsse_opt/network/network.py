"""The network: named buses and elements."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from dsse_opt.errors import NetworkError, suggestion
from dsse_opt.network.arrays import Complexes
from dsse_opt.network.assembly import Assembly, assemble
from dsse_opt.network.demand import Demand
from dsse_opt.network.elements import Branch, Bus, Element, Exponential, Injection, Source


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A feeder at conductor level. Get one from `read_network`, `NetworkBuilder` or `cases`.

    It never changes. Names are in lower case, and an element's is `kind.name`.
    """

    name: str
    _buses: tuple[Bus, ...]
    _sources: tuple[Source, ...]
    _branches: tuple[Branch, ...]
    _injections: tuple[Injection, ...]
    _disabled: frozenset[str] = frozenset()
    _files: tuple[Path, ...] = ()  # those that it was read from
    _readings: Any = None  # a table of those that came with it
    _reference: str = "angles"  # the one that goes with those
    _origin: Any = None  # what applies a batch of updates to it
    _buses_consume: bool = False  # the sign of a bus's net injection
    # For a network with one conductor that stands for three: each bus's phase shift in degrees.
    _balanced: tuple[float, ...] | None = None

    @cached_property
    def buses(self) -> tuple[str, ...]:
        """The name of every bus."""
        return tuple(bus.name for bus in self._buses)

    @cached_property
    def elements(self) -> tuple[str, ...]:
        """The name of every enabled element."""
        return tuple(self._elements)

    @cached_property
    def dead_buses(self) -> tuple[str, ...]:
        """The buses that no source reaches."""
        assembly = self._assembly
        live = set(assembly.node_bus[assembly.node_state >= 0].tolist())
        return tuple(bus.name for index, bus in enumerate(self._buses) if index not in live)

    def with_powers(self, powers_kva: Mapping[str, complex]) -> Network:
        """A copy in which these injections hold a constant `kw + 1j * kvar`.

        The power is split evenly over an element's phases. As in readings, a load counts
        consumption and a generator production.
        """
        changed = {}
        for name, power in powers_kva.items():
            element = self._elements.get(name.lower())
            if not isinstance(element, Injection):
                known = (injection.name for injection in self._injections)
                raise NetworkError(f"no load or generator {name!r}{suggestion(name, known)}")
            share = complex(power) / self._kva_for_each_va(element) / len(element.legs)
            shares = (share,) * len(element.legs)
            changed[element.name] = replace(element, power_va=shares, model=Exponential())
        copy = replace(self, _injections=tuple(changed.get(e.name, e) for e in self._injections))
        vars(copy)["_assembly"] = self._assembly  # the wiring is the same
        return copy

    @cached_property
    def _elements(self) -> dict[str, Element]:
        elements: tuple[Element, ...] = (*self._sources, *self._branches, *self._injections)
        return {element.name: element for element in elements}

    @cached_property
    def _assembly(self) -> Assembly:
        assembly = assemble(self._buses, self._sources, self._branches, self._injections)
        return assembly if self._balanced is None else assembly.tripled(self._balanced)

    def _kva_for_each_va(self, injection: Injection) -> float:
        """From what its legs consume to its total, signed as its readings are."""
        return (-1e-3 if injection.produces else 1e-3) * (1 if self._balanced is None else 3)

    def _nominal_kva(self, injection: Injection) -> complex:
        return sum(injection.power_va) * self._kva_for_each_va(injection)

    @cached_property
    def _demand(self) -> Demand:
        return Demand.of(self._assembly, self._injections)

    @cached_property
    def _nominal_legs(self) -> Complexes:
        """The injections' currents at their nominal powers and the no-load voltages."""
        volts = self._assembly.no_load[: self._assembly.circuit.nodes]
        return self._demand.to_legs @ self._demand.currents(volts)

    def __getstate__(self) -> dict[str, object]:
        """Without what is cached, which is quicker to rebuild than to send."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        kinds = Counter(name.partition(".")[0] for name in self._elements)
        counts = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        return f"<Network {self.name!r}: {len(self._buses)} buses; {counts}>"
