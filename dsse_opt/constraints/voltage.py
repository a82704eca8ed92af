"""Constraints on the size of a voltage, and on its drop between two buses."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from dsse_opt.constraints.base import Constraint, Limit, check_range
from dsse_opt.errors import InputError
from dsse_opt.measurements.probes import Locator, Probe, Site
from dsse_opt.network.arrays import Complexes, Ints, row_terms
from dsse_opt.network.pruning import is_conductor
from dsse_opt.network.reduction import reduce

_SLACK_PU = 1e-7


@dataclass(frozen=True)
class VoltageBounds(Constraint):
    """Keep the voltage of every phase, to ground, between two bounds. Neutrals are left free.

    Parameters
    ----------
    lower_pu, upper_pu : float or None
        The bounds, in per unit. None is no bound.
    buses : str or iterable of str, optional
        By default, all the buses.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> readings = dsse.simulate(network).readings
    >>> estimator = dsse.Estimator(network, constraints=[dsse.VoltageBounds(0.9, 1.1)])
    >>> estimator.solve(readings).status
    'solved'
    """

    lower_pu: float | None
    upper_pu: float | None
    _: KW_ONLY
    buses: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_range("VoltageBounds", self.lower_pu, self.upper_pu)
        if any(not 0 <= bound < 10 for bound in (self.lower_pu or 0, self.upper_pu or 0)):
            raise InputError("VoltageBounds: the bounds are in per unit, such as 0.9 and 1.1")

    def _limits(self, locator: Locator) -> Iterator[Limit]:
        if self.buses is not None:
            names = [self.buses] if isinstance(self.buses, str) else self.buses
            found = locator.matching(map(_bus_name, names))
            yield from self._on(locator, {locator.bus(name) for name in found})

    def _everywhere(self, locator: Locator, buses: Collection[int]) -> Iterator[Limit]:
        if self.buses is None:
            yield from self._on(locator, buses)

    def _broken_at(self, locator: Locator, state: Complexes) -> set[int]:
        nodes = _phase_nodes(locator) if self.buses is None else np.zeros(0, np.intp)
        size = np.abs(state[nodes])
        broken = size < (self.lower_pu or 0) - _SLACK_PU
        broken |= size > (np.inf if self.upper_pu is None else self.upper_pu) + _SLACK_PU
        return set(locator.network.grid.assembly.circuit.node_bus[nodes[broken]].tolist())

    def _on(self, locator: Locator, buses: Collection[int]) -> Iterator[Limit]:
        nodes, node_bus = _phase_nodes(locator), locator.network.grid.assembly.circuit.node_bus
        lower = self.lower_pu**2 if self.lower_pu else None
        upper = None if self.upper_pu is None else self.upper_pu**2
        for node in nodes[np.isin(node_bus[nodes], list(buses))].tolist():
            yield Limit([(1.0, _node_probe(locator, "w", node))], lower, upper)


@dataclass(frozen=True)
class VoltageDrop(Constraint):
    """Limit the difference of the voltage between neighbours, phase by phase.

    Neighbours are the customers and the junctions that a line joins, however many sections the
    file cuts it into.

    Parameters
    ----------
    max_pu : float
        The largest difference, in per unit.
    between : iterable of pairs of str, optional
        Pairs of buses to take in place of the neighbours.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> readings = dsse.simulate(network).readings
    >>> dsse.Estimator(network, constraints=[dsse.VoltageDrop(0.1)]).solve(readings).status
    'solved'
    """

    max_pu: float
    _: KW_ONLY
    between: Sequence[tuple[str, str]] | None = None

    def __post_init__(self) -> None:
        check_range("VoltageDrop", 0, self.max_pu)

    def _limits(self, locator: Locator) -> Iterator[Limit]:
        phases = set(_phase_nodes(locator).tolist())
        for pair in dict.fromkeys(self._pairs(locator)):
            if phases.issuperset(pair):
                near, far = (_node_probe(locator, "vm", node) for node in pair)
                yield Limit([(1.0, near), (-1.0, far)], -self.max_pu, self.max_pu)

    def _pairs(self, locator: Locator) -> Iterator[tuple[int, ...]]:
        assembly = locator.network.grid.assembly
        if self.between is None:
            reduction = reduce(assembly.circuit)
            lines = reduction.circuit.incidence[np.flatnonzero(is_conductor(reduction.circuit))]
            for ends in row_terms(lines):
                yield tuple(sorted(int(reduction.kept[node]) for node, _ in ends))
            return
        for names in self.between:
            near, far = (assembly.nodes_of(locator.bus(_bus_name(name))) for name in names)
            if not near.keys() & far.keys():
                raise InputError(
                    f"VoltageDrop: the buses {names} share no phase, so there is no drop between "
                    "them. Name two buses that have a phase in common"
                )
            yield from ((near[number], far[number]) for number in near if number in far)


def _bus_name(name: str) -> str:
    return f"bus.{str(name).lower().removeprefix('bus.')}"


def _phase_nodes(locator: Locator) -> Ints:
    assembly = locator.network.grid.assembly
    return np.flatnonzero(np.abs(assembly.no_load[: assembly.circuit.nodes]) > 0.5)


def _node_probe(locator: Locator, quantity: str, node: int) -> Probe:
    bus = int(locator.network.grid.assembly.circuit.node_bus[node])
    return Probe(quantity, (Site(((node, 1.0),), ()),), 1.0, (bus,))
