"""One self-contained HTML page for an estimate."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.diagnostics.meter_fault_evidence import default_unit
from dsse_opt.metrics.sentences import loading_sentence, overloaded
from dsse_opt.network.state import State
from dsse_opt.report import plots
from dsse_opt.report.html import counted, document, image, table

_RISK = 0.05


def page(
    result: State,
    summary: dict[str, Any],
    facts: dict[str, str],
    residuals: pd.DataFrame,
    risk: pd.DataFrame,
    limits_pu: tuple[float, float],
) -> str:
    at_risk = risk.assign(vm_v=result.voltages.vm_v, p_outside=100 * risk.p_outside)
    at_risk = at_risk[risk.p_outside >= _RISK].sort_values("p_outside", ascending=False)
    at_risk = at_risk[["bus", "phase", "vm_v", "vm_pu", "vm_sigma_pu", "p_outside"]]
    at_risk = at_risk.round({"vm_v": 1, "vm_pu": 4, "vm_sigma_pu": 4, "p_outside": 0})
    tone, headline = _verdict(result, summary, risk, limits_pu)
    limits = "{:g} to {:g} pu".format(*limits_pu)
    notes = [
        *sentences(result, summary, risk, limits_pu)[1:],
        *summary["warnings"],
        *(f"the sigmas are approximate, because {cause}" for cause in summary["approximate"]),
    ]
    suspects = residuals[residuals.flagged].sort_values("normalized", key=np.abs, ascending=False)
    shown = ["element", "quantity", "phase", "value", "sigma", "estimate", "normalized", "unit"]
    suspects = suspects.assign(unit=_units(suspects))
    shown += [name for name in ("id", "removed") if name in suspects]
    about = pd.Series(facts).to_frame().to_html(header=False)
    band = "If the model and the sigmas are right, the band holds the truth 95% of the time."
    band += "" if summary["chi_square_passed"] else " It is widened by the readings' misfit."
    profile = plots.voltage_profile(result, limits_pu=limits_pu)
    plan = plots.feeder_map(result, limits_pu=limits_pu)
    sections = {
        "Voltage profile": f"<p>{band}</p>"
        + image(profile, "Voltage against distance from the source"),
        "Feeder map": image(plan, "The buses, coloured by voltage"),
        "Suspect readings": table(suspects[shown].rename_axis("row").reset_index()),
        f"Voltages that may be outside {limits}": table(at_risk),
        "The estimate": f'<div class="facts">{about}</div>',
    }
    return document(f"State estimate of {result.network.name}", tone, headline, notes, sections)


def _units(readings: pd.DataFrame) -> pd.Series:
    """Each reading's own unit, or else its quantity's default."""
    defaults = readings.quantity.map(default_unit)
    given = readings["unit"].fillna("") if "unit" in readings else defaults
    return given.where(given != "", defaults)


def sentences(
    result: State, summary: dict[str, Any], risk: pd.DataFrame, limits_pu: tuple[float, float]
) -> list[str]:
    """The verdict, as the page opens and the command line ends."""
    headline, of_readings = _verdict(result, summary, risk, limits_pu)[1], _of_readings(summary)[1]
    said = [
        f"{headline}.",
        *[f"{of_readings}."] * (of_readings not in headline),
        f"{(risk.p_outside >= _RISK).sum()} of the {risk.p_outside.count()} determined phase "
        "voltages have a chance of 5% or more of being outside {:g} to {:g} pu.".format(*limits_pu),
    ]
    if any(item.rating for item in result.network.grid.branches):
        said.append(loading_sentence(_loading(result), None))
    return said


def _loading(result: State) -> pd.DataFrame:
    """The worst conductor of each rated branch, in the columns of a series' table of loading."""
    rated = {item.name: item.rating for item in result.network.grid.branches if item.rating}
    peaks = result.flows.groupby("element").loading_percent.max().dropna()
    is_default = np.array([rated[name].is_default for name in peaks.index], bool)
    return peaks.rename("peak_percent").reset_index().assign(rating_is_default=is_default)


def _verdict(
    result: State, summary: dict[str, Any], risk: pd.DataFrame, limits_pu: tuple[float, float]
) -> tuple[str, str]:
    """The tone and the headline, which is the worst news. If the readings cannot be trusted, that
    comes first, since all else is then in doubt."""
    tone, of_readings = _of_readings(summary)
    outside = int((risk.p_outside.notna() & ~risk.vm_pu.between(*limits_pu)).sum())
    overloads = len(overloaded(_loading(result)))
    troubles = [f"{counted(overloads, 'branch is', 'branches are')} overloaded"] * bool(overloads)
    troubles += [f"{counted(outside, 'voltage is', 'voltages are')} outside the limits"] * bool(
        outside
    )
    if troubles:
        return "poor", f"{of_readings}. " * (tone == "poor") + ", and ".join(troubles)
    if tone == "good" and (risk.p_outside >= _RISK).any():
        return "fair", "Some voltages may be outside the limits"
    return tone, of_readings


def _of_readings(summary: dict[str, Any]) -> tuple[str, str]:
    if count := summary["unobservable_nodes"]:
        return "poor", f"The readings do not determine {count} of the voltages"
    if summary["flagged"] or summary["hints"]:
        return "poor", "Some readings are wrong: check them before you use this estimate"
    if not summary["degrees_of_freedom"]:
        return "fair", "Every voltage is determined, but no reading can be checked against another"
    if not summary["chi_square_passed"]:
        return "fair", "The readings fit worse than their sigmas allow, so the band is widened"
    if summary["removed"]:
        return "fair", f"The readings agree once {len(summary['removed'])} of them are removed"
    is_plain = set(summary["warnings"]) <= set(summary["notes"])
    return "good" if is_plain else "fair", "The readings agree, and determine every voltage"
