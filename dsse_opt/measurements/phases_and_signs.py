"""Give an export's readings their phases and signs, which only the network can tell."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError, listing, warn
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.quantities import LIKELY, MEAN, NET, OWN, POWERS, parse_phase
from dsse_opt.measurements.substation_balance import Balance
from dsse_opt.network.elements import Branch, Injection
from dsse_opt.network.injections import behind_loads
from dsse_opt.network.network import Network

# No supply stays above this. It is between EN 50160's 1.1 and the √3 of a voltage between phases.
_HIGHEST_PU = 1.5
_UNBALANCE = {"vm": 0.01, "cm": 0.3}  # how far a phase may be from the mean of all, as a share


class Placer:
    """For the validated tables of one run. `finish` it after the last one."""

    def __init__(self, network: Network) -> None:
        self._network, self._locator, self._balance = network, Locator(network), Balance(network)
        self._covered: dict[str, None] = {}
        self._suspect: dict[str, None] = {}
        self._has_checked_voltages = False
        self._takes_means: bool | None = None

    def __call__(self, table: pd.DataFrame) -> pd.DataFrame:
        if NET not in table:
            self._watch(table)
            return table
        placed = self._with_phases(table)
        self._check_voltages(placed)
        placed = self._with_generators(placed) if self._behind else placed
        self._balance.add(placed)
        placed = placed.drop(columns=NET)
        placed.attrs = table.attrs
        return placed

    def finish(self) -> list[str]:
        """Issues the warnings."""
        found = list(self._balance.warnings())
        if self._covered:
            found.append(
                "these generators are taken to be behind a customer's meter: "
                f"{listing(list(self._covered))}. Where one has no reading, its power shows as "
                "zero, and its customer's as the net of both"
            )
        if self._suspect:
            found.append(
                f"{listing(list(self._suspect))}: it has no reading, and the load beside it "
                "exports. If that load's meter covers both, give it a p and a q of zero, or it "
                "counts twice"
            )
        for message in found:
            warn(message)
        return found

    def _check_voltages(self, table: pd.DataFrame) -> None:
        """Of the first table's exports: a voltage that its place cannot have was misread."""
        if self._has_checked_voltages or "id" not in table:
            return
        rows = table[((table[NET] == "voltage") & table["value"].notna()).to_numpy()]
        self._has_checked_voltages = len(rows) > 0
        codes = tables.combined_codes(
            [rows[name].to_numpy() for name in ("element", "phase", "side")]
        )
        medians = rows["value"].groupby(codes).median().to_numpy()
        for position, volts in zip(tables.first_positions(codes).tolist(), medians, strict=True):
            element, phase, side = rows[["element", "phase", "side"]].iloc[position]
            try:
                probe = self._locator.probe(
                    element.lower(), "vm", phase, tables.parse_side(side or "1")
                )
            except InputError:  # which is reported when the readings are located
                continue
            if volts > _HIGHEST_PU * (nominal := probe.base * self._locator.nominal_pu(probe)):
                tables.reject(
                    rows,
                    position,
                    f"meter {rows['id'].iloc[position]} reads {volts:.0f} V, where {nominal:.0f} V "
                    "is nominal. If it reads between two phases, give those as its phase in the "
                    "register, such as 1-2. Otherwise check its unit and its voltage_multiplier",
                )

    def _with_phases(self, table: pd.DataFrame) -> pd.DataFrame:
        names = [name for name in ("element", "quantity", "phase", "side", NET) if name in table]
        codes = tables.combined_codes([table[name].to_numpy() for name in names])
        firsts, places, signs = tables.first_positions(codes), [], []
        rows = table.iloc[firsts][names].to_dict("records")
        several = {row["element"] for row in rows if row["phase"] == f"{OWN} 1"}
        for position, row in zip(firsts.tolist(), rows, strict=True):
            element, side = row["element"].lower(), tables.parse_side(row.get("side") or "1")
            try:
                places.append(
                    self._phases(
                        element, side, row["quantity"], row["phase"], row["element"] in several
                    )
                )
            except InputError as cause:
                tables.reject(table, position, str(cause))
            signs.append(self._sign(element, side) if row[NET] == "import" else 1)
        doubt = np.array(
            [
                _UNBALANCE.get(row["quantity"], 0) * (len(place) > 1)
                for row, place in zip(rows, places, strict=True)
            ]
        )
        places = self._with_means(rows, places)
        counts = np.array([len(place) for place in places])
        count = counts[codes]
        taken = np.arange(len(table)).repeat(count)
        entry = (
            (counts.cumsum() - counts)[codes][taken]
            + np.arange(len(taken))
            - (count.cumsum() - count)[taken]
        )
        value = table["value"] * np.array(signs)[codes]
        if LIKELY in table:
            table = table.assign(**{LIKELY: table[LIKELY] * np.array(signs)[codes]})
        placed = table.assign(
            value=value, sigma=np.hypot(table["sigma"], doubt[codes] * value.fillna(0))
        ).take(taken)
        return placed.assign(phase=np.array([p for place in places for p in place], object)[entry])

    def _with_means(self, rows: list[dict[str, Any]], places: list[list[str]]) -> list[list[str]]:
        """Take a customer's one voltage for three phases as their mean, where that can be done.

        To read it on each phase says that the phases are alike. Said again at every such meter,
        that would outweigh the unbalance that the other meters show, and a calibration would blame
        the records for it. So it is said only if no other meters read all three phases.
        """
        elements = self._network.grid.elements
        is_voltage = [row["quantity"] == "vm" for row in rows]
        is_for_three = [
            is_vm
            and len(place) == 3
            and isinstance(elements.get(row["element"].lower()), Injection)
            for row, place, is_vm in zip(rows, places, is_voltage, strict=True)
        ]
        if self._takes_means is None and any(is_for_three):
            others = compress(places, np.array(is_voltage) & ~np.array(is_for_three))
            read = {node for place in others for text in place for node in parse_phase(text)[:1]}
            self._takes_means = read >= {1, 2, 3}
        return [
            [MEAN] if self._takes_means and is_one_for_three else place
            for place, is_one_for_three in zip(places, is_for_three, strict=True)
        ]

    def _phases(
        self, element: str, side: int | None, quantity: str, phase: str, has_first: bool
    ) -> list[str]:
        if not phase.startswith(OWN):
            return [phase]
        element_phases, number = (
            self._locator.phases(element, side),
            phase.removeprefix(OWN).strip(),
        )
        if len(element_phases) > 3 and element_phases[3] == "4":
            element_phases = [f"{node}-4" for node in element_phases[:3]]
        if not number:
            return ["total"] if quantity in POWERS and len(element_phases) > 1 else element_phases
        if len(element_phases) == 1 and (number == "1" or not has_first):
            return element_phases
        if int(number) > len(element_phases):
            raise InputError(
                f"its meter reads a phase L{number}, but {element} has {len(element_phases)}"
            )
        return [sorted(element_phases)[int(number) - 1]]

    def _sign(self, element: str, side: int | None) -> int:
        """Of an import, as the element counts. A branch's power runs from its first side."""
        item = self._network.grid.elements.get(element)
        if isinstance(item, Branch):
            return 1 if side == 1 else -1
        if isinstance(item, Injection):
            return -1 if item.produces else 1
        return 1 if item or self._network.grid.buses_consume else -1

    @cached_property
    def _behind(self) -> dict[str, list[str]]:
        return behind_loads(self._network.grid)

    def _watch(self, table: pd.DataFrame) -> None:
        if self._behind:
            powers = table[table["quantity"] == "p"]
            names = powers["element"].str.lower()
            read, exporting = set(names), set(names[powers["value"] < -3 * powers["sigma"]])
            self._suspect |= {
                name: None
                for name, loads in self._behind.items()
                if name not in read and exporting.intersection(loads)
            }

    def _with_generators(self, table: pd.DataFrame) -> pd.DataFrame:
        """A generator's own reading is added to the net power, and where it has none it is zero."""
        is_power = (table["quantity"].isin(POWERS) & table["value"].notna()).to_numpy()
        rows = (
            pd.Series(np.flatnonzero(is_power))
            .groupby(table["element"].str.lower().to_numpy()[is_power])
            .agg(list)
        )
        moment = tables.combined_codes(
            [table[name].to_numpy() for name in ("time", "quantity") if name in table]
        )
        value, sigma, phase = (
            table[name].to_numpy(copy=True) for name in ("value", "sigma", "phase")
        )
        is_net, zeros = table[NET].isin(["import", "as read"]).to_numpy(), []
        for name, loads in self._behind.items():
            net = next(
                (
                    net_rows
                    for load in loads
                    if (net_rows := [k for k in rows.get(load, ()) if is_net[k]])
                ),
                [],
            )
            nets, phases = defaultdict(list), self._locator.phases(name)
            for k in net:
                nets[moment[k]].append(k)
                self._covered[name] = None
            for k in rows.get(name, ()):
                nodes = {
                    parse_phase(text)[0] for text in (phases if phase[k] == "total" else [phase[k]])
                }
                shared = [
                    j
                    for j in nets[moment[k]]
                    if phase[j] == "total" or parse_phase(phase[j])[0] in nodes
                ]
                for j in shared:
                    share = 1 if phase[j] == "total" else 1 / len(nodes)
                    value[j] = value[j] + share * value[k]
                    sigma[j] = np.hypot(sigma[j], share * sigma[k])
            read = set(moment[rows.get(name, [])].tolist())
            unread = table.iloc[
                [rows_of_net[0] for key, rows_of_net in nets.items() if key not in read]
            ]
            zeros += [
                unread.assign(element=name, phase=each_phase, value=0.0, sigma=0.003)
                for each_phase in phases
            ]
        return pd.concat(
            [table.assign(value=value, sigma=sigma), *(part for part in zeros if len(part))]
        )
