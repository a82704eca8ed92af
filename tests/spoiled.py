"""Readings from OpenDSS, of a feeder that differs from its record. None of the package is used."""

from dataclasses import dataclass

import numpy as np
import opendssdirect
import pandas as pd

VOLTS, POWERS = 0.005 / 3, 0.01 / 3  # sigmas, as shares


def engine_of(master, commands=()):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    for command in (
        f'redirect "{master}"',
        "set mode=snapshot maxiterations=200",
        "solve",
        *commands,
    ):
        dss.Text.Command(command)
    dss.Text.Commands(["set controlmode=off tolerance=1e-10", "solve"])
    return dss


def voltages(dss):
    return pd.Series(np.array(dss.Circuit.AllBusVolts()).view(complex), dss.Circuit.AllNodeNames())


def wrong_records(master, rng, phases=0.0, cables=0.0):
    """Commands that move customers and stretch lines, and each moved customer's real phase."""
    dss, commands, moved, houses = engine_of(master), [], {}, set()
    for load in dss.Loads:
        (bus, *_), nodes = dss.CktElement.BusNames()[0].split("."), dss.CktElement.NodeOrder()
        houses.add(bus)
        if len(nodes) == 2 and rng.random() < phases:
            moved[f"load.{load.Name()}"] = phase = (nodes[0] + int(rng.integers(2))) % 3 + 1
            commands.append(f"load.{load.Name()}.bus1={bus}.{phase}.{nodes[1]}")
    types = {}
    for line in dss.Lines if cables else ():
        factor = types.setdefault(line.LineCode(), rng.lognormal(0, cables))
        if line.Bus2().partition(".")[0] in houses:
            factor *= rng.lognormal(0, 2 * cables)
        commands.append(f"line.{line.Name()}.length={line.Length() * factor}")
    return commands, moved


@dataclass
class Days:
    readings: pd.DataFrame
    volts: pd.DataFrame  # the true |V|, times by nodes
    phasors: pd.DataFrame
    amps: pd.DataFrame  # of each branch's worst conductor
    losses_kw: pd.Series
    exact: pd.Series  # the readings without noise
    taps: pd.DataFrame  # of each transformer's second winding

    def scores(self, series):
        """The RMSE of |V| as a share, and how often 1.96 sigmas hold the truth."""
        table = series.voltages
        nodes = table.bus.astype(str) + "." + table.phase.astype(str)
        true = self.volts.stack().reindex(pd.MultiIndex.from_arrays([table.time, nodes])).to_numpy()
        live = true > 0.5 * table.vm_v.to_numpy() / table.vm_pu.clip(lower=1e-9).to_numpy()
        live &= ~table.bus.isin(["sourcebus"]).to_numpy()  # behind the substation's transformer
        errors = (table.vm_v[live] / true[live] - 1).abs()
        covered = {
            name: (errors <= 1.96 * table[name][live] / table.vm_pu[live]).mean()
            for name in ("vm_sigma_pu", "vm_sigma_wide_pu")
        }
        return float(np.sqrt((errors**2).mean())), *covered.values()


def days(master, commands, rng, kw, *, gains=None, each=lambda step: (), at_source=False):
    """`kw` is times by loads. Readings bear the phases on record. `each` gives a step's edits.

    The head's meter is behind the first transformer, unless it is `at_source`.
    """
    record, dss = engine_of(master), engine_of(master, commands)
    labels = {}
    for load in record.Loads:
        *feeds, back = record.CktElement.NodeOrder()
        labels[load.Name()] = [f"{node}-{back}" if back else str(node) for node in feeds]
    head, side = (
        ("transformer." + dss.Transformers.AllNames()[0], 2)
        if dss.Transformers.Count() and not at_source
        else ("vsource.source", 1)
    )
    dss.Text.Command("batchedit load..* model=1 vminpu=0.3 vmaxpu=3")
    times = pd.date_range("2025-01-06", periods=len(kw), freq="15min")
    level, rows, truth, amps, losses, taps = dss.Vsources.PU(), [], [], [], [], []
    for step, (time, powers) in enumerate(zip(times, kw, strict=True)):
        dss.Vsources.PU(level + rng.normal(0, 0.004))
        for load, power in zip(dss.Loads, powers, strict=True):
            load.kW(power)
            load.kvar(abs(power) * rng.uniform(0.1, 0.4))
        dss.Text.Commands([*each(step), "solve"])
        truth.append(voltages(dss))
        amps.append(dss.PDElements.AllMaxCurrents(True))
        taps.append({f"transformer.{t.Name()}": t.Wdg(2) or t.Tap() for t in dss.Transformers})
        losses.append(dss.Circuit.Losses()[0] / 1e3)
        for name, phases in (
            *((f"load.{n}", labelled) for n, labelled in labels.items()),
            (head, "123"),
        ):
            dss.Circuit.SetActiveElement(name)
            element, terminal = dss.CktElement, side if name == head else 1
            width = element.NumConductors()
            v, i = (
                np.array(part).view(complex)[(terminal - 1) * width :][:width]
                for part in (element.Voltages(), element.Currents())
            )
            across = v if name == head else v - v[-1]
            kva = across * i.conj() / 1e3 * (-1 if name.startswith("vsource") else 1)
            for k, phase in enumerate(phases):
                for quantity, value in (
                    ("vm", abs(across[k])),
                    ("p", kva[k].real),
                    ("q", kva[k].imag),
                ):
                    value *= (gains or {}).get((name, quantity), 1)
                    rows.append((time, name, quantity, phase, terminal, value))
    table = pd.DataFrame(rows, columns=["time", "element", "quantity", "phase", "side", "value"])
    share = np.where(table.quantity == "vm", VOLTS, POWERS)
    table["sigma"] = np.maximum(share * table.value.abs(), 0.003)
    noisy, phasors = (
        table.assign(value=rng.normal(table.value, table.sigma)),
        pd.DataFrame(truth, times),
    )
    amps = pd.DataFrame(amps, times, [name.lower() for name in dss.PDElements.AllNames()])
    losses, taps = pd.Series(losses, times), pd.DataFrame(taps, times)
    return Days(noisy, phasors.abs(), phasors, amps, losses, table.value, taps)
