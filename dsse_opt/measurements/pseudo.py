"""Pseudo-measurements: rough readings for what no meter reads."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from dsse_opt.measurements import similar_customers
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.demand_habits import Habits
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.quantities import LIKELY, LOCAL, POWERS, TOTAL, VOLTAGES, parse_phase
from dsse_opt.measurements.table import REQUIRED, WORDS
from dsse_opt.network.arrays import Bools, Floats, selection
from dsse_opt.network.elements import Exponential, Regulated
from dsse_opt.network.network import Network

SOURCE_SIGMA = 0.05
_HELD_SIGMA, _UNKNOWN = 0.01, 100  # of a regulated voltage, and a factor on that of its Q


def nominal_readings(network: Network, relative: float) -> pd.DataFrame:
    """P and Q on each phase of each live injection, and |V| on each of each source's.

    Sigma is `relative` of the value. It is never less than that share of 30% of the apparent
    power or, for an injection at zero, of the typical one's. One that regulates its voltage gets
    that, and next to nothing on Q.
    """
    assembly, locator = network.grid.assembly, Locator(network)
    circuit, demand = assembly.circuit, network.grid.demand
    volts = assembly.no_load[: circuit.nodes]
    demand = replace(demand, models={Exponential(): list(range(len(demand.power)))})
    across = circuit.legs @ volts
    kva = across * (demand.to_legs @ demand.currents(volts)).conj() * assembly.base_va / 1e3
    size = np.abs(kva)
    typical = float(np.median(size[size > 1e-6])) if (size > 1e-6).any() else 1.0
    rows = []
    for source in network.grid.sources:
        bus = source.terminals[0].bus
        states = assembly.nodes_of(assembly.bus_index[bus])
        for node in source.terminals[0].nodes:
            if states.get(node, -1) >= 0:
                value = abs(volts[states[node]]) * assembly.bus_base_v[assembly.bus_index[bus]]
                rows.append((f"bus.{bus}", "vm", str(node), value, SOURCE_SIGMA * source.base_v))
    for injection in network.grid.injections:
        index = assembly.element_index[injection.name]
        held = injection.model.vm_pu if isinstance(injection.model, Regulated) else None
        base_v = assembly.bus_base_v[assembly.bus_index[injection.terminal.bus]]
        for node, phase in zip(injection.feed_nodes, locator.phases(injection.name), strict=False):
            if (leg := assembly.leg_of.get((index, node))) is None:
                continue
            power = -kva[leg] if injection.produces else kva[leg]
            if held and not injection.return_node:
                value = held * (injection.rated_v or base_v)
                rows.append(
                    (f"bus.{injection.terminal.bus}", "vm", phase, value, _HELD_SIGMA * value)
                )
            floor = 0.3 * size[leg] if size[leg] > 1e-6 else typical
            for quantity, value in (("p", power.real), ("q", power.imag)):
                sigma = relative * max(abs(value), floor)
                sigma *= _UNKNOWN if held and quantity == "q" else 1
                rows.append((injection.name, quantity, phase, value, sigma))
    return pd.DataFrame(rows, columns=list(REQUIRED))


def read_by_bus(network: Network) -> dict[str, str]:
    """The injection whose power a bus's reading is, where it is alone on its bus."""
    counts = Counter(item.terminal.bus for item in network.grid.injections)
    counts.update(item.terminals[0].bus for item in network.grid.sources)
    alone = (item for item in network.grid.injections if counts[item.terminal.bus] == 1)
    return {f"bus.{item.terminal.bus}": item.name for item in alone}


