"""Describe one channel of a meter: its quantity, unit, direction and phase."""

from __future__ import annotations

from dataclasses import dataclass, field

from dsse_opt.measurements.quantities import ENERGIES, POWERS, UNITS

# The quantity of each unit, apart from the amperes, whose letter may also be a phase's.
QUANTITY_OF = {u: q for q in ("p", "q", "vm", "cm") for u in UNITS[q] if u not in ("a", "pu")}


class UnknownChannelError(ValueError):
    """`is_power` if leaving it out could falsify a net power."""

    def __init__(self, cause: str, *, is_power: bool = False) -> None:
        super().__init__(cause)
        self.is_power = is_power


@dataclass(frozen=True)
class Channel:
    """`sign` is 1 for import, -1 for export, 0 for net and None if the words do not say.

    `phase` is the meter's own, "1" to "3" or a pair, or "" for all. Channels that differ only in
    `part`, such as tariffs, add up. `is_total` is what the words say of running totals. `stream`
    is its NEM12 suffix.
    """

    quantity: str
    unit: str
    sign: int | None = None
    phase: str = ""
    part: str = ""
    is_total: bool | None = None
    stream: str = ""
    has_code: bool = field(default=False, compare=False)
    label: str = field(default="", compare=False)

    @property
    def is_energy(self) -> bool:
        return self.unit in ENERGIES

    @property
    def way(self) -> int:
        """The `sign`, with import where none is said."""
        return 1 if self.sign is None else self.sign

    def __str__(self) -> str:
        name = {"vm": "voltage", "cm": "current", "p": "active", "q": "reactive"}[self.quantity]
        way = {1: " import", -1: " export", 0: " net", None: ""}[self.sign]
        phase = f" L{self.phase.replace('-', '-L')}" * bool(self.phase)
        unit = "amps" if self.unit == "a" else self.unit
        part = f" {self.part}" * bool(self.part)
        return f"{name}{way * (self.quantity in POWERS)}{phase}{part} in {unit}"
