"""A week of meters' exports from a street whose records are wrong, to try the whole product on."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dsse_opt.cases.generated import lv_feeder
from dsse_opt.errors import InputError
from dsse_opt.measurements.function import MeasurementFunction
from dsse_opt.measurements.probes import Locator
from dsse_opt.network.arrays import Complexes, Floats
from dsse_opt.network.connections import connections, rephased
from dsse_opt.network.network import Network, edited
from dsse_opt.network.power_flow import power_flow

CASE, _CUSTOMERS, _SEED = "lv-60-4", 60, 4
_STEPS = 48  # in a day
_STUCK, _DRIFTED = "load.c17", "load.c41"


@dataclass(frozen=True, eq=False)
class Story:
    """`network` is the record, and `wrong` says how the street and its meters differ from it."""

    network: Network
    exports: Path
    meters: Path
    wrong: list[str]


def street_exports(folder: str | os.PathLike[str], *, days: int = 7) -> Story:
    """Write `exports/` and the register `meters.csv` into `folder`. They are always the same."""
    if not 1 <= days <= 366:
        raise InputError(f"the exports cover from 1 to 366 days, not {days}")
    record, rng = lv_feeder(_CUSTOMERS, seed=_SEED), np.random.default_rng(0)
    homes = [item.name for item in record.grid.injections if not item.produces]
    links = [item for item in connections(record) if item.customers[0] in homes]
    moved = (links[k] for k in sorted(rng.choice(len(links), 5, replace=False)))
    moves = {item: item.phase % 3 + 1 for item in moved}
    branches = (b.longer(8) if b.name == "line.s33" else b for b in record.grid.branches)
    street = rephased(edited(record, branches=tuple(branches)), moves)
    times = pd.date_range("2025-01-13", periods=days * _STEPS, freq="30min")
    kva = _demand(rng, len(times), len(homes))
    volts, head = _read(street, homes, kva)

    volts = volts * rng.normal(1, 0.005 / 3, volts.shape)
    volts[len(times) // 2 :, homes.index(_DRIFTED)] += 6
    volts[len(times) * 2 // 3 :, homes.index(_STUCK)] = 231.4
    kwh, kvarh = (part * rng.normal(0.5, 0.0015, kva.shape) for part in (kva.real, kva.imag))
    serials = [f"{41020000 + 13 * k:010d}" for k in range(len(homes))]
    columns = {
        "Meter serial": np.tile(serials, len(times)),
        "Interval start": times.strftime("%d.%m.%Y %H:%M").repeat(len(homes)),
        "Import (kWh)": kwh.clip(0).ravel().round(3),
        "Export (kWh)": (-kwh).clip(0).ravel().round(3) + 0,
        "Reactive import (kvarh)": kvarh.ravel().round(3),
        "Avg voltage (V)": volts.ravel().round(1),
    }
    sigma = np.maximum(np.abs(head.to_numpy()) * 0.005 / 3, 0.01)
    substation = pd.concat([head.columns.to_frame(index=False)] * len(times)).assign(
        side=2,
        time=times.repeat(head.shape[1]),
        value=rng.normal(head, sigma).ravel().round(3),
        sigma=sigma.ravel().round(3),
    )
    exports, meters = Path(folder) / "exports", Path(folder) / "meters.csv"
    try:
        exports.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(columns).to_csv(exports / "homes.csv", sep=";", decimal=",", index=False)
        substation.to_csv(exports / "substation.csv", index=False)
        pd.DataFrame({"meter": serials, "element": homes}).to_csv(meters, index=False)
    except OSError as cause:
        raise InputError(
            f"{folder}: cannot write there: {cause.strerror}. Check the folder's permissions, or "
            "choose another folder"
        ) from None
    wrong = [f"{item.customers[0]} is on phase {phase}" for item, phase in moves.items()]
    wrong += ["line.s33 is eight times as long", f"{_STUCK}'s voltage meter sticks"]
    return Story(record, exports, meters, [*wrong, f"{_DRIFTED}'s jumps by 6 V"])


def _demand(rng: np.random.Generator, steps: int, homes: int) -> Complexes:
    """Households with a morning and an evening peak. One in five charges a car on most evenings."""
    hour = (np.arange(steps) % _STEPS * 24 / _STEPS)[:, None]
    usual = 0.4 + 0.6 * np.exp(-((hour - 7.5) ** 2) / 3) + 1.5 * np.exp(-((hour - 18.5) ** 2) / 7)
    kw = usual * rng.gamma(3, 1 / 3, (steps, homes)) * rng.lognormal(0, 0.25, homes)
    plugged = rng.normal(18.5, 1.3, (steps // _STEPS, homes)).repeat(_STEPS, axis=0)
    drives = (rng.random(homes) < 0.2) & (rng.random((steps // _STEPS, homes)) < 0.8)
    cars = 7.0 * drives.repeat(_STEPS, axis=0) * (hour > plugged) * (hour < plugged + 3)
    return kw * (1 + 1j * rng.uniform(0.1, 0.4, kw.shape)) + cars


def _read(street: Network, homes: list[str], kva: Complexes) -> tuple[Floats, pd.DataFrame]:
    """The homes' true voltages, and the transformer's low side. The panels give nothing."""
    locator = Locator(street)
    head = [("transformer.t1", quantity, phase) for quantity in ("vm", "p", "q") for phase in "123"]
    probes = [locator.probe(name, "vm", locator.phases(name)[0]) for name in homes]
    probes += [locator.probe(*place, 2) for place in head]
    panels = {item.name: 0j for item in street.grid.injections if item.produces}
    loaded = (street.with_powers(panels | dict(zip(homes, powers, strict=True))) for powers in kva)
    states = np.array([power_flow(network).vector for network in loaded])
    values = MeasurementFunction(probes, states.shape[1])(states) * [probe.base for probe in probes]
    names = pd.MultiIndex.from_tuples(head, names=["element", "quantity", "phase"])
    return values[:, : len(homes)], pd.DataFrame(values[:, len(homes) :], columns=names)
