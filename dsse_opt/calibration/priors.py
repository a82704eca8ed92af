"""Where a calibration starts: the record, with a prior on everything that may differ from it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from dsse_opt.diagnostics.error_levels import starting_levels
from dsse_opt.diagnostics.meter_sample import is_meter, sampled_snapshots
from dsse_opt.estimation.parameters import check_size
from dsse_opt.measurements.meter_errors import (
    COMMON_DEMAND,
    ENERGY_TIMING,
    MOVING_TAP,
    UNCOUNTED_EXPORT,
    VOLTAGE_TIMING,
    ChannelName,
    MeterErrors,
)
from dsse_opt.measurements.observations import Observations, observe
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.quantities import parse_phase
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.network.arrays import Floats
from dsse_opt.network.connections import Connection, connections
from dsse_opt.network.elements import Injection
from dsse_opt.network.network import Network
from dsse_opt.network.switching import with_all_closed
from dsse_opt.timeseries.clock import Clock
from dsse_opt.unknowns.base import Unknowns, parameters_of
from dsse_opt.unknowns.correction import Correction
from dsse_opt.unknowns.impedances import LOW_VOLTAGE_V, Impedances
from dsse_opt.unknowns.lasting_errors import EXPORT, LastingError, lasting_errors
from dsse_opt.unknowns.reactances import Reactances
from dsse_opt.unknowns.taps import Taps
from dsse_opt.unknowns.transformer_cores import TransformerCores
from dsse_opt.unknowns.transformer_impedances import TransformerImpedances
from dsse_opt.unknowns.zero_sequence import ZeroSequence

KINDS = ("phases", "impedances", "taps", "switches", "meters", "wiring")
_BLOCKS: dict[str, list[Unknowns]] = {
    "impedances": [
        Impedances(),
        ZeroSequence(),
        Reactances(),
        TransformerImpedances(),
        TransformerCores(),
    ],
    "taps": [Taps()],
}
# The prior of the mean export that a zero hides: 16 A at 230 V, which is the most that EN 50549
# and its forerunners class as a household's micro-generator.
_EXPORT_SIGMA_KW = 3.68
_DIGITS = 10**6  # readings are taken to be rounded if they have at most six decimals


def starting_correction(
    network: Network, store: SnapshotStore, kinds: Collection[str]
) -> Correction:
    """The meters' errors are always a part of the model, whichever kinds of record are judged."""
    blocks = [block for kind in KINDS if kind in kinds for block in _BLOCKS.get(kind, ())]
    parameters = parameters_of(blocks, network, store.channels)
    # A meter that is behind an open switch on record may really have a supply.
    supplied = with_all_closed(network) if "switches" in kinds else network
    seen = observe(Locator(supplied), store.channels).with_errors(MeterErrors(), supplied)
    sample = sampled_snapshots(Clock(store.times), network)
    value, sigma = store.numbers(sample)[:, :, seen.rows]
    exporters = _exporters(seen, store, network)
    errors = MeterErrors(resolutions=dict(_resolutions(seen, value, sigma)), exporters=exporters)
    seen = seen.with_errors(errors, supplied)
    assert seen.errors is not None
    meters = is_meter(store.channels, store.runs, network)[seen.rows]
    lasting = list(lasting_errors(seen, (value, sigma), meters))
    lasting += [LastingError(EXPORT, exporters, _EXPORT_SIGMA_KW)] * bool(exporters)
    optional = [VOLTAGE_TIMING] * bool(seen.errors.is_customer_voltage.any())
    optional += [ENERGY_TIMING] * ("customer p" in seen.errors.kinds)
    optional += [COMMON_DEMAND] * any(error.group == "pseudo p" for error in lasting)
    optional += [UNCOUNTED_EXPORT] * bool(exporters)
    optional += [
        f"{MOVING_TAP} {item.element}"
        for item in parameters
        if item.ratio_of and may_move(network, item.element)
    ]
    items = metered_connections(network, store.channels) if "phases" in kinds else {}
    return Correction(
        network,
        parameters,
        np.zeros(len(parameters)),
        phases={item: item.phase for item in items},
        lasting=tuple(lasting),
        lasting_sizes=np.zeros(len(lasting)),
        errors=replace(errors, levels=starting_levels(seen, optional)),
    )


