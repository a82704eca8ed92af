"""Express each measured quantity in the variables of a formulation that lacks it.

IVR has no variable for a power, for example, so that is written as voltage times current. Most of
these conversions are those of Table I in Vanin and others, *A Framework for Constrained Static
State Estimation in Unbalanced Distribution Networks*. The rest fill the gaps of that table.
"""

from __future__ import annotations

import math

from dsse_opt.lazy_pyomo import pyo
from dsse_opt.mappings.algebra import Expression, Phasor, total
from dsse_opt.mappings.base import Mapping, Near, Space, at_start, phasor_of
from dsse_opt.measurements.probes import Probe, Site

# |X| has no gradient at zero, so it is rounded off there by this share of the resolution.
_ROUNDING = 1e-3


class Native(Mapping):
    """The quantity is a variable of the formulation, or a sum of them."""

    symbol = "N"

    def expression(self, space: Space, probe: Probe, near: Near) -> Expression:
        if probe.quantity == "w":
            return space.voltage_squared(probe.phasor)
        if probe.quantity in ("p", "q"):
            return total(map(space.power, probe.sites))[probe.quantity == "q"]
        return phasor_of(space, probe)[probe.quantity.endswith("i")]


class Projection(Native):
    """Vr = |V| cos θ and Vi = |V| sin θ."""

    symbol = "P"

    @staticmethod
    def voltage(magnitude: Expression, angle: Expression) -> Phasor:
        return Phasor(magnitude * pyo.cos(angle), magnitude * pyo.sin(angle))


class Fraction(Native):
    """Ir = (P cos θ + Q sin θ) / |V| and Ii = (P sin θ - Q cos θ) / |V|."""

    symbol = "F"

    @staticmethod
    def current(power: Phasor, magnitude: Expression, angle: Expression) -> Phasor:
        turned = Phasor(pyo.cos(angle), pyo.sin(angle)).times_conjugate(power)
        return Phasor(turned.re / magnitude, turned.im / magnitude)


class MultiplicationFraction(Native):
    """Ir = (P Vr + Q Vi) / |V|² and Ii = (P Vi - Q Vr) / |V|²."""

    symbol = "MF"

    @staticmethod
    def current(power: Phasor, voltage: Phasor) -> Phasor:
        product, squared = voltage.times_conjugate(power), voltage.squared()
        return Phasor(product.re / squared, product.im / squared)


class Multiplication(Mapping):
    """P = Vr Ir + Vi Ii and Q = Vi Ir - Vr Ii."""

    symbol = "M"

    def expression(self, space: Space, probe: Probe, near: Near) -> Expression:
        power = total(
            space.voltage(site.voltage).times_conjugate(space.current(site.current))
            for site in probe.sites
        )
        return power[probe.quantity == "q"]


class Square(Mapping):
    """|X|² = Xr² + Xi².

    A phase voltage gets a variable and this quadratic constraint. A current or a neutral's
    voltage may pass through zero, where that variable could turn negative, so it takes the root.
    """

    symbol = "S"

    def expression(self, space: Space, probe: Probe, near: Near) -> Expression:
        if probe.quantity == "cm":
            return _root(space.current(probe.phasor).squared(), near)
        squared = space.voltage_squared(probe.phasor)
        if probe.quantity == "w":
            return squared
        if (start := abs(at_start(space, probe.phasor))) < 0.5:
            return _root(squared, near)
        magnitude = space.workspace.variable(start=start)
        space.workspace.require(magnitude**2 - squared == 0)
        return magnitude


class SquareFraction(Mapping):
    """|I|² = (P² + Q²) / |V|². A neutral's current has no power, and is summed from the phases'."""

    symbol = "SF"

    def expression(self, space: Space, probe: Probe, near: Near) -> Expression:
        site = probe.sites[0]
        if not site.voltage:
            return Square().expression(space, probe, near)
        node = site.voltage[:1]
        power = space.power(Site(node, site.current))
        return _root(power.squared() / space.voltage_squared(node), near)


class PowerFraction(Mapping):
    """The active current P / |V| and the reactive current Q / |V|."""

    symbol = "PF"

    def expression(self, space: Space, probe: Probe, near: Near) -> Expression:
        site = probe.sites[0]
        size = pyo.sqrt(space.voltage_squared(site.voltage) + 1e-18)
        return space.power(site)[probe.quantity == "cq"] / size


class Tangent(Mapping):
    """tan((θ - z) / 2) = Xi' / (|X| + Xr'), where X' is X turned back by the measured angle z.

    The plain tangent is singular at ±90° and cannot tell a phasor from its opposite. This
    form is smooth everywhere but 180° from the reading.
    """

    symbol = "T"

    def expression(self, space: Space, probe: Probe, near: Near) -> Expression:
        phasor = phasor_of(space, probe)
        turned = phasor.times_conjugate(Phasor(near.at(math.cos), near.at(math.sin)))
        size = pyo.sqrt(phasor.squared() + 1e-18)
        return near.at(float) + 2 * pyo.atan(turned.im / (size + turned.re))


class SquaredReading(Mapping):
    """|V| read as W: the value becomes z², and its sigma 2 z sigma. The model stays linear."""

    symbol = "S"

    def expression(self, space: Space, probe: Probe, near: Near) -> Expression:
        slope, offset = near.at(lambda z: 0.5 / max(z, 0.1)), near.at(lambda z: max(z, 0.1) / 2)
        return slope * space.voltage_squared(probe.phasor) + offset


def _root(squared: Expression, near: Near) -> Expression:
    return pyo.sqrt(squared + (_ROUNDING * near.resolution) ** 2)
