"""Read a power flow with simulated meters, and add seeded noise."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError
from dsse_opt.measurements.function import MeasurementFunction
from dsse_opt.measurements.meters import Meters, SmartMeters, SubstationMeters, channels_of
from dsse_opt.measurements.observations import MeterChanges
from dsse_opt.measurements.probes import DeadBusError, Locator
from dsse_opt.network.network import Network
from dsse_opt.network.power_flow import power_flow
from dsse_opt.network.state import State


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated `readings`, and the `truth` that they were taken from."""

    readings: pd.DataFrame = field(repr=False)
    truth: State


def simulate(
    network: Network,
    meters: Meters | Iterable[Meters] | None = None,
    *,
    seed: int = 0,
    noise: bool = True,
) -> Simulation:
    """Solve the power flow, and read it with simulated meters.

    Meters that share a bus share its voltage readings. A meter with no supply reads nothing.

    Parameters
    ----------
    network : Network
        The feeder, with the loads to simulate.
    meters : simulated meters or iterable of them, optional
        By default, `SubstationMeters` and `SmartMeters`.
    seed : int
        The seed of the noise.
    noise : bool
        If false, the readings are exact. They keep their sigmas.

    Returns
    -------
    Simulation
        The `readings`, and the `truth` that they were taken from.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> list(dsse.simulate(dsse.cases.ieee13()).readings)
    ['element', 'quantity', 'phase', 'value', 'sigma']
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed must be a whole number from 0, not {seed!r}")
    if meters is None:
        meters = (SubstationMeters(), SmartMeters())
    truth = power_flow(network)
    return Simulation(read_state(truth, meters, seed=seed, noise=noise), truth)


def read_state(
    truth: State,
    meters: Meters | Iterable[Meters],
    *,
    seed: int,
    noise: bool,
    record: tuple[Network, MeterChanges] | None = None,
) -> pd.DataFrame:
    """With a `record`, the meters are named as on that network, and differ from it so."""
    locator, found = Locator(truth.network), {}
    named, changes = (Locator(record[0]), record[1]) if record else (locator, MeterChanges({}, {}))
    for group in [meters] if isinstance(meters, Meters) else meters:
        for channel in channels_of(group, named, np.random.default_rng([seed, 1])):
            try:
                element, quantity, phase = channel[:3]
                phase = changes.phase(locator, element, phase, None) if record else phase
                found[channel] = locator.probe(element, quantity, phase)
            except DeadBusError:
                continue
    if not found:
        raise InputError(
            "these meters find nothing to read in this network. Check the elements that they name"
        )
    probes, table = list(found.values()), pd.DataFrame(list(found))
    value = MeasurementFunction(probes, len(truth.vector))(truth.vector)
    value *= [probe.base * changes.gains.get(channel[:2], 1) for channel, probe in found.items()]
    sigma = np.maximum(table.relative * np.abs(value), table.floor)
    if not (sigma > 0).all():
        raise InputError("a meter's sigma comes out as zero: give it a floor above zero")
    if noise:
        value = value + sigma * np.random.default_rng(seed).normal(size=len(value))
    return table[["element", "quantity", "phase"]].assign(value=value, sigma=sigma)
