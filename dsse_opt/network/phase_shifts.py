"""Phase shifts in a balanced network, whose one conductor cannot turn a phasor.

Each bus counts its angles from its own shift. Where the shifts round a loop do not cancel, one
shifting branch of the loop keeps the rest, as a coupling between its sides that is not reciprocal.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from dsse_opt.network.disjoint_sets import DisjointSets
from dsse_opt.network.elements import Branch
from dsse_opt.network.multiport import series_admittance

Lags: TypeAlias = dict[int, float]  # the degrees by which each closed side of a branch lags


def bus_angles(
    buses: Iterable[str], branches: Sequence[Branch], lags: Sequence[Lags]
) -> dict[str, float]:
    """In degrees, along a tree that takes lines first, then vector groups, then phase shifters."""
    edges = [
        (
            branch.terminals[min(side_lags)].bus,
            branch.terminals[side].bus,
            side_lags[side] - side_lags[min(side_lags)],
        )
        for branch, side_lags in zip(branches, lags, strict=True)
        for side in sorted(side_lags)[1:]
    ]
    angles = dict.fromkeys(buses, 0.0)
    if not any(lag for *_, lag in edges):
        return angles
    joined, around = DisjointSets(), defaultdict(list)
    for first, second, lag in sorted(edges, key=lambda e: (e[2] % 360 != 0, e[2] % 30 != 0)):
        if joined.merge(first, second):
            around[first].append((second, -lag))
            around[second].append((first, lag))
    for root in angles:
        for bus in (frontier := [root]):
            for other, change in around.pop(bus, ()):
                if other in around:
                    angles[other] = angles[bus] + change
                    frontier.append(other)
    return angles


def turned(branch: Branch, lags: Lags, angles: dict[str, float]) -> Branch:
    """With what is left of its shift once its buses count from these angles."""
    side_angles = [angles[terminal.bus] for terminal in branch.terminals]
    if branch.closed_law and abs(_wrapped(side_angles[0] - side_angles[-1])) > 1e-9:
        return replace(branch, closed_law=None)  # closing it would move the buses' own shifts
    left = [0.0] * len(side_angles)
    for side, lag in lags.items():
        left[side] = _wrapped(side_angles[side] + lag - side_angles[min(lags)] - lags[min(lags)])
    if max(map(abs, left)) < 1e-9:
        return branch
    law, turn = branch.law, np.exp(1j * np.radians(left))
    stiff = series_admittance(law)
    shunt = (stiff + law.shunt_s) * np.outer(turn.conj(), turn) - stiff
    if plate := branch.nameplate:  # the shunt now holds a part of the leakage admittance
        leakage_s = stiff if plate.leakage_s is None else stiff + plate.leakage_s
        plate = replace(plate, leakage_s=leakage_s * np.outer(turn.conj(), turn) - stiff)
    return replace(branch, law=replace(law, shunt_s=shunt), nameplate=plate)


def _wrapped(degrees: float) -> float:
    return (degrees + 180) % 360 - 180
