"""Add the constraints' limits to the Pyomo model, as inequalities."""

from __future__ import annotations

from collections.abc import Iterable

from dsse_opt.constraints.base import Limit, Limits
from dsse_opt.errors import SolveError
from dsse_opt.lazy_pyomo import pyo
from dsse_opt.mappings.algebra import Workspace
from dsse_opt.mappings.base import Near
from dsse_opt.mappings.errors import Express
from dsse_opt.measurements.layout import Layout
from dsse_opt.network.arrays import Complexes


class LimitRows:
    """Adds the block `model.limits`.

    A bound on all buses goes on those that the reduction keeps anyway. The buses in between
    rarely break it, and get their rows only when a solution does.
    """

    def __init__(
        self, model: pyo.ConcreteModel, express: Express, layout: Layout, limits: Limits
    ) -> None:
        self._workspace = Workspace(model, "limits")
        self._express, self._layout, self._limits = express, layout, limits
        self._covered: set[int] = set()
        self._add(limits.named)
        self._cover(set(layout.circuit.node_bus.tolist()))

    def tighten(self, state: Complexes) -> bool:
        """Add the rows that this full state breaks. Returns whether there were any."""
        return self._cover(self._limits.broken_at(state) - self._covered)

    def _cover(self, buses: set[int]) -> bool:
        self._add(self._limits.everywhere(buses))
        self._covered |= buses
        return bool(buses)

    def _add(self, limits: Iterable[Limit]) -> None:
        for limit in limits:
            if limit.lower is None and limit.upper is None:
                continue
            terms = [(weight, probe.on(self._layout.reduction)) for weight, probe in limit.terms]
            body = sum(weight * self._express(probe, Near.fixed(1.0)) for weight, probe in terms)
            if pyo.is_fixed(body):  # such as the power through an open switch
                if not (limit.lower or 0) - 1e-6 <= pyo.value(body) <= (limit.upper or 0) + 1e-6:
                    raise SolveError(
                        "a limit is on a flow that is always zero, and zero does not meet it. "
                        "Leave that element out of the constraint",
                        "infeasible",
                    )
            elif limit.lower == limit.upper:
                self._workspace.require(body == limit.lower)
            else:
                self._workspace.require((limit.lower, body, limit.upper))
