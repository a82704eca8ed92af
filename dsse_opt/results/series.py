"""The estimates of many snapshots."""

from __future__ import annotations

import copy
import os
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.diagnostics.assessment import HOPELESS_FIT
from dsse_opt.diagnostics.bad_data import CHI_SQUARE_LEVEL, MANY_TIMES
from dsse_opt.diagnostics.wide_sigmas import SIGNS
from dsse_opt.errors import InputError, SolveError, listing, warn
from dsse_opt.events.history import History
from dsse_opt.io.folder import ESTIMATE
from dsse_opt.io.output import TableWriter, write_json
from dsse_opt.io.staging import staged, write_text
from dsse_opt.metrics.series_tables import ANSWERS, LIMITS_PU, Answers, Gathering, checked_limits
from dsse_opt.report.series import page
from dsse_opt.results.estimates import TABLES, About, Blackout, Estimates, Failure, Outcome
from dsse_opt.results.result import Result, announced, write
from dsse_opt.results.series_figures import Watcher, in_order

_KINDS = {"status": object, "solver": "string", "iterations": "Int64", "objective": float}
_KINDS |= {"readings": int, "p_value": float, "observable": "boolean", "solve_s": float}
_KINDS |= {"message": object}


class Series:
    """What `solve` returns for readings with a `time` column.

    `snapshots` has each time's status. `voltages`, `flows`, `injections` and `residuals` are a
    `Result`'s tables with the time in front, for the solved snapshots, and are made when first
    used. So are the answers: `customers`, `loading`, `meter_health` and `findings`, at the limits
    0.9 and 1.1 pu unless `with_limits` gives others. `events` lists the moves of taps, capacitors
    and switches. `at(time)` is one snapshot's `Result`.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> import pandas as pd
    >>> network = dsse.cases.lv_feeder(4)
    >>> day = pd.concat(dsse.simulate(network, seed=k).readings.assign(time=k) for k in range(12))
    >>> series = dsse.Estimator(network).solve(day)
    >>> len(series.snapshots), series.at(3).status
    (12, 'solved')
    """

    def __init__(
        self,
        about: About,
        outcomes: Iterable[Outcome],
        started: float,
        history: History | None = None,
    ) -> None:
        self.network, self._outcomes = about.network, [released(item) for item in outcomes]
        self.snapshots = tables_of(self._outcomes, ["snapshots"])["snapshots"]
        self._solved = [item for item in self._outcomes if isinstance(item, Estimates)]
        self.parameters = next((item.about.parameters for item in self._solved), None)
        self._limits = LIMITS_PU
        missing = sum(item.block.missing for item in self._outcomes)
        self._history = history
        warnings = warnings_of(self._outcomes) + (history.warnings if history else [])
        self.summary = summarize(about, self.snapshots, started, warnings, missing)

    @property
    def status(self) -> str:
        """`solved`, or `partial` if some snapshots failed."""
        return self.summary["status"]

    @cached_property
    def vm_pu(self) -> pd.DataFrame:
        """|V| as solved times by (bus, phase)."""
        assembly = self.network.grid.assembly
        nodes = [np.array(self.network.buses)[assembly.node_bus], assembly.node_number]
        return pd.DataFrame(
            self.voltages["vm_pu"].to_numpy(copy=True).reshape(-1, len(assembly.node_bus)),
            index=pd.Index(self.snapshots.time[self.snapshots.status == "solved"]),
            columns=pd.MultiIndex.from_arrays(nodes, names=["bus", "phase"]),
        )

    @cached_property
    def voltages(self) -> pd.DataFrame:
        return tables_of(self._outcomes, ["voltages"])["voltages"]

    @cached_property
    def residuals(self) -> pd.DataFrame:
        return tables_of(self._outcomes, ["residuals"])["residuals"]

    @cached_property
    def _ports(self) -> dict[str, pd.DataFrame]:
        return tables_of(self._outcomes, ["flows", "injections"])

    @property
    def flows(self) -> pd.DataFrame:
        return self._ports["flows"]

    @property
    def injections(self) -> pd.DataFrame:
        return self._ports["injections"]

    def with_limits(self, lower_pu: float, upper_pu: float) -> Series:
        """The same series, whose answers are for these limits of the voltage."""
        series = copy.copy(self)
        vars(series).pop("answers", None)
        vars(series)["_limits"] = checked_limits(lower_pu, upper_pu)
        return series

    @cached_property
    def answers(self) -> Answers:
        """The package's own, and may change in any release."""
        about, times = self._solved[0].about, pd.Index(self.snapshots.time)
        history = self._history or History.still(about.network, times)
        watcher, pieces = Watcher(history), []
        gathering = Gathering(history, self._limits)
        for item in self._solved:
            pieces.append(watcher(item))
            released(item)
        for piece in in_order(pieces):
            gathering.add(piece)
        return gathering.answers(about.reference, about.meters)

    @property
    def customers(self) -> pd.DataFrame:
        """For each injection and phase: its lowest and highest voltage, and its hours outside."""
        return self.answers.customers

    @property
    def loading(self) -> pd.DataFrame:
        """For each rated branch: its peak, and its hours over its rating."""
        return self.answers.loading

    @property
    def meter_health(self) -> pd.DataFrame:
        """For each meter and quantity: `ok` or its fault, and the evidence."""
        return self.answers.meter_health

    @property
    def events(self) -> pd.DataFrame:
        """Each move of a tap, a capacitor or a switch, whether `logged` or `inferred`."""
        history = self._history or History.still(self.network, pd.Index(self.snapshots.time))
        return history.events

    @property
    def findings(self) -> list[str]:
        """The verdict, in a few sentences."""
        return self.answers.summary["findings"]

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page. Needs the extra `plots`."""
        write_text(path, page(self.answers, self.summary))

    def at(self, time: Any) -> Result:
        """Raises that snapshot's error if it failed."""
        for item in self._outcomes:
            times: Any = item.block.times
            if time in times and isinstance(k := times.get_loc(time), int | np.integer):
                if isinstance(item, Failure):
                    raise item.error
                return announced(item.one(int(k)))
        raise InputError(
            f"there is no snapshot at {time!r}. The column time of `snapshots` has the times that "
            "there are"
        )

    def save(self, folder: str | os.PathLike[str], *, format: str = "csv") -> None:
        """Write the tables, as `csv` or `parquet`, and `summary.json`: all or none."""
        with staged(folder, ESTIMATE) as scratch:
            write_all(self, scratch, format, TABLES)

    def __repr__(self) -> str:
        return describe(self.summary)

    def _repr_html_(self) -> str:
        return self.snapshots.to_html(max_rows=10, index=False)


