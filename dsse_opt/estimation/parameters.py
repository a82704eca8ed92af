"""Estimate the parameters of an estimator's `unknowns`, which all snapshots share."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from dsse_opt.diagnostics.significance import critical_value
from dsse_opt.errors import InputError, SolveError
from dsse_opt.estimation.fitting import Fitting
from dsse_opt.estimation.posterior import Posterior, stepped
from dsse_opt.measurements.meter_errors import MeterErrors
from dsse_opt.measurements.observations import observe
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.network.arrays import Floats
from dsse_opt.timeseries.clock import Clock
from dsse_opt.unknowns.correction import Correction
from dsse_opt.unknowns.lasting_errors import lasting_errors

# Gauss-Newton takes a handful of passes. It has settled when no value moves by more than this
# share of its sigma.
_MOST_PASSES, _SETTLED = 20, 0.01
_SAMPLE = 48  # snapshots, from which the pseudo-measurements' usual sigmas are taken
# This bounds the memory. It is three times the IEEE 8500-node feeder, with its 2,354 customers.
MOST_COLUMNS = 50_000


def check_size(columns: int, advice: str) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"{columns} unknowns are past the limit of {MOST_COLUMNS}: {advice}")


def fitted(
    start: Correction, store: SnapshotStore, reference: str, *, is_optimum: bool = False
) -> tuple[Correction, pd.DataFrame]:
    """By Gauss-Newton on the Schur complement. At an optimum that is known, only the sigmas.

    The meters have their stated sigmas. A pseudo-measurement may be wrong alike at all times.
    """
    seen = observe(Locator(start.record), store.channels).with_errors(MeterErrors(), start.record)
    value, sigma = store.numbers(Clock(store.times).sample(_SAMPLE))[:, :, seen.rows]
    lasting = tuple(lasting_errors(seen, (value, sigma), np.zeros(len(seen), bool)))
    count = len(start.parameters)
    priors = np.array([p.sigma for p in start.parameters] + [error.sigma for error in lasting])
    check_size(len(priors), "name fewer elements")
    correction = replace(start, lasting=lasting, lasting_sizes=np.zeros(len(lasting)))
    for _ in range(_MOST_PASSES):
        fitting = Fitting(correction, store, reference)
        equations = fitting.normal_equations(np.arange(len(store.times)), robust=False)
        posterior = Posterior(equations, correction, priors)
        target = posterior.within_bounds(posterior.mean())
        if is_optimum or (np.abs(target - correction.values) <= _SETTLED * posterior.sigmas).all():
            table = parameter_table(correction, posterior.sigmas[:count])
            is_changed = np.abs(correction.logs) > critical_value(count) * posterior.sigmas[:count]
            correction = replace(correction, draws=posterior.draws(np.zeros((len(priors), 0))))
            return correction, table.assign(changed=is_changed)
        correction = stepped(correction, target)
    raise SolveError(
        f"the unknowns did not settle in {_MOST_PASSES} passes. Name fewer unknowns, or give more "
        "snapshots",
        "iteration_limit",
    )


def parameter_table(correction: Correction, sigmas: Floats) -> pd.DataFrame:
    """`sigmas` are those of the `logs`."""
    parameters = correction.parameters
    estimated = np.array([p.value(log) for p, log in zip(parameters, correction.logs, strict=True)])
    is_additive = np.array([parameter.is_additive for parameter in parameters], bool)
    columns = {
        "element": [parameter.element for parameter in parameters],
        "parameter": [parameter.name for parameter in parameters],
        "recorded": np.array([parameter.recorded for parameter in parameters]),
        "estimated": estimated,
        "sigma": np.where(is_additive, 1, estimated) * sigmas,
        "probability": np.nan,
    }
    return pd.DataFrame(columns)
