"""Estimate the parameters of an estimator's `unknowns`, which all snapshots share."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError, SolveError
from dsse_opt.estimation.evidence import Fitting
from dsse_opt.estimation.posterior import (
    MOST_COLUMNS,
    Posterior,
    draws_of,
    stepped,
    threshold,
    values_of,
)
from dsse_opt.measurements.archive import Archive
from dsse_opt.network.arrays import Floats
from dsse_opt.unknowns.correction import Correction, Place

_MOST_PASSES = 20


def check_size(columns: int, advice: str) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"{columns} unknowns are past the limit of {MOST_COLUMNS}: {advice}")


def level_priors(archive: Archive) -> dict[Place, float]:
    """The sigma of what is wrong with each pseudo-measurement at all times alike.

    Left out, many snapshots would seem to fix it. A customer differs from the others by about half
    their spread, and nothing is known of a source's level.
    """
    channels, count = archive.channels, len(archive.times)
    if "pseudo" not in channels or count == 1:
        return {}
    sigma = archive.numbers(np.arange(0, count, count // 48 + 1))[1]
    lasting = channels.pseudo & (np.isfinite(sigma).mean(axis=0) > 0.5)
    places = channels.loc[lasting, ["element", "quantity", "phase"]].itertuples(False, None)
    shares = np.where(channels.quantity[lasting] == "vm", 10, 0.5)
    return dict(zip(places, shares * np.nanmean(sigma[:, lasting], axis=0), strict=True))


def fitted(
    start: Correction, archive: Archive, reference: str, *, is_optimum: bool = False
) -> tuple[Correction, pd.DataFrame]:
    """By Gauss-Newton on the Schur complement. At an optimum that is known, only the sigmas."""
    levels, count = level_priors(archive), len(start.parameters)
    priors = np.array([*(parameter.sigma for parameter in start.parameters), *levels.values()])
    check_size(len(priors), "name fewer elements")
    correction = replace(start, levels=dict.fromkeys(levels, 0.0))
    for _ in range(_MOST_PASSES):
        fitting, values = Fitting(correction, archive, reference), values_of(correction)
        gram = fitting.evidence(np.arange(len(archive.times)), robust=False).gram
        posterior = Posterior(gram, np.arange(len(priors)), values, priors)
        target, gain = _within_bounds(correction, gram, posterior)
        if is_optimum or gain < 1e-3:
            correction = replace(correction, draws=draws_of(posterior.root[:count]))
            return correction, parameter_table(correction, posterior.sigmas[:count], count)
        correction = stepped(correction, target)
    raise SolveError(f"the unknowns did not settle in {_MOST_PASSES} passes", "iteration_limit")


def _within_bounds(
    correction: Correction, gram: Floats, posterior: Posterior
) -> tuple[Floats, float]:
    """The linear model's minimum, and how far the objective falls on the way to it.

    A parameter that is at a bound stays there if the objective falls beyond it, or if the others
    would take it beyond.
    """
    values, priors, count = posterior.values, posterior.priors, len(correction.parameters)
    lowest, highest = np.reshape([item.bounds for item in correction.parameters], (count, 2)).T
    outward = np.zeros(len(values))
    outward[:count] = 1.0 * (correction.logs >= highest) - (correction.logs <= lowest)
    is_held = outward * (gram[:-1, -1] + values / priors**2) < 0
    while True:
        free, target = np.flatnonzero(~is_held), values.copy()
        if not len(free):
            return target, 0.0
        if is_held.any():
            posterior = Posterior(gram, free, values[free], priors[free])
        target[free] = posterior.mean
        if not (leaves := outward * (target - values) > 0).any():
            before = gram[-1, -1] + np.square(values / priors)[free].sum()
            return target, before - posterior.rest[-1, -1]
        is_held |= leaves


def parameter_table(
    correction: Correction, sigmas: Floats, tests: int, slack: Floats | float = 0.0
) -> pd.DataFrame:
    """`sigmas` are those of the `logs`, and `tests` how many records are judged in all.

    `slack` is how far each may seem to be off through what no meter reads.
    """
    parameters = correction.parameters
    recorded = np.array([parameter.recorded for parameter in parameters])
    estimated = np.array([p.value(log) for p, log in zip(parameters, correction.logs, strict=True)])
    is_additive = np.array([parameter.is_additive for parameter in parameters], bool)
    columns = {
        "element": [parameter.element for parameter in parameters],
        "parameter": [parameter.name for parameter in parameters],
        "recorded": recorded,
        "estimated": estimated,
        "sigma": np.where(is_additive, 1, estimated) * sigmas,
        "probability": np.nan,
        "changed": np.abs(correction.logs) > threshold(tests) * np.hypot(sigmas, slack),
    }
    return pd.DataFrame(columns)
