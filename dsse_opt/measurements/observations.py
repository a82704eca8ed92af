"""Locate each reading in the network, and convert its value and its sigma to per unit."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError, MeasurementError
from dsse_opt.measurements import quantities
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.meter_errors import (
    UNRECORDED_LOAD,
    Levels,
    MeterErrors,
    ReadingErrors,
    channel_names,
)
from dsse_opt.measurements.probes import DeadBusError, Locator, Probe
from dsse_opt.network.arrays import Bools, Floats, Ints, Terms
from dsse_opt.network.network import Network

# An exact reading is a constraint of the model. Sums of squares, as in the analysis, give it this.
EXACT_PU = 2**-26.5  # about 1e-8, and no round sigma on any base comes to just this
ON_DEAD_BUSES = "readings on dead buses are left out"


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The numbers of one moment or of several, in per unit. The last axis runs over the probes.

    Where `direction` is not NaN, the value is the part of a phasor along that angle. Where
    lasting errors have been taken out of the values, `as_read` has them still in.
    """

    value: Floats
    sigma: Floats
    direction: Floats
    as_read: Floats | None = None

    @cached_property
    def weight(self) -> Floats:
        """1 / sigma, and zero for a reading that is missing."""
        return np.where(np.isnan(self.value + self.sigma), 0, 1 / self.sigma)

    @property
    def exact(self) -> Bools:
        return (self.sigma == EXACT_PU) & (self.weight > 0)

    def __getitem__(self, index: Any) -> Snapshot:
        """Some of the moments, where the first axis runs over several."""
        as_read = None if self.as_read is None else self.as_read[index]
        return Snapshot(self.value[index], self.sigma[index], self.direction[index], as_read)


@dataclass(frozen=True, eq=False)
class Observations:
    """The usable rows of a validated table. Every array has one entry for each of `rows`."""

    table: pd.DataFrame
    rows: Ints  # positions in the table
    probes: list[Probe]
    unit: Floats  # one per unit, in the reading's own unit
    pairs: Ints  # one row for each PMU phasor: which entry is its magnitude, and which its angle
    warnings: list[str]
    errors: ReadingErrors | None = None  # without them, each reading has its stated sigma

    @cached_property
    def snapshot(self) -> Snapshot:
        value, sigma = (self.table[name].to_numpy()[self.rows] for name in ("value", "sigma"))
        return self.in_per_unit(value, sigma)

    @cached_property
    def is_real(self) -> Bools:
        """Which are a meter's, and no pseudo-measurement."""
        return np.array([pseudo is not True for pseudo in self.column("pseudo")])

    def snapshots(self, block: Block) -> Snapshot:
        """Of a block whose channels are the table's rows."""
        return self.in_per_unit(block.value[:, self.rows], block.sigma[:, self.rows])

    def with_errors(self, errors: MeterErrors, network: Network) -> Observations:
        names = channel_names(self.table.iloc[self.rows])
        return replace(self, errors=ReadingErrors(errors, network, names, self.probes))

    def with_levels(self, levels: Levels) -> Observations:
        return replace(self, errors=self.errors and self.errors.with_levels(levels))

    def used_sigmas(self, block: Block) -> Floats:
        """Those by which a block's readings are weighed, in their own units."""
        if self.errors is None:
            return block.sigma
        value, sigma = (part[:, self.rows] / self.unit for part in (block.value, block.sigma))
        used = block.sigma.copy()
        used[:, self.rows] = self.errors.sigma(value, sigma) * self.unit
        return used

    def in_per_unit(self, value: Floats, sigma: Floats) -> Snapshot:
        """Readings in their own units, as the model takes them.

        A PMU's magnitude and angle become the parts of the phasor along and across the measured
        direction. Unlike its real and imaginary parts, those two have independent errors.
        """
        is_exact = sigma < 1e6 * tables.EXACT  # also after a change of unit, or an average
        value, sigma = np.where(np.isinf(sigma), np.nan, value) / self.unit, sigma / self.unit
        as_read = None if self.errors is None else value
        if self.errors is not None:
            value, sigma = self.errors.corrected(value, sigma)
        direction = np.full_like(value, np.nan)
        magnitude, angle = self.pairs.T
        direction[..., magnitude] = value[..., angle]
        direction[..., angle] = value[..., angle] + np.pi / 2
        sigma[..., angle] *= np.hypot(value[..., magnitude], sigma[..., magnitude])
        sigma[is_exact] = EXACT_PU
        value[..., angle] *= 0
        sigma[..., magnitude] += value[..., angle]  # half a phasor has no weight
        return Snapshot(value, sigma, direction, as_read)

    def changed(self, value: Floats, change: Floats) -> Floats:
        """Readings in their own units, after a change of what `in_per_unit` makes of them."""
        magnitude, angle = self.pairs.T
        size = value[..., magnitude] / self.unit[magnitude]
        phasor = size + change[..., magnitude] + 1j * change[..., angle]
        change = change.copy()
        change[..., magnitude], change[..., angle] = np.abs(phasor) - np.abs(size), np.angle(phasor)
        change = np.nan_to_num(self.errors.as_read(change) if self.errors else change)
        return value + change * self.unit

    def __len__(self) -> int:
        return len(self.rows)

    def reject(self, index: int, cause: str) -> NoReturn:
        """Raise an error that names the file and row of one of them."""
        tables.reject(self.table, self.rows[index], cause)

    def label(self, index: int) -> str:
        """One of them, for messages."""
        row = self.table.iloc[self.rows[index]]
        place = tables.where(self.table, self.rows[index])
        return f"{row['element']} {row['quantity']} {row['phase']} ({place})"

    def column(self, name: str) -> list[Any]:
        """An optional column of the table, with "" where it is absent."""
        if name not in self.table:
            return [""] * len(self)
        return self.table[name].to_numpy(dtype=object)[self.rows].tolist()


