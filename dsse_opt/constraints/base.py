"""The base class of a constraint, which sets limits on quantities that could be measured."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from dsse_opt.errors import InputError
from dsse_opt.measurements.probes import DeadBusError, Locator, Probe
from dsse_opt.network.arrays import Complexes


@dataclass(frozen=True)
class Limit:
    """`lower ≤ Σ weight * probe ≤ upper`, in per unit. None is no bound."""

    terms: Sequence[tuple[float, Probe]]
    lower: float | None
    upper: float | None


class Constraint(ABC):
    """Something that is known besides the readings."""

    @abstractmethod
    def _limits(self, locator: Locator) -> Iterator[Limit]:
        """The limits, whose buses the reduction will keep."""

    def _everywhere(self, locator: Locator, buses: Collection[int]) -> Iterator[Limit]:
        """Limits that hold at every bus, for these buses only."""
        return iter(())

    def _broken_at(self, locator: Locator, state: Complexes) -> set[int]:
        """The buses at which this full state breaks the limits of `_everywhere`."""
        return set()


class Limits:
    """The limits of some constraints in one network."""

    def __init__(self, constraints: Sequence[Constraint], locator: Locator) -> None:
        self.constraints, self._locator = constraints, locator
        self.named = [limit for item in constraints for limit in item._limits(locator)]
        self.buses = {bus for item in self.named for _, probe in item.terms for bus in probe.buses}

    def everywhere(self, buses: Collection[int]) -> Iterator[Limit]:
        for item in self.constraints:
            yield from item._everywhere(self._locator, buses)

    def broken_at(self, state: Complexes) -> set[int]:
        return set().union(*(item._broken_at(self._locator, state) for item in self.constraints))


def check_range(what: str, lower: float | None, upper: float | None) -> None:
    for bound in (lower, upper):
        if bound is not None and (isinstance(bound, str) or math.isnan(bound)):
            raise InputError(f"{what}: {bound!r} is not a number")
    if lower is not None and upper is not None and lower > upper:
        raise InputError(
            f"{what}: the lower bound {lower} is above the upper bound {upper}. Give the lower "
            "one first"
        )


def probes_on(
    locator: Locator,
    patterns: str | Iterable[str],
    quantities: Sequence[str],
    phase: str | int | None,
    side: int | None,
) -> Iterator[list[Probe]]:
    """These quantities on one phase, or on each, of every live element that matches."""
    for element in locator.matching(patterns):
        for each in locator.phases(element, side) if phase is None else [str(phase).lower()]:
            try:
                yield [locator.probe(element, quantity, each, side) for quantity in quantities]
            except DeadBusError:
                continue
