"""Split a primitive admittance matrix into series impedances and a shunt.

Every split is exact, because the shunt is defined as whatever the series part leaves. The
thresholds below decide only how sparse and how well conditioned the result is.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from dsse_opt.network.arrays import Complexes, Floats
from dsse_opt.network.elements import Multiport

_ROUNDING = 1e-14  # of an entry's own scale
_UNEARTHED = 1e-5  # zero-sequence admittance, as a share of a conductor's own
_MAGNETISING = 5e-3  # leakage impedance times magnetising admittance stays below this


def shunt_law(admittance_s: Complexes) -> Multiport:
    """An element with no series current."""
    return Multiport(np.zeros((0, len(admittance_s))), np.zeros((0, 0), complex), admittance_s)


def series_admittance(law: Multiport) -> Complexes:
    """The admittance matrix of a law without its shunt."""
    return law.incidence.T @ np.linalg.solve(law.impedance_ohm, law.incidence)


@lru_cache(maxsize=64)
def through(conductors: int) -> Floats:
    """The incidence of conductors that run from one terminal straight to the other."""
    incidence = np.hstack([np.eye(conductors), -np.eye(conductors)])
    incidence.flags.writeable = False
    return incidence


def series_law(admittance_s: Complexes) -> Multiport:
    """A line, switch or reactor. A conductor that is open gets no series current.

    A huge zero-sequence impedance would be in every entry of the matrix, and drown the rest. Then
    the series currents see only how the conductors differ from their mean, and the trickle of
    zero sequence is left to the shunt, like any other stray admittance.
    """
    size = len(admittance_s) // 2
    series, incidence = -admittance_s[:size, size:], through(size)
    closed = series.diagonal() != 0
    if not closed.all():
        series, incidence = series[np.ix_(closed, closed)], incidence[closed]
    if is_unearthed(series):
        mean = np.full(series.shape, 1 / len(series))
        rest = np.eye(len(series)) - mean
        series, incidence = rest @ series @ rest + series[0, 0] * mean, rest @ incidence
    return _with_remainder(admittance_s, incidence, series)


def is_unearthed(series_s: Complexes, share: float = _UNEARTHED) -> bool:
    """Whether one voltage across all its conductors drives next to no current in any."""
    if len(series_s) < 2 or abs(series_s.sum()) >= share * abs(series_s[0, 0]):
        return False
    return bool(np.abs(series_s.sum(axis=1)).max() < share * abs(series_s[0, 0]))


def coupled_law(admittance_s: Complexes, conductors: int) -> Multiport:
    """A transformer in any connection, with `conductors` on each side.

    Elimination finds the independent coil currents, last winding first. The row that belongs
    to each holds the turns ratios: its coil's voltage less the one induced in it.
    """
    size = len(admittance_s)
    side = np.arange(size) // conductors
    coupled = np.count_nonzero(admittance_s, axis=1) > 1
    scale = np.where(coupled, np.sqrt(np.abs(admittance_s.diagonal())), np.inf)
    rest = admittance_s / np.outer(scale, scale)
    pivots = []
    for conductor in np.argsort(-side, kind="stable"):
        if abs(pivot := rest[conductor, conductor]) > _MAGNETISING:
            pivots.append(conductor)
            rest = rest - np.outer(rest[:, conductor], rest[conductor]) / pivot
    series = admittance_s[np.ix_(pivots, pivots)]
    incidence = np.linalg.solve(series, admittance_s[pivots]).real
    incidence[np.abs(incidence) * np.outer(scale[pivots], 1 / scale) < _MAGNETISING] = 0
    incidence[:, pivots] = np.eye(len(pivots))
    for row in incidence:
        for winding in range(size // conductors):
            _close_coil(row, np.flatnonzero(side == winding), pivots)
    return _with_remainder(admittance_s, incidence, series)


def _close_coil(row: Floats, conductors: np.ndarray, pivots: list[int]) -> None:
    """Make a coil see only the difference of its ends, so that a floating winding floats."""
    free = [conductor for conductor in conductors if conductor not in pivots]
    total = row[conductors].sum()
    if free and abs(total) < 4 * _MAGNETISING * np.abs(row[conductors]).max():
        row[max(free, key=lambda conductor: abs(row[conductor]))] -= total


def _with_remainder(admittance_s: Complexes, incidence: Floats, series_s: Complexes) -> Multiport:
    stiff = incidence.T @ series_s @ incidence
    shunt = admittance_s - stiff
    scale = np.sqrt(np.abs(stiff.diagonal()))
    shunt[np.abs(shunt) < _ROUNDING * scale * scale[:, None]] = 0
    return Multiport(incidence, np.linalg.inv(series_s).astype(complex), shunt)
