"""How a network and its meters differ from their records, and what is still in doubt."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from dsse_opt.measurements.demand_habits import Habits
from dsse_opt.measurements.meter_errors import ChannelName, KnownFault, MeterErrors
from dsse_opt.measurements.observations import MeterChanges
from dsse_opt.measurements.probes import Locator
from dsse_opt.network.arrays import Floats
from dsse_opt.network.connections import Connection, rephased
from dsse_opt.network.network import Network, edited
from dsse_opt.network.switching import operated
from dsse_opt.unknowns.base import Parameter
from dsse_opt.unknowns.branch_laws import changed_branches
from dsse_opt.unknowns.lasting_errors import LastingError, with_sizes
from dsse_opt.unknowns.origin import Origin
from dsse_opt.unknowns.wiring import (
    Edit,
    ForeignMeter,
    Reconnection,
    Rotation,
    reconnected,
    with_joints,
)


@dataclass(frozen=True)
class Mover:
    """A tap or a capacitor that a calibration saw move: the mean of its position, and the standard
    deviation. A position is the number of a step, or 1 and 0 for on and off."""

    mean: float
    spread: float


@dataclass(frozen=True, eq=False)
class Correction:
    """`logs` holds each parameter's change: its logarithm over its record, unless it is additive.

    `draws` are columns whose outer products sum to the covariance of the errors that are left:
    of the `logs`, of the share of each of `options` that is really there, and of `lasting_sizes`.
    `errors` is what else is known of the meters. Without it, each reading has its stated sigma.
    """

    record: Network
    parameters: tuple[Parameter, ...] = ()
    logs: Floats = field(default_factory=lambda: np.zeros(0))
    phases: dict[Connection, int] = field(default_factory=dict)
    switches: dict[str, bool] = field(default_factory=dict)  # whether closed, if not as on record
    lasting: tuple[LastingError, ...] = ()
    lasting_sizes: Floats = field(default_factory=lambda: np.zeros(0))
    errors: MeterErrors | None = None
    options: tuple[tuple[Connection, int], ...] = ()  # phases that a connection may be on instead
    draws: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    wiring: tuple[Edit, ...] = ()
    movers: dict[str, Mover] = field(default_factory=dict)
    habits: Habits | None = None
    origin: Origin | None = None
    # Phases that the record no longer has, which readings may still bear: by element, bus and node.
    relabelled: dict[tuple[str, str, int], int] = field(default_factory=dict)

    @cached_property
    def moves(self) -> dict[Connection, int]:
        return {item: phase for item, phase in self.phases.items() if phase != item.phase}

    @property
    def taps(self) -> list[int]:
        return [k for k, parameter in enumerate(self.parameters) if parameter.ratio_of]

    def factors(self, effect: str) -> dict[object, float]:
        """What multiplies each target of one of a parameter's effects, where that is not one."""
        found: dict[object, float] = defaultdict(lambda: 1.0)
        for parameter, factor in zip(self.parameters, np.exp(self.logs).tolist(), strict=True):
            for target in getattr(parameter, effect) if factor != 1 else ():
                found[target] *= factor
        return dict(found)

    @cached_property
    def network(self) -> Network:
        """On the record's own power base, so that per-unit states carry over."""
        return with_joints(self.without_joints, self.wiring)

    @cached_property
    def without_joints(self) -> Network:
        """The network whose impedances the parameters multiply."""
        return reconnected(self.unwired, self.wiring)

    @cached_property
    def unwired(self) -> Network:
        """The network without the edits of its `wiring`."""
        branches = [
            item.switched(closed=self.switches[item.name]) if item.name in self.switches else item
            for item in self.record.grid.branches
        ]
        changed = changed_branches(branches, self.parameters, self.logs)
        base_va = self.record.grid.assembly.base_va
        network = edited(self.record, branches=changed, base_va=base_va, origin=None)
        return rephased(network, self.moves)

    @cached_property
    def meters(self) -> MeterChanges:
        """Readings keep the phase on record, and move along with their customer."""
        index = self.record.grid.assembly.bus_index
        moves = {(name, index[bus], old): new for (name, bus, old), new in self.relabelled.items()}
        for item, phase in self.moves.items():
            buses = [index[bus] for bus in (self.bus_of(item), *item.lateral)]
            moves |= {(name, bus, item.phase): phase for name in item.members for bus in buses}
        for edit in (edit for edit in self.wiring if isinstance(edit, Rotation)):
            bus = Locator(self.network).bus(edit.element, edit.side)
            moves |= {(edit.element, bus, k): phase for k, phase in enumerate(edit.order, 1)}
        errors = self.errors
        if self.lasting:
            errors = with_sizes(errors or MeterErrors(), self.lasting, self.lasting_sizes)
        if errors and self.foreign_readings:
            errors = replace(errors, faults=[*errors.faults, *self.foreign_readings])
        if errors and self.habits:
            errors = replace(errors, habitual={row[:2] for row in self.habits.rows})
        return MeterChanges(moves, self.factors("gain_of"), errors)

    @property
    def foreign_readings(self) -> list[KnownFault]:
        """Those of the meters that are not on this network, which are left out at all times."""
        return [
            KnownFault(ChannelName(*name), "noisy", "seems not to be on this network")
            for edit in self.wiring
            if isinstance(edit, ForeignMeter)
            for name in edit.channels
        ]

    def bus_of(self, item: Connection) -> str:
        """Where a connection really meets the network."""
        for edit in (edit for edit in self.wiring if isinstance(edit, Reconnection)):
            if item.element in ((edit.service,) if edit.service else edit.members):
                return edit.to
        return item.bus

    def other_phases(self, item: Connection) -> list[int]:
        """Those with a supply that a connection could be on instead of its present one."""
        assembly = self.network.grid.assembly
        nodes = assembly.nodes_of(assembly.bus_index[self.bus_of(item)])
        live = [phase for phase in item.options if nodes.get(phase, -1) >= 0]
        return [phase for phase in live if phase != self.phases[item] and self.phases[item] in live]

    def with_lasting(self, is_kept: Sequence[bool]) -> Correction:
        """With only some of the lasting errors."""
        lasting = tuple(compress(self.lasting, is_kept))
        sizes = self.lasting_sizes[np.array(is_kept, bool)]
        return self.with_meters(lasting=lasting, lasting_sizes=sizes)

    @property
    def values(self) -> Floats:
        """All that is continuous: the `logs`, and then the `lasting_sizes`."""
        return np.append(self.logs, self.lasting_sizes)

    def with_values(self, values: Floats) -> Correction:
        logs, sizes = np.split(values, [len(self.parameters)])
        return replace(self, logs=logs, lasting_sizes=sizes)

    def on(self, network: Network, closed: dict[str, bool], taps: dict[str, float]) -> Correction:
        """The same for `network`, which is its own network with these states and ratios."""
        changed, plain = replace(self), self.without_joints
        plain = network if plain is self.network else operated(plain, closed, taps)
        vars(changed).update(network=network, without_joints=plain, meters=self.meters)
        return changed

    def with_meters(self, **changes: Any) -> Correction:
        """With other values for fields that leave the network as it is, so it is not made again."""
        changed = replace(self, **changes)
        for name in {"network", "without_joints", "unwired"} & vars(self).keys():
            vars(changed)[name] = vars(self)[name]
        return changed
