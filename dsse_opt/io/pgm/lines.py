"""power-grid-model's lines, by sequence or phase by phase."""

from __future__ import annotations

import math

import numpy as np

from dsse_opt.errors import NetworkError
from dsse_opt.io.records import Record
from dsse_opt.network.arrays import Complexes, Floats
from dsse_opt.network.sequence import Section


def symmetric(item: Record, frequency_hz: float) -> Section:
    y1, y0 = (
        math.pi * frequency_hz * item(f"c{k}", 0) * complex(item(f"tan{k}", 0), 1) for k in "10"
    )
    z0 = complex(item("r0", math.nan), item("x0", math.nan))
    return Section(z1=complex(item("r1"), item("x1")), z0=z0, y1=(y1, y1), y0=(y0, y0))


def asymmetric(item: Record, frequency_hz: float) -> Section:
    """A neutral is at 0 V at both ends, as in power-grid-model, and so is eliminated."""
    has_neutral = any(f"{part}_n{other}" in item for part in "rx" for other in "abcn")
    r, x = (_matrix(item, part, "abcn" if has_neutral else "abc") for part in "rx")
    if not np.isfinite(z := r + 1j * x).all() or np.linalg.matrix_rank(z) < len(z):
        raise NetworkError(
            f"{item.name} has an impedance matrix with no inverse. Check its resistances and "
            "reactances"
        )
    series = np.linalg.inv(z)[:3, :3]
    if "c_aa" in item and not ("c0" in item and "c1" in item):
        farads = _matrix(item, "c", "abc")
    else:
        farads = item("c1") * np.eye(3) + (item("c0") - item("c1")) / 3
    shunt = 1j * math.pi * frequency_hz * farads
    y1 = _positive(shunt)
    return Section(z1=1 / _positive(series), y1=(y1, y1), phases=(np.linalg.inv(series), shunt))


def _matrix(item: Record, part: str, wires: str) -> Floats:
    """From its lower triangle."""
    return np.array([[item(f"{part}_{max(a, b)}{min(a, b)}") for a in wires] for b in wires], float)


def _positive(matrix: Complexes) -> complex:
    """The mean of its diagonal, less the mean of the rest."""
    return complex(matrix.trace() / 2 - matrix.sum() / 6)
