"""One feeder of a fleet: calibrate it if need be, add its new estimates, and say how it stands."""

from __future__ import annotations

import gc
import json
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import pandas as pd

from dsse_opt.batch.feeder_list import Feeder
from dsse_opt.batch.named_networks import network_named
from dsse_opt.batch.series_state import SeriesState
from dsse_opt.batch.streaming import Output, StaleCalibrationError, write_series
from dsse_opt.calibration.calibration import calibrate
from dsse_opt.calibration.verdicts import CHANGED, SUSPECT
from dsse_opt.errors import DsseError, DsseWarning, InputError, lack_of_resources
from dsse_opt.estimation import calibration_file, hand_edits
from dsse_opt.estimation.estimator import Estimator
from dsse_opt.ingest.recording import Recording
from dsse_opt.ingest.splitting import Common, Share
from dsse_opt.io.folder import CALIBRATION, ESTIMATE, STATE
from dsse_opt.metrics.sentences import distinct, is_outside, overloaded, ranked
from dsse_opt.metrics.verdicts import OK
from dsse_opt.network.network import Network
from dsse_opt.timeseries.clock import DAY_HOURS, Clock

Row = dict[str, Any]
Finding = tuple[str, str, str, str]  # its kind, element, verdict and evidence


@dataclass(frozen=True, eq=False)
class FleetSettings:
    """What is the same for all feeders. The `output`'s folder is the fleet's."""

    common: Common
    output: Output


def failed(feeder: Feeder, cause: str) -> tuple[Row, list[Finding]]:
    row = {"feeder": feeder.name, "status": "failed", "cause": cause, "folder": feeder.folder}
    return row, [("failure", "", "failed", cause)]


def run_feeder(plan: FleetSettings, item: tuple[Feeder, Share]) -> tuple[Row, list[Finding]]:
    """Whatever goes wrong is this feeder's failure, and no other's."""
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DsseWarning)
        try:
            row, found = _Task(plan, *item).run()
        except DsseError as error:
            row, found = failed(item[0], str(error))
        except Exception as error:
            row, found = failed(
                item[0], lack_of_resources(error) or f"a fault of dsse-opt: {error!r}"
            )
    gc.collect()  # the next feeder gets this one's memory
    told = dict.fromkeys(
        str(warning.message) for warning in caught if warning.category is DsseWarning
    )
    found += [("warning", "", "", text) for text in told]
    return row | {"seconds": round(time.perf_counter() - started, 1)}, found


