"""Convert a pandapower network's tables into a `Network`."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from dsse_opt.errors import listing, warn
from dsse_opt.io.pandapower.branches import ENDS, add_branches
from dsse_opt.io.pandapower.injections import add_injections
from dsse_opt.io.pandapower.readings import readings_of
from dsse_opt.io.pandapower.tables import Tables
from dsse_opt.io.records import Record
from dsse_opt.network.network import Network
from dsse_opt.network.sequence import SequenceNetwork


def from_pandapower(net: Mapping[str, Any], balanced: bool | None) -> Network:
    tables = Tables(net)
    tables.check()
    if balanced is None:
        asymmetric = (*tables.all("asymmetric_load"), *tables.all("asymmetric_sgen"))
        balanced = not any(item("in_service", True) for item in asymmetric)
    grid = SequenceNetwork(str(net.get("name") or "pandapower"), balanced=balanced)
    for bus in tables.all("bus"):
        grid.bus(bus.index, bus("vn_kv"), _position(bus))
    measurements = list(tables.all("measurement"))
    add_injections(grid, tables, measurements)
    add_branches(grid, tables)
    grid.disabled |= tables.disabled
    readings = readings_of(measurements, net, ENDS)
    if readings is not None and (is_off := readings.element.isin(grid.disabled)).any():
        names = listing(readings.element[is_off].unique().tolist())
        warn(f"{is_off.sum()} readings on elements that are out of service are left out: {names}")
        readings = None if is_off.all() else readings[~is_off]
    return grid.build(readings=readings, buses_consume=True)


def _position(bus: Record) -> tuple[float, float] | None:
    try:
        geo = bus("geo")
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (ValueError, KeyError, TypeError):
        return None
