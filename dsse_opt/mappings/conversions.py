"""The conversions of the framework paper's Table I."""

from __future__ import annotations

from dsse_opt.mappings.algebra import Expression, total
from dsse_opt.mappings.base import Mapping, Space, at_start, phasor_of
from dsse_opt.measurements.probes import Probe


class Multiplication(Mapping):
    """P = Vr Ir + Vi Ii and Q = Vi Ir - Vr Ii."""

    symbol = "M"

    def expression(self, space: Space, probe: Probe, resolution: float) -> Expression:
        power = total(
            space.voltage(site.voltage).times_conjugate(space.current(site.current))
            for site in probe.sites
        )
        return power.re if probe.quantity == "p" else power.im


class Square(Mapping):
    """|X|² = Xr² + Xi², for a voltage or a current."""

    symbol = "S"

    def expression(self, space: Space, probe: Probe, resolution: float) -> Expression:
        squared = phasor_of(space, probe).squared()
        if probe.quantity == "w":
            return squared
        start = max(abs(at_start(space, probe.phasor)), resolution)
        magnitude = space.workspace.variable(start=start)
        space.workspace.require((magnitude**2 - squared) / (2 * start) == 0)
        return magnitude