class _Task:
    def __init__(self, plan: FleetSettings, feeder: Feeder, share: Share) -> None:
        self._feeder, self._share, self._common = feeder, share, plan.common
        folder = plan.output.folder / feeder.folder
        self._calibration, self._output = (
            folder / CALIBRATION,
            replace(plan.output, folder=folder / ESTIMATE),
        )
        self._network: Network = network_named(feeder.network)

    def _recording(self) -> Recording:
        source, options = self._common.arguments(self._share)
        return Recording(source, **options)

    def run(self) -> tuple[Row, list[Finding]]:
        estimator = None
        if (self._calibration / calibration_file.FILE).is_file():
            with suppress(InputError):  # it is damaged, or the feeder has been rebuilt
                estimator = Estimator(self._network, calibration=self._calibration)
        is_calibrated = estimator is None
        if estimator is None:
            source, options = self._common.arguments(self._share)
            estimator = self._calibrated(source, **options)
        try:
            summary = self._estimated(estimator, refuses_stale=not is_calibrated)
        except StaleCalibrationError:
            if is_calibrated := (readings := self._new_readings()) is not None:
                estimator = self._calibrated(readings)
            summary = self._estimated(estimator, refuses_stale=False)
        return self._standing(summary, is_calibrated)

    def _calibrated(self, readings: Any, **options: Any) -> Estimator:
        known = self._feeder.known or None
        found = calibrate(self._network, readings, known=known, progress=False, **options)
        found.save(self._calibration, report=find_spec("matplotlib") is not None)
        return Estimator(self._network, calibration=self._calibration)

    def _estimated(self, estimator: Estimator, *, refuses_stale: bool) -> dict[str, Any]:
        with self._recording() as recording:
            output = replace(self._output, refuses_stale=refuses_stale)
            return write_series(estimator, recording, output, None, None, progress=False)

    def _new_readings(self) -> pd.DataFrame | None:
        """The older ones may be from before whatever has changed. Less than a day is too little."""
        state = self._output.folder / STATE
        with self._recording() as recording:
            table, times = recording.whole(), recording.times
        old = SeriesState([state]).times if state.is_file() else times[:0]
        if Clock(new := times[~times.isin(old)]).span_hours < DAY_HOURS - 1:  # as clocks go forward
            return None
        return table[table["time"].isin(new) | table["sigma"].isna() & table["value"].notna()]

    def _table(self, name: str) -> pd.DataFrame:
        path = self._output.folder / f"{name}.{self._output.format}"
        if self._output.format == "parquet":
            return pd.read_parquet(path)
        return pd.read_csv(path, dtype={"element": str, "phase": str})

    def _standing(self, summary: dict[str, Any], is_calibrated: bool) -> tuple[Row, list[Finding]]:
        """Over all the times that its folder holds."""
        answers, loading = summary["answers"], self._table("loading")
        customers = distinct(self._table("customers"), self._network)
        records = pd.read_csv(self._calibration / hand_edits.FILE, dtype=str, keep_default_na=False)
        records = records[records["verdict"].isin([CHANGED, SUSPECT])]
        checked = json.loads((self._calibration / "summary.json").read_bytes())["self_check"]
        peaks = ranked(loading).query("not rating_is_default")["peak_percent"]
        row = {
            "feeder": self._feeder.name,
            "status": "solved",
            "cause": "",
            "folder": self._feeder.folder,
            "customers": customers["element"].nunique(),
            "snapshots": summary["snapshots"],
            "snapshots_added": summary["added"],
            "snapshots_failed": summary["failed"],
            "was_calibrated": is_calibrated,
            "customers_outside": answers["customers_outside"],
            "vm_min_pu": customers["vm_min_pu"].min(),
            "vm_max_pu": customers["vm_max_pu"].max(),
            "customers_off": answers["customers_off"],
            "overloaded": answers["overloaded"],
            "peak_percent": peaks.max(),
            "wrong_records": int((records["verdict"] == CHANGED).sum()),
            "suspect_records": int((records["verdict"] == SUSPECT).sum()),
            "faulty_meters": answers["faulty_meters"],
            "is_in_doubt": answers["is_in_doubt"] or summary["calibration_is_stale"],
            "self_check_v": checked["calibration_v"],
        }
        found = [*_of_customers(customers, answers["limits_pu"]), *_of_branches(loading)]
        found += [
            (row.parameter, row.element, row.verdict, row.evidence) for row in records.itertuples()
        ]
        faulty = (health := self._table("meter_health"))[health["verdict"] != OK]
        found += [("meter", row.element, row.verdict, row.evidence) for row in faulty.itertuples()]
        return row, found


def _of_customers(customers: pd.DataFrame, limits_pu: list[float]) -> Iterator[Finding]:
    for row in customers[is_outside(customers, limits_pu)].itertuples():
        evidence = (
            f"Phase {row.phase} was between {row.vm_min_pu:.3f} and {row.vm_max_pu:.3f} pu, and "
            f"outside the limits for {row.hours_under + row.hours_over:.1f} h."
        )
        yield "voltage", row.element, "outside the limits", evidence
    for row in customers[customers["hours_off"] > 0].drop_duplicates("element").itertuples():
        yield "outage", row.element, "no supply", f"It had no supply for {row.hours_off:.1f} h."


def _of_branches(loading: pd.DataFrame) -> Iterator[Finding]:
    for row in overloaded(loading).itertuples():
        evidence = f"It reached {row.peak_percent:.0f}%, and was over for {row.hours_over:.1f} h."
        yield "loading", row.element, "overloaded", evidence
