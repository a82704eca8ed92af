"""A short way to make a network in Python."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dsse_opt.errors import NetworkError, listing, unknown_choice, warn
from dsse_opt.network import multiport
from dsse_opt.network.arrays import Complexes, Floats
from dsse_opt.network.elements import (
    GROUND,
    NEUTRAL,
    Branch,
    Bus,
    Element,
    Exponential,
    Injection,
    Multiport,
    Rating,
    Source,
    TapChanger,
    Terminal,
    delta_legs,
    winding_ratings,
    wye_legs,
)
from dsse_opt.network.grid import Grid
from dsse_opt.network.nameplate import Core, Nameplate
from dsse_opt.network.network import Network

_EXPONENTS = {"power": 0.0, "current": 1.0, "impedance": 2.0}
_SWITCH_OHM = 1e-6


class NetworkBuilder:
    """Add elements, then call `build`. Every method returns the builder, so calls chain.

    A place is a bus with its nodes, `"b.1.3"`; a bare `"b"` is nodes 1, 2 and 3. A wye
    element returns through node 4 if the place ends with it, and through ground otherwise.
    `kv` is line-to-line for several phases, and across the element for one.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> builder = dsse.NetworkBuilder().source("grid", "a", kv=0.4)
    >>> network = builder.line("cable", "a", "b", z_ohm=0.1).load("house", "b.1", kw=3).build()
    >>> list(network.elements)
    ['vsource.grid', 'line.cable', 'load.house']
    """

    def __init__(self, name: str = "network", *, frequency_hz: float = 50.0) -> None:
        self._name, self._frequency_hz = name, frequency_hz
        self._elements: dict[str, Element] = {}
        self._xy: dict[str, tuple[float, float]] = {}

    def source(
        self,
        name: str,
        at: str,
        *,
        kv: float,
        pu: float = 1.0,
        angle_deg: float = 0.0,
        z_ohm: ArrayLike = 1e-6j,
        z0_ohm: complex | None = None,
    ) -> Self:
        """`vsource.name`: a balanced EMF behind `z_ohm`, which is given as for a line."""
        name = f"vsource.{name}".lower()
        _positive(name, kv=kv)
        terminal, _ = _connect(name, at, "wye")
        *phases, star = terminal.nodes
        size = len(phases)
        base_v = kv * 1e3 / (2 * np.sin(np.pi / size) if size > 1 else 1)
        emf = pu * base_v * np.exp(1j * np.radians(angle_deg - 360 / size * np.arange(size)))
        law = _section(name, size, z_ohm, z0_ohm, np.zeros((size, size)))
        ends = Terminal(terminal.bus, tuple(phases)), Terminal(terminal.bus, (star,) * size)
        return self._add(Source(name, ends, law, emf, base_v))

    def line(
        self,
        name: str,
        start: str,
        end: str,
        *,
        z_ohm: ArrayLike,
        z0_ohm: complex | None = None,
        c_nf: ArrayLike = 0.0,
        length_m: float | None = None,
        code: str = "",
        amps: float | None = None,
    ) -> Self:
        """`line.name`, with the impedance and capacitance of its whole length.

        `z_ohm` is a matrix over the conductors, or one number for each conductor alone, or the
        positive-sequence value when `z0_ohm` is given. `length_m` is only for plots, and `code`
        names the cable type for a calibration. A line to node 0 is an earth connection.
        `amps` is what each conductor may carry.
        """
        name = f"line.{name}".lower()
        ends = _place(name, start), _place(name, end)
        size = len(ends[0].nodes)
        if size != len(ends[1].nodes):
            raise NetworkError(f"{name}: {start!r} and {end!r} differ in their number of nodes")
        charging = 1e-9j * np.pi * self._frequency_hz * _matrix(name, "c_nf", c_nf, size)
        law = _section(name, size, z_ohm, z0_ohm, charging)
        rating = None
        if amps is not None:
            _positive(name, amps=amps)
            rating = Rating((float(amps),) * 2)
        return self._add(Branch(name, ends, law, (), length_m, code.lower(), rating=rating))

    def switch(
        self, name: str, start: str, end: str, *, closed: bool = True, amps: float | None = None
    ) -> Self:
        """`line.name`: a micro-ohm in each conductor when closed, and nothing when open."""
        self.line(name, start, end, z_ohm=_SWITCH_OHM, amps=amps)
        line = self._elements.pop(f"line.{name}".lower())
        assert isinstance(line, Branch)
        law = line.law if closed else multiport.shunt_law(line.law.shunt_s)
        return self._add(replace(line, law=law, closed_law=line.law))

    def transformer(
        self,
        name: str,
        start: str,
        end: str,
        *,
        kv: tuple[float, float],
        kva: float,
        x_percent: float,
        r_percent: float = 0.0,
        connections: tuple[str, str] = ("wye", "wye"),
        tap: float = 1.0,
    ) -> Self:
        """`transformer.name` with two windings; `tap` scales the second, as in a regulator.

        Between wye and delta the low-voltage side lags by 30 degrees. `kva` is also its rating.
        """
        name = f"transformer.{name}".lower()
        _positive(name, kv=min(kv), kva=kva, tap=tap, impedance=np.hypot(r_percent, x_percent))
        sides = [_connect(name, *side) for side in zip((start, end), connections, strict=True)]
        phases = len(sides[0][1])
        if phases != len(sides[1][1]):
            raise NetworkError(f"{name}: {start!r} and {end!r} differ in their number of phases")
        coils, terminals = [], []
        for side, (terminal, legs) in enumerate(sides):
            is_wye = connections[side] == "wye"
            if phases == 3 and not is_wye and "wye" in connections and kv[side] == max(kv):
                legs = tuple(pair[::-1] for pair in (legs[2], legs[0], legs[1]))
            nodes = (*terminal.nodes, GROUND)[: phases + 1]
            coil_v = kv[side] * 1e3 / (3**0.5 if is_wye and phases > 1 else 1)
            coils.append(_incidence(nodes, legs) / coil_v)
            terminals.append(Terminal(terminal.bus, nodes))
        incidence = np.hstack([coils[0], -coils[1] / tap])
        series = kva * 1e3 / phases / (complex(r_percent, x_percent) / 100)
        law = multiport.coupled_law(series * incidence.T @ incidence, phases + 1)
        rated_v = tuple(winding_ratings(rating, phases) for rating in kv)
        rating = Rating(tuple(winding_amps(kva, side, phases) for side in kv))
        core = Core.across(np.hstack([0 * coils[0], coils[1] / tap]), kva * 1e3 / phases)
        plate = Nameplate(float(np.hypot(r_percent, x_percent)), core)
        branch = Branch(name, tuple(terminals), law, rated_v, tap=tap, rating=rating)
        return self._add(replace(branch, nameplate=plate, tap_changer=TapChanger()))

    def capacitor(
        self, name: str, at: str, *, kvar: float, kv: float, connection: str = "wye"
    ) -> Self:
        """`capacitor.name`, which gives `kvar` in all at `kv`. A negative `kvar` is a reactor."""
        name = f"capacitor.{name}".lower()
        _positive(name, kv=kv)
        terminal, legs = _connect(name, at, connection)
        incidence = _incidence(terminal.nodes, legs)
        siemens = 1e3j * kvar / len(legs) / _leg_volts(kv, connection, len(legs)) ** 2
        law = multiport.shunt_law(siemens * incidence.T @ incidence)
        return self._add(Branch(name, (terminal,), law))

    def load(
        self,
        name: str,
        at: str,
        *,
        kw: float = 0.0,
        kvar: float = 0.0,
        connection: str = "wye",
        model: str = "power",
        kv: float | None = None,
    ) -> Self:
        """`load.name`, of constant `power`, `current` or `impedance`, rated at `kv` or nominal."""
        name = f"load.{name}".lower()
        if model not in _EXPONENTS:
            raise NetworkError(f"{name}: {unknown_choice('model', model, _EXPONENTS)}")
        terminal, legs = _connect(name, at, connection)
        power = (complex(kw, kvar) * 1e3 / len(legs),) * len(legs)
        rated_v = _leg_volts(kv, connection, len(legs)) if kv else None
        law = Exponential(_EXPONENTS[model])
        return self._add(Injection(name, terminal, legs, power, False, rated_v, law))

    def generator(
        self, name: str, at: str, *, kw: float = 0.0, kvar: float = 0.0, connection: str = "wye"
    ) -> Self:
        """`generator.name`, which produces a constant power."""
        name = f"generator.{name}".lower()
        terminal, legs = _connect(name, at, connection)
        power = (-complex(kw, kvar) * 1e3 / len(legs),) * len(legs)
        return self._add(Injection(name, terminal, legs, power, produces=True))

    def position(self, bus: str, x: float, y: float) -> Self:
        """Where a bus is drawn on a map."""
        self._xy[bus.lower()] = (x, y)
        return self

    def build(self) -> Network:
        """The network. Warns of buses that no source reaches."""
        elements = self._elements.values()
        names = dict.fromkeys(side.bus for element in elements for side in element.terminals)
        grid = Grid(
            tuple(Bus(name, xy=self._xy.get(name)) for name in names),
            tuple(element for element in elements if isinstance(element, Source)),
            tuple(element for element in elements if isinstance(element, Branch)),
            tuple(element for element in elements if isinstance(element, Injection)),
        )
        network = Network(self._name, grid)
        report_dead_buses(network, self._name)
        return network

    def _add(self, element: Element) -> Self:
        if element.name in self._elements:
            raise NetworkError(
                f"{element.name} is defined twice. Give each element a name of its own"
            )
        if isinstance(element, Injection) and not np.isfinite(element.power_va).all():
            raise NetworkError(f"{element.name}: kw and kvar must be finite")
        self._elements[element.name] = element
        return self


def report_dead_buses(network: Network, origin: str) -> None:
    if dead := network.dead_buses:
        warn(
            f"{origin}: no source reaches bus {listing(dead)}, so they are reported at 0 V. If "
            "they should be live, check the switches and the names of the buses"
        )


def winding_amps(kva: float, kv: float, phases: int) -> float:
    """The current in each conductor of a winding that carries `kva`."""
    return kva / phases / kv * (3**0.5 if phases > 1 else 1)


def _positive(name: str, **values: float) -> None:
    for key, value in values.items():
        if not 0 < value < np.inf:
            raise NetworkError(f"{name}: {key} must be above zero, not {value}")


def _place(name: str, place: str) -> Terminal:
    bus, *nodes = str(place).strip().lower().split(".")
    if not bus or not all(node.isdecimal() for node in nodes):
        raise NetworkError(f"{name}: {place!r} is not a place like 'bus' or 'bus.1.2'")
    return Terminal(bus, tuple(map(int, nodes)) or (1, 2, 3))


def _connect(
    name: str, place: str, connection: str
) -> tuple[Terminal, tuple[tuple[int, int], ...]]:
    """The terminal, with its return conductor, and the pair of nodes of each phase."""
    terminal = _place(name, place)
    nodes = terminal.nodes
    if len(set(nodes)) < len(nodes):
        raise NetworkError(f"{name}: {place!r} names a node twice")
    if connection == "wye":
        if len(nodes) == 1 or nodes[-1] not in (GROUND, NEUTRAL):
            nodes = (*nodes, GROUND)
        return Terminal(terminal.bus, nodes), wye_legs(nodes)
    if connection != "delta":
        raise NetworkError(f"{name}: {unknown_choice('connection', connection, ['wye', 'delta'])}")
    if len(nodes) not in (2, 3):
        raise NetworkError(f"{name}: a delta joins two or three nodes, not {place!r}")
    return terminal, delta_legs(nodes, 3 if len(nodes) == 3 else 1)


def _leg_volts(kv: float, connection: str, phases: int) -> float:
    return kv * 1e3 / (3**0.5 if connection == "wye" and phases > 1 else 1)


def _incidence(nodes: tuple[int, ...], legs: tuple[tuple[int, int], ...]) -> Floats:
    incidence = np.zeros((len(legs), len(nodes)))
    for row, (start, end) in zip(incidence, legs, strict=True):
        row[nodes.index(start)], row[nodes.index(end)] = 1, -1
    return incidence


def _matrix(name: str, key: str, value: ArrayLike, size: int) -> Complexes:
    matrix = np.array(value, dtype=complex)
    if matrix.shape not in ((), (size, size)) or not np.isfinite(matrix).all():
        raise NetworkError(f"{name}: {key} must be one finite number or a {size} by {size} matrix")
    return matrix if matrix.shape else matrix * np.eye(size)


def _section(
    name: str, size: int, z_ohm: ArrayLike, z0_ohm: complex | None, end_shunt_s: np.ndarray
) -> Multiport:
    impedance = _matrix(name, "z_ohm", z_ohm, size)
    mutual = 0j
    if z0_ohm is not None:
        if np.ndim(z_ohm):
            raise NetworkError(f"{name}: z0_ohm goes with one number for z_ohm, not a matrix")
        if np.ndim(z0_ohm) or not np.isfinite(z0_ohm):
            raise NetworkError(f"{name}: z0_ohm must be one finite number")
        mutual = (z0_ohm - impedance[0, 0]) / 3
    shunt, through = np.zeros((2 * size, 2 * size), complex), multiport.through(size)
    shunt[:size, :size] = shunt[size:, size:] = end_shunt_s
    if (series := _inverse(impedance, mutual)) is None:
        raise NetworkError(f"{name}: the impedance is zero or singular; use a switch")
    if multiport.is_unearthed(series):
        return multiport.series_law(through.T @ series @ through + shunt)
    return Multiport(through, impedance + mutual, shunt)


def _inverse(impedance: Complexes, mutual: complex) -> Complexes | None:
    """Of `impedance + mutual`, without forming that sum, in which a huge `mutual` is all."""
    size = len(impedance)
    if not mutual or size == 1:
        whole = impedance + mutual
        return np.linalg.inv(whole) if np.linalg.det(whole) else None
    self_ohm, common = impedance[0, 0], impedance[0, 0] + size * mutual
    return (
        (np.eye(size) - 1 / size) / self_ohm + 1 / (size * common) if self_ohm and common else None
    )
