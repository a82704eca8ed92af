"""Where the energy goes: what is supplied, what the branches lose, and what no meter counts."""

from __future__ import annotations

import numpy as np

from dsse_opt.diagnostics.assessment import Assessment
from dsse_opt.measurements.block import Block
from dsse_opt.measurements.layout import Layout
from dsse_opt.measurements.observations import Observations
from dsse_opt.measurements.substation_balance import balance_signs
from dsse_opt.network.arrays import Floats


class EnergyBalance:
    """The real readings of active power that make up a feeder's balance.

    Not accounted for is the supply, less the losses, less what the customers' meters count. The
    supply is that of the meter at the feeder's head, where there is one, and not its estimate.
    """

    def __init__(self, layout: Layout, seen: Observations) -> None:
        grid, restore = layout.network.grid, layout.reduction.restore
        assembly, self._layout, self._seen = grid.assembly, layout, seen
        element = assembly.ports.element
        is_source = element < len(grid.sources)
        ports = np.flatnonzero(is_source | (element >= len(grid.sources) + len(grid.branches)))
        self._is_source, self._kw = is_source[ports], assembly.base_va / 1e3
        self._volts = assembly.node_rows[assembly.ports.node[ports]] @ restore
        self._amps = assembly.ports.current[ports] @ restore
        self._drawn, self._head = balance_signs(grid, seen)

    def powers_kw(self, assessment: Assessment, block: Block) -> Floats:
        """Snapshots by three: supplied, lost, and not accounted for. `block` is what was fitted."""
        states = assessment.real_states
        into = ((states @ self._volts.T) * (states @ self._amps.T).conj()).real
        supplied, drawn = -into @ self._is_source, into @ ~self._is_source
        read = block.value[:, self._seen.rows] / self._seen.unit
        unaccounted = drawn - np.nan_to_num(read) @ self._drawn
        if self._head.any():
            errors = read - self._layout.function(assessment.states)
            unaccounted += np.nan_to_num(errors) @ self._head
        return np.column_stack([supplied, supplied - drawn, unaccounted]) * self._kw
