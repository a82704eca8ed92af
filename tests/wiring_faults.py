"""Faults of wiring in the street of `real_meters`, each at a random place. OpenDSS makes the truth.

The street on record has three wires. The real one has its neutral drawn, so that a joint can be
put into it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tests import real_meters

HABITS = real_meters.Habits(lasting_share=0.5)
PER_FEEDER = real_meters.HOUSES // 2
EVENING = (17, 22)  # the first and the last hour in which a bypassed meter under-reads


@dataclass(frozen=True)
class Fault:
    """`commands` make the real street, and `spoil` changes its table of readings.

    A row of the corrections names the fault if it has its `parameter` and one of its `elements`.
    """

    parameter: str
    elements: frozenset
    commands: tuple = ()
    spoil: Callable = lambda table: table

    def names_it(self, corrections):
        return (corrections.parameter == self.parameter) & corrections.element.isin(self.elements)


def _some_joint(rng, first=1, last=PER_FEEDER - 1):
    return int(rng.integers(first, last + 1) + PER_FEEDER * rng.integers(2))


def _within(k, sections):
    """The joints of the same feeder that are at most so many sections away."""
    near = range(k - sections, k + sections + 1)
    return [
        near_customer for near_customer in near if near_customer // PER_FEEDER == k // PER_FEEDER
    ]


def _joint(ohm, conductor, rng):
    """It is in the trunk, so that it carries the current of eight houses or more. It is placed
    well if it is within one house of its own phase, which is three sections."""
    k, length_km = _some_joint(rng, last=6), 0.001
    resistances = np.where(np.arange(1, 5) == conductor, ohm, 1e-6) / length_km
    matrix = " | ".join(" ".join(map(str, row)) for row in np.diag(resistances))
    nothing = " | ".join(["0 0 0 0"] * 4)
    commands = (
        f"new line.joint phases=4 bus1=j{k - 1}.1.2.3.4 bus2=joint.1.2.3.4 rmatrix=[{matrix}] "
        f"xmatrix=[{nothing}] cmatrix=[{nothing}] length={length_km} units=km",
        f"edit line.m{k} bus1=joint.1.2.3.4",
    )
    return Fault("joint", frozenset(f"line.m{section}" for section in _within(k, 3)), commands)


def neutral_joint(ohm, rng):
    return _joint(ohm, 4, rng)


def phase_joint(ohm, rng):
    return _joint(ohm, rng.integers(1, 4), rng)


def unrecorded_load(kw, rng):
    """A steady load, or a generator if `kw` is negative. Any place on its feeder counts."""
    k, phase = _some_joint(rng), rng.integers(1, 4)
    command = f"new load.hidden phases=1 bus1=j{k}.{phase}.4 kv=0.24 kw={kw} pf=0.97"
    buses = frozenset(
        f"bus.{kind}{customer}" for customer in _within(k, PER_FEEDER) for kind in "jh"
    )
    return Fault("unrecorded_load", buses, (command,))


def further_along(sections, rng):
    """A house whose service leaves the main so many sections further from the substation."""
    k = _some_joint(rng, 0, PER_FEEDER - 1 - sections)
    command = f"edit line.s{k} bus1=j{k + sections}.1.2.3.4"
    return Fault("bus", frozenset([f"load.h{k}"]), (command,))


def other_feeder(_, rng):
    k = _some_joint(rng)
    command = f"edit line.s{k} bus1=j{(k + PER_FEEDER) % real_meters.HOUSES}.1.2.3.4"
    return Fault("bus", frozenset([f"load.h{k}"]), (command,))


def evening_bypass(hidden_share, rng):
    name = f"load.h{_some_joint(rng)}"

    def spoil(table):
        is_hidden = table.time.dt.hour.between(*EVENING) & (table.element == name)
        is_hidden &= table.quantity == "p"
        return table.assign(value=table.value.mask(is_hidden, table.value * (1 - hidden_share)))

    return Fault("power_gain", frozenset([name]), spoil=spoil)


def rotated_meter(_, rng):
    """The substation's meter, with its phases in one of the five other orders."""
    order = dict(zip("123", rng.choice(["132", "213", "231", "312", "321"]), strict=True))

    def spoil(table):
        is_its = table.element == "transformer.t"
        return table.assign(phase=table.phase.mask(is_its, table.phase.map(order)))

    return Fault("rotation", frozenset(["transformer.t"]), spoil=spoil)


def foreign_meter(_, rng):
    """A house's readings are those of half a day earlier, as if they were another street's."""
    name = f"load.h{_some_joint(rng)}"

    def spoil(table):
        is_its, spoiled = table.element == name, table.copy()
        for column in ("value", "sigma"):
            spoiled.loc[is_its, column] = np.roll(table.loc[is_its, column], 2 * 24)
        return spoiled

    return Fault("bus", frozenset([name]), spoil=spoil)


def street_with(fault, folder, rng, days=1, recorded_wires=3):
    """Return the master file on record, the truth, and the readings."""
    record, real = folder / "record.dss", folder / "real.dss"
    record.write_text(real_meters.street_script(wires=recorded_wires))
    real.write_text(real_meters.street_script(wires=4))
    demand = real_meters.household_kva(rng, real_meters.HOUSES, days)
    # A new bus renumbers the nodes, so OpenDSS must not start from its earlier voltages.
    commands = [*fault.commands, "calcvoltagebases"]
    truth = real_meters.run(record, commands, rng, demand, real=real)
    readings = fault.spoil(truth.read(rng, HABITS).table)
    if recorded_wires == 4:  # a house's meter is between its phase and the neutral
        readings.loc[readings.element.str.startswith("load."), "phase"] += "-4"
    return record, truth, readings
