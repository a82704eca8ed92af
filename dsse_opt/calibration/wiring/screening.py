"""Score any number of candidates roughly, to choose the few hundred that are scored exactly.

With the residuals r, a candidate's column d and the projection P that lets the states follow, the
slope is `g = dᵀ r` and the curvature `s = dᵀ P d`. For a probe u of random errors, `(dᵀ P u)²` has
the mean s. So a few probes for each snapshot give every candidate's curvature at once.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dsse_opt.calibration.wiring.candidates import Candidate, Effect
from dsse_opt.calibration.wiring.residuals import Residuals
from dsse_opt.estimation.fitting import MoreColumns
from dsse_opt.network.arrays import Floats, Ints, selection
from dsse_opt.solvers.shared_parameters import Columns

# These bound the work, and no verdict: the probes for each snapshot; the candidates of one kind
# that are scored exactly, and the rivals of each finding; and the sigmas below which none is.
_PROBES, _MOST_NEW, _MOST_RIVALS, _LEAST_SIGMAS = 4, 96, 48, 2.0


def shortlist(candidates: Sequence[Candidate], residuals: Residuals) -> list[Candidate]:
    """Of one kind: those that are held, those most like them, and the most promising others."""
    if not candidates:
        return []
    products = _products([item.effect for item in candidates], residuals)
    slopes, signatures = products[0].sum(axis=1), np.hstack(products[1:]) / _PROBES**0.5
    lengths = np.linalg.norm(signatures, axis=1) + np.finfo(float).tiny
    may_be_negative = np.array([item.too_small[0] > -np.inf for item in candidates])
    may_be_negative &= np.array([item.size_sigma is not None for item in candidates])
    sigmas = np.where(may_be_negative, np.abs(slopes), -slopes) / lengths
    kept = {k for k in np.argsort(-sigmas)[:_MOST_NEW].tolist() if sigmas[k] > _LEAST_SIGMAS}
    for k in (k for k, item in enumerate(candidates) if item.present):
        likeness = signatures @ signatures[k] / lengths
        kept |= {k, *np.argsort(-likeness)[:_MOST_RIVALS].tolist()}
    return [candidates[k] for k in sorted(kept)]


def _entries(effects: Sequence[Effect], part: str, count: int) -> tuple[Ints, Ints, Floats]:
    """The row, the effect's number and the values of each entry of `laws` or of `errors`."""
    entries = [
        (row, k, entry) for k, item in enumerate(effects) for row, entry in getattr(item, part)
    ]
    rows, owners = np.array([entry[:2] for entry in entries], np.intp).reshape(-1, 2).T
    return rows, owners, np.nan_to_num(np.reshape([entry[2] for entry in entries], (-1, count)))


def _products(effects: Sequence[Effect], residuals: Residuals) -> list[Floats]:
    """Effects by snapshots: their products with the residuals, and then with each probe."""
    fitted = residuals.linear.residuals
    noise = np.random.default_rng(0).normal(size=(*fitted.shape, _PROBES))
    probes = np.moveaxis(residuals.linear.unexplained(noise), 2, 0)
    laws, by_law, phasors = _entries(effects, "laws", len(fitted))
    readings, by_reading, errors = _entries(effects, "errors", len(fitted))
    sum_laws, sum_errors = (selection(owners, len(effects)).T for owners in (by_law, by_reading))
    return [
        sum_laws @ (residuals.law_weights(multipliers)[laws] * phasors).real
        + sum_errors @ (multipliers.T[readings] * errors)
        for multipliers in (fitted, *probes)
    ]


def columns_of(effects: Sequence[Effect], residuals: Residuals) -> MoreColumns:
    """The effects on the reduced system, as the normal equations take them."""
    system, count = residuals.fitting.system, len(residuals.solved.x)
    readings, owners, errors = _entries(effects, "errors", count)
    soft = _summed(sparse.eye_array(len(residuals.names)).tocsr()[readings], owners, errors)
    # The laws are symmetric, so the map that restores a state also reduces their rows.
    laws, owners, phasors = _entries(effects, "laws", count)
    height = system.circuit.nodes + system.circuit.series
    hard = _summed(residuals.restore[laws][:, :height], owners, phasors)
    rows = np.append(hard.row, hard.row + height)
    values = np.hstack([hard.values.real, hard.values.imag]) * system.law_scale[rows]
    return MoreColumns(soft, Columns(rows, np.tile(hard.parameter, 2), values), len(effects))


def _summed(rows: sparse.csr_array, owners: Ints, values: Floats) -> Columns:
    """`rows` spreads each entry over some rows. Entries of one row and owner are added up."""
    spread = sparse.coo_array(rows)
    places, place = np.unique([spread.col, owners[spread.row]], axis=1, return_inverse=True)
    total = sparse.csr_array(
        (spread.data, (place.ravel(), spread.row)), (places.shape[1], len(owners))
    )
    row, owner = places.astype(np.intp)
    return Columns(row, owner, (total @ values).T)
