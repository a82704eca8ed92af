"""Half-hourly readings as real meters make them. OpenDSS is used, and none of the package.

`run` solves a feeder every five minutes and returns its `Truth`. `Truth.read` turns that into a
table of readings by some `Habits`, and `Truth.scores` compares an estimate with it. The power flows
are the slow part, so one truth can be read by many sets of meters.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.spoiled import POWERS, VOLTS, engine_of

STEP_MINUTES = 5
STEPS_IN_INTERVAL = 30 // STEP_MINUTES
STEPS_IN_DAY = 24 * 60 // STEP_MINUTES
POWER_FLOOR_KW = 0.003  # A meter is no more exact than this, however little flows.
POWER_RESOLUTION_KW = 0.002  # This is one watt-hour in half an hour.

HOUSES = 28  # The street has two feeders, with half of the houses on each.
# These are the impedances of a phase conductor and of the neutral, in ohms for each kilometre.
CABLES = {
    "trunk": (0.21 + 0.07j, 0.3 + 0.02j),
    "tail": (0.44 + 0.08j, 0.5 + 0.02j),
    "service": (0.87 + 0.08j, 0.76 + 0.03j),
}

# Each appliance has its kW, its kvar, the steps that it runs, its uses in a day, and usual hours.
APPLIANCES = {
    "kettle": (2.0, 0.0, 1, 4.0, (7, 11, 16, 20)),
    "shower": (8.0, 0.0, 2, 0.6, (7, 21)),
    "oven": (2.1, 0.05, 8, 0.9, (12.5, 18, 18.5)),
    "washing machine's heater": (1.9, 0.2, 4, 0.7, (9, 14, 19)),
    "motor": (0.6, 0.45, 7, 1.5, (9, 14, 19)),
    "lights and screens": (0.22, 0.05, 36, 2.5, (6.5, 17.5, 19)),
}


def cable_script(name, phase_ohm, neutral_ohm, *, wires):
    """Define a cable type. With three wires, the neutral is part of the zero sequence."""
    if wires == 3:
        zero_ohm = phase_ohm + 3 * neutral_ohm
        values = f"r1={phase_ohm.real} x1={phase_ohm.imag} r0={zero_ohm.real} x0={zero_ohm.imag}"
        return f"new linecode.{name} nphases=3 {values} c1=0 c0=0 units=km"
    ohm = np.diag([phase_ohm, phase_ohm, phase_ohm, neutral_ohm])
    matrices = (
        f"{letter}matrix=[{' | '.join(' '.join(map(str, row)) for row in part)}]"
        for letter, part in (("r", ohm.real), ("x", ohm.imag), ("c", np.zeros((4, 4))))
    )
    return f"new linecode.{name} nphases=4 {' '.join(matrices)} units=km"


def street_script(*, wires=3, neutral_factor=1.0):
    """Describe a street whose house `k` hangs on joint `k` by a service, on phase `k % 3 + 1`.

    With four wires it is the same street, with the neutral drawn and earthed at the transformer.
    `neutral_factor` multiplies the neutral's impedance, so zero makes Z0 equal to Z1.
    """
    nodes, earthed, back = (".1.2.3.4", ".1.2.3.0", ".4") if wires == 4 else ("", "", "")
    lines = [
        "new circuit.street basekv=11 pu=1.01 bus1=sourcebus mvasc3=90 mvasc1=70",
        "new transformer.t buses=[sourcebus lv] conns=[delta wye] kvs=[11 0.415] kvas=[315 315] "
        "xhl=4.5 %loadloss=1.1",
    ]
    for name, (phase_ohm, neutral_ohm) in CABLES.items():
        lines.append(cable_script(name, phase_ohm, neutral_factor * neutral_ohm, wires=wires))
    for k in range(HOUSES):
        place = k % (HOUSES // 2)
        before = f"j{k - 1}{nodes}" if place else f"lv{earthed}"
        main_m, service_m = 14 + 7 * k % 17 if place else 60, 9 + 5 * k % 19
        lines += [
            f"new line.m{k} phases={wires} bus1={before} bus2=j{k}{nodes} "
            f"linecode={'trunk' if place < 7 else 'tail'} length={main_m} units=m",
            f"new line.s{k} phases={wires} bus1=j{k}{nodes} bus2=h{k}{nodes} "
            f"linecode=service length={service_m} units=m",
            f"new load.h{k} phases=1 bus1=h{k}.{k % 3 + 1}{back} kv=0.24 kw=0.7 pf=0.97",
        ]
    return "\n".join([*lines, "set voltagebases=[11 0.415]", "calcvoltagebases", ""])


def household_kva(rng, houses, days=1, *, cars=0.15, roofs=0.25):
    """Draw the net demand of households every five minutes, as complex kVA by time and house.

    `cars` and `roofs` are the shares of the houses that charge a car and that have solar panels.
    """
    steps = days * STEPS_IN_DAY
    step = np.arange(steps)[:, None]
    fridge_runs = (step + rng.integers(12, size=houses)) % rng.integers(8, 13, houses) < 4
    kva = rng.uniform(0.05, 0.2, houses) * (1 + 0.2j) + fridge_runs * (0.09 + 0.06j)

    def switch_on(house, day, hour, duration, power):
        first = day * STEPS_IN_DAY + round(hour * 60 / STEP_MINUTES)
        kva[np.arange(first, first + duration) % steps, house] += power

    for house, activity in enumerate(rng.lognormal(0, 0.35, houses)):
        for kw, kvar, duration, uses, hours in APPLIANCES.values():
            power = complex(kw, kvar) * rng.uniform(0.8, 1.2)
            for day in rng.integers(days, size=rng.poisson(uses * activity * days)):
                switch_on(house, day, rng.normal(rng.choice(hours), 1.3), duration, power)
    for house in rng.choice(houses, round(cars * houses), replace=False):
        for day in range(days):
            switch_on(house, day, rng.normal(19.5, 2), rng.integers(15, 48), 7.2 + 0.4j)

    hour = step % STEPS_IN_DAY * STEP_MINUTES / 60
    clear_sky = np.sin(np.pi * np.clip((hour - 6) / 13, 0, 1)) ** 2
    clouds = np.clip(0.75 + 0.25 * wander(rng, steps, minutes=25), 0.15, 1)[:, None]
    sunny = rng.choice(houses, round(roofs * houses), replace=False)
    kva[:, sunny] -= clear_sky * clouds * rng.uniform(2, 4, len(sunny))
    return kva


def wander(rng, steps, *, minutes):
    """Draw a series with a variance of one, which forgets its past in about so many minutes."""
    memory, values = np.exp(-STEP_MINUTES / minutes), rng.normal(size=steps)
    for step in range(1, steps):
        values[step] = memory * values[step - 1] + np.sqrt(1 - memory**2) * values[step]
    return values


@dataclass(frozen=True)
class Habits:
    """How the meters differ from ideal ones. Only the first applies to the substation's too."""

    lasting_share: float = 0.0  # This share of the error's variance is a gain of each channel.
    voltage_minutes: int = 30  # The voltage is the mean of only the interval's last minutes.
    has_wrong_clocks: bool = False  # Each clock is right, or five minutes fast or slow.
    counts_export: bool = True
    voltage_resolution_v: float = 0.1
    metered_share: float = 1.0  # The houses with a meter are spread evenly along the record.
    reads_power: bool = True


