"""The option `Pseudo`, which fills gaps in the readings from the recorded loads or a profile."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError, MeasurementError
from dsse_opt.ingest import time_columns
from dsse_opt.io.tables import read_table
from dsse_opt.measurements import table as tables
from dsse_opt.measurements.load_profiles import LoadProfiles
from dsse_opt.measurements.numbers import DecimalMark
from dsse_opt.measurements.probes import Locator
from dsse_opt.measurements.pseudo import Priors, nominal_readings, read_by_bus
from dsse_opt.network.elements import Injection
from dsse_opt.network.network import Network
from dsse_opt.timeseries.times import parse_times

_NUMBERS = ("p_kw", "q_kvar", "factor")


@dataclass(frozen=True, kw_only=True, eq=False)
class Pseudo:
    """Pseudo-measurements for every injection that lacks a meter, with a sigma of `relative`.

    The values are the network's own loads, unless a `profile` says otherwise. That is a table
    or a file with the columns `element` (a name or a pattern) and either `p_kw`, with an
    optional `q_kvar`, or a `factor` on the nominal power. Later rows override earlier ones.
    A row with a `time` holds from then until the element's next. In a series, an injection that
    no profile names follows the metered ones of its kind.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> estimator = dsse.Estimator(dsse.cases.ieee13(), pseudo=dsse.Pseudo(relative=0.3))
    >>> estimator.solve().summary["observable"]
    True
    """

    relative: float = 0.5
    profile: pd.DataFrame | str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if not 0 < self.relative < math.inf:
            raise InputError(f"a pseudo-measurement's sigma must be above zero: {self.relative}")


def expected(pseudo: Pseudo, network: Network) -> Network:
    """The network with the powers that are expected."""
    if pseudo.profile is None:
        return network
    profile = _read(pseudo.profile)
    if "time" in profile:
        raise InputError("a profile with times needs the static method, and readings with times")
    return network.with_powers({name: kva for _, name, kva in _powers(network, profile)})


def priors_of(pseudo: Pseudo, network: Network) -> Priors:
    rows = (
        [] if pseudo.profile is None else list(_powers(network, profile := _read(pseudo.profile)))
    )
    times = _times(profile) if rows and "time" in profile else {}
    steady = {name: kva for row, name, kva in rows if row not in times}
    table = nominal_readings(network.with_powers(steady), pseudo.relative)
    learn = ~table.element.isin([name for _, name, _ in rows]).to_numpy()
    timed = [(times[row], name, kva) for row, name, kva in rows if row in times]
    course = (
        LoadProfiles(network, pd.DataFrame(timed), pseudo.relative, tables.origin(profile))
        if timed
        else None
    )
    return Priors(table, pseudo.relative, learn, course, read_by_bus=read_by_bus(network))


def _times(profile: pd.DataFrame) -> dict[int, Any]:
    """Those of the rows that have one."""
    rows = np.flatnonzero(tables.as_text(profile["time"]) != "")
    codes, cells = pd.factorize(profile["time"].iloc[rows])

    def fail(position: int, cause: str) -> NoReturn:
        tables.reject(profile, rows[(codes == position).argmax()], cause)

    found = (
        parse_times(list(cells), fail, dayfirst=None, timezone=None)[0][codes] if len(rows) else []
    )
    return dict(zip(rows.tolist(), found, strict=True))


def _read(source: pd.DataFrame | str | os.PathLike[str]) -> pd.DataFrame:
    """The profile with tidy names and all three columns of numbers."""
    if not isinstance(source, pd.DataFrame):
        source = read_table(Path(source), ("element", *_NUMBERS))
    table = source.rename(columns=lambda name: str(name).strip().lower())
    named = set(table.columns)
    if "element" not in named or not {"p_kw", "factor"} & named or len(named) < table.shape[1]:
        raise MeasurementError(
            f"{tables.origin(table)}: a profile needs one column element, and p_kw or factor"
        )
    if table.empty:
        raise MeasurementError(
            f"{tables.origin(table)}: the profile has no rows. Add a row for each customer, or "
            "leave the profile out"
        )
    if len(clocks := set(time_columns.NAMES) & named) > 1:
        raise MeasurementError(f"{tables.origin(table)}: give the date and the time in one column")
    table = table.rename(columns=dict.fromkeys(clocks, "time"))
    mark, absent = DecimalMark(), np.full(len(table), np.nan)
    numbers = [
        tables.numbers_of(table, name, mark) if name in table else absent for name in _NUMBERS
    ]
    for position in np.flatnonzero(np.isfinite(numbers[0]) == np.isfinite(numbers[2])).tolist():
        tables.reject(table, position, "give either p_kw or factor")
    return table.assign(
        element=tables.as_text(table.element), **dict(zip(_NUMBERS, numbers, strict=True))
    )


def _powers(network: Network, profile: pd.DataFrame) -> Iterator[tuple[int, str, complex]]:
    """Each row's position, with each injection that it names and that one's power."""
    matching = cache(Locator(network).matching)
    for position, row in enumerate(profile[["element", *_NUMBERS]].itertuples()):
        try:
            names = matching(row.element)
        except InputError as cause:
            tables.reject(profile, position, str(cause))
        for name in names:
            element = network.grid.elements.get(name)
            if not isinstance(element, Injection):
                tables.reject(profile, position, f"{name} is not a load or a generator")
            nominal = network.grid.nominal_kva(element)
            own_q = row.p_kw * nominal.imag / nominal.real if nominal.real else 0.0
            given = complex(row.p_kw, own_q if math.isnan(row.q_kvar) else row.q_kvar)
            yield position, name, row.factor * nominal if math.isnan(row.p_kw) else given
