"""What joins pandapower's buses: switches, lines, impedances and transformers."""

from __future__ import annotations

import math

from dsse_opt.errors import NetworkError
from dsse_opt.io.pandapower import transformers
from dsse_opt.io.pandapower.tables import Tables
from dsse_opt.io.records import Record
from dsse_opt.network.sequence import IDEAL, Section, SequenceNetwork, rated_amps

ENDS = {
    "line": ("from", "to"),
    "impedance": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
}
_SWITCHED = {"line": "l", "trafo": "t", "trafo3w": "t3"}


def add_branches(grid: SequenceNetwork, tables: Tables) -> None:
    opened = set()
    for item in tables.all("switch"):
        buses = [item.whole("bus"), item.whole("element")]
        if item("et") == "b":
            first, second = (grid.kv(item.name, bus) for bus in buses)
            unit = complex(tables.option("switch_rx_ratio", 2), 1)
            z = (max(item("z_ohm", 0), 0) * unit / abs(unit) / first**2 or IDEAL) * second**2
            closed = [item("closed") and bus not in tables.off for bus in buses]
            section, amps = Section(z1=z, z0=z, ratio=first / second), [item("in_ka", 0) * 1e3] * 2
            grid.branch(item.name, buses, [section], closed, amps=amps)
        elif not item("closed"):
            opened.add((item("et"), *buses))
    for kind, ends in ENDS.items():
        for item in tables.working(kind):
            buses = [item.whole(f"{end}_bus") for end in ends]
            if kind != "line" and len(tables.off.intersection(buses)) > len(buses) - 2:
                grid.disabled.add(item.name)
                continue
            closed = [
                bus not in tables.off and (_SWITCHED.get(kind), bus, item.index) not in opened
                for bus in buses
            ]
            if sum(closed) < 2 and tables.option("neglect_open_switch_branches", False):
                closed = [False] * len(buses)
            kv = [grid.kv(item.name, bus) for bus in buses]
            if kind == "line":
                legs = [_line(item, tables, *kv)]
            elif kind == "impedance":
                legs = [_impedance(item, *kv, balanced=grid.balanced)]
            elif kind == "trafo":
                legs = [transformers.two_winding(item, tables, balanced=grid.balanced)]
            else:
                legs = transformers.three_winding(item, tables, balanced=grid.balanced)
            metres = item("length_km", 0) * 1e3 or None
            grid.branch(item.name, buses, legs, closed, metres, _amps(kind, item))


def _amps(kind: str, item: Record) -> list[float]:
    """The currents at which `loading_percent` is 100."""
    factor = item("df", 1) * item("parallel", 1)
    if not kind.startswith("trafo"):
        return [item("max_i_ka", 0) * 1e3 * factor] * 2
    return [
        rated_amps(item("sn_mva" if kind == "trafo" else f"sn_{end}_mva"), item(f"vn_{end}_kv"))
        * factor
        for end in ENDS[kind]
    ]


def _line(item: Record, tables: Tables, first: float, second: float) -> Section:
    """Its ohms are at the first bus's voltage."""
    km, count = item("length_km"), item("parallel", 1) * (first / second) ** 2
    omega, heat = 2 * math.pi * float(tables.net.get("f_hz", 50)), 1
    if tables.option("consider_line_temperature", False):
        heat += item("alpha", 4e-3) * (item("temperature_degree_celsius") - 20)
    z1 = complex(item("r_ohm_per_km") * heat, item("x_ohm_per_km")) * km / count
    z0 = complex(item("r0_ohm_per_km", math.nan), item("x0_ohm_per_km", math.nan)) * km / count
    y1, y0 = (
        complex(item(f"g{k}_us_per_km", 0) * 1e-6, omega * item(f"c{k}_nf_per_km", 0) * 1e-9)
        * km
        * count
        / 2
        for k in ("", "0")
    )
    return Section(z1=z1, z0=z0, y1=(y1, y1), y0=(y0, y0), ratio=first / second)


def _impedance(item: Record, first: float, second: float, *, balanced: bool) -> Section:
    ohm = second**2 / item("sn_mva")
    z1, back = (complex(item(f"r{way}_pu"), item(f"x{way}_pu")) * ohm for way in ("ft", "tf"))
    r0, x0 = (item(f"{part}ft0_pu", math.nan) for part in "rx")
    if not balanced and abs(complex(item("rtf0_pu", r0) - r0, item("xtf0_pu", x0) - x0)) > 0:
        raise NetworkError(
            f"{item.name} cannot be modelled: its zero sequence has a direction. Give it the same "
            "zero-sequence impedance both ways, or read the network as balanced"
        )
    yf, yt, yf0, yt0 = (
        complex(item(f"g{end}_pu", 0), item(f"b{end}_pu", 0)) / ohm
        for end in ("f", "t", "f0", "t0")
    )
    return Section(
        z1=z1,
        z1_back=None if back == z1 else back,
        z0=complex(r0, x0) * ohm,
        y1=(yf, yt),
        y0=(yf0, yt0),
        ratio=first / second,
    )
