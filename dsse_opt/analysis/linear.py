"""The least-squares problem, linearised and factorised at an estimate."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from dsse_opt.analysis.direct import Direct
from dsse_opt.analysis.system import System
from dsse_opt.measurements.observations import Snapshot
from dsse_opt.network.arrays import Complexes, Floats, Ints, Sparse
from dsse_opt.solvers.elimination import Elimination

# Every free unknown gets a prior this wide, in per unit. A quantity is undetermined when more
# than this share of its variance comes from that prior. A wider one would show the rounding.
_PRIOR_PU = 1e6
_TRACE = 1e-2
_PROBES = 8
_MOST_RECHECKS = 500
CRITICAL = 1e-8  # a reading with less redundancy than this is fitted exactly, whatever it says


class Linearization:
    """Errors are in sigmas and follow the model's sign, h - z."""

    def __init__(
        self,
        system: System,
        state: Complexes,
        now: Snapshot,
        *,
        extra: Sparse | None = None,
        prior_pu: float = _PRIOR_PU,
    ) -> None:
        """`extra` are the rows of meters that might be added."""
        self.system, self.state = system, state
        model, x = Direct(system, now), system.unknowns(state)
        errors, self.jacobian = model.values(x)[0], model.jacobians(x)[0]
        if extra is not None:
            self.jacobian = sparse.vstack([self.jacobian, extra], format="csr")
            errors = np.append(errors, np.zeros(extra.shape[0]))
        laws, right = system.laws
        self._factors = Elimination(
            system.plan,
            hard=(laws, (right - laws @ x)[:, None]),
            soft=(self.jacobian, -errors[:, None]),
            damping=1 / prior_pu,
            probes=_PROBES,
        )
        # One Gauss-Newton step: nothing after WLS, and the way to WLS after any other criterion.
        self.errors: Floats = errors + self.jacobian @ self._factors.x[:, 0]
        self.present = now.weight > 0

    @property
    def chi_square(self) -> float:
        return float(self.errors @ self.errors)

    def rows(self, gradient: Sparse) -> Sparse:
        """A complex gradient over the full state, as rows over the unknowns."""
        return self.system.real(gradient @ self.system.layout.reduction.restore)

    def variances(self, rows: Sparse) -> Floats:
        return self._factors.variances(rows)

    def sigmas(self, rows: Sparse) -> Floats:
        """The standard deviation of each row's quantity, infinite if it is undetermined."""
        variance = self.variances(rows)
        from_prior = np.square(rows @ self._factors.x[:, 1:]).mean(axis=1)
        # The floor is for what is known exactly, where both are only rounding.
        return np.where(from_prior > _TRACE * variance + 1e-12, np.inf, np.sqrt(variance))

    def covariance_times(self, rows: Sparse) -> Floats:
        """The covariance of the unknowns with each of a few rows' quantities, as columns."""
        return self._factors.covariance_times(sparse.csr_array(rows).toarray().T)

    @property
    def is_determined(self) -> bool:
        """Whether the readings determine every unknown."""
        return self.present.sum() - self.degrees_of_freedom == self._factors.free

    @cached_property
    def redundancy(self) -> Floats:
        """The variance of each reading's error after the fit, from 0 (critical) to 1."""
        redundancy = np.clip(1 - self._factors.variances(self.jacobian), 0, 1)
        # The wide prior checks a critical reading very slightly, and the probes show how much.
        from_prior = np.square(self.jacobian @ self._factors.x[:, 1:]).mean(axis=1)
        # It also leaves rounding of about their root. The errors' covariance is a projection, so
        # a column's squared length is its diagonal entry, with the rounding squared.
        unsure = (redundancy > CRITICAL) & (redundancy < 20 * np.sqrt(from_prior))
        for first in range(0, min(unsure.sum(), _MOST_RECHECKS), 100):
            some = np.flatnonzero(unsure)[first : first + 100]
            redundancy[some] = np.square(self.error_covariance(some)).sum(axis=0)
        return redundancy * (self.present & (redundancy > 50 * from_prior))

    @property
    def degrees_of_freedom(self) -> int:
        """The number of readings less the number of unknowns that they determine."""
        return round(self.redundancy.sum())

    def error_covariance(self, readings: Ints) -> Floats:
        """The covariance of all fitted errors with these few, as columns."""
        columns = -(self.jacobian @ self.covariance_times(self.jacobian[readings]))
        columns[readings, np.arange(len(readings))] += 1
        return columns
