"""Choose the switches' states, by solving a few snapshots on each network that they could make."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from dsse_opt.calibration.trials import Trials
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.quantities import LIVE_PU
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.network.arrays import Ints
from dsse_opt.network.network import Network
from dsse_opt.network.switching import SupplyGraph
from dsse_opt.unknowns.correction import Correction

# The prior that a state on record is right. It is an assumption, and hardly matters: a switch
# that the readings can see at all changes the likelihood by far more.
PRIOR = 0.95
_MOST_TRIALS = 50  # for each switch, which bounds the work


class Switches:
    """A change is one switch toggled, or an open one closed and another opened in its loop."""

    def __init__(
        self, record: Network, store: SnapshotStore, sample: Ints, held: Collection[str]
    ) -> None:
        """The `held` switches are known, and keep their states."""
        self._held = set(held)
        self._graph, self.sample = SupplyGraph(record), sample
        self.recorded, self._live = self._graph.switches, self._graph.supplied
        self._has_supply, self._has_none = np.zeros((2, len(record.buses)), bool)
        channels, locator = store.channels, Locator(record)
        volts = np.nan_to_num(store.numbers(sample)[0], nan=-1).max(axis=0)
        for k in np.flatnonzero((channels.quantity == "vm") & ~channels.pseudo & (volts >= 0)):
            bus = locator.bus(channels.element.iloc[k].lower())
            unit = str(channels.unit.iloc[k]).lower() if "unit" in channels else ""
            base = record.grid.assembly.bus_base_v[bus]
            is_live = volts[k] * {"kv": 1e3, "pu": base}.get(unit, 1) > LIVE_PU * base
            (self._has_supply if is_live else self._has_none)[bus] = True
        self._has_none &= ~self._has_supply

    def _conflicts(self, states: dict[str, bool]) -> int:
        """Buses whose voltage meter tells of a supply that is not there, or of none that is."""
        return int(np.where(self._live(states), self._has_none, self._has_supply).sum())

    def _neighbours(self, states: dict[str, bool]) -> Iterator[dict[str, bool]]:
        """Without those that only cut a supply off, unless the meters say that it is."""
        live, conflicts = self._live(states), self._conflicts(states)
        for change in filter(self._held.isdisjoint, self._graph.operations(states)):
            other = states | change
            is_whole = not (live > self._live(other)).any()
            if self._conflicts(other) < conflicts + is_whole:
                yield other

    def _trial(self, correction: Correction, states: dict[str, bool]) -> Correction:
        changed = {
            name: is_closed
            for name, is_closed in states.items()
            if is_closed != self.recorded[name]
        }
        return replace(correction, switches=changed)

    def chosen(
        self, correction: Correction, trials: Trials
    ) -> tuple[dict[str, bool], dict[str, float]]:
        """The switches that are not as on record, and the chance that each one's state is right."""
        states, known = self.recorded | correction.switches, {}
        while True:
            if not (others := list(self._neighbours(states))):
                weights, others = np.ones(1), [states]
                break
            others = [states, *others]
            for other in (other for other in others if str(other) not in known):
                known[str(other)] = trials.misfit(self._trial(correction, other))
            misfit, freedom = np.array([known[str(other)] for other in others]).T
            conflicts = np.array([self._conflicts(other) for other in others])
            misfit = np.where(conflicts > conflicts.min(), np.inf, np.minimum(misfit, 1e100))
            wrong = [
                sum(other[name] != is_closed for name, is_closed in self.recorded.items())
                for other in others
            ]
            costs = misfit / max((misfit / freedom).min(), 1) + 2 * np.log(
                PRIOR / (1 - PRIOR)
            ) * np.array(wrong)
            weights = np.exp((costs.min() - costs) / 2)
            if costs.argmin() == 0 or len(known) > _MOST_TRIALS * len(states):
                break
            states = others[costs.argmin()]
        chances, live = {}, self._live(states)
        for name, is_closed in states.items():
            agreeing = weights @ [other[name] == is_closed for other in others] / weights.sum()
            # Opening it would cut off only buses with no voltage meter: that is not tried.
            cut = live > self._live(states | {name: False})
            is_blind = cut.any() and not self._has_supply[cut].any()
            chances[name] = float(min(agreeing, PRIOR if is_blind else 1))
        return {
            name: is_closed
            for name, is_closed in states.items()
            if is_closed != self.recorded[name]
        }, chances
