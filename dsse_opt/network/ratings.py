"""What each conductor may carry."""

from __future__ import annotations

import numpy as np

from dsse_opt.network.arrays import Floats
from dsse_opt.network.grid import Grid


def port_amps(grid: Grid) -> Floats:
    """The rating at each of the assembly's ports, or NaN."""
    ports, first = grid.assembly.ports, len(grid.sources)
    amps = np.full((len(grid.elements), ports.side.max()), np.nan)
    for index, branch in enumerate(grid.branches, first):
        if branch.rating:
            rated_amps = branch.rating.amps[: amps.shape[1]]
            amps[index, : len(rated_amps)] = rated_amps
    found = amps[ports.element, ports.side - 1]
    return np.where((found > 0) & (found < np.inf), found, np.nan)