def write_all(series: Series, folder: Path, format: str, tables: Iterable[str]) -> None:
    write(series, folder, format, (*tables, "snapshots"))
    write_answers(series.answers, series.summary, folder, format)


def write_answers(answers: Answers, summary: dict[str, Any], folder: Path, format: str) -> None:
    """With the summary, which gains theirs."""
    for name in ANSWERS:
        with TableWriter(folder, name, format) as writer:
            writer.write(getattr(answers, name))
    write_json(summary | {"answers": answers.summary}, folder / "summary.json")


def released(outcome: Outcome) -> Outcome:
    """Without its factors, so that a long series holds only states and sigmas."""
    if isinstance(outcome, Estimates):
        outcome.assessment.linear.release()
    return outcome


def tables_of(outcomes: Iterable[Outcome], names: Collection[str]) -> dict[str, pd.DataFrame]:
    """In order of time. A table that would have no rows is left out."""
    pieces: dict[str, list[pd.DataFrame]] = {name: [] for name in names}
    rows: list[dict[str, Any]] = []
    for item in outcomes:
        found = item.tables(names) if isinstance(item, Estimates | Blackout) else {}
        for name in pieces.keys() & found.keys():
            pieces[name].append(found[name])
        rows += _snapshots(item) if "snapshots" in names else []
        released(item)
    tables = {name: pd.concat(parts, ignore_index=True) for name, parts in pieces.items() if parts}
    if rows:
        tables["snapshots"] = snapshots_table(rows)
    return {
        name: table
        if table.time.is_monotonic_increasing
        else table.sort_values("time", kind="stable", ignore_index=True)
        for name, table in tables.items()
    }


def snapshots_table(rows: Sequence[dict[str, Any]]) -> pd.DataFrame:
    cells = {name: pd.array([row.get(name) for row in rows], kind) for name, kind in _KINDS.items()}
    return pd.DataFrame({"time": [row["time"] for row in rows], **cells})


def _snapshots(item: Outcome) -> Iterator[dict[str, Any]]:
    times: Any = item.block.times
    if isinstance(item, Failure):
        status = getattr(item.error, "status", "invalid")
        count = (~np.isnan(item.block.value)).sum()
        row = {"time": times[0], "status": status, "readings": count, "message": str(item.error)}
        yield row | ({"status": "solved", "observable": True} if isinstance(item, Blackout) else {})
        return
    assessment, linear = item.assessment, item.assessment.linear
    for k, (at, run) in enumerate(zip(times, item.runs, strict=True)):
        yield vars(run) | {
            "time": at,
            "status": "solved",
            "readings": linear.present[k].sum(),
            "p_value": assessment.p_values[k],
            "observable": assessment.is_observable[k],
            "message": "; ".join(assessment.underdetermined(k) + item.notes.get("warnings", [])),
        }


