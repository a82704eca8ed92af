"""Convert a power-grid-model dataset into a `Network`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from dsse_opt.errors import NetworkError, listing, warn
from dsse_opt.io.pgm import lines, transformers
from dsse_opt.io.pgm.dataset import Dataset, changes_of, input_of, records, updated
from dsse_opt.io.pgm.sensors import PLACE, SENSORS, readings_of
from dsse_opt.io.records import Record
from dsse_opt.measurements.block import Block
from dsse_opt.network.elements import Exponential
from dsse_opt.network.network import Network
from dsse_opt.network.sequence import IDEAL, Section, SequenceNetwork, rated_amps

_APPLIANCES = ("sym_load", "asym_load", "sym_gen", "asym_gen")
_BRANCHES = (
    *("line", "asym_line", "link", "generic_branch"),
    *("transformer", "three_winding_transformer"),
)
_IDLE = ("fault", "transformer_tap_regulator", "voltage_regulator")  # not part of an estimate
KNOWN = ("node", "source", "shunt", *_APPLIANCES, *_BRANCHES, *SENSORS, *_IDLE)
_PRIORS = ("p_specified", "q_specified", "u_ref")  # a change of these is no new network
_EXPONENTS = {1: 2.0, 2: 1.0}  # by type: constant impedance and constant current


@dataclass(frozen=True, eq=False)
class SourceDataset:
    """What a network was made from, so that a batch of updates can be applied to it."""

    dataset: Dataset
    name: str
    balanced: bool | None
    frequency_hz: float

    def network(self, dataset: Dataset, has_angles: bool | None = None) -> Network:
        for kind in dataset.keys() - KNOWN:
            raise NetworkError(
                f"{next(records(dataset, kind)).name} cannot be modelled. Leave that kind of "
                "component out of the dataset"
            )
        sensors = [kind for kind in SENSORS if kind in dataset]
        balanced = self.balanced
        if balanced is None:
            balanced = not any(kind.startswith("asym") for kind in sensors or dataset)
        sensor_block = readings_of(dataset, {}, range(1), balanced=balanced)
        readings = sensor_block.channels.assign(
            value=sensor_block.value[0], sigma=sensor_block.sigma[0]
        )
        has_angles = readings.quantity.eq("va").any() if has_angles is None else has_angles
        grid = SequenceNetwork(self.name, balanced=balanced)
        for node in records(dataset, "node"):
            grid.bus(node("id"), node("u_rated") / 1e3)
        _add_appliances(grid, dataset)
        for kind in _BRANCHES:
            for item in records(dataset, kind):
                sides = (
                    ("node_{}", "status_{}", "123")
                    if kind.startswith("three")
                    else ("{}_node", "{}_status", ("from", "to"))
                )
                buses, closed = ([item(key.format(side)) for side in sides[2]] for key in sides[:2])
                ratings = [grid.kv(item.name, bus) for bus in buses]
                legs, amps = self._sections(kind, item, ratings), _amps(kind, item, ratings)
                grid.branch(item.name, buses, legs, [bool(c) for c in closed], amps=amps)
        reference = "none" if has_angles else "single" if balanced else "angles"
        return grid.build(
            readings=readings if len(readings) else None, reference=reference, origin=self
        )

    def _sections(self, kind: str, item: Record, kv: list[float]) -> list[Section]:
        if kind == "transformer":
            return [transformers.two_winding(item)]
        if kind == "three_winding_transformer":
            return transformers.three_winding(item)
        if kind == "link":
            return [Section(z1=IDEAL * kv[1] ** 2, z0=IDEAL * kv[1] ** 2, ratio=kv[0] / kv[1])]
        if kind == "generic_branch":
            z1, y = complex(item("r1"), item("x1")), complex(item("g1"), item("b1")) / 2
            ratio, shift = item("k", 1) * kv[0] / kv[1], math.degrees(item("theta", 0))
            return [Section(z1=z1, y1=(y, y), ratio=ratio, shift_deg=shift)]
        return [(lines.symmetric if kind == "line" else lines.asymmetric)(item, self.frequency_hz)]

    def batches(
        self, network: Network, update: Mapping[Any, Any], *, priors: bool
    ) -> Iterator[tuple[Network, Block]]:
        """Each run of scenarios that share a network, which is the given one unless they change it.

        With `priors`, other loads make another network.
        """
        (count, changes), balanced = (
            changes_of(self.dataset, update),
            network.grid.balanced is not None,
        )
        parts = {k: v for k, v in changes.items() if k[0] not in SENSORS or k[1] in PLACE}
        for run in _runs(
            range(count), [v for k, v in parts.items() if priors or k[1] not in _PRIORS]
        ):
            dataset = updated(self.dataset, parts, run.start)
            block = readings_of(dataset, changes, run, balanced=balanced)
            for scenario in np.flatnonzero(~block.implied.any(axis=1)):
                raise NetworkError(
                    f"scenario {run[scenario]} has no sensors. Give it some, or leave it out of "
                    "the batch"
                )
            # Whether any angle is read decides the reference, which is part of a network.
            angles = block.implied @ (block.channels["quantity"].to_numpy() == "va")
            made = {network.grid.reference == "none": network} if dataset is self.dataset else {}
            for times in _runs(run, [angles]):
                if (has_angles := bool(angles[times.start - run.start])) not in made:
                    made[has_angles] = self.network(dataset, has_angles)
                if times != run:
                    block = readings_of(dataset, changes, times, balanced=balanced)
                yield made[has_angles], block


def _amps(kind: str, item: Record, kv: list[float]) -> list[float]:
    """Each side's rated current. A rated power counts at the winding's voltage, or the node's."""
    if kind.endswith("line"):
        return [item("i_n", 0)] * 2
    return [
        rated_amps(item(f"sn_{side}", item("sn", 0)) / 1e6, item(f"u{side}", node_kv * 1e3) / 1e3)
        for side, node_kv in enumerate(kv, 1)
    ]


