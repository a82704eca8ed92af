"""Networks whose elements are given by their sequence impedances."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsse_opt.errors import NetworkError
from dsse_opt.network import multiport, phase_shifts
from dsse_opt.network.arrays import Complexes
from dsse_opt.network.elements import (
    Branch,
    Bus,
    Element,
    Injection,
    Multiport,
    Rating,
    Source,
    TapChanger,
    Terminal,
    wye_legs,
)
from dsse_opt.network.grid import Grid
from dsse_opt.network.nameplate import Core, Nameplate, unless_negligible
from dsse_opt.network.network import Network

_ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))
_TURN = np.outer(_ROTATION, _ROTATION.conj()) / 3
IDEAL = 1e-10 * (1 + 1j)  # ohm for each kV², for a switch or an infinite bus


@dataclass(frozen=True, kw_only=True)
class TransformerRating:
    """What a transformer's record says beyond its sections. Percentages are of `va`.

    `second_v` is the second winding's line-to-line voltage at its tap. `no_load_current_percent`
    is the whole current with no load, of which the loss is the active part.
    """

    va: float
    second_v: float
    impedance_percent: float
    no_load_current_percent: float
    no_load_loss_percent: float


@dataclass(frozen=True, kw_only=True)
class Section:
    """An ideal `ratio` from the first side, then a pi section. The second side lags `shift_deg`.

    Ohms and siemens are referred to the second side. `zero` says where zero-sequence current
    goes: `through`, from the `first` or the `second` side to ground, or `nowhere`. `z1_back` is the
    impedance that the second side sees, if that is another. `phases` holds the series impedance
    and each end's admittance phase by phase, for a line that its sequences do not describe.
    The first section of a transformer has its `rating`, its `tap_changer` and the side that is on.
    """

    z1: complex
    y1: tuple[complex, complex] = (0, 0)
    z0: complex = np.nan
    y0: tuple[complex, complex] = (0, 0)
    zero: str = "through"
    ratio: float = 1.0
    shift_deg: float = 0.0
    z1_back: complex | None = None
    phases: tuple[Complexes, Complexes] | None = None
    rating: TransformerRating | None = None
    tap_changer: TapChanger | None = None
    tap_side: int | None = None


class SequenceNetwork:
    """Collects elements. A `balanced` network gets one conductor, which stands for all three."""

    def __init__(self, name: str, *, balanced: bool) -> None:
        self.name, self.balanced = name, balanced
        self._nodes = (1,) if balanced else (1, 2, 3)
        self._identity = np.eye(len(self._nodes))
        self._through = multiport.through(len(self._nodes))  # shared by all plain lines
        self._buses: dict[str, Bus] = {}
        self._sources: list[Source] = []
        self._branches: list[Branch] = []
        self._injections: list[Injection] = []
        self._lags: list[phase_shifts.Lags] = []  # one for each branch
        self.disabled: set[str] = set()

    def bus(self, name: Any, kv: float, xy: tuple[float, float] | None = None) -> None:
        if not kv > 0:
            raise NetworkError(f"bus.{name} has no rated voltage. Give it one above zero")
        self._buses[str(name)] = Bus(str(name), kv * 1e3 / 3**0.5, xy)

    def kv(self, name: str, bus: Any) -> float:
        """The rated voltage of the bus that an element is on."""
        if str(bus) not in self._buses:
            raise NetworkError(
                f"{name} is on bus {bus}, which does not exist. Correct its bus, or add that one"
            )
        return (self._buses[str(bus)].base_v or 0) * 3**0.5 / 1e3

    def source(
        self, name: str, bus: Any, pu: float, angle_deg: float, z: Sequence[complex]
    ) -> None:
        """`z` holds the zero-, positive- and negative-sequence impedances."""
        base_v, size = self.kv(name, bus) * 1e3 / 3**0.5, len(self._nodes)
        emf = pu * base_v * np.exp(1j * np.radians(angle_deg)) * _ROTATION[:size]
        law = Multiport(
            multiport.through(size), self._matrix(name, *z), np.zeros((2 * size,) * 2, complex)
        )
        ends = Terminal(str(bus), self._nodes), Terminal(str(bus), (0,) * size)
        _finite(name, emf[0])
        self._sources.append(Source(name, ends, law, emf, base_v))

    def injection(
        self, name: str, bus: Any, va: Any, *, produces: bool, delta: bool = False, **prior: Any
    ) -> None:
        """`va` is the total, or one for each phase, counted as `produces` says."""
        rated_v = self.kv(name, bus) * 1e3 / 3**0.5
        each = [
            complex(part)
            for part in (va if isinstance(va, np.ndarray) and va.ndim else [va / 3] * 3)
        ]
        each = [
            complex(*(0 if math.isnan(x) else x for x in (z.real, z.imag)))
            * (-1 if produces else 1)
            for z in each
        ]
        powers = (sum(each) / 3,) if self.balanced else tuple(each)
        nodes, legs = (*self._nodes, 0), wye_legs((*self._nodes, 0))
        if delta and not self.balanced:
            nodes, legs, rated_v = self._nodes, ((1, 2), (2, 3), (3, 1)), rated_v * 3**0.5
        self._injections.append(
            Injection(name, Terminal(str(bus), nodes), legs, powers, produces, rated_v, **prior)
        )

    def shunt(self, name: str, bus: Any, y1: complex, y0: complex) -> None:
        self.kv(name, bus)
        law = multiport.shunt_law(self._matrix(name, y0, y1, y1))
        self._branches.append(Branch(name, (Terminal(str(bus), self._nodes),), law))
        self._lags.append({})

    def branch(
        self,
        name: str,
        buses: Sequence[Any],
        legs: Sequence[Section],
        closed: Sequence[bool],
        length_m: float | None = None,
        amps: Sequence[float] = (),
    ) -> None:
        """Two buses and one section; or three, each with a section from it to their star point.

        `amps` is each side's rating, which counts if it is above zero and finite.
        """
        ratings = [self.kv(name, bus) * 1e3 / 3**0.5 for bus in buses]
        size, laws = len(self._nodes), [self._law(name, leg) for leg in legs]
        law = laws[0]
        if len(legs) > 1 or not all(closed):
            outer = self._joined(laws, closed)
            law = (
                multiport.coupled_law(outer, size)
                if sum(closed) > 1
                else multiport.shunt_law(outer)
            )
        lags = [-leg.shift_deg for leg in legs] if len(legs) > 1 else [0.0, legs[0].shift_deg]
        self._lags.append({side: lag for side, lag in enumerate(lags) if closed[side]})
        is_line = len(legs) == 1 and legs[0].ratio == 1 and ratings[0] == ratings[1]
        is_line = is_line and not legs[0].shift_deg
        rated_v = () if is_line else tuple((rating,) for rating in ratings)
        terminals = tuple(Terminal(str(bus), self._nodes) for bus in buses)
        is_switch = name.startswith(("switch.", "link.")) or not all(closed)
        closed_law = laws[0] if is_line and is_switch else None
        limits = tuple(float(rating) if 0 < rating < math.inf else math.nan for rating in amps)
        rating = None if all(map(math.isnan, limits)) else Rating(limits)
        branch = Branch(
            name,
            terminals,
            law,
            rated_v,
            length_m,
            closed_law=closed_law,
            rating=rating,
            tap_changer=legs[0].tap_changer,
            named_tap_side=legs[0].tap_side,
        )
        if rated_v and legs[0].rating:
            branch = replace(branch, nameplate=self._nameplate(legs, laws, closed, law))
        self._branches.append(branch)

    def _joined(self, laws: Sequence[Multiport], closed: Sequence[bool]) -> Complexes:
        """The admittance between the buses, with the star point and any open side eliminated."""
        size, sides = len(self._nodes), len(closed)
        admittance = np.zeros(((sides + (len(laws) > 1)) * size,) * 2, complex)
        for side, section_law in enumerate(laws):
            at = np.r_[side * size : (side + 1) * size, -size:0]
            admittance[np.ix_(at, at)] += (
                multiport.series_admittance(section_law) + section_law.shunt_s
            )
        kept = np.repeat([*closed, False][: len(admittance) // size], size)
        return _eliminated(admittance, kept)[: sides * size, : sides * size]

    def _nameplate(
        self,
        legs: Sequence[Section],
        laws: Sequence[Multiport],
        closed: Sequence[bool],
        whole: Multiport,
    ) -> Nameplate:
        """Of a transformer whose sections have these `laws`, and together the law `whole`."""
        rating, size, leakage_s = legs[0].rating, len(self._nodes), None
        assert rating is not None
        if len(legs) > 1 and sum(closed) > 1:
            bare = [replace(section_law, shunt_s=0 * section_law.shunt_s) for section_law in laws]
            all_leakage_s = self._joined(bare, closed)
            in_shunt_s = all_leakage_s - multiport.series_admittance(whole)
            leakage_s = unless_negligible(in_shunt_s, all_leakage_s)
        if not all(closed):
            return Nameplate(rating.impedance_percent, leakage_s=leakage_s)
        # A winding that passes no zero sequence does not magnetise its core with it either.
        own_leg, own_end = (legs[1], "first") if len(legs) > 1 else (legs[0], "second")
        is_earthed = self.balanced or own_leg.zero in ("through", own_end)
        coils = np.zeros((size, len(closed) * size))
        coils[:, size : 2 * size] = self._identity - (0 if is_earthed else 1 / size)
        loss = rating.no_load_loss_percent
        magnetising = math.sqrt(max(rating.no_load_current_percent**2 - loss**2, 0))
        core = Core.across(coils * 3**0.5 / rating.second_v, rating.va / 3, magnetising, loss)
        return Nameplate(rating.impedance_percent, core, leakage_s)

    def _matrix(self, name: str, zero: complex, positive: complex, negative: complex) -> Complexes:
        if not self.balanced and cmath.isnan(zero):
            raise NetworkError(
                f"{name} has no zero-sequence data, which an unbalanced network needs. Add that "
                "data, or read the network with balanced=True"
            )
        _finite(name, positive + negative + (0 if self.balanced else zero))
        if self.balanced or zero == positive == negative:
            return complex(positive) * self._identity
        return zero / 3 + positive * _TURN + negative * _TURN.T

    def _law(self, name: str, leg: Section) -> Multiport:
        if 0 in (leg.z1, leg.z1_back) or not leg.ratio > 0:
            raise NetworkError(
                f"{name} has an impedance or a rating of zero. Give it a value above zero"
            )
        size, identity = len(self._nodes), self._identity
        if leg.phases and not self.balanced:
            return Multiport(multiport.through(3), leg.phases[0], np.kron(np.eye(2), leg.phases[1]))
        shunt = np.zeros((2 * size, 2 * size), complex)
        if any(leg.y1) or any(leg.y0):
            shunt[:size, :size] = self._matrix(name, leg.y0[0], leg.y1[0], leg.y1[0]) / leg.ratio**2
            shunt[size:, size:] = self._matrix(name, leg.y0[1], leg.y1[1], leg.y1[1])
        impedance = self._matrix(name, leg.z1 if leg.zero == "nowhere" else leg.z0, leg.z1, leg.z1)
        first, second = identity, identity
        if not self.balanced and (leg.shift_deg % 360 or leg.zero != "through"):
            # Reversed windings reverse the zero sequence too, and a relabelled phase does not.
            common = (leg.zero == "through") * (-1 if round(leg.shift_deg / 60) % 2 else 1)
            lag = np.exp(-1j * np.radians(leg.shift_deg))
            turn = self._matrix(name, common, lag, lag.conjugate()).real
            turn[np.abs(turn) < 1e-12] = 0
            first, second = (identity, turn.T) if leg.zero == "first" else (turn, identity)
        incidence = self._through
        if leg.ratio != 1 or first is not second:
            incidence = np.concatenate([first / leg.ratio, -second], axis=1)
        if not self.balanced and leg.zero == "nowhere":
            differences = identity[:2] - identity[1:]
            incidence, impedance = differences @ incidence, differences @ impedance @ differences.T
        if leg.z1_back is not None:
            more = 1 / leg.z1_back - 1 / leg.z1
            shunt[size:] -= self._matrix(name, 0, more, more) @ incidence
        return Multiport(incidence, impedance, shunt)

    def build(self, **extras: Any) -> Network:
        sources, branches, angles = self._sources, self._branches, None
        if self.balanced:
            angles = phase_shifts.bus_angles(self._buses, branches, self._lags)
            branches = [
                phase_shifts.turned(item, lags, angles)
                for item, lags in zip(branches, self._lags, strict=True)
            ]
            turns = {name: np.exp(-1j * np.radians(angle)) for name, angle in angles.items()}
            sources = [
                replace(item, emf_v=item.emf_v * turns[item.terminals[0].bus]) for item in sources
            ]
        # A bus that nothing touches still has its nodes.
        elements: list[Element] = [*sources, *branches, *self._injections]
        touched = {side.bus for item in elements for side in item.terminals}
        buses = (
            replace(bus, nodes=() if name in touched else self._nodes)
            for name, bus in self._buses.items()
        )
        grid = Grid(
            tuple(buses),
            tuple(sources),
            tuple(branches),
            tuple(self._injections),
            frozenset(self.disabled),
            balanced=None if angles is None else tuple(angles.values()),
            **extras,
        )
        return Network(self.name, grid)


def rated_amps(mva: float, kv: float) -> float:
    return 1e3 * mva / (3**0.5 * kv)


def _finite(name: str, number: complex) -> None:
    if not cmath.isfinite(number):
        raise NetworkError(
            f"{name} has a parameter that is missing or not a number. Check its row in the "
            "network's tables"
        )


def _eliminated(admittance: Complexes, kept: np.ndarray) -> Complexes:
    """With no current into the other conductors."""
    inner, result = np.ix_(~kept, ~kept), np.zeros_like(admittance)
    through = (
        admittance[np.ix_(kept, ~kept)]
        @ np.linalg.pinv(admittance[inner], 1e-14)
        @ admittance[np.ix_(~kept, kept)]
    )
    outer = admittance[np.ix_(kept, kept)] - through
    result[np.ix_(kept, kept)] = np.where(np.abs(outer) > 1e-14 * np.abs(through), outer, 0)
    return result
