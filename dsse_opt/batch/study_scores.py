"""Score a study's estimate against the truth: its error, its coverage, and the faults it found."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dsse_opt.calibration.calibration import Calibration
from dsse_opt.errors import InputError, listing
from dsse_opt.network.state import State
from dsse_opt.unknowns.correction import Correction

_BAND_SIGMAS = ndtri(0.975)  # the half width of the 95% band
_NODE = ["bus", "phase"]


def voltage_scores(voltages: pd.DataFrame, truth: State) -> dict[str, float]:
    """Over all live nodes, in per unit: the largest and the mean error of |V|, and the phasors'
    RMSE if there are angles. With sigmas, the largest, and the share whose band holds the truth."""
    true = truth.voltages[truth.voltages.energized]
    found = _at_nodes(voltages, true)
    errors = np.abs(found.vm_pu.to_numpy(float) - true.vm_pu.to_numpy())
    scores = {"err_max": errors.max(), "err_avg": errors.mean()}
    if "va_deg" in found:
        apart = _phasors(found) - _phasors(true)
        scores["rmse"] = np.sqrt(np.mean(np.abs(apart) ** 2))
    if "vm_sigma_pu" in found:
        sigmas = found.vm_sigma_pu.to_numpy(float)
        scores["sigma_max"] = sigmas.max()
        if (is_known := np.isfinite(sigmas)).any():
            # A voltage that the reference fixes has a sigma of zero, and an error of rounding.
            scores["coverage"] = np.mean((errors <= _BAND_SIGMAS * sigmas + 1e-9)[is_known])
    return {name: float(score) for name, score in scores.items()}


def _at_nodes(voltages: Any, true: pd.DataFrame) -> pd.DataFrame:
    """The rows for these nodes, in their order. The table may come from the user's own method."""
    if not isinstance(voltages, pd.DataFrame) or not {*_NODE, "vm_pu"} <= set(voltages):
        raise InputError("a method must return a table with the columns bus, phase and vm_pu")
    named = voltages.assign(
        bus=voltages.bus.astype(str).str.lower(), phase=voltages.phase.astype(int)
    )
    if named.duplicated(_NODE).any():
        raise InputError(
            "the method returned more than one voltage for the same bus and phase. Return one "
            "row for each"
        )
    nodes = true[_NODE].astype({"bus": str, "phase": int})
    found = nodes.merge(_on_true_phases(named, nodes), "left", _NODE)
    if (is_missing := ~np.isfinite(found.vm_pu.to_numpy(float))).any():
        nodes = [f"{bus}.{phase}" for bus, phase in found[is_missing][_NODE].to_numpy()]
        raise InputError(
            f"the method returned no voltage for {listing(nodes)}. Return a row for every node of "
            "the network"
        )
    return found


def _on_true_phases(voltages: pd.DataFrame, nodes: pd.DataFrame) -> pd.DataFrame:
    """A lateral that is on the wrong phase in the records has its voltage under that phase. So at
    a bus where the truth and the estimate each have one node that the other lacks, those match."""
    both = voltages[_NODE].merge(nodes, "outer", _NODE, indicator="found_in")
    recorded, real = (
        both[both.found_in == side].drop_duplicates("bus", keep=False).set_index("bus").phase
        for side in ("left_only", "right_only")
    )
    is_moved = voltages.phase == voltages.bus.map(recorded)
    phase = voltages.phase.mask(is_moved & voltages.bus.isin(real.index), voltages.bus.map(real))
    return voltages.assign(phase=phase.astype(int))


def _phasors(voltages: pd.DataFrame) -> np.ndarray:
    return voltages.vm_pu.to_numpy(float) * np.exp(1j * np.radians(voltages.va_deg.to_numpy(float)))


def detection_scores(is_gross: pd.Series, residuals: pd.DataFrame | None) -> dict[str, int]:
    """How many readings were spoiled and, if the method flags any, how many of those it flagged
    and how many sound ones. `residuals` begins with a row for each reading, in their order."""
    scores = {"injected": int(is_gross.sum())}
    if residuals is not None and "flagged" in residuals:
        flagged, spoiled = residuals["flagged"].to_numpy(bool)[: len(is_gross)], is_gross.to_numpy()
        scores["detected"] = int((flagged & spoiled).sum())
        scores["false_alarms"] = int((flagged & ~spoiled).sum())
    return scores


def finding_scores(real: Correction | None, calibration: Calibration | None) -> dict[str, int]:
    """How many records are wrong, and how many of a calibration's changes are right and false.

    A change of phase is right if it names the true one. Any other is right if it brings the
    record nearer to the truth.
    """
    phases, factors = {}, {}
    if real is not None:
        phases = {name: phase for item, phase in real.phases.items() for name in item.customers}
        logs = zip(real.parameters, real.logs.tolist(), strict=True)
        factors = {(item.element, item.name): log for item, log in logs if log}
    scores = {"wrong_records": len(phases) + len(factors)}
    if calibration is None:
        return scores
    changed, right = calibration.corrections.query("changed"), 0
    for row in changed.itertuples():
        if row.parameter == "phase":
            right += phases.get(row.element) == row.estimated
        elif true_log := factors.get((row.element, row.parameter)):
            right += abs(np.log(row.estimated / row.recorded) - true_log) < abs(true_log)
    return scores | {"records_found": int(right), "false_findings": len(changed) - int(right)}
