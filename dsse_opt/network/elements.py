"""What a network is made of, at conductor level and in SI units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dsse_opt.network.arrays import Complexes, Floats
from dsse_opt.network.nameplate import Nameplate

GROUND = 0
NEUTRAL = 4


@dataclass(frozen=True, slots=True)
class Bus:
    """A named place. `base_v` is line-to-neutral; without it the base is inferred."""

    name: str
    base_v: float | None = None
    xy: tuple[float, float] | None = None
    nodes: tuple[int, ...] = ()  # that it has even if no element meets them


@dataclass(frozen=True, slots=True)
class Terminal:
    """One side of an element: the node of `bus` that each of its conductors meets."""

    bus: str
    nodes: tuple[int, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Multiport:
    """A linear law between the conductors' voltages V and the currents I into them.

        incidence V = impedance J          (+ the EMF, in a source)
        I = incidenceᵀ J + shunt V

    Each series current J is a variable of its own, so a stiff element is a small impedance
    and never a huge admittance.
    """

    incidence: Floats
    impedance_ohm: Complexes
    shunt_s: Complexes


@dataclass(frozen=True, slots=True)
class Rating:
    """The current that each conductor may carry for good: for each side, or NaN where it has none.

    `is_default` marks one that is only what the file's format assumes when nothing is said.
    """

    amps: tuple[float, ...]
    is_default: bool = False


@dataclass(frozen=True, slots=True)
class TapChanger:
    """How the number of a tap's step gives a transformer's ratio.

    The defaults are a step-voltage regulator's, which has 32 steps of 5/8% (IEEE C57.15).
    """

    step: float = 0.00625
    ratio_at_zero: float = 1.0

    def ratio(self, number: Floats) -> Floats:
        return self.ratio_at_zero + number * self.step

    def number(self, ratio: Floats) -> Floats:
        return (ratio - self.ratio_at_zero) / self.step


@dataclass(frozen=True, slots=True, eq=False)
class Branch:
    """A passive element: a line, switch, transformer, capacitor or reactor.

    `rated_v` holds, for each side of a transformer, the line-to-neutral voltages that its
    rating may stand for. It is empty where the element does not change the voltage level.
    A switch has a `closed_law`, whatever its state. A capacitor that is switched off has a
    `switched_on_law`. `code` is a line's cable type. Only a transformer has a `nameplate`, and a
    `tap_changer` if its file says how large a step is.
    """

    name: str
    terminals: tuple[Terminal, ...]
    law: Multiport
    rated_v: tuple[tuple[float, ...], ...] = ()
    length_m: float | None = None
    code: str = ""
    length: float = 1.0  # in the file's own unit
    tap: float = 1.0  # the ratio of the `tapped_side`, as the file counts it
    closed_law: Multiport | None = None
    rating: Rating | None = None
    nameplate: Nameplate | None = None
    tap_changer: TapChanger | None = None
    named_tap_side: int | None = None  # from 0, if the file says which winding has the tap
    switched_on_law: Multiport | None = None

    @property
    def is_closed(self) -> bool:
        """Whether a current can flow through it or, if it is on one bus, into it."""
        return len(self.law.incidence) > 0 or (self.is_shunt and bool(self.law.shunt_s.any()))

    @property
    def is_shunt(self) -> bool:
        return len({terminal.bus for terminal in self.terminals}) == 1

    @property
    def can_close(self) -> bool:
        """Whether it is closed, or its law when closed is known."""
        return self.is_closed or bool(self.closed_law or self.switched_on_law)

    def switched(self, *, closed: bool) -> Branch:
        """With all its conductors closed, or open."""
        if closed == self.is_closed:
            return self
        if closed:
            return replace(self, law=self.closed_law or self.switched_on_law or self.law)
        law = self.law
        nothing = Multiport(law.incidence[:0], law.impedance_ohm[:0, :0], 0 * law.shunt_s)
        return replace(self, law=nothing, switched_on_law=law)

    @property
    def has_ratio(self) -> bool:
        """Whether it is a transformer in service."""
        buses = {terminal.bus for terminal in self.terminals}
        return bool(self.rated_v) and len(self.law.incidence) > 0 and len(buses) > 1

    @property
    def tapped_side(self) -> int:
        """From 0. Unless the file names it, it is the second of two windings, or the first of
        more, which they all follow."""
        return int(len(self.terminals) == 2) if self.named_tap_side is None else self.named_tap_side

    @property
    def is_plain_line(self) -> bool:
        """Whether it is a line between two buses, with an ordinary impedance in every conductor.

        A switch is not. Nor is a line with an open conductor, or with no zero-sequence path.
        """
        if not self.name.startswith("line.") or self.closed_law or self.rated_v:
            return False
        (start, end), incidence = self.terminals, self.law.incidence
        is_closed = len(incidence) == len(start.nodes) and incidence[0, 0] == 1
        return bool(is_closed) and start.bus != end.bus

    @property
    def is_three_phase_line(self) -> bool:
        """Whether it is a plain line with three phase conductors and no neutral."""
        nodes = [node for terminal in self.terminals for node in terminal.nodes]
        return self.is_plain_line and len(nodes) == 2 * 3 and {GROUND, NEUTRAL}.isdisjoint(nodes)

    def longer(self, factor: float) -> Branch:
        """A line with its length times this, or a transformer with its leakage impedance so."""
        shunt, plate = self.law.shunt_s * (1 if self.rated_v else factor), self.nameplate
        if plate and plate.leakage_s is not None:
            shunt = shunt + plate.leakage_s * (1 / factor - 1)
        return replace(
            self,
            law=Multiport(self.law.incidence, self.law.impedance_ohm * factor, shunt),
            length_m=self.length_m and self.length_m * factor,
            length=self.length * factor,
            nameplate=plate and plate.with_impedance_times(factor),
        )

    def tapped(self, factor: float) -> Branch:
        """With the ratio of the `tapped_side` times this."""
        sides = np.repeat(range(len(self.terminals)), [len(t.nodes) for t in self.terminals])
        turn, old = np.where(sides == self.tapped_side, 1 / factor, 1), self.law
        scale, plate = np.outer(turn, turn), self.nameplate
        shunt = old.shunt_s * scale
        if plate and plate.earthing_s is not None:
            shunt = shunt + plate.earthing_s * (1 - scale)
        law = Multiport(old.incidence * turn, old.impedance_ohm, shunt)
        return replace(
            self, law=law, tap=self.tap * factor, nameplate=plate and plate.tapped(scale)
        )

    def with_core_plus(self, magnetising_percent: float, no_load_loss_percent: float) -> Branch:
        """A transformer whose core draws this much more, in percent of its rated power."""
        plate = self.nameplate
        assert plate is not None and plate.core is not None
        added_s = plate.core.admittance_s(magnetising_percent, no_load_loss_percent)
        core = replace(
            plate.core,
            magnetising_percent=plate.core.magnetising_percent + magnetising_percent,
            no_load_loss_percent=plate.core.no_load_loss_percent + no_load_loss_percent,
        )
        law = replace(self.law, shunt_s=self.law.shunt_s + added_s)
        return replace(self, law=law, nameplate=replace(plate, core=core))


@dataclass(frozen=True, slots=True, eq=False)
class Source:
    """An EMF behind its impedance. The second terminal is its star point, usually ground."""

    name: str
    terminals: tuple[Terminal, ...]
    law: Multiport
    emf_v: Complexes
    base_v: float


class LoadModel(Protocol):
    """How power depends on voltage. Hashable, so that alike loads are evaluated together."""

    def factors(self, vm_pu: Floats, /) -> tuple[Floats, Floats]:
        """P and Q as shares of their nominal values, at these shares of the rated voltage."""


@dataclass(frozen=True, slots=True)
class Exponential:
    """P and Q follow |V|^exponent: 0 is constant power, 1 current, 2 impedance."""

    exponent: float = 0.0

    def factors(self, vm_pu: Floats, /) -> tuple[Floats, Floats]:
        factor = vm_pu**self.exponent
        return factor, factor


@dataclass(frozen=True, slots=True)
class Zip:
    """The shares of P and of Q that are constant impedance and constant current."""

    p_impedance: float
    p_current: float
    q_impedance: float
    q_current: float

    def factors(self, vm_pu: Floats, /) -> tuple[Floats, Floats]:
        squared, linear = vm_pu**2 - 1, vm_pu - 1
        active = 1 + self.p_impedance * squared + self.p_current * linear
        return active, 1 + self.q_impedance * squared + self.q_current * linear


@dataclass(frozen=True, slots=True)
class Regulated:
    """Constant P, and whatever Q holds the mean voltage of the legs at this share of the rated."""

    vm_pu: float

    def factors(self, vm_pu: Floats, /) -> tuple[Floats, Floats]:
        return np.ones_like(vm_pu), np.ones_like(vm_pu)


@dataclass(frozen=True, slots=True, eq=False)
class Injection:
    """A load, generator, PV system or store: conductors whose currents are unknown.

    The estimator uses only which nodes it joins. The rest is the prior that a power flow
    uses: each of `legs` is a pair of nodes and consumes its entry of `power_va` at `rated_v`
    (by default the network's nominal voltage across that pair).
    """

    name: str
    terminal: Terminal
    legs: tuple[tuple[int, int], ...]
    power_va: tuple[complex, ...]
    produces: bool = False
    rated_v: float | None = None
    model: LoadModel = Exponential()

    @property
    def terminals(self) -> tuple[Terminal, ...]:
        return (self.terminal,)

    @property
    def return_node(self) -> int:
        """The node through which the other conductors' currents come back."""
        nodes = self.terminal.nodes
        return GROUND if GROUND in nodes else nodes[-1]

    @property
    def feed_nodes(self) -> tuple[int, ...]:
        """The other nodes. Each carries one independent current."""
        back = self.return_node
        return tuple(node for node in dict.fromkeys(self.terminal.nodes) if node != back)


Element = Branch | Source | Injection


def wye_legs(nodes: tuple[int, ...]) -> tuple[tuple[int, int], ...]:
    """From each conductor to the last one."""
    return tuple((node, nodes[-1]) for node in nodes[:-1])


def delta_legs(nodes: tuple[int, ...], phases: int) -> tuple[tuple[int, int], ...]:
    """From each of the first `phases` conductors to the next, around the ring."""
    return tuple((nodes[k], nodes[(k + 1) % len(nodes)]) for k in range(phases))


def winding_ratings(kv: float, phases: int) -> tuple[float, ...]:
    """The voltages to ground that a winding's rating may stand for."""
    volts = kv * 1e3
    return (volts / 3**0.5,) if phases > 1 else (volts, volts / 3**0.5, volts / 2)