def check_calibration_size(network: Network, store: SnapshotStore, kinds: Collection[str]) -> None:
    """Refuse a calibration that is too large, before any snapshot is solved.

    The unknowns are the continuous values, and each other phase that a customer could be on.
    """
    start = starting_correction(network, store, kinds)
    moves = sum(len(start.other_phases(item)) for item in start.phases)
    advice = "calibrate fewer kinds at a time (--only), or one feeder"
    check_size(len(start.values) + moves, advice)


def may_move(network: Network, transformer: str) -> bool:
    """A transformer from medium to low voltage has a tap that is changed only off load."""
    assembly = network.grid.assembly
    ends = network.grid.elements[transformer].terminals
    is_low = [assembly.bus_base_v[assembly.bus_index[end.bus]] < LOW_VOLTAGE_V for end in ends]
    return all(is_low) or not any(is_low)


def _resolutions(
    seen: Observations, value: Floats, sigma: Floats
) -> Iterator[tuple[ChannelName, float]]:
    """The step between each channel's values, if its stated sigma can hold that rounding."""
    assert seen.errors is not None
    for k in np.flatnonzero(seen.is_real).tolist():
        is_read = np.isfinite(value[:, k] + sigma[:, k]) & (np.abs(value[:, k]) < _DIGITS)
        digits = np.rint(value[is_read, k] * _DIGITS).astype(np.int64)
        step = np.gcd.reduce(np.diff(digits)) / _DIGITS if len(digits) > 1 else 0
        if step * _DIGITS > 1 and step**2 / 12 < sigma[is_read, k].min() ** 2:
            yield seen.errors.names[k], float(step / seen.unit[k] * seen.errors.base[k])


def _exporters(
    seen: Observations, store: SnapshotStore, network: Network
) -> tuple[ChannelName, ...]:
    """The loads' powers that touch zero and never go below it."""
    assert seen.errors is not None
    lowest, highest = np.full((2, len(seen)), np.nan)
    for value, _ in store.stacks():
        lowest = np.fmin(lowest, np.fmin.reduce(value[:, seen.rows]))
        highest = np.fmax(highest, np.fmax.reduce(value[:, seen.rows]))
    touches = (lowest == 0) & (highest > 0) & (seen.errors.kinds == "customer p")
    names = (seen.errors.names[k] for k in np.flatnonzero(touches).tolist())
    return tuple(
        name
        for name in dict.fromkeys(names)
        if isinstance(item := network.grid.elements.get(name.element), Injection)
        and not item.produces
    )


def metered_connections(network: Network, channels: pd.DataFrame) -> dict[Connection, bool]:
    """Each connection, and whether a meter tells of it. One with a PMU is left out: its angle
    fits one phase only. A bus's meter is not a customer's if it also reads a phase with none."""
    real = channels[~channels.pseudo]
    read: dict[str, set[int]] = defaultdict(set)
    for element, phase in zip(real.element.str.lower(), real.phase, strict=True):
        read[element].update(parse_phase(phase)[:1] or (0,))
    angles = set(real.element[real.quantity.isin(["va", "ca", "vr", "vi", "cr", "ci"])].str.lower())
    fed: dict[str, set[int]] = defaultdict(set)
    for injection in network.grid.injections:
        fed[f"bus.{injection.terminal.bus}"].update(injection.feed_nodes)
    found = {}
    for item in connections(network):
        if read[bus := f"bus.{item.bus}"] - fed[bus] and bus in item.members:
            item = replace(item, members=item.customers, followers=item.customers)
        if angles.isdisjoint(item.members + item.followers):
            meters = (name for name in item.followers if name != bus or item.phase in read[name])
            found[item] = any(read[name] for name in meters)
    return found
