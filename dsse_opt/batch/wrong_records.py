"""Make a study's real feeder, which has other phases, cables, taps and gains than its record."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dsse_opt.batch.study import Records
from dsse_opt.measurements.meters import Meters, channels_of
from dsse_opt.measurements.probes import Locator
from dsse_opt.network.connections import Connection, connections
from dsse_opt.network.network import Network
from dsse_opt.unknowns.base import parameters_of
from dsse_opt.unknowns.correction import Correction
from dsse_opt.unknowns.impedances import Impedances
from dsse_opt.unknowns.taps import Taps
from dsse_opt.unknowns.voltage_gains import VoltageGains

_TAP_STEP = 0.00625


def wrong_records(
    record: Network, meters: Sequence[Meters], wrong: Records, rng: np.random.Generator
) -> Correction:
    """Each kind has its own random numbers, so that asking for one more leaves the others."""
    for_phases, for_cables, for_gains, for_taps, for_meters = rng.spawn(5)
    phases: dict[Connection, int] = {}
    for item in connections(record) if wrong.phases else ():
        others = [phase for phase in item.options if phase != item.phase]
        chance, other = for_phases.random(), int(for_phases.choice(others))
        # A customer on a lateral that has moved has moved with it.
        is_free = all(set(item.members).isdisjoint(moved.members) for moved in phases)
        phases |= {item: other} if chance < wrong.phases and is_free else {}
    locator = Locator(record)
    read = [channel[:2] for group in meters for channel in channels_of(group, locator, for_meters)]
    channels = pd.DataFrame(read, columns=["element", "quantity"])
    parameters, logs = [], []
    for block, size, generator in (
        (Impedances(type_sigma=0.5, service_sigma=1.0), 2 * wrong.cables, for_cables),
        (VoltageGains(sigma=1.0, substation_sigma=1e-12), wrong.gains, for_gains),
    ):
        for parameter in parameters_of([block] if size else [], record, channels):
            parameters.append(parameter)
            logs.append(generator.normal(0, size * parameter.sigma))
    for parameter in parameters_of([Taps()] if wrong.taps else [], record, channels):
        parameters.append(parameter)
        logs.append(np.log1p(_TAP_STEP * for_taps.integers(-wrong.taps, wrong.taps + 1)))
    return Correction(record, tuple(parameters), np.array(logs), phases)
