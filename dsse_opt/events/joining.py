"""Store what happened in one run of a series, and join several runs into one operating record."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.events.evidence import Topology, with_topology
from dsse_opt.events.history import INFERRED, LOGGED, Ends, OperatingRecord, events_table
from dsse_opt.measurements.meter_errors import ChannelName, KnownFault
from dsse_opt.measurements.states import TAP
from dsse_opt.network.controls import control_of
from dsse_opt.network.network import Network
from dsse_opt.timeseries.stored_times import times_as_json, times_of


def as_json(record: OperatingRecord) -> dict[str, Any]:
    outages = defaultdict(list)
    for snapshot, buses in record.dead.items():
        outages[buses].append(snapshot)
    return {
        "times": times_as_json(record.times),
        "usual_model": sorted(record.usual_model),
        "event_times": times_as_json(pd.Index(record.events["time"])),
        "events": record.events.drop(columns="time").to_numpy().tolist(),
        "steps": {name: steps.tolist() for name, steps in record.steps.items()},
        "ends": [[*key, asdict(ends)] for key, ends in record.ends.items()],
        "dead": [[sorted(buses), snapshots] for buses, snapshots in outages.items()],
        "blackouts": sorted(record.blackouts),
        "faults": [asdict(fault) for fault in record.faults],
        "warnings": record.warnings,
    }


def from_json(stored: dict[str, Any], network: Network) -> OperatingRecord:
    """On today's network, which may lack an element that the run had."""
    times, known = times_of(stored["times"]), network.grid.elements
    rows = zip(times_of(stored["event_times"]), stored["events"], strict=True)
    steps = {
        name: np.array(positions) for name, positions in stored["steps"].items() if name in known
    }
    model = Topology(
        (name, is_closed) for name, is_closed in stored["usual_model"] if name in known
    )
    return OperatingRecord(
        times=times,
        network=network,
        usual=with_topology(network, model, list(steps)),
        usual_model=model,
        events=events_table([(time, *row) for time, row in rows], times),
        steps=steps,
        ends={
            (name, kind): Ends(**ends_fields)
            for name, kind, ends_fields in stored["ends"]
            if name in known
        },
        dead={t: frozenset(buses) for buses, snapshots in stored["dead"] for t in snapshots},
        blackouts=frozenset(stored["blackouts"]),
        faults=[
            KnownFault(**f | {"channel": ChannelName(*f["channel"])}) for f in stored["faults"]
        ],
        warnings=stored["warnings"],
    )


def joined(runs: Sequence[OperatingRecord]) -> OperatingRecord:
    """The last run's network and usual model stand for all."""
    if len(runs) == 1:
        return runs[0]
    zone = getattr(runs[-1].times, "tz", None)
    every = [run.times.tz_convert(zone) if zone else run.times for run in runs]
    times = every[0].append(every[1:]).sort_values()
    places = [times.get_indexer(run_times) for run_times in every]
    steps: dict[str, np.ndarray] = defaultdict(lambda: np.full(len(times), np.nan))
    dead, blackouts = dict[int, frozenset[str]](), set[int]()
    for run, place in zip(runs, places, strict=True):
        for name, run_steps in run.steps.items():
            steps[name][place] = run_steps
        dead |= {int(place[t]): buses for t, buses in run.dead.items()}
        blackouts.update(place[list(run.blackouts)].tolist())
    rows = [(row[0].tz_convert(zone) if zone else row[0], *row[1:]) for row in _events(runs)]
    return replace(
        runs[-1],
        times=times,
        events=events_table(rows, times),
        steps=dict(steps),
        dead=dead,
        blackouts=frozenset(blackouts),
        faults=[fault for run in runs for fault in run.faults],
        warnings=[text for run in runs for text in run.warnings],
    )


def _events(runs: Sequence[OperatingRecord]) -> Iterator[tuple[Any, ...]]:
    """A run's survey begins from the network as it is on record. Where another run comes before it,
    what moved at its first time follows from how that one ended."""
    runs = sorted(runs, key=lambda run: run.times[0])
    yield from runs[0].events.itertuples(index=False, name=None)
    for before, run in pairwise(runs):
        rows, first = list(run.events.itertuples(index=False, name=None)), run.times[0]
        if before.times[-1] > first:  # it fills some gaps in that one
            yield from rows
            continue
        yield from (row for row in rows if row[0] != first or row[5] == LOGGED)
        logged = {row[1:3] for row in rows if row[0] == first and row[5] == LOGGED}
        for name, parameter in sorted((before.ends.keys() | run.ends.keys()) - logged):
            branch = control_of(run.network, name)
            recorded = branch.tap if parameter == TAP else float(branch.is_closed)
            old, new = (
                side.ends.get((name, parameter), Ends(recorded, recorded)) for side in (before, run)
            )
            if old.last != new.first and (chance := old.last_chance * new.first_chance) > 1 / 2:
                source = LOGGED if new.is_logged else INFERRED
                yield first, name, parameter, old.last, new.first, source, chance
