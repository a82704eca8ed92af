"""The verdict on each meter, in words, for the table of the meters' health."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsse_opt.diagnostics.meter_fault_evidence import default_unit, stuck_evidence
from dsse_opt.measurements.meter_errors import KnownFault, channel_names, serial_numbers
from dsse_opt.measurements.running_totals import RunningTotals
from dsse_opt.measurements.similar_customers import FEWEST
from dsse_opt.measurements.stuck_readings import StuckReadings
from dsse_opt.network.arrays import Bools, Ints
from dsse_opt.timeseries.clock import Clock

OK = "ok"


@dataclass(frozen=True, eq=False)
class Facts:
    totals: RunningTotals
    runs: StuckReadings
    clock: Clock
    snapshots: int  # that were solved
    found: dict[int, tuple[str, str]]  # a channel's verdict and evidence, from the search
    known: Sequence[KnownFault]  # the faults that a calibration found, whose readings are left out
    off: Ints  # the snapshots in which each channel had no supply


def table(channels: pd.DataFrame, is_real: Bools, critical: Bools, facts: Facts) -> pd.DataFrame:
    """A row for each element and quantity: that of its worst phase."""
    totals, blank = facts.totals, pd.Series("", channels.index)
    fitted = np.where(totals["fitted"], totals["fitted"], np.nan)
    usual = map(default_unit, channels["quantity"])
    rows = pd.DataFrame(
        {
            "element": channels["element"].str.lower().to_numpy(object),
            "quantity": channels["quantity"].to_numpy(object),
            "verdict": OK,
            "evidence": "",
            "phase": channels["phase"].to_numpy(object),
            "readings": facts.runs.totals["readings"].astype(int),
            "missing_percent": np.nan,
            "mean_residual": totals["sum"] / fitted,
            "unit": [
                stated or unit
                for stated, unit in zip(channels.get("unit", blank).fillna(""), usual, strict=True)
            ],
            "rms_sigmas": np.sqrt(totals["squares"] / fitted),
            "critical": critical,
            "meter": serial_numbers(channels),
            "left_out": False,
        }
    )
    rows["missing_percent"] = _missing(rows, facts.snapshots, facts.off)
    words = dict(facts.found)
    # A meter that froze as a whole did so in its small quantities too, which nothing could show.
    is_stuck = np.isin(rows.index, [k for k, (verdict, _) in words.items() if verdict == "stuck"])
    for k in np.flatnonzero(facts.runs.stopped_with(channels, is_stuck)).tolist():
        words[k] = "stuck", stuck_evidence(facts.runs, k, rows.unit[k], facts.clock)
    known = {fault.channel: fault for fault in facts.known}
    for k, name in enumerate(channel_names(channels) if known else ()):
        if name in known:
            words[k] = known[name].verdict, known[name].evidence
            rows.loc[k, "left_out"] = True
    for k in np.flatnonzero(rows.missing_percent > 50).tolist():
        if words.get(k, (OK,))[0] == OK:
            words[k] = "mostly missing", f"{rows.readings[k]} readings at {facts.snapshots} times"
    for k, said in words.items():
        rows.loc[k, ["verdict", "evidence"]] = said
    rows = rows[is_real]
    rows = rows.assign(critical=rows.groupby(["element", "quantity"]).critical.transform("any"))
    rank = np.lexsort((-rows.rms_sigmas.fillna(0), rows.evidence == "", rows.verdict == OK))
    order = pd.factorize(rows.element + " " + rows.quantity)[0]
    worst = rank[np.unique(order[rank], return_index=True)[1]]
    return rows.iloc[worst].reset_index(drop=True)


def _missing(rows: pd.DataFrame, snapshots: int, off: Ints) -> np.ndarray:
    """A meter that reads at a slower rate than the series is held to the others at that rate.

    One with no supply is not expected to read.
    """
    counts = rows.readings * snapshots / np.maximum(snapshots - off, 1) + snapshots * (
        off == snapshots
    )
    is_customer = rows.element.str.partition(".")[0]
    usual = counts.groupby([is_customer, rows.quantity]).transform("median")
    peers = counts.groupby([is_customer, rows.quantity]).transform("size")
    expected = np.where((peers >= FEWEST) & (usual > 0), usual, snapshots)
    return np.maximum(100 - 100 * counts.to_numpy() / expected, 0)
