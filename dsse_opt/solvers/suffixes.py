"""Hand a solution's multipliers to the model's suffixes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from dsse_opt.errors import warn
from dsse_opt.solvers.solution import DualSolution

_FILLED = ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out")
_READ = ("BigM", "LocalVars")  # by Pyomo's own transformations


def wanted(model: pyo.Block) -> list[Any]:
    """Those to fill. A warning names any other, which would have no effect."""
    found = []
    for suffix in model.component_objects(pyo.Suffix, active=True):
        if suffix.import_enabled() and suffix.local_name in _FILLED:
            found.append(suffix)
        elif suffix.local_name not in _READ and suffix.direction != pyo.Suffix.LOCAL:
            warn(f"the suffix {suffix.name} has no effect: the solvers fill {', '.join(_FILLED)}")
    return found


def fill(
    suffixes: Sequence[Any],
    solution: DualSolution,
    rows: Sequence[Any],
    variables: Sequence[Any],
    sign: float,
) -> None:
    """Each is d optimum / d bound, of the objective as the user wrote it. None is left out."""
    bounds = solution.bound_multipliers
    parts = {
        "dual": (rows, solution.row_multipliers),
        "rc": (variables, bounds),
        "ipopt_zL_out": (variables, np.maximum(bounds, 0)),
        "ipopt_zU_out": (variables, np.minimum(bounds, 0)),
    }
    for suffix in suffixes:
        components, values = parts[suffix.local_name]
        suffix.clear_all_values()
        for component, value in zip(components, (sign * values).tolist(), strict=True):
            if component is not None:
                suffix[component] = value