@dataclass(frozen=True, eq=False)
class Priors:
    """`table` holds for readings with no time.

    In a series, `profile` gives values and sigmas at some times, or NaN. The rows that no profile
    names `learn` from the metered customers, or from their own `habits`. A calibration scales the
    sigma of a reactive power that no meter reads, and `reactive_scale` undoes that.
    """

    table: pd.DataFrame
    relative: float
    learn: Bools
    profile: Callable[[pd.Index | None], tuple[Floats, Floats]] | None = None
    read_by_bus: dict[str, str] = field(default_factory=dict)
    habits: Habits | None = None
    reactive_scale: float = 1.0

    def with_rows(self, rows: pd.DataFrame) -> Priors:
        """With more pseudo-measurements, which are the same at all times."""
        if rows.empty:
            return self
        table = pd.concat([self.table, rows], ignore_index=True)
        return replace(self, table=table, learn=np.pad(self.learn, (0, len(rows))))

    def _by_habit(self, block: Block) -> Floats:
        """Values and sigmas, NaN for a row that has no habit."""
        if self.habits is None or not isinstance(block.times, pd.DatetimeIndex):
            return np.full((2, len(block), len(self.table)), np.nan)
        table = self.habits.table
        numbers = self.habits.expected(block.times, similar_customers.read_powers(table, block))
        # Rows are matched by their order within an element, as its phase may have been edited.
        known, wanted = (
            pd.MultiIndex.from_arrays([*keys, part.groupby(keys).cumcount()])
            for part in (table, self.table)
            for keys in [[part["element"], part["quantity"]]]
        )
        padded = np.pad(numbers, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
        return padded[:, :, known.get_indexer(wanted)]

    def numbers(self, block: Block) -> Floats:
        """Values and sigmas, each snapshots by rows."""
        found = np.tile(self.table[["value", "sigma"]].to_numpy().T[:, None], (1, len(block), 1))
        readings, share = similar_customers.own_readings(self.table, block)
        if block.times is not None:
            read = np.where(np.isnan(readings), share, readings)
            usual = np.where(np.isnan(read), self._by_habit(block), np.nan)
            read, doubt = np.where(np.isnan(read), usual[0], read), np.nan_to_num(usual[1])
            timely = np.array(
                similar_customers.learned(
                    self.table, read, self.relative, doubt, self.reactive_scale
                )
            )
            timely = np.where(np.isnan(usual), timely, usual)
            found = np.where(self.learn & ~np.isnan(timely[0]), timely, found)
        if self.profile is not None:
            timely = np.array(self.profile(block.times))
            added = (0, 0), (0, 0), (0, len(self.table) - timely.shape[2])
            timely = np.pad(timely, added, constant_values=np.nan)
            found = np.where(np.isnan(timely), found, timely)
        # Where the total is read, only its split among the phases is in doubt.
        split = share, np.hypot(2 * self.relative * share, 0.2 * found[1])
        return np.where(np.isnan(share), found, split)


class StandIns:
    """Gives each snapshot the pseudo-measurements for which it has no reading of its own.

    Those become channels, with a column `pseudo` that tells them apart.
    """

    def __init__(self, priors: Priors | None) -> None:
        self._priors = priors
        self._last: tuple[pd.DataFrame, Bools, pd.DataFrame] | None = None  # given, used, joined

    def anew(self, rows: pd.DataFrame | None = None) -> StandIns:
        """For another series: with the same priors, and with these rows too."""
        priors = self._priors
        return StandIns(priors if priors is None or rows is None else priors.with_rows(rows))

    def added(self, block: Block) -> Block:
        if self._priors is None or "pseudo" in (given := block.channels):
            return block
        needed = _needed(self._priors, given, np.isfinite(block.value + block.sigma))
        numbers, used = self._priors.numbers(block), np.array(needed.any(axis=0))
        _use_likely(numbers, self._priors.table, block)
        if self._last is None or self._last[0] is not given or (used > self._last[1]).any():
            used |= False if self._last is None else self._last[1]
            words = dict.fromkeys(given.columns.intersection(WORDS), "")
            extra = self._priors.table.assign(value=numbers[0, 0], sigma=numbers[1, 0], **words)[
                used
            ]
            names = pd.Index([f"pseudo {k + 1}" for k in range(len(extra))], name=given.index.name)
            parts = given.assign(pseudo=False), extra.assign(pseudo=True).set_axis(names)
            joined = pd.concat([part for part in parts if len(part)])
            joined.attrs = given.attrs
            self._last = given, used, joined
        _, used, joined = self._last
        value, sigma = np.concatenate(
            [[block.value, block.sigma], np.where(needed, numbers, np.nan)[:, :, used]], axis=2
        )
        rows = block.listed and replace(block.listed, table=block.listed.table.assign(pseudo=False))
        return Block(
            joined, block.times, value, sigma, np.hstack([block.implied, needed[:, used]]), rows
        )


def _use_likely(numbers: Floats, pseudo: pd.DataFrame, block: Block) -> None:
    """Where a missing reading says what it is likely to have been, that goes before the rest."""
    if block.listed is None or block.times is None or LIKELY not in (table := block.listed.table):
        return
    likely = pd.to_numeric(table[LIKELY], errors="coerce").to_numpy()
    rows = np.flatnonzero(np.isfinite(likely) & table["value"].isna() & (table["sigma"] > 0))
    places = {place: k for k, place in enumerate(_words(pseudo))}
    for row, place in zip(rows, _words(table.iloc[rows]), strict=True):
        if place in places:
            stand_in = likely[row], table["sigma"].iloc[row]
            numbers[:, block.listed.snapshot[row], places[place]] = stand_in


def _needed(priors: Priors, channels: pd.DataFrame, present: Bools) -> Bools:
    """Snapshots by pseudo-measurements. As many readings as an element has phases, on whichever
    phases, leave it none; so does a total, if it has one phase."""
    places: dict[tuple[str, str, tuple[int, ...]], int] = {}
    pseudo = priors.table
    place_numbers = [
        places.setdefault((e, q, parse_phase(p)[:1]), len(places)) for e, q, p in _words(pseudo)
    ]
    covers = []
    for channel, (element, quantity, phase) in enumerate(_words(channels)):
        nodes, name = parse_phase(phase), element.lower()
        name = priors.read_by_bus.get(name, name) if quantity in POWERS else name
        # A current's phasor says as much as P and Q do.
        kinds = ["p", "q"] if quantity in ("ca", "cr", "ci") else [quantity]
        kinds = [quantity[1]] if quantity in LOCAL else kinds
        for kind in ["vm"] if quantity in VOLTAGES and len(nodes) == 1 else kinds:
            covers.append((channel, places.setdefault((name, kind, nodes[:1]), len(places))))
    shape = len(channels), len(places)
    read = present @ sparse.csr_array((np.ones(len(covers)), np.array(covers).T), shape) > 0
    group = pd.factorize(pd.Series([place[:2] for place in places]))[0]
    phases = np.bincount(group[place_numbers], minlength=len(places))[group]
    counts = np.array([nodes != TOTAL for *_, nodes in places]) | (phases == 1)
    return (
        ~read[:, place_numbers]
        & ((read * counts @ selection(group, len(places)))[:, group] < phases)[:, place_numbers]
    )


def _words(table: pd.DataFrame) -> Iterator[tuple[str, str, str]]:
    return zip(*(table[name].tolist() for name in REQUIRED[:3]), strict=True)
