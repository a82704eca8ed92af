"""A pandapower network's tables, row by row, and the options that it has saved."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from dsse_opt.errors import NetworkError, listing, warn
from dsse_opt.io.records import Record

MODELLED = (
    "bus ext_grid load storage motor ward xward sgen gen asymmetric_load asymmetric_sgen svc "
    "dcline shunt switch line impedance trafo trafo3w measurement"
)
REFUSED = "ssc tcsc vsc vsc_stacked vsc_bipolar line_dc source_dc load_dc"
# Options that move pandapower's power flow but not the network, with their defaults.
_DISPATCH = {"enforce_q_lims": False, "enforce_p_lims": False, "distributed_slack": False}


def tables_of(document: dict[str, Any]) -> dict[str, Any]:
    """From its JSON. Only the tables are read, so nothing that the file names is imported."""
    content = document["_object"]
    net = dict(json.loads(content) if isinstance(content, str) else content)
    for key, item in net.items():
        if (
            isinstance(item, dict)
            and item.get("_class") == "DataFrame"
            and not key.startswith("res_")
        ):
            split = json.loads(item["_object"])
            net[key] = pd.DataFrame(split["data"], split["index"], split["columns"], dtype=object)
        elif isinstance(item, dict) and str(item.get("_module")).startswith("numpy"):
            net[key] = item["_object"]
    return net


class Tables:
    def __init__(self, net: Mapping[str, Any]) -> None:
        self.net, self.option = net, Record("user_pf_options", net.get("user_pf_options") or {})
        self._records: dict[str, list[Record]] = {}
        self.off = {bus.index for bus in self.all("bus") if not bus("in_service", True)}
        self.disabled: set[str] = set()

    def all(self, kind: str) -> list[Record]:
        if kind not in self._records:
            table, self._records[kind] = self.net.get(kind), []
            if isinstance(table, pd.DataFrame) and len(table):
                columns, rows = list(table), table.to_numpy(object).tolist()
                self._records[kind] = [
                    Record(f"{kind}.{index}", dict(zip(columns, row, strict=True)))
                    for index, row in zip(table.index.tolist(), rows, strict=True)
                ]
        return self._records[kind]

    def working(self, kind: str) -> Iterator[Record]:
        """Those in service. The others are noted as `disabled`."""
        for item in self.all(kind):
            if item("in_service", True) and item("bus", None) not in self.off:
                yield item
            else:
                self.disabled.add(item.name)

    def at_step(self, item: Record, kind: str, step: str) -> Record:
        """The row of a table of characteristics for an element's present step."""
        table, key = self.net.get(kind), (item("id_characteristic_table"), item(step))
        if isinstance(table, pd.DataFrame):
            rows = table[table["id_characteristic"].eq(key[0]) & table["step"].eq(key[1])]
            for row in rows.to_dict("records")[-1:]:
                return Record(f"{item.name}'s row of {kind}", row)
        raise NetworkError(
            f"{item.name}: {kind} has no step {key[1]:g} for id {key[0]:g}. Add that step to the "
            "table, or change the position"
        )

    def check(self) -> None:
        """Refuse what has no model, such as any other table whose rows are in service on a bus."""
        for kind, table in self.net.items():
            columns = set(table) if isinstance(table, pd.DataFrame) and len(table) else set()
            is_element = "in_service" in columns and columns & {"bus", "from_bus", "hv_bus"}
            if kind in REFUSED.split() or (is_element and kind not in MODELLED.split()):
                for item in self.working(kind):
                    raise NetworkError(f"{item.name} cannot be modelled: take it out of service")
        if self.option("tdpf", False):
            raise NetworkError(
                "user_pf_options: the option tdpf, which heats lines by their load, cannot be "
                "modelled. Turn it off"
            )
        usual = _DISPATCH | {"calculate_voltage_angles": True}
        if names := [
            key for key, default in usual.items() if bool(self.option(key, default)) != default
        ]:
            warn(
                f"these user_pf_options are not followed: {listing(names)}. The estimate may "
                "differ from pandapower's power flow for that reason"
            )
