"""Which lines are of one cable type, and so share their parameters."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dsse_opt.network.elements import Branch
from dsse_opt.network.network import Network
from dsse_opt.unknowns.base import matching

# The lowest and the highest factor on a cable's recorded impedance, or on a part of it. It is
# about the ratio between the resistances of a 10 mm² and a 300 mm² conductor.
CABLE_FACTOR_RANGE = (1 / 30, 30.0)


def cable_types(network: Network, elements: str | Sequence[str]) -> dict[str, list[Branch]]:
    """The lines that match `elements`, under the name `linecode.X` of their type.

    Switches and open lines are left out. Lines with no type on record are of one type if they
    have as many conductors and the same X/R; it is named `linecode.like-` and the first of them.
    """
    lines = {
        item.name: item
        for item in network.grid.branches
        if item.name.startswith("line.") and len(item.law.incidence) and not item.closed_law
    }
    types = defaultdict(list)
    unnamed: dict[tuple[int, float], str] = {}
    for name in matching(elements, lines, "line"):
        line, ohm = lines[name], lines[name].law.impedance_ohm
        shape = len(ohm), round(float(np.angle(ohm.trace())), 3)
        code = line.code or unnamed.setdefault(shape, f"like-{name.removeprefix('line.')}")
        types[f"linecode.{code}"].append(line)
    return dict(types)
