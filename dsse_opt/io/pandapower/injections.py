"""What pandapower hangs on a bus: sources, loads, generators, equivalents and shunts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsse_opt.errors import NetworkError
from dsse_opt.io.pandapower.tables import Tables
from dsse_opt.io.records import Record
from dsse_opt.network.arrays import Floats
from dsse_opt.network.disjoint_sets import DisjointSets
from dsse_opt.network.elements import Exponential, LoadModel, Regulated, Zip
from dsse_opt.network.sequence import IDEAL, SequenceNetwork

_KINDS = "load storage motor ward sgen gen asymmetric_load asymmetric_sgen xward svc dcline"


@dataclass(frozen=True, slots=True)
class ExtendedWard:
    """A ward, and behind `z` an EMF that gives no active power. Per unit of 1 MVA."""

    nominal: complex
    constant: complex
    impedance: complex  # the power that it draws at the rated voltage
    z: complex
    emf: float

    def factors(self, vm_pu: Floats, /) -> tuple[Floats, Floats]:
        along, squared = self.emf * self.z.imag, abs(self.z) ** 2
        root = np.sqrt(np.maximum(along**2 - squared * (self.emf**2 - vm_pu**2), 0))
        current = (along - root) / squared
        power = self.constant + self.impedance * vm_pu**2
        power = power + self.z * current**2 - 1j * self.emf * current
        return power.real / self.nominal.real, power.imag / self.nominal.imag


def add_injections(grid: SequenceNetwork, tables: Tables, measurements: Sequence[Record]) -> None:
    read = {f"{item('element_type')}.{item.whole('element')}" for item in measurements}
    buses, fused = {bus.index for bus in tables.all("bus")}, DisjointSets()
    for item in tables.all("switch"):
        if item("et") == "b" and item("closed") and not item("z_ohm", 0) > 0:
            ends = item.whole("bus"), item.whole("element")
            if all(end in buses and end not in tables.off for end in ends):
                fused.merge(*ends)
    slacks = (item for item in tables.working("gen") if item("slack", False))
    angles: dict[object, float] = {}  # of the buses that a source holds
    injected = set()
    for item in (*tables.working("ext_grid"), *slacks):
        injected.add(bus := item.whole("bus"))
        z = _source_impedances(item, grid.kv(item.name, bus), balanced=grid.balanced)
        angle = angles.setdefault(fused.root(bus), item("va_degree", 0.0))
        grid.source(item.name, bus, item("vm_pu"), angle, z)
    for kind, item in _drawing(tables):
        injected.add(bus := item.whole("bus"))
        power, model = _prior(kind, item, grid.kv(item.name, bus), is_read=item.name in read)
        is_held = isinstance(model, Regulated) and fused.root(bus) in angles
        if is_held or (kind == "load" and not tables.option("voltage_depend_loads", True)):
            model = Exponential()
        delta, produces = item("type", "") == "delta", kind.endswith("gen")
        grid.injection(item.name, bus, power * 1e6, produces=produces, delta=delta, model=model)
    _add_shunts(grid, tables, read)

    # pandapower takes any bus with a reading of its power to have an unknown injection.
    unknown = [
        item.whole("element")
        for item in measurements
        if item("element_type") == "bus" and item("measurement_type") in ("p", "q")
    ]
    # A net of only wires and meters does not say that its buses draw nothing.
    if measurements and not any(True for kind in _KINDS.split() for _ in tables.all(kind)):
        unknown += sorted(buses)
    for bus in dict.fromkeys(unknown):
        if bus not in injected and bus not in tables.off:
            grid.injection(f"injection.{bus}", bus, 0j, produces=False)


def _source_impedances(item: Record, kv: float, *, balanced: bool) -> list[complex]:
    """Its positive sequence is ideal. In the other two it has its short-circuit impedance."""
    z = [IDEAL * kv**2] * 3
    if not balanced and "s_sc_max_mva" in item:
        x = 1.1 * kv**2 / item("s_sc_max_mva") / math.hypot(1, item("rx_max"))
        z[0] = complex(item("r0x0_max"), 1) * item("x0x_max") * x
        z[2] = complex(item("rx_max"), 1) * x
    return z


def _drawing(tables: Tables) -> Iterator[tuple[str, Record]]:
    """Each injection and its kind. A DC line has one at each end."""
    for kind in _KINDS.split():
        for item in tables.working(kind):
            if kind == "dcline":
                ends = _converters(item)
                yield from ((kind, end) for end in ends if end("bus") not in tables.off)
            elif not item("slack", False) and (kind != "svc" or item("controllable", True)):
                yield kind, item


def _converters(item: Record) -> Iterator[Record]:
    sent = abs(item("p_mw"))
    received = sent * (1 - item("loss_percent", 0) / 100) - item("loss_mw", 0)
    powers = (sent, -received) if item("p_mw") > 0 else (-received, sent)
    for end, power in zip(("from", "to"), powers, strict=True):
        attributes = {"bus": item(f"{end}_bus"), "p_mw": power, "vm_pu": item(f"vm_{end}_pu")}
        yield Record(f"dcline_{end}.{item.index}", attributes)


def _prior(kind: str, item: Record, kv: float, *, is_read: bool) -> tuple[Any, LoadModel]:
    """Its MVA, in total or by phase, and how that follows the voltage."""
    scaling = item("scaling", 1)
    if kind in ("gen", "dcline", "svc"):
        model = Regulated(item("set_vm_pu" if kind == "svc" else "vm_pu"))
        return complex(item("p_mw", 0)) * scaling, model
    if kind.endswith("ward"):
        constant = complex(item("ps_mw", 0), item("qs_mvar", 0))
        # A reading on a ward is of all of it, so its impedance is then part of the injection.
        impedance_mva = complex(item("pz_mw"), item("qz_mvar")) * is_read
        power = constant + impedance_mva
        if is_read or kind == "xward":  # a model's factors need something to multiply
            power = complex(power.real or 1e-9, power.imag or 1e-9)
        if kind == "ward":
            return power, Zip(
                impedance_mva.real / (power.real or 1), 0, impedance_mva.imag / (power.imag or 1), 0
            )
        if not item("x_ohm") > 0:
            raise NetworkError(
                f"{item.name} cannot be modelled: its x_ohm is not above zero. Correct that, or "
                "take it out of service"
            )
        z = complex(item("r_ohm"), item("x_ohm")) / kv**2
        return power, ExtendedWard(power, constant, impedance_mva, z, item("vm_pu"))
    if kind.startswith("asymmetric"):
        each = [complex(item(f"p_{x}_mw", 0), item(f"q_{x}_mvar", 0)) for x in "abc"]
        return np.array(each) * scaling, Exponential()
    if kind == "motor":
        active = item("pn_mech_mw") * item("loading_percent", 100) / item("efficiency_percent", 100)
        return active * complex(1, math.tan(math.acos(item("cos_phi")))) * scaling, Exponential()
    shares = (
        item(f"const_{law}_{part}_percent", item(f"const_{law}_percent", 0)) / 100
        for part in "pq"
        for law in "zi"
    )
    return complex(item("p_mw", 0), item("q_mvar", 0)) * scaling, Zip(*shares)


def _add_shunts(grid: SequenceNetwork, tables: Tables, read: set[str]) -> None:
    def add(name: str, item: Record, mva: complex) -> None:
        kv = item("vn_kv", grid.kv(item.name, item.whole("bus")))
        y = mva.conjugate() / kv**2
        grid.shunt(name, item.whole("bus"), y, y)

    for item in tables.working("shunt"):
        if item("step_dependency_table", False):
            row = tables.at_step(item, "shunt_characteristic_table", "step")
            add(item.name, item, complex(row("p_mw", 0), row("q_mvar", 0)))
        else:
            add(item.name, item, complex(item("p_mw", 0), item("q_mvar")) * item("step", 1))
    for item in (*tables.working("ward"), *tables.working("xward")):
        if item.name not in read:
            add(item.name.replace(".", "_shunt."), item, complex(item("pz_mw"), item("qz_mvar")))
    for item in tables.working("svc"):
        if not item("controllable", True):
            angle = math.radians(item("thyristor_firing_angle_degree"))
            reactor = (2 * (math.pi - angle) + math.sin(2 * angle)) / (math.pi * item("x_l_ohm"))
            y = -1j * (reactor + 1 / item("x_cvar_ohm"))
            grid.shunt(item.name, item.whole("bus"), y, y)
