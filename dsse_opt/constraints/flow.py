"""Limits on currents and powers.

`elements` is a name, a pattern such as `"load.*"`, or several of them. Signs are those of
readings. A limit holds on each phase unless `phase` names one, or `"total"`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

from dsse_opt.constraints.base import Constraint, Limit, check_range, probes_on
from dsse_opt.errors import InputError, unknown_choice
from dsse_opt.measurements.probes import Locator, Probe

Range = tuple[float | None, float | None]


@dataclass(frozen=True)
class _OnElements(Constraint):
    elements: str | Sequence[str]
    _: KW_ONLY
    phase: str | int | None = None
    side: int | None = None

    def _probes(self, locator: Locator, *quantities: str) -> Iterator[list[Probe]]:
        return probes_on(locator, self.elements, quantities, self.phase, self.side)


@dataclass(frozen=True, kw_only=True)
class CurrentBounds(_OnElements):
    """min_a ≤ |I| ≤ max_a."""

    max_a: float | None
    min_a: float | None = None

    def __post_init__(self) -> None:
        check_range("CurrentBounds", self.min_a or 0, self.max_a)

    def _limits(self, locator: Locator) -> Iterator[Limit]:
        for (current,) in self._probes(locator, "cm"):
            yield _between(current, self.min_a or None, self.max_a)


@dataclass(frozen=True, kw_only=True)
class PowerBounds(_OnElements):
    """P within `p_kw` and Q within `q_kvar`, each a pair `(lower, upper)` that may hold None."""

    p_kw: Range = (None, None)
    q_kvar: Range = (None, None)

    def __post_init__(self) -> None:
        for bounds in (self.p_kw, self.q_kvar):
            if not isinstance(bounds, Sequence) or len(bounds) != 2:
                raise InputError(f"PowerBounds: {bounds!r} is not a pair (lower, upper)")
            check_range("PowerBounds", *bounds)

    def _limits(self, locator: Locator) -> Iterator[Limit]:
        for active, reactive in self._probes(locator, "p", "q"):
            yield _between(active, *self.p_kw)
            yield _between(reactive, *self.q_kvar)


@dataclass(frozen=True, kw_only=True)
class FlowDirection(_OnElements):
    """P ≥ 0: a load consumes, a generator produces, and power enters a branch at `side`.

    With `reverse`, P ≤ 0.
    """

    reverse: bool = False

    def _limits(self, locator: Locator) -> Iterator[Limit]:
        for (active,) in self._probes(locator, "p"):
            yield Limit([(-1.0 if self.reverse else 1.0, active)], 0.0, None)


@dataclass(frozen=True, kw_only=True)
class PowerFactor(_OnElements):
    """|Q| ≤ P tan(acos(minimum)), which also makes P ≥ 0.

    `q_sign` may narrow Q to `"positive"` or `"negative"`. The limit is on an element's total
    unless `phase` says otherwise, because one pair of a delta has no power factor of its own.
    """

    minimum: float
    q_sign: str = "either"
    phase: str | int | None = "total"

    def __post_init__(self) -> None:
        if not 0 < self.minimum <= 1:
            raise InputError(f"PowerFactor: the minimum must be in (0, 1], not {self.minimum}")
        if self.q_sign not in (signs := ("either", "positive", "negative")):
            raise InputError(unknown_choice("q_sign", self.q_sign, signs))

    def _limits(self, locator: Locator) -> Iterator[Limit]:
        slope = math.tan(math.acos(self.minimum))
        for active, reactive in self._probes(locator, "p", "q"):
            if self.minimum == 1:
                yield from (Limit([(1.0, reactive)], 0.0, 0.0), Limit([(1.0, active)], 0.0, None))
                continue
            for sign, barred in ((1.0, "negative"), (-1.0, "positive")):
                room = [] if self.q_sign == barred else [(slope, active)]
                yield Limit([*room, (-sign, reactive)], 0.0, None)


def _between(probe: Probe, lower: float | None, upper: float | None) -> Limit:
    lower, upper = (None if bound is None else bound / probe.base for bound in (lower, upper))
    return Limit([(1.0, probe)], lower, upper)
