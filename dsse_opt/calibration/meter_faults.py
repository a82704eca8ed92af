"""Run the search for faulty meters within a calibration, and act on what it finds.

A constant wrong gain is estimated, with a wide prior in place of the meter's class. Any other
fault's readings are left out while it lasts. A voltage that misfits for no known cause gets a
scatter of its own, so that it pulls no record towards itself. So does a steady power that no
record holds: it gets an offset at the meter where it fits best.
"""

from __future__ import annotations

from collections.abc import Set
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.diagnostics.faulty_meters import MISFIT, Fault, find_faulty_meters
from dsse_opt.diagnostics.meter_fault_evidence import default_unit, fault_evidence, stuck_evidence
from dsse_opt.diagnostics.meter_sample import MeterSample, sampled_snapshots
from dsse_opt.estimation.fitting import Fitting
from dsse_opt.measurements.meter_errors import ChannelName, KnownFault, channel_names
from dsse_opt.measurements.quantities import POWERS, VOLTAGES
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.network.arrays import Ints
from dsse_opt.timeseries.clock import Clock, zone_name
from dsse_opt.unknowns.correction import Correction
from dsse_opt.unknowns.lasting_errors import EXPORT, GAIN, OFFSET, LastingError

STEADY_POWER = "steady power"  # the group of the offsets that stand for powers with no record


@dataclass(frozen=True, eq=False)
class MeterFaults:
    found: dict[ChannelName, tuple[Fault, str]] = field(default_factory=dict)  # with the evidence
    gains: dict[ChannelName, float] = field(default_factory=dict)
    left_out: list[KnownFault] = field(default_factory=list)
    extra_scatter: dict[ChannelName, float] = field(default_factory=dict)
    steady_powers: dict[ChannelName, float] = field(default_factory=dict)  # with their sizes

    @property
    def verdicts(self) -> set[tuple[ChannelName, str]]:
        """Those that change the fit."""
        named = {(fault.channel, fault.verdict) for fault in self.left_out}
        return named | {(k, GAIN) for k in self.gains} | {(k, MISFIT) for k in self.extra_scatter}

    def applied(self, correction: Correction, before: MeterFaults) -> Correction:
        """A gain that is newly found faulty starts from the search's size."""
        assert correction.errors is not None
        sizes = correction.lasting_sizes.copy()
        for k, error in enumerate(correction.lasting):
            name = error.channels[0]
            if error.kind == GAIN and (name in self.gains) != (name in before.gains):
                sizes[k] = np.log(self.gains.get(name, 1.0))
        errors = replace(correction.errors, faults=self.left_out, extra_scatter=self.extra_scatter)
        known = {error.channels for error in correction.lasting if error.group == STEADY_POWER}
        added = tuple(
            LastingError(OFFSET, (name,), size, STEADY_POWER)
            for name, size in self.steady_powers.items()
            if (name,) not in known
        )
        return correction.with_meters(
            lasting=correction.lasting + added,
            lasting_sizes=np.pad(sizes, (0, len(added))),
            errors=errors,
        )


def search_meters(
    fitting: Fitting, as_read: SnapshotStore, dismissed: Set[ChannelName]
) -> MeterFaults:
    """On the corrected network, with the readings as they came. So every fault is found anew.

    The gains of the channels in `dismissed` have not held up beside the other values.
    """
    correction, clock = fitting.correction, Clock(as_read.times)
    assert correction.errors is not None
    solved = fitting.solved(sampled_snapshots(clock, correction.record), robust=False)
    if not len(solved.x):
        return MeterFaults()
    is_kept = [
        (error.channels[0].is_pseudo or error.kind == EXPORT) and error.group != STEADY_POWER
        for error in correction.lasting
    ]
    plain = correction.with_meters(
        lasting_sizes=correction.lasting_sizes * is_kept,
        errors=replace(correction.errors, extra_scatter={}),
    )
    raw = fitting.with_meters(plain, as_read)
    states = fitting.system.states(solved.x) @ fitting.plain.layout.reduction.restore.T
    x = raw.system.unknowns(np.array([raw.plain.layout.reduction.reduced(one) for one in states]))
    sample = MeterSample.of(
        raw.system, raw.seen, as_read.numbers, solved.positions, clock, as_read.runs
    )
    faults = sorted(find_faulty_meters(sample, x).faults, key=lambda fault: fault.kind != MISFIT)
    names = channel_names(as_read.channels.iloc[raw.seen.rows])
    faults = [f for f in faults if not (names[f.channel] in dismissed and f.gain > 0)]
    return _acted_on(faults, raw, clock, solved.positions)


def _acted_on(faults: list[Fault], raw: Fitting, clock: Clock, sampled: Ints) -> MeterFaults:
    errors = raw.seen.errors
    assert errors is not None
    has_gain = {error.channels[0] for error in raw.correction.lasting if error.kind == GAIN}
    acted = MeterFaults()
    for fault in faults:
        name, base = errors.names[fault.channel], float(errors.base[fault.channel])
        evidence, start, end = _evidence_and_span(fault, raw, clock, sampled)
        acted.found[name] = fault, evidence
        # Both powers of a meter go through the same current transformer, read or not.
        powers = [
            name._replace(quantity=quantity) for quantity in POWERS if name.quantity in POWERS
        ]
        is_voltage = name.quantity in VOLTAGES
        is_gain = fault.when.all() and fault.gain > 0 and name in has_gain
        if is_gain and (is_voltage or fault.kind != MISFIT):
            acted.gains.update({k: fault.gain for k in powers if k not in acted.gains})
            acted.gains[name] = fault.gain
        elif fault.kind != MISFIT and fault.hours:
            daily = KnownFault(
                name, fault.kind, evidence, hours=fault.hours, zone=zone_name(clock.times)
            )
            acted.left_out.append(daily)
        elif fault.kind != MISFIT:
            edges = _edge(clock.times, start, 0), _edge(clock.times, end, len(clock.times) - 1)
            acted.left_out.append(KnownFault(name, fault.kind, evidence, *edges))
        elif is_voltage and not fault.rivals:
            acted.extra_scatter[name] = fault.spread * base
        elif fault.resembles in ("offset", "scaled"):
            unread = [power._replace(is_pseudo=True) for power in powers]
            read = (power for power in powers + unread if power in errors.names)
            acted.steady_powers.update(dict.fromkeys(read, fault.spread * base))
    return acted


def _evidence_and_span(
    fault: Fault, raw: Fitting, clock: Clock, sampled: Ints
) -> tuple[str, int, int]:
    """The fault in words, and the first and the last position in the series that it may touch."""
    seen, runs, channel = raw.seen, raw.store.runs, fault.channel
    quantity, row = seen.column("quantity")[channel], int(seen.rows[channel])
    if fault.kind == "stuck":
        unit = seen.column("unit")[channel] or default_unit(quantity)
        start, end = (int(runs.totals[edge][row]) for edge in ("start", "end"))
        return stuck_evidence(runs, row, unit, clock), start, end
    # It may have begun just after the last sampled snapshot that was sound.
    first, last = np.flatnonzero(fault.when)[[0, -1]]
    start = sampled[first - 1] + 1 if first else 0
    end = sampled[last + 1] - 1 if last + 1 < len(sampled) else len(clock.times) - 1
    return (
        fault_evidence(fault, quantity, seen.probes[channel].base, clock.times[sampled]),
        start,
        end,
    )


def _edge(times: pd.Index, position: int, open_at: int) -> Any:
    if position == open_at:
        return None
    is_dated = isinstance(times, pd.DatetimeIndex)
    return times[position].isoformat() if is_dated else float(times[position])