class Reading(NamedTuple):
    """The table of readings, and each channel's lasting gain by element, quantity and phase."""

    table: pd.DataFrame
    gains: pd.Series


class Scores(NamedTuple):
    """The errors of the customers' voltages and their sigmas are shares of the true voltage."""

    rmse: float
    coverage: float  # This share of the errors is within 1.96 `vm_sigma_pu`.
    wide_coverage: float  # This share is within 1.96 `vm_sigma_wide_pu`.
    rms_sigma: float


@dataclass(frozen=True)
class Truth:
    """What really happened. The arrays have a step before the first interval and after the last."""

    customers: pd.DataFrame  # It has each load's `recorded_phase`, and its real `bus` and `phase`.
    head: str  # This transformer is metered on its second side.
    customer_v: np.ndarray  # The axes are steps and customers.
    customer_kw: np.ndarray
    head_values: dict  # Each of `vm`, `p` and `q` has an array of steps and phases.

    @property
    def times(self):
        """The start of each half hour."""
        count = len(self.customer_v) // STEPS_IN_INTERVAL
        return pd.date_range("2025-04-14", periods=count, freq="30min")

    @property
    def mean_v(self):
        """Each customer's mean voltage in each half hour, across its real terminals."""
        return pd.DataFrame(interval_means(self.customer_v), self.times, self.customers.index)

    @property
    def wrong_phases(self):
        """The real phase of each customer whose record has another."""
        return self.customers.query("phase != recorded_phase").phase.to_dict()

    def read(self, rng, habits=None):
        """Read the meters. A sigma is a third of the meter's class, with the rounding added."""
        habits, parts, gains = habits or Habits(), [], {}

        def add(serial, element, quantity, phase, side, true, resolution, *, is_one_way=False):
            share, floor = (VOLTS, 0) if quantity == "vm" else (POWERS, POWER_FLOOR_KW)
            # Three sigmas are the limit of the class, which a sound meter keeps.
            gain = 1 + share * np.sqrt(habits.lasting_share) * np.clip(rng.normal(), -3, 3)
            scatter = np.sqrt(1 - habits.lasting_share) * np.maximum(share * abs(true), floor)
            value = rng.normal(gain * true, scatter)
            if is_one_way:
                value = np.where(true > 0, value.clip(0), 0)
            value = (np.round(value / resolution) * resolution).round(6)
            sigma = np.hypot(np.maximum(share * abs(value), floor), resolution / np.sqrt(12))
            place = {"element": element, "quantity": quantity, "phase": str(phase), "side": side}
            columns = {"time": self.times, **place, "value": value, "sigma": sigma, "id": serial}
            parts.append(pd.DataFrame(columns))
            gains[element, quantity, phase] = gain

        for quantity, values in self.head_values.items():
            resolution = 0.01 if quantity == "vm" else POWER_RESOLUTION_KW
            for phase, true in enumerate(interval_means(values).T, start=1):
                add("SUB-0001", self.head, quantity, phase, 2, true, resolution)
        for k, (name, phase) in enumerate(self.customers.recorded_phase.items()):
            if int((k + 1) * habits.metered_share) == int(k * habits.metered_share):
                continue
            serial, late = f"25E{70400 + 37 * k}", rng.integers(-1, 2) * habits.has_wrong_clocks
            volts = interval_means(self.customer_v[:, k], late, habits.voltage_minutes)
            add(serial, name, "vm", phase, 1, volts, habits.voltage_resolution_v)
            if habits.reads_power:
                is_one_way = not habits.counts_export
                kw = self.customer_kw[:, k].clip(0 if is_one_way else -np.inf)
                kw = interval_means(kw, late)
                add(serial, name, "p", phase, 1, kw, POWER_RESOLUTION_KW, is_one_way=is_one_way)
        table = pd.concat(parts).sort_values("time", kind="stable", ignore_index=True)
        return Reading(table, pd.Series(gains))

    def scores(self, series):
        """Compare a series with the truth at each customer's real bus and phase, at its own times.

        A voltage that the series lacks is not covered, and leaves the RMSE with no value.
        """
        table = series.voltages.astype({"bus": str, "phase": int})
        true = self.mean_v.loc[series.snapshots.time]
        wanted = [
            (time, bus, phase)
            for time in true.index
            for bus, phase in zip(self.customers.bus, self.customers.phase, strict=True)
        ]
        table = table.set_index(["time", "bus", "phase"]).reindex(wanted)
        errors = abs(table.vm_v.to_numpy() / true.to_numpy().ravel() - 1)
        narrow, wide = (
            (table[name] / table.vm_pu).to_numpy() for name in ("vm_sigma_pu", "vm_sigma_wide_pu")
        )
        return Scores(
            rmse=float(np.sqrt(np.mean(errors**2))),
            coverage=float(np.mean(errors <= 1.96 * narrow)),
            wide_coverage=float(np.mean(errors <= 1.96 * wide)),
            rms_sigma=float(np.sqrt(np.mean(narrow**2))),
        )


