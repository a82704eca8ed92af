"""How a network and its meters differ from their records, and what is still in doubt."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dsse_opt.measurements.meter_errors import MeterErrors
from dsse_opt.measurements.observations import MeterChanges
from dsse_opt.network import multiport
from dsse_opt.network.arrays import Floats
from dsse_opt.network.connections import Connection, rephased
from dsse_opt.network.network import Network, edited
from dsse_opt.unknowns.base import Parameter
from dsse_opt.unknowns.branch_laws import changed_branches
from dsse_opt.unknowns.lasting_errors import LastingError, with_sizes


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
        branches = []
        for branch in self.record.grid.branches:
            if branch.name in self.switches and branch.closed_law:
                nothing = multiport.shunt_law(0 * branch.closed_law.shunt_s)
                branch = replace(
                    branch, law=branch.closed_law if self.switches[branch.name] else nothing
                )
            branches.append(branch)
        changed = changed_branches(branches, self.parameters, self.logs)
        base_va = self.record.grid.assembly.base_va
        network = edited(self.record, branches=changed, base_va=base_va, origin=None)
        return rephased(network, self.moves)

    @cached_property
    def meters(self) -> MeterChanges:
        """Readings keep the phase on record, and move along with their customer."""
        index = self.record.grid.assembly.bus_index
        moves: dict[tuple[str, int, int], int] = {}
        for item, phase in self.moves.items():
            buses = [index[bus] for bus in (item.bus, *item.lateral)]
            moves |= {(name, bus, item.phase): phase for name in item.members for bus in buses}
        errors = self.errors
        if self.lasting:
            errors = with_sizes(errors or MeterErrors(), self.lasting, self.lasting_sizes)
        return MeterChanges(moves, self.factors("gain_of"), errors)

    @property
    def values(self) -> Floats:
        """All that is continuous: the `logs`, and then the `lasting_sizes`."""
        return np.append(self.logs, self.lasting_sizes)

    def with_values(self, values: Floats) -> Correction:
        logs, sizes = np.split(values, [len(self.parameters)])
        return replace(self, logs=logs, lasting_sizes=sizes)

    def with_meters(self, **changes: Any) -> Correction:
        """With other values for fields that leave the network as it is, so it is not made again."""
        changed = replace(self, **changes)
        if "network" in vars(self):
            vars(changed)["network"] = self.network
        return changed