def warnings_of(outcomes: Sequence[Outcome]) -> list[str]:
    """Those about the meters. The largest stack has them all, and no snapshot's own."""
    solved = [item for item in outcomes if isinstance(item, Estimates)]
    told = max(solved[::-1], key=lambda item: len(item.runs)).warnings if solved else []
    signs = [sign for sign in SIGNS if any(sign in item.warnings for item in solved)]
    return [text for text in told if "the value is empty" not in text and text not in SIGNS] + signs


def stale_warning(about: About, snapshots: pd.DataFrame) -> str:
    """Why the calibration no longer holds for these snapshots, or an empty text if it does."""
    if about.calibration is None:
        return ""
    tested = snapshots.p_value.dropna()
    cause = about.calibration.outlived_by(
        snapshots.time.max(), (tested >= CHI_SQUARE_LEVEL).to_numpy()
    )
    return (
        cause and f"the calibration has gone stale: {cause}. Calibrate again with recent readings"
    )


def summarize(
    about: About,
    snapshots: pd.DataFrame,
    started: float,
    warnings: list[str],
    missing: int,
    added: pd.DataFrame | None = None,
) -> dict[str, Any]:
    """Issues the warnings. Raises `SolveError` if no snapshot was solved.

    If only some snapshots were `added` by this run, the warnings speak of those.
    """
    whole, snapshots = snapshots, snapshots if added is None else added
    seconds, is_solved = time.perf_counter() - started, snapshots.status == "solved"
    signs = ", and ".join(sign for sign in SIGNS if sign in warnings)
    solved, warnings = snapshots[is_solved], [text for text in warnings if text not in SIGNS]
    if solved.solver.isna().all():
        raise SolveError(f"no snapshot was solved; the first says: {snapshots.message.iloc[0]}")
    if missing:
        warnings.append(f"{missing} readings have an empty value, and are missing and left out")
    misfits, poor = solved.p_value < CHI_SQUARE_LEVEL, solved.time[solved.p_value < HOPELESS_FIT]
    advice = (
        "see the meters' health" if about.meters else "run `dsse-opt calibrate` to find the cause"
    )
    if len(solved) >= MANY_TIMES and misfits.mean() > 0.5:
        warnings.append(
            f"the fit test fails on {misfits.sum()} of {len(solved)} snapshots, so the network's "
            "records, a meter or the readings' sigmas are wrong, and vm_sigma_pu is too small. "
            + f"The residuals show that {signs}. " * bool(signs)
            + f"Go by vm_sigma_wide_pu, and {advice}"
        )
        poor = poor[:0]
    elif signs:
        warnings.append(f"the residuals show that {signs}. Go by vm_sigma_wide_pu, and {advice}")
    for times, what in (
        (snapshots.time[~is_solved], "were not solved"),
        (solved.time[~solved.observable], "are underdetermined"),
        (poor, "have readings that do not fit; see the residuals"),
    ):
        if len(times):
            warnings.append(
                f"{len(times)} of {len(snapshots)} snapshots {what}: {listing(times.tolist(), 3)}"
            )
    warnings += [stale] if (stale := stale_warning(about, snapshots)) else []
    for message in warnings:
        warn(message)
    warnings, own_s = [*about.warnings, *warnings], float(solved.solve_s.sum())
    solved = whole[is_solved := whole.status == "solved"]
    solvers = {name: int(count) for name, count in solved.solver.value_counts().items()}
    return {
        **about.summary("solved" if is_solved.all() else "partial"),
        "solver": next(iter(solvers)),
        "solvers": solvers,
        "snapshots": len(whole),
        "failed": int((~is_solved).sum()),
        "objective": float(solved.objective.sum()),
        "iterations": int(solved.iterations.sum()),
        "build_s": max(seconds - own_s, 0.0),
        "solve_s": own_s,
        "calibration_is_stale": bool(stale),
        "warnings": warnings,
    }


def describe(summary: dict[str, Any]) -> str:
    solvers = ", ".join(f"{count} by {name}" for name, count in summary["solvers"].items())
    return (
        "Estimates of {network} at {snapshots} times, with {formulation} and {criterion}: "
        "{solvers}, {failed} failed"
    ).format_map(summary | {"solvers": solvers})