def interval_means(values, late_steps=0, last_minutes=30):
    """Average the last minutes of each half hour, by a clock that is so many steps late."""
    kept = values[1 + late_steps : len(values) - 1 + late_steps]
    kept = kept.reshape(-1, STEPS_IN_INTERVAL, *values.shape[1:])
    return kept[:, -(last_minutes // STEP_MINUTES) :].mean(axis=1)


def run(record, commands, rng, demand=None, *, real=None):
    """Solve the feeder that `commands` make of the master file `real`, which defaults to `record`.

    `demand` has a row for every five minutes and a column for each load on record, all of which
    have one phase. It is in complex kVA, or in kW, to which some kvar are then added. The default
    is a day of `household_kva`. A load that is not on record draws its rated power throughout.
    """
    on_record, dss = engine_of(record), engine_of(real or record, commands)
    recorded = {load.Name(): on_record.CktElement.NodeOrder()[0] for load in on_record.Loads}
    if demand is None:
        demand = household_kva(rng, len(recorded))
    if not np.iscomplexobj(demand):
        kvar_per_kw = rng.uniform(0.1, 0.35, len(recorded)) + rng.normal(0, 0.06, demand.shape)
        demand = demand + 1j * abs(demand) * kvar_per_kw
    demand = np.pad(demand, ((1, 1), (0, 0)), mode="wrap")

    # The ground is no node of OpenDSS. It gets the index -1, where a zero is appended below.
    index = {node: k for k, node in enumerate(dss.Circuit.AllNodeNames())}
    rows, live, neutral = [], [], []
    for name, recorded_phase in recorded.items():
        dss.Loads.Name(name)
        bus, (phase, back) = dss.CktElement.BusNames()[0].split(".")[0], dss.CktElement.NodeOrder()
        rows.append((f"load.{name}", recorded_phase, bus, phase))
        live.append(index[f"{bus}.{phase}"])
        neutral.append(index[f"{bus}.{back}"] if back else -1)
    customers = pd.DataFrame(rows, columns=["element", "recorded_phase", "bus", "phase"])

    dss.Text.Commands(["batchedit load..* model=1 vminpu=0.3 vmaxpu=3", "set tolerance=1e-8"])
    head, steps = f"transformer.{dss.Transformers.AllNames()[0]}", len(demand)
    source_pu = dss.Vsources.PU() + 0.008 * wander(rng, steps, minutes=180)
    source_pu += 0.0015 * wander(rng, steps, minutes=8)
    customer_v, head_v, head_kva = [], [], []
    for level, powers in zip(source_pu, demand, strict=True):
        dss.Vsources.PU(level)
        for name, power in zip(recorded, powers, strict=True):
            dss.Loads.Name(name)
            dss.Loads.kW(power.real)
            dss.Loads.kvar(power.imag)
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        volts = np.append(np.array(dss.Circuit.AllBusVolts()).view(complex), 0)
        customer_v.append(abs(volts[live] - volts[neutral]))
        dss.Circuit.SetActiveElement(head)
        for kept, values in ((head_v, dss.CktElement.Voltages), (head_kva, dss.CktElement.Powers)):
            kept.append(np.array(values()).view(complex).reshape(2, -1)[1, :3])
    head_values = {"vm": np.abs(head_v), "p": np.real(head_kva), "q": np.imag(head_kva)}
    return Truth(
        customers.set_index("element"), head, np.array(customer_v), demand.real, head_values
    )
