"""States of the whole network as long tables. Arrays have a row for each snapshot."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dsse_opt.network.arrays import Complexes, Floats
from dsse_opt.network.elements import Branch, Injection
from dsse_opt.network.network import Network
from dsse_opt.network.ratings import port_amps


def voltage_table(network: Network, states: Complexes, more: Mapping[str, Floats]) -> pd.DataFrame:
    assembly = network.grid.assembly
    volts = states @ assembly.node_rows.T
    size = np.abs(volts)
    columns = {
        "bus": np.array(network.buses, dtype=object)[assembly.node_bus],
        "phase": assembly.node_number,
        "vm_v": size * assembly.bus_base_v[assembly.node_bus],
        "vm_pu": size,
        "va_deg": np.angle(volts, deg=True),
        "energized": assembly.node_state >= 0,
    }
    return _long({**columns, **more}, len(states), slice(None))


def port_tables(
    network: Network, states: Complexes, more: Mapping[str, Floats], amps: Complexes | None = None
) -> dict[str, pd.DataFrame]:
    """`flows` into each branch, and `injections`: loads consume, and the rest produce.

    `amps` are the ports' currents, if the network's own laws do not give them.
    """
    assembly, elements = network.grid.assembly, network.grid.elements.values()
    ports = assembly.ports
    is_branch = np.array([isinstance(item, Branch) for item in elements])[ports.element]
    consumes = np.array([isinstance(item, Injection) and not item.produces for item in elements])
    sign = np.where(is_branch | consumes[ports.element], 1, -1)
    current = sign * (states @ ports.current.T if amps is None else amps) + 0  # + 0 turns -0 into 0
    power = states @ assembly.node_rows[ports.node].T * current.conj() * assembly.base_va / 1e3
    bus = assembly.node_bus[ports.node]
    columns = {
        "element": np.array(network.elements, dtype=object)[ports.element],
        "side": ports.side,
        "bus": np.array(network.buses, dtype=object)[bus],
        "phase": assembly.node_number[ports.node],
        "p_kw": power.real,
        "q_kvar": power.imag,
        "cm_a": np.abs(current) * assembly.base_va / assembly.bus_base_v[bus],
        "ca_deg": np.angle(current, deg=True),
        **more,
    }
    percent = 100 / port_amps(network.grid)
    loading = {"loading_percent": columns["cm_a"] * percent}
    if "cm_sigma_a" in more:
        loading["loading_sigma_percent"] = more["cm_sigma_a"] * percent
    flows = _long(columns | loading, len(states), is_branch)
    del columns["side"]
    return {"flows": flows, "injections": _long(columns, len(states), ~is_branch)}


def _long(columns: Mapping[str, np.ndarray], count: int, kept: np.ndarray | slice) -> pd.DataFrame:
    """A column with one axis is the same in every snapshot."""
    cells = {
        name: np.tile(column[kept], count) if column.ndim == 1 else column[:, kept].flatten()
        for name, column in columns.items()
    }
    return pd.DataFrame(cells, copy=False)
