"""EN 50160's test of the supply voltage, on each week's 10-minute RMS values.

At low voltage, 95% of them must be within 10% of the nominal 230 V or 400 V, and all of them
between -15% and +10%. At medium voltage, 99% must be within 10% of the declared voltage, and all
within 15%. The standard sets no such limits for other supplies, so they get no verdict.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dsse_opt.measurements.running_totals import RunningTotals
from dsse_opt.metrics.snapshot_figures import Piece, nominal_voltages
from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.network.network import Network
from dsse_opt.timeseries.clock import Clock

_WINDOW_S, _WEEK = 600, 1008
_USUAL_BAND = 0.1
_LOW_VOLTAGES_V = (230.0, 400.0)  # to the neutral, and between phases
_MEDIUM_VOLTAGE_V = (1e3, 36e3)  # between phases


class Rule(NamedTuple):
    """For one customer. `scale` turns its per unit into a share of the standard's voltage."""

    scale: float
    share_outside: float  # of a week's values, that may be beyond the usual band
    lowest: float
    highest: float


_NO_RULE = Rule(np.nan, np.nan, np.nan, np.nan)


def rule_for(nominal_v: float, system_v: float) -> Rule:
    """`nominal_v` is across the customer, and `system_v` between the phases of its network."""
    if _MEDIUM_VOLTAGE_V[0] < system_v <= _MEDIUM_VOLTAGE_V[1]:
        return Rule(1.0, 0.01, 0.85, 1.15)
    for standard_v in _LOW_VOLTAGES_V:  # models still use the older 220 V and 240 V
        if abs(nominal_v / standard_v - 1) < _USUAL_BAND:
            return Rule(nominal_v / standard_v, 0.05, 0.85, 1.1)
    return _NO_RULE


class Weeks:
    """Weeks count from the first snapshot. It needs a step that divides ten minutes."""

    def __init__(self, clock: Clock, network: Network) -> None:
        self.applies = clock.is_dated and abs(_WINDOW_S / clock.step_s % 1) < 1e-6
        first = clock.times[0] if self.applies else None
        start_s = first.minute % 10 * 60 + first.second if first else 0
        self._window = ((clock.seconds + start_s) // _WINDOW_S).astype(np.intp)
        self._network, self._open = network, 0
        weeks = int(self._window[-1]) // _WEEK + 1 if self.applies else 1
        self.slots = RunningTotals(
            squares=0, count=0, broken=0, seen=(0, weeks), outside=(0, weeks)
        )

    @cached_property
    def _rule_of(self) -> dict[str, Rule]:
        voltages = nominal_voltages(self._network) if self.applies else {}
        return {element: rule_for(*volts) for element, volts in voltages.items()}

    def _rules(self) -> Floats:
        """The fields of each customer's `Rule`, as four rows."""
        customers: Any = self.slots.labels
        rules = [self._rule_of.get(element, _NO_RULE) for element, *_ in customers]
        return np.array(rules).reshape(-1, len(_NO_RULE)).T

    def add(self, piece: Piece, positions: Ints) -> None:
        slots = self.slots.of(piece.customers)
        if not self.applies:
            return
        windows, is_known = self._window[positions], ~np.isnan(piece.vm_pu)
        first = np.flatnonzero(np.diff(windows, prepend=-1))
        windows = np.append(self._open, windows[first])
        sums = np.zeros((2, len(windows), len(self.slots.labels)))
        sums[:, 0] = self.slots["squares"], self.slots["count"]
        for window_sums, values in zip(
            sums, (np.nan_to_num(piece.vm_pu**2), is_known * 1.0), strict=True
        ):
            window_sums[1:, slots] = np.add.reduceat(values, first)
        if windows[1] == windows[0]:  # the window that was open goes on
            sums[:, 1], sums[:, 0] = sums[:, 0] + sums[:, 1], 0
        self._close(windows[:-1], *sums[:, :-1])
        self._open, (self.slots["squares"][:], self.slots["count"][:]) = windows[-1], sums[:, -1]

    def _close(self, windows: Ints, squares: Floats, counts: Floats) -> None:
        scale, _, lowest, highest = self._rules()
        size = scale * np.sqrt(squares / np.where(counts, counts, np.nan))
        np.add.at(self.slots["seen"], windows // _WEEK, ~np.isnan(size))
        np.add.at(self.slots["outside"], windows // _WEEK, np.abs(size - 1) > _USUAL_BAND)
        self.slots["broken"][:] += ((size < lowest) | (size > highest)).sum(axis=0)

    def columns(self) -> dict[str, np.ndarray]:
        """A week passes if it would with all its gaps outside. Short of that, nothing is said."""
        slots = self.slots
        self._close(np.array([self._open]), slots["squares"][None], slots["count"][None])
        slots["count"][:] = slots["squares"][:] = 0
        seen, outside, allowed = slots["seen"], slots["outside"], _WEEK * self._rules()[1]
        fails = (outside > allowed).any(axis=0) | (slots["broken"] > 0)
        passes = (seen - outside >= _WEEK - allowed).any(axis=0)
        worst = 100 * outside.max(axis=0) / _WEEK
        return {
            "en50160": np.where(fails, "fail", np.where(passes, "pass", "")).astype(object),
            "worst_week_outside_percent": np.where(seen.any(axis=0), worst, np.nan),
        }