@dataclass(frozen=True, eq=False)
class MeterChanges:
    """How meters differ from their records."""

    moves: dict[tuple[str, int, int], int]  # element, bus and node on record -> the real node
    gains: dict[object, float]  # (element, quantity) -> reading over truth
    errors: MeterErrors | None = None

    def phase(self, locator: Locator, element: str, phase: str, side: int | None) -> str:
        bus, nodes = locator.bus(element, side), quantities.parse_phase(phase)
        moved = tuple(self.moves.get((element, bus, node), node) for node in nodes)
        if moved == nodes:
            return phase
        return f"{moved[0]}-n" if phase.endswith("n") else "-".join(map(str, moved))


def observe(
    locator: Locator, table: pd.DataFrame, changes: MeterChanges | None = None
) -> Observations:
    """Locate each reading of a validated table. Raises `MeasurementError`."""
    warnings = tables.missing_values(table)
    blank = [""] * len(table)
    names = ("element", "quantity", "phase", "side", "unit", "pseudo")
    cells = zip(*(table[name].tolist() if name in table else blank for name in names), strict=True)
    value = np.where(np.isinf(table["sigma"].to_numpy()), np.nan, table["value"].to_numpy())
    rows, probes, units, dead = [], [], [], []
    for position, (element, quantity, phase, side, unit, pseudo) in enumerate(cells):
        is_added = pseudo is True and element.startswith(UNRECORDED_LOAD)
        if is_added and element not in locator.network.grid.elements:
            continue  # the record is being compared with the calibration that added this load
        try:
            side, element = (side and tables.parse_side(side)) or None, element.lower()
            phase = changes.phase(locator, element, phase, side) if changes else phase
            probe = locator.probe(element, quantity, phase, side)
        except DeadBusError as cause:
            dead.append(f"{tables.where(table, position)}: {cause}")
            continue
        except InputError as cause:
            tables.reject(table, position, str(cause))
        if not math.isnan(value[position]):
            rows.append(position)
            probes.append(probe)
            units.append(_per_unit(locator, probe, unit))
            if changes and pseudo is not True:
                units[-1] *= changes.gains.get((element, quantity), 1.0)
            if unit and quantities.unit_key(unit) in quantities.ENERGIES:
                if "interval_min" not in table:
                    tables.reject(table, position, "an energy needs its interval_min")
                units[-1] *= float(table["interval_min"].iloc[position]) / 60
    if dead:
        warnings.append(f"{dead[0]}; {len(dead)} {ON_DEAD_BUSES}")
    if not rows:
        raise MeasurementError(
            f"{tables.origin(table)}: no reading is on a bus with a voltage. Check the network's "
            "switches, and that these readings are of this network"
        )
    skewed = table["distribution"].to_numpy()[rows] != "" if "distribution" in table else None
    pairs = _pair_phasors(probes, skewed)
    seen = Observations(table, np.array(rows), probes, np.array(units), pairs, warnings)
    errors = changes and changes.errors
    return seen.with_errors(errors, locator.network) if errors else seen


def buses_of(locator: Locator, table: pd.DataFrame) -> list[str]:
    """The bus that each reading of a validated table is at."""
    sides = table["side"] if "side" in table else [""] * len(table)
    return [
        locator.network.buses[locator.bus(name.lower(), tables.parse_side(side or "1"))]
        for name, side in zip(table["element"], sides, strict=True)
    ]


def _pair_phasors(probes: list[Probe], excluded: Bools | None) -> Ints:
    """Match magnitudes with angles of the same phasor, and make both of them real parts."""
    waiting: dict[tuple[str, Terms], list[int]] = defaultdict(list)
    pairs = []
    for index, probe in enumerate(probes):
        kind, part = probe.quantity[0], probe.quantity[1:]
        if part not in ("m", "a") or (excluded is not None and excluded[index]):
            continue
        if partners := waiting[kind + ("a" if part == "m" else "m"), probe.phasor]:
            pair = partners.pop(0), index
            pairs.append(pair if part == "a" else pair[::-1])
        else:
            waiting[probe.quantity, probe.phasor].append(index)
    for index in chain.from_iterable(pairs):
        probes[index] = probes[index].as_quantity(f"{probes[index].quantity[0]}r")
    return np.array(pairs, dtype=np.intp).reshape(-1, 2)


def _per_unit(locator: Locator, probe: Probe, unit: str) -> float:
    if not unit:
        return probe.base
    key = quantities.unit_key(unit)
    if key == quantities.PER_UNIT:
        return locator.nominal_pu(probe) ** (-2 if probe.quantity == "w" else -1)
    return probe.base / quantities.UNITS[probe.quantity][key]
