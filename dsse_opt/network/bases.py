"""Choose the per-unit bases, so that no user has to."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from dsse_opt.network.arrays import Complexes, Floats, components
from dsse_opt.network.elements import Branch, Bus, Source

_PLAUSIBLE = 1.3  # a stated base further than this factor from every rating is a leftover


def voltage_bases(
    buses: Sequence[Bus],
    bus_index: Mapping[str, int],
    sources: Sequence[Source],
    branches: Sequence[Branch],
    level_v: Floats,
) -> Floats:
    """One base for each bus, the same for all that lines join.

    It is the one the file states or, failing that, the rating of a source or winding in that
    zone which is nearest to the zone's no-load voltage `level_v`.
    """
    ends = [
        (bus_index[branch.terminals[0].bus], bus_index[terminal.bus])
        for branch in branches
        if not branch.rated_v
        for terminal in branch.terminals[1:]
        if any(terminal.nodes)
    ]
    zone = components(len(buses), *np.array(ends, dtype=np.intp).reshape(-1, 2).T)
    ratings, stated = defaultdict(list), defaultdict(list)
    for source in sources:
        ratings[zone[bus_index[source.terminals[0].bus]]].append(source.base_v)
    for branch in branches:
        for terminal, rated_v in zip(branch.terminals, branch.rated_v, strict=False):
            ratings[zone[bus_index[terminal.bus]]].extend(rated_v)
    for bus, label in zip(buses, zone.tolist(), strict=True):
        if bus.base_v:
            stated[label].append(bus.base_v)
    peak_v = np.zeros(zone.max() + 1)
    np.maximum.at(peak_v, zone, level_v)
    bases = [_base(peak, ratings[k], stated[k]) for k, peak in enumerate(peak_v.tolist())]
    return np.array(bases)[zone]


def _base(level_v: float, ratings: list[float], stated: list[float]) -> float:
    level_v = max(level_v, 1.0)

    def factor(base: float, other: float) -> float:
        return max(base / other, other / base)

    rated = min(filter(None, ratings), key=lambda base: factor(base, level_v), default=level_v)
    plausible = (
        b
        for rating in (rated, *ratings)
        for b in stated
        if rating and factor(b, rating) < _PLAUSIBLE
    )
    return next(plausible, rated)


def power_base(drop_pu: Complexes, legs: int) -> float:
    """A power base between what one injection and what the whole feeder can carry.

    `drop_pu` is the change of voltage when each of the `legs` draws 1 VA. The base comes from
    the impedances and not from the file's loads, which are often placeholders.
    """
    worst = float(np.abs(drop_pu).max(initial=0))
    if not legs or worst == 0:
        return 1e6
    return float(np.clip(0.05 / worst * np.sqrt(legs), 1e3, 1e9))


def nominal_ratio(first_pu: Complexes, second_pu: Complexes) -> Floats:
    """The nominal voltage between nodes with these no-load voltages, in bases.

    It is 1 to a neutral, √3 between phases, and 2 across a centre tap.
    """
    opposed = (first_pu * np.conj(second_pu)).real < -0.87 * np.abs(first_pu * second_pu)
    opposed &= np.minimum(np.abs(first_pu), np.abs(second_pu)) > 0.5
    return np.select([np.abs(first_pu - second_pu) < 1.37, opposed], [1.0, 2.0], np.sqrt(3))
