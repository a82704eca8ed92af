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
    """Keep the magnitude of some currents between two bounds.

    Parameters
    ----------
    elements : str or iterable of str
        Names, in which `*` and `?` stand for anything.
    phase : str or int, optional
        One phase. By default the limit holds on each.
    side : int, optional
        The side of a branch. By default it is the first.
    max_a, min_a : float
        The bounds, in amperes. The lower one may be left out.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> readings = dsse.simulate(network).readings
    >>> estimator = dsse.Estimator(network, constraints=[dsse.CurrentBounds("line.*", max_a=900)])
    >>> estimator.solve(readings).status
    'solved'
    """

    max_a: float | None
    min_a: float | None = None

    def __post_init__(self) -> None:
        check_range("CurrentBounds", self.min_a or 0, self.max_a)

    def _limits(self, locator: Locator) -> Iterator[Limit]:
        for (current,) in self._probes(locator, "cm"):
            yield _between(current, self.min_a or None, self.max_a)


@dataclass(frozen=True, kw_only=True)
class PowerBounds(_OnElements):
    """Keep some active and reactive powers between bounds.

    Parameters
    ----------
    elements : str or iterable of str
        Names, in which `*` and `?` stand for anything.
    phase : str or int, optional
        One phase. By default the limit holds on each.
    side : int, optional
        The side of a branch. By default it is the first.
    p_kw, q_kvar : (float or None, float or None)
        The lower and the upper bound of each. None is no bound.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> readings = dsse.simulate(network).readings
    >>> bounds = dsse.PowerBounds("load.611", p_kw=(0, 400))
    >>> estimator = dsse.Estimator(network, constraints=[bounds])
    >>> estimator.solve(readings).status
    'solved'
    """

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
    """Keep active power flowing its usual way.

    A load then consumes, a generator produces, and power enters a branch at `side`.

    Parameters
    ----------
    elements : str or iterable of str
        Names, in which `*` and `?` stand for anything.
    phase : str or int, optional
        One phase. By default the limit holds on each.
    side : int, optional
        The side of a branch. By default it is the first.
    reverse : bool
        Keep it flowing the other way.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> readings = dsse.simulate(network).readings
    >>> estimator = dsse.Estimator(network, constraints=[dsse.FlowDirection("load.611")])
    >>> estimator.solve(readings).status
    'solved'
    """

    reverse: bool = False

    def _limits(self, locator: Locator) -> Iterator[Limit]:
        for (active,) in self._probes(locator, "p"):
            yield Limit([(-1.0 if self.reverse else 1.0, active)], 0.0, None)


@dataclass(frozen=True, kw_only=True)
class PowerFactor(_OnElements):
    """Keep a power factor above a minimum: |Q| ≤ P tan(acos(minimum)), so P ≥ 0 too.

    Parameters
    ----------
    elements : str or iterable of str
        Names, in which `*` and `?` stand for anything.
    phase : str or int
        By default the limit is on the element's total, because one pair of a delta has no power
        factor of its own.
    side : int, optional
        The side of a branch. By default it is the first.
    minimum : float
        The lowest power factor.
    q_sign : {'either', 'positive', 'negative'}
        The sign that the reactive power may have.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> network = dsse.cases.ieee13()
    >>> readings = dsse.simulate(network).readings
    >>> estimator = dsse.Estimator(network, constraints=[dsse.PowerFactor("load.611", minimum=0.8)])
    >>> estimator.solve(readings).status
    'solved'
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
