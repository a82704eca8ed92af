"""`place_meters`: choose the new meters that would most improve an estimate."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dsse_opt.diagnostics.placement import Placement
from dsse_opt.errors import InputError, warn
from dsse_opt.io.tables import read_table
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.function import MeasurementFunction
from dsse_opt.measurements.meters import Meters, PMUs
from dsse_opt.measurements.observations import observe
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.simulation import read_state
from dsse_opt.network.arrays import scaled
from dsse_opt.results.result import Result

Candidates: TypeAlias = "pd.DataFrame | str | os.PathLike[str] | Meters | Iterable[Meters] | None"


def place_meters(
    result: Result,
    candidates: Candidates = None,
    *,
    budget: int | None = None,
    target_pu: float | None = None,
) -> pd.DataFrame:
    """Choose the meters to add to those of an estimate.

    They are chosen one at a time, each for how much it lowers the worst sigmas of the voltage.

    Parameters
    ----------
    result : Result
        The estimate from the meters that there are.
    candidates : DataFrame, path or simulated meters, optional
        The meters to choose from. A table of readings needs no values here. Its rows with one
        `id`, or else of one element, are one meter. By default there is a class 0.5 voltage
        meter for every bus.
    budget : int, optional
        The most meters to add.
    target_pu : float, optional
        Stop once no voltage has a sigma above this.

    Returns
    -------
    DataFrame
        A row for each meter, in order, with `worst_sigma_pu`, `gain_pu`, `mean_sigma_pu` and
        `unobservable_nodes` once it is added.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> result = dsse.Estimator(dsse.cases.ieee13(), pseudo=True).solve()
    >>> len(dsse.place_meters(result, budget=2))
    2
    """
    if (budget is None and target_pu is None) or not all(
        limit is None or limit > 0 for limit in (budget, target_pu)
    ):
        raise InputError("meter placement needs a budget or a target sigma, above zero")
    assessment, state = result.estimates.assessment, result.vector
    offered = observe(Locator(result.network), _table(result, candidates))
    now = offered.snapshot
    gradient = MeasurementFunction(offered.probes, len(state)).gradient(state, now.direction)
    restore = assessment.layout.reduction.restore
    rows = assessment.system.real(scaled(now.weight, gradient, np.ones(len(state))) @ restore)
    labels = tables.as_text(pd.Series(offered.column("id"), dtype=object))
    ids = np.array([" ".join(label.split()) for label in labels])
    codes, names = pd.factorize(np.where(ids == "", offered.column("element"), ids))
    meters = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    try:
        placement = Placement(assessment, rows, meters)
        return _greedy(placement, list(names), budget or len(meters), target_pu or 0.0)
    except ValueError as cause:
        raise InputError(f"the readings of one candidate must be at one place: {cause}") from None


def _greedy(placement: Placement, names: list[str], budget: int, target_pu: float) -> pd.DataFrame:
    chosen: list[int] = []
    rows, worst = [], float(placement.sigmas(chosen).max())
    while len(chosen) < min(budget, len(names)) and worst > target_pu:
        if (
            not chosen
            and target_pu
            and (best := placement.sigmas(range(len(names))).max()) > target_pu
        ):
            warn(
                f"the target cannot be met: with every candidate the worst sigma is {best:.3g} "
                "pu. Raise the target, or offer more candidates"
            )
            if budget == len(names):
                break
        chosen.append(placement.best_addition(chosen))
        sigmas = placement.sigmas(chosen)
        before, worst = worst, float(sigmas.max())
        gain = 0.0 if before == worst else before - worst
        rows.append((names[chosen[-1]], worst, gain, sigmas.mean(), np.isinf(sigmas).sum()))
    columns = ["meter", "worst_sigma_pu", "gain_pu", "mean_sigma_pu", "unobservable_nodes"]
    return pd.DataFrame(rows, columns=columns, index=pd.RangeIndex(1, len(rows) + 1, name="order"))


def _table(result: Result, candidates: Candidates) -> pd.DataFrame:
    """The candidates as readings of the estimate."""
    if isinstance(candidates, str | os.PathLike):
        candidates = read_table(Path(candidates), tables.REQUIRED)
    if not isinstance(candidates, pd.DataFrame):
        meters: Any = (
            PMUs(elements=["bus.*"], quantities=["vm"]) if candidates is None else candidates
        )
        return tables.validate(read_state(result, meters, seed=0, noise=False))
    # Read once with a value of 1, to find the places; relative sigmas then follow the real values.
    raw = candidates.loc[:, [str(name).strip().lower() != "value" for name in candidates.columns]]
    offered = observe(Locator(result.network), tables.validate(raw.assign(value=1.0)))
    probes = [
        probe.as_quantity(quantity)
        for probe, quantity in zip(offered.probes, offered.column("quantity"), strict=True)
    ]
    value = MeasurementFunction(probes, len(result.vector))(result.vector) * offered.unit
    return tables.validate(raw.loc[offered.table.index[offered.rows]].assign(value=value))