def _runs(times: range, histories: list[np.ndarray]) -> list[range]:
    """The runs of scenarios in which none of these changes."""
    starts = np.arange(len(times)) == 0
    for filled in (np.nan_to_num(history, nan=-np.inf) for history in histories):
        starts[1:] |= (filled[1:] != filled[:-1]).any(axis=tuple(range(1, filled.ndim)))
    return [times[first:last] for first, last in pairwise([*np.flatnonzero(starts), len(times)])]


def from_pgm(
    source: Mapping[Any, Any], name: str, balanced: bool | None, frequency_hz: float
) -> Network:
    origin = SourceDataset(input_of(source), name, balanced, frequency_hz)
    network = origin.network(origin.dataset)
    kinds = ("asym_line", "asym_load", "asym_gen")
    names = [item.name for kind in kinds for item in records(origin.dataset, kind)]
    if names and balanced is None and network.grid.balanced is not None:
        warn(
            f"every sensor is symmetric, so these are taken as balanced: {listing(names)}. Pass "
            "balanced=False to keep their phases"
        )
    if names := [item.name for item in records(origin.dataset, "voltage_regulator")]:
        warn(
            f"a power flow does not hold the voltages of these: {listing(names)}. They keep their "
            "given powers instead"
        )
    return network


def _add_appliances(grid: SequenceNetwork, dataset: Dataset) -> None:
    for kind in ("source", "shunt", *_APPLIANCES):
        for item in records(dataset, kind):
            if not item("status", 1):
                grid.disabled.add(item.name)
            elif kind == "source":
                squared, ratio = grid.kv(item.name, item("node")) ** 2, item("rx_ratio", 0.1)
                z = squared * 1e6 / item("sk", 1e10) * complex(ratio, 1) / math.hypot(ratio, 1)
                impedances = [z * item("z01_ratio", 1), z, z]
                grid.source(
                    item.name,
                    item("node"),
                    item("u_ref", 1),
                    math.degrees(item("u_ref_angle", 0)),
                    impedances,
                )
            elif kind == "shunt":
                y1, y0 = (complex(item(f"g{k}", math.nan), item(f"b{k}", math.nan)) for k in "10")
                grid.shunt(item.name, item("node"), y1, y0)
            else:
                power = np.asarray(item("p_specified", 0)) + 1j * np.asarray(item("q_specified", 0))
                model = Exponential(_EXPONENTS.get(item("type", 0), 0.0))
                grid.injection(
                    item.name, item("node"), power, produces=kind.endswith("gen"), model=model
                )
