"""Find a meter's usual interval from the times of its values, in whole seconds."""

from __future__ import annotations

import numpy as np

from dsse_opt.network.arrays import Ints

_RUN = 12  # equal gaps in a row, which show that the meter's step has changed
# A meter's step is at least this share of its gaps, unless four readings in five are missing.
_USUAL_SHARE = 0.2
_APART = 60  # seconds between the clocks of one round of readings


def usual_step(seconds: Ints) -> int:
    """The step that leaves fewest gaps and strays among distinct times in order, or 0."""
    gaps, counts = np.unique(np.diff(seconds), return_counts=True)
    if not len(gaps):
        return 0
    steps = np.union1d(gaps[np.argsort(-counts)[:8]], np.gcd.reduce(gaps))[:, None]
    faults = np.where(gaps % steps, 2, np.minimum(gaps // steps - 1, 2)) @ counts
    return int(steps[faults.argmin(), 0])


def local_steps(seconds: Ints) -> Ints:
    """The step in force over each gap."""
    gaps = np.diff(seconds)
    run = np.cumsum(np.diff(gaps, prepend=0) != 0)
    return np.where(np.bincount(run)[run] >= _RUN, gaps, usual_step(seconds))


def snapped(seconds: Ints) -> Ints:
    """One meter's times, without what its clock is off by."""
    gaps = np.diff(np.unique(seconds))
    usual = float(np.median(gaps.astype(float))) if len(gaps) else 2 * _APART
    for unit in (300, 60, 10):
        if usual > 1.8 * unit and abs(usual / unit - round(usual / unit)) < 0.2:
            found = (seconds + unit // 2) // unit * unit
            return seconds if is_irregular(np.unique(found)) else found
    return seconds


def is_irregular(seconds: Ints) -> bool:
    """Whether distinct times in order keep to no step, as a historian's do not."""
    gaps = np.diff(seconds)
    if len(gaps) < _RUN or (gaps == np.median(gaps)).mean() >= _USUAL_SHARE:
        return False
    return bool(np.unique(gaps, return_counts=True)[1].max() < _USUAL_SHARE * len(gaps))


def rounds(seconds: Ints, rows: Ints, meters: int) -> Ints | None:
    """The whole minute of each distinct time's round, if the times are those of rounds in which
    each meter reads once, on clocks that are seconds apart. `rows` counts the readings at each."""
    order = np.argsort(seconds)
    ordered = seconds[order]
    firsts = np.flatnonzero(np.diff(ordered, prepend=ordered[0] - _APART) >= _APART)
    lasts = np.append(firsts[1:], len(ordered)) - 1
    spread, between = (ordered[lasts] - ordered[firsts]).max(), np.diff(ordered[firsts])
    if not 0 < spread <= min(2 * _APART, between.min(initial=10**6) / 5):
        return None
    if np.add.reduceat(rows[order], firsts).max() > 1.2 * meters:
        return None
    found, middle = np.empty_like(seconds), ordered[(firsts + lasts) // 2]
    found[order] = ((middle + 30) // 60 * 60).repeat(lasts - firsts + 1)
    return found
