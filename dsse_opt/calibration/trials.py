"""Score a trial network, such as one with a switch open, by how well a few snapshots fit it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dsse_opt.errors import DsseError
from dsse_opt.estimation.fitting import Fitting
from dsse_opt.estimation.posterior import Posterior
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.network.arrays import Floats, Ints
from dsse_opt.unknowns.correction import Correction


@dataclass(frozen=True, eq=False)
class Trials:
    store: SnapshotStore
    sample: Ints
    reference: str
    priors: Floats  # the sigmas of the continuous values

    def misfit(self, trial: Correction) -> tuple[float, int]:
        """The chi-square that is left when the continuous values have done what they can, and its
        degrees of freedom."""
        trial = replace(trial, options=())
        try:
            equations = Fitting(trial, self.store, self.reference).normal_equations(self.sample)
        except DsseError:
            return np.inf, 1
        rest = Posterior(equations, trial, self.priors).rest
        return rest[-1, -1] * len(self.sample) / equations.snapshots, max(equations.freedom, 1)
