"""The ways in which the real wiring may differ from the record. Each is an edit of the network."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias, get_args

import numpy as np
import pandas as pd

from dsse_opt.measurements.meter_errors import ChannelName
from dsse_opt.measurements.table import REQUIRED
from dsse_opt.network.arrays import Complexes
from dsse_opt.network.elements import GROUND, NEUTRAL, Branch, Injection, Terminal
from dsse_opt.network.network import Network, edited

WHOLE_CABLE = -1  # in place of a joint's conductor


@dataclass(frozen=True)
class Reconnection:
    """A customer, with the generators among its `members`, that is fed from the bus `to`.

    If it has a `service`, that line's end moves there from `service_bus`, and the customer keeps
    its own bus. A `phase` asks the calibration to move it to that phase as well.
    """

    customer: str
    members: tuple[str, ...]
    to: str
    service: str = ""
    service_bus: str = ""
    phase: int = 0


@dataclass(frozen=True)
class Joint:
    """A resistance in one conductor of a line, which is named by its node.

    A line with no neutral of its own has it folded in, so a joint there carries the sum of all its
    currents. In the `WHOLE_CABLE`, the line is as much longer as gives each phase these ohms more.
    """

    line: str
    conductor: int
    ohm: float = 1.0

    def impedance_ohm(self, line: Branch) -> Complexes:
        """What it adds to the line's own."""
        nodes, line_ohm = np.array(line.terminals[0].nodes), line.law.impedance_ohm
        if self.conductor == WHOLE_CABLE:
            return self.ohm * line_ohm / line_ohm[0, 0].real
        is_its = nodes == self.conductor
        if self.conductor == NEUTRAL:
            is_its = np.isin(nodes, (NEUTRAL, GROUND))
        carries = is_its if is_its.any() else np.ones(len(nodes))
        return self.ohm * np.outer(carries, carries).astype(complex)


@dataclass(frozen=True)
class UnrecordedLoad:
    """It draws from the first of `nodes` to the second. A generator has a negative `kw`.

    The powers are means, and `spread_kw` is the standard deviation over time.
    """

    name: str
    bus: str
    nodes: tuple[int, int]
    kw: float = 1.0
    kvar: float = 0.0
    spread_kw: float = 1.0


@dataclass(frozen=True)
class Rotation:
    """A meter whose phases 1, 2 and 3 really are those in `order`."""

    element: str
    side: int
    order: tuple[int, ...]


@dataclass(frozen=True)
class ForeignMeter:
    """The meter that is listed for this customer is somewhere else, and not on this network."""

    customer: str
    channels: tuple[ChannelName, ...]


Pairs: TypeAlias = tuple[tuple[tuple[float, float], ...], ...]  # a complex matrix, as JSON holds it


def as_pairs(matrix: Complexes) -> Pairs:
    return tuple(tuple((entry.real, entry.imag) for entry in row) for row in matrix.tolist())


@dataclass(frozen=True)
class LineFault:
    """A fault of a user's own `kind`: more series impedance, and a shunt at the second end."""

    line: str
    kind: str
    what: str
    unit_ohm: Pairs
    unit_siemens: Pairs
    size: float = 1.0

    def impedance_ohm(self, line: Branch) -> Complexes:
        return self.size * np.array(self.unit_ohm) @ np.array([1, 1j])

    @property
    def shunt_s(self) -> Complexes:
        return self.size * np.array(self.unit_siemens) @ np.array([1, 1j])


Edit: TypeAlias = Reconnection | Joint | UnrecordedLoad | Rotation | ForeignMeter | LineFault
EDITS = {kind.__name__: kind for kind in get_args(Edit)}


def on_present_phase(edit: Edit) -> Edit:
    """The edit after the phase that it asks for has been taken."""
    return replace(edit, phase=0) if isinstance(edit, Reconnection) else edit


def reconnected(network: Network, edits: Iterable[Edit]) -> Network:
    """With the customers where they really are, and with the loads that had no record."""
    moves: dict[tuple[str, str | None], str] = {}
    added = []
    for edit in edits:
        if isinstance(edit, Reconnection) and edit.service:
            moves[edit.service, edit.service_bus] = edit.to
        elif isinstance(edit, Reconnection):
            moves |= {(name, None): edit.to for name in edit.members}
        elif isinstance(edit, UnrecordedLoad):
            power_va = complex(edit.kw, edit.kvar) * 1e3
            added.append(
                Injection(edit.name, Terminal(edit.bus, edit.nodes), (edit.nodes,), (power_va,))
            )
    if not (moves or added):
        return network
    branches, injections = list(network.grid.branches), list(network.grid.injections)
    for k, line in enumerate(branches):
        if any((line.name, end.bus) in moves for end in line.terminals):
            ends = (replace(t, bus=moves.get((line.name, t.bus), t.bus)) for t in line.terminals)
            branches[k] = replace(line, terminals=tuple(ends))
    for k, item in enumerate(injections):
        if bus := moves.get((item.name, None)):
            injections[k] = replace(item, terminal=replace(item.terminal, bus=bus))
    return edited(network, branches=tuple(branches), injections=(*injections, *added))


def with_joints(network: Network, edits: Iterable[Edit]) -> Network:
    """With the joints, and the other faults that lie in a line."""
    faults = [edit for edit in edits if isinstance(edit, Joint | LineFault)]
    branches = list(network.grid.branches)
    for k, line in enumerate(branches):
        for fault in (fault for fault in faults if fault.line == line.name):
            law = branches[k].law
            law = replace(law, impedance_ohm=law.impedance_ohm + fault.impedance_ohm(line))
            if isinstance(fault, LineFault):
                law = replace(
                    law, shunt_s=law.shunt_s + np.pad(fault.shunt_s, (len(fault.shunt_s), 0))
                )
            branches[k] = replace(line, law=law)
    return edited(network, branches=tuple(branches)) if faults else network


def unrecorded_readings(edits: Iterable[Edit]) -> pd.DataFrame:
    """Pseudo-measurements of the loads that had no record."""

    def rows() -> Iterator[tuple[str, str, str, float, float]]:
        for edit in (edit for edit in edits if isinstance(edit, UnrecordedLoad)):
            phase = "-".join(str(node) for node in edit.nodes if node != GROUND)
            yield edit.name, "p", phase, edit.kw, edit.spread_kw
            yield edit.name, "q", phase, edit.kvar, edit.spread_kw

    return pd.DataFrame(rows(), columns=list(REQUIRED))
