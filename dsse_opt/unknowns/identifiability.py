"""Which taps and impedances the voltage meters can see.

The others show only in losses and in a transformer's own drop. That evidence is far weaker than
what the model leaves out, so over many snapshots it would mislead, and it is not used.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from dsse_opt.measurements.observations import Observations
from dsse_opt.measurements.quantities import VOLTAGES
from dsse_opt.network.arrays import Floats, components
from dsse_opt.unknowns.correction import Correction


def _read(seen: Observations) -> list[int]:
    words = zip(seen.probes, seen.column("quantity"), seen.column("pseudo"), strict=True)
    return [p.buses[0] for p, kind, pseudo in words if kind in VOLTAGES and pseudo is not True]


def unseen_impedances(correction: Correction, seen: Observations) -> list[int]:
    """The parameters with no voltage meter beyond any of their lines."""
    grid = correction.network.grid
    index, wired = grid.assembly.bus_index, [b for b in grid.branches if len(b.law.incidence)]
    ends = np.array([[index[b.terminals[k].bus] for k in (0, -1)] for b in wired]).reshape(-1, 2)
    kept = _read(seen) + [index[source.terminals[0].bus] for source in grid.sources]
    names = np.array([branch.name for branch in wired])
    while True:
        links = np.bincount(np.append(ends, kept * 2), minlength=len(index))
        if (inner := (links[ends] > 1).all(axis=1)).all():
            break
        ends, names = ends[inner], names[inner]
    visible, parameters = set(names.tolist()), enumerate(correction.parameters)
    return [k for k, p in parameters if p.scales_impedance and visible.isdisjoint(p.branches)]


def unseen_taps(correction: Correction, seen: Observations) -> tuple[list[int], Floats]:
    """The taps that no voltage meter sees, and the changes of several others that none sees.

    Those are orthonormal columns over all the `taps`, in their prior sigmas. Transformers cut a
    network into zones. The taps around one with no meter can move together with its voltage.
    """
    grid, taps = correction.network.grid, [correction.parameters[k] for k in correction.taps]
    column = {name: k for k, tap in enumerate(taps) for name in tap.ratio_of}
    index, links, steps = grid.assembly.bus_index, [(0, 0)], []
    for branch in grid.branches:
        buses = [index[terminal.bus] for terminal in branch.terminals]
        if branch.name in column:
            tapped = buses.pop(branch.tapped_side)
            steps += [(column[branch.name], tapped, bus) for bus in set(buses)]
        elif len(branch.law.incidence):
            links += [(buses[0], bus) for bus in buses[1:]]
    zone = components(len(index), *np.array(links).T)
    is_unread = ~np.isin(np.arange(zone.max() + 1), zone[_read(seen)])
    table = np.array(steps, np.intp).reshape(-1, 3)
    tap, ends = table[:, 0], zone[table[:, 1:]]
    # A tap that alone leads to a zone with no meter moves nothing else.
    while True:
        is_dead_end = is_unread & (np.bincount(ends.ravel(), minlength=len(is_unread)) == 1)
        is_alone = is_dead_end[ends].any(axis=1) & (np.bincount(tap)[tap] == 1)
        if not is_alone.any():
            break
        tap, ends = tap[~is_alone], ends[~is_alone]
    # At no load, the logarithm of a tap is the difference of those of its zones' voltages.
    zones = np.unique(ends[is_unread[ends]])
    differences = 1.0 * (ends[:, :1] == zones) - (ends[:, 1:] == zones)
    others, first, tap_of = np.unique(tap, return_index=True, return_inverse=True)
    conflicts = differences - differences[first[tap_of]]
    free = np.zeros((len(taps), 0))
    if len(zones):
        voltages = linalg.null_space(np.unique(conflicts, axis=0))
        free = np.zeros((len(taps), voltages.shape[1]))
        free[others] = differences[first] @ voltages
    sigmas = np.array([tap.sigma for tap in taps])[:, None]
    together = linalg.orth(np.where(np.abs(free) > 1e-9, free, 0) / sigmas) if free.size else free
    return np.delete(np.array(correction.taps, np.intp), others).tolist(), together
