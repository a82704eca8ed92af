"""WLS straight on the IVR equations, with no Pyomo model in between."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsse_opt.analysis.system import System
from dsse_opt.measurements.observations import Snapshot
from dsse_opt.network.arrays import Complexes, Floats, Sparse, scaled
from dsse_opt.solvers import gauss_newton
from dsse_opt.solvers.least_squares import iterate

_PATIENCE = {"max_iter": 25}  # past this, Ipopt is the quicker way


@dataclass(frozen=True, eq=False)
class Direct:
    """The same least-squares problem as IVR with WLS. A reading that is NaN has no weight."""

    system: System
    now: Snapshot

    def state(self, x: Floats) -> Complexes:
        return x[: 2 * self.system.circuit.size].view(complex)

    def values(self, x: Floats) -> tuple[Floats, Floats]:
        laws, right = self.system.laws
        misfit = self.system.layout.function.misfit(self.state(x), self.now)
        return np.nan_to_num(misfit * self.now.weight), laws @ x - right

    def jacobians(self, x: Floats) -> tuple[Sparse, Sparse]:
        state = self.state(x)
        gradient = self.system.layout.function.gradient(state, self.now.direction)
        rows = scaled(self.now.weight, gradient, np.ones(len(state)))
        return self.system.real(rows), self.system.laws[0]

    def solve(self, start: Complexes) -> tuple[Complexes, Floats, int]:
        """The state, the errors in sigmas, and the iterations. Raises `SolveError`."""
        x = self.system.unknowns(start)
        found = iterate(gauss_newton.NAME, self, x, gauss_newton.step, _PATIENCE)
        return self.state(found.x), self.values(found.x)[0], found.iterations
