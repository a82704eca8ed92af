"""List the usual mistakes in readings, such as a wrong sign, unit or phase, and undo each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.measurements.observations import Observations
from dsse_opt.measurements.quantities import parse_phase
from dsse_opt.network.arrays import Floats
from dsse_opt.network.elements import NEUTRAL, Injection, Terminal
from dsse_opt.network.network import Network, edited

_POWERS = ("p", "q")
# Kind, the quantities it affects, the factor that puts it right, and how to say it.
_SCALINGS = (
    ("sign", _POWERS, -1.0, "to have a reversed sign"),
    ("unit", _POWERS, 1e-3, "to be 1000 times too large, as with W for kW"),
    ("unit", (*_POWERS, "vm"), 1e3, "to be 1000 times too small, as with MW for kW or kV for V"),
    ("line-to-line", ("vm",), 3**-0.5, "to be line-to-line, but is given as line-to-neutral"),
    ("line-to-line", ("vm",), 3**0.5, "to be line-to-neutral, but is given as line-to-line"),
)


@dataclass(frozen=True, eq=False)
class Blunder:
    """`promise` is roughly how much its correction would lower the chi-square."""

    kind: str
    subject: str
    claim: str
    readings: list[int]  # indices among the observations
    promise: float
    factor: float = 1.0
    move: tuple[Injection, int] | None = None  # a customer, and the phase that it is really on

    def corrected(self, network: Network, seen: Observations) -> tuple[Network, pd.DataFrame]:
        table, rows = seen.table, seen.rows[self.readings]
        if self.move:
            return _moved(network, table, rows, *self.move)
        value, sigma = table["value"].to_numpy(copy=True), table["sigma"].to_numpy(copy=True)
        value[rows] *= self.factor
        # The sigma may or may not have been given in the same wrong unit.
        scaled, plausible = sigma[rows] * abs(self.factor), np.abs(value[rows]) / 100
        sigma[rows] = np.clip(
            plausible, np.minimum(scaled, sigma[rows]), np.maximum(scaled, sigma[rows])
        )
        return network, table.assign(value=value, sigma=sigma)


def candidates(
    network: Network, seen: Observations, errors: Floats, redundancy: Floats
) -> Iterator[Blunder]:
    """Every blunder that one reading, one meter or one kind of meter could have made."""
    value, sigma = (np.array(seen.column(name)) for name in ("value", "sigma"))
    quantity = np.array(seen.column("quantity"))
    element = [name.lower() for name in seen.column("element")]

    def promise(factor: float) -> Floats:
        shift = (factor - 1) * value / sigma
        return 2 * shift * errors - shift**2 * redundancy

    real = np.flatnonzero(seen.is_real)
    for kind, quantities, factor, claim in _SCALINGS:
        # Too small a value with its sigma is fitted exactly, so nothing promises much.
        gain, groups = promise(factor), defaultdict(list)
        for index in real[np.isin(quantity[real], quantities)].tolist():
            name, what = element[index], "voltage" if quantity[index] == "vm" else "power"
            for subject in (
                index,
                f"the {quantity[index]} of {name}",
                f"the {what} of {name}",
                f"the {what} of every {name.partition('.')[0]}",
                f"every {what}",
            ):
                groups[subject].append(index)
        smallest: dict[tuple[int, ...], Any] = {}
        for subject, readings in groups.items():
            smallest.setdefault(tuple(readings), subject)
        for members, subject in smallest.items():
            total = float(gain[list(members)].sum())
            if total > 0 or (not errors.any() and len(members) > 1):
                text = seen.label(subject) if isinstance(subject, int) else subject
                yield Blunder(kind, text, claim, list(members), total, factor)

    # A customer on another phase draws nothing from this one, and reads another voltage.
    gain = np.where(quantity == "vm", errors**2 / np.maximum(redundancy, 1e-6), promise(0))
    by_element = defaultdict(list)
    for index in real.tolist():
        by_element[element[index]].append(index)
    phases = seen.column("phase")
    for injection in network.grid.injections if network.grid.balanced is None else ():
        if len(injection.feed_nodes) > 1 or injection.return_node not in (0, NEUTRAL):
            continue
        for node in injection.feed_nodes:
            near = by_element[injection.name] + by_element[f"bus.{injection.terminal.bus}"]
            on_node = [index for index in near if parse_phase(phases[index])[:1] == (node,)]
            if (total := float(np.maximum(gain[on_node], 0).sum())) > 0:
                for other in sorted({1, 2, 3} - {node}):
                    claim = f"to be on phase {other}, and not on phase {node}"
                    yield Blunder(
                        "phase", injection.name, claim, on_node, total, move=(injection, other)
                    )


def _moved(
    network: Network, table: pd.DataFrame, rows: Any, customer: Injection, phase: int
) -> tuple[Network, pd.DataFrame]:
    """The network with a customer, or the service line that it hangs on, on another phase."""
    assembly, (node,) = network.grid.assembly, customer.feed_nodes

    def has_phase(bus: str) -> bool:
        return phase in assembly.nodes_of(assembly.bus_index[bus])

    def swapped(nodes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(phase if number == node else number for number in nodes)

    if has_phase(bus := customer.terminal.bus):
        terminal = Terminal(bus, swapped(customer.terminal.nodes))
        legs = tuple(map(swapped, customer.legs))
        moved = replace(customer, terminal=terminal, legs=legs)  # type: ignore[arg-type]
        injections = tuple(moved if item is customer else item for item in network.grid.injections)
        phases = table["phase"].to_numpy(dtype=object, copy=True)
        phases[rows] = ["-".join(map(str, swapped(parse_phase(text)))) for text in phases[rows]]
        return edited(network, injections=injections), table.assign(phase=phases)

    lateral, frontier, branches = {bus}, [bus], list(network.grid.branches)
    touching = defaultdict(list)
    for index, branch in enumerate(branches):
        for terminal in () if branch.rated_v else branch.terminals:
            touching[terminal.bus].append(index)
    while frontier:
        for index in touching[frontier.pop()]:
            ends = branches[index].terminals
            frontier += (
                found := [t.bus for t in ends if t.bus not in lateral and not has_phase(t.bus)]
            )
            lateral.update(found)
            ends = tuple(t if t.bus in lateral else Terminal(t.bus, swapped(t.nodes)) for t in ends)
            branches[index] = replace(branches[index], terminals=ends)
    return edited(network, branches=tuple(branches)), table
