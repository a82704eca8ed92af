"""What a calibration found, in sentences: its findings, the meters' errors, and its warnings."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.calibration.procedure import Pass, Procedure
from dsse_opt.calibration.unexplained import Unexplained
from dsse_opt.calibration.verdicts import CHANGED, RIGHT, SUSPECT, UNKNOWN
from dsse_opt.diagnostics.error_levels import is_scatter
from dsse_opt.diagnostics.significance import critical_value
from dsse_opt.errors import listing
from dsse_opt.measurements.meter_errors import (
    COMMON_DEMAND,
    ENERGY_TIMING,
    UNCOUNTED_EXPORT,
    VOLTAGE_TIMING,
)

PLURALS = {
    "joint": "joints",
    "unrecorded_load": "loads with no record",
    "closed": "switches",
    "bus": "customers' places",
    "rotation": "meters' orders of phases",
    "power_gain": "power meters",
    "tap": "taps",
    "voltage_gain": "voltage meters",
    "phase": "phases",
    "impedance": "impedances",
    "zero_sequence": "zero-sequence impedances",
    "reactance": "reactances",
    "magnetising": "magnetising currents",
    "no_load_loss": "no-load losses",
}
_WIRING = {
    "joint": "joint",
    "unrecorded_load": "load with no record",
    "bus": "customer's place",
    "rotation": "meter's order of phases",
}
_QUANTITIES = {"vm": "voltage", "p": "power", "q": "reactive power", "cm": "current"}
_FIRST_FINDINGS = 12  # that fit on a screen beside the rest


def in_order(table: pd.DataFrame) -> pd.DataFrame:
    """The findings in the order in which to visit them.

    Joints come first even if only suspect, as they can burn. Of the rest, changed comes before
    suspect, and within those the order is that of `PLURALS`.
    """
    found = table[table["verdict"].isin([CHANGED, SUSPECT])]
    kinds = pd.Index(PLURALS).get_indexer(pd.Index(found["parameter"]))
    is_harmless = found["parameter"].to_numpy() != "joint"
    return found.iloc[np.lexsort((kinds, ~found["changed"].to_numpy(bool), is_harmless))]


def _counted(parameter: str, count: int, considered: int) -> str:
    """A fault of wiring has a row only where one is found, so it is not counted among others."""
    if parameter in _WIRING:
        return f"{count} {_WIRING[parameter] if count == 1 else PLURALS[parameter]}"
    if parameter not in PLURALS:
        return f"{count} of the kind {parameter}"
    return f"{count} of {considered} {PLURALS[parameter]}"


def findings(table: pd.DataFrame, summary: Mapping[str, Any]) -> Iterator[str]:
    yield self_check(summary)
    for verdict, opening in ((CHANGED, "Wrong on record"), (SUSPECT, "Suspect, and worth a visit")):
        counts = table["parameter"][table["verdict"] == verdict].value_counts(sort=False)
        parts = [_counted(str(key), n, summary["considered"][key]) for key, n in counts.items()]
        if parts:
            yield f"{opening}: {', '.join(parts)}."
    found, counts = in_order(table), summary["verdicts"]
    if found.empty:
        yield "No record is shown to be wrong."
    yield (
        f"Of {len(table)} records, the readings confirm {counts[RIGHT]} and cannot tell "
        f"{counts[UNKNOWN]}."
    )
    if summary["followed"]:
        yield (
            f"These move during the readings, and estimates will follow them: "
            f"{listing(summary['followed'])}."
        )
    if others := [name for name in summary["operations"] if name not in summary["followed"]]:
        yield (
            f"The network was switched during the readings, at {listing(others)}. The records were "
            "fitted to the times at which it was in its usual state."
        )
    for row in found.head(_FIRST_FINDINGS).itertuples():
        meter = f" (meter {row.meter})" if row.meter else ""
        yield f"{row.element}{meter}, {row.verdict}: {row.evidence}"
    if len(found) > _FIRST_FINDINGS:
        yield f"The other {len(found) - _FIRST_FINDINGS} findings are in the table of corrections."


def self_check(summary: Mapping[str, Any]) -> str:
    check, count = summary["self_check"], summary["snapshots_held_out"]
    if check["record_v"] is None:
        return "The calibration cannot check itself, as no voltage meter can be spared."
    where = f"{count} snapshots that the fit did not use" if count else "the fit's own snapshots"
    text = (
        f"With each of {check['meters']} voltage meters withheld in turn, on {where}, the record "
        f"predicts them within {check['record_v']:.3g} V and the calibration within "
        f"{check['calibration_v']:.3g} V (root mean square)."
    )
    kept = " The calibration is no better, so the network is kept as recorded."
    return text + kept * check["record_is_kept"]


def meter_errors(procedure: Procedure, last: Pass, unexplained: Unexplained) -> Iterator[str]:
    """The learned levels in words."""
    fitting, sample, levels = last.fitting, last.sample, last.learned.levels
    errors, learned = fitting.seen.errors, procedure.correction.meters.errors
    assert errors is not None
    assert learned is not None
    if last.learned.is_shown(VOLTAGE_TIMING) and VOLTAGE_TIMING not in unexplained.levels:
        function, system = fitting.plain.layout.function, fitting.system
        shared = function(system.sampled_states(sample.x)) - function(system.states(sample.x))
        volts = np.sqrt(np.mean((shared * errors.base)[:, errors.is_customer_voltage] ** 2))
        yield (
            "The customers' voltage readings look like samples, not means: they differ from the "
            f"interval's mean by about {volts:.2g} V, and neighbours share that error."
        )
    if last.learned.is_shown(ENERGY_TIMING) and ENERGY_TIMING not in unexplained.levels:
        yield (
            "The customers' energies do not add up to the head's within each interval, as when "
            "their clocks are some minutes off, or some customers have no meter."
        )
    if UNCOUNTED_EXPORT in levels:
        yield (
            f"{len(learned.exporters)} meters seem to count no export: while they read zero, their "
            f"customers feed in about {learned.export_kw:.2g} kW."
        )
    if COMMON_DEMAND in levels:
        yield (
            "The customers with no meter draw more or less together, by about "
            f"{levels[COMMON_DEMAND] ** 0.5:.0%} of what was expected."
        )
    for kind in filter(is_scatter, levels):
        role, quantity = kind.split()
        share, what = levels[kind] ** 0.5, _QUANTITIES.get(quantity, quantity)
        if 1 / last.learned.log_sigmas[kind] < critical_value():
            continue
        if role == "pseudo":
            yield f"The {what} that no meter reads spreads {share:.2g} times as much as assumed."
            continue
        whose = "customers'" if role == "customer" else "network's own"
        yield (
            f"The {whose} {what} readings scatter by {share:.2g} of their stated sigma, and have "
            f"lasting errors (a constant bias) of about {procedure.group_scales[kind]:.2g} of it."
        )


def warnings(
    procedure: Procedure, unexplained: Unexplained, table: pd.DataFrame, summary: Mapping[str, Any]
) -> Iterator[str]:
    taps = {k: size for k, size in summary["moving_taps"].items() if k not in summary["followed"]}
    if moving := [f"{name} by {size:.2%}" for name, size in taps.items()]:
        yield (
            "the readings vary as if these taps moved, but not in steps that can be followed: "
            f"{listing(moving)}. Each one's estimate is its mean, and its sigma includes the "
            "movement"
        )
    left_out = {f"{f.channel.element} ({f.verdict})": None for f in procedure.faults.left_out}
    if left_out:
        yield f"the readings of {listing(list(left_out))} are left out while they are faulty"
    listed = set(table["element"][table["parameter"].str.endswith("_gain")])
    if unlisted := list(
        {name.element: None for name in procedure.faults.gains if name.element not in listed}
    ):
        yield f"the meters at {listing(unlisted)} have a wrong gain, which is corrected"
    parameters = procedure.correction.parameters
    unsettled = [item.element for k, item in enumerate(parameters) if procedure.unsettled[k]]
    unsettled += [item.element for item in procedure.unsettled_phases]
    if unsettled:
        names = listing(sorted(set(unsettled)))
        yield f"the estimates of {names} did not settle, so they are left as recorded"
    if not procedure.is_settled:
        yield "the fit did not settle fully, so no record is called right or changed"
    if not procedure.rewiring.is_settled:
        yield "the search for faults of wiring did not settle, so its findings are only suspect"
    if lost := procedure.snapshots_offered - summary["snapshots_fitted"]:
        yield f"{lost} snapshots are left out: they did not converge, or held many gross errors"
    if unexplained:
        yield _misfit(unexplained)
    elif summary["fit_after"]["passed"] == 0:
        yield "none of the snapshots that were held out passes the fit test after the calibration"


def _misfit(unexplained: Unexplained) -> str:
    text = "the corrected network still does not fit the readings"
    if unexplained.near:
        text += f", most of all at {listing(unexplained.near)}"
    if unexplained.voltage_v:
        text += f", where about {unexplained.voltage_v:.2g} V are not explained"
    if unexplained.has_powers:
        text += ". The powers do not add up"
    return (
        f"{text}. Something is wrong that the calibration cannot name, such as a cable that runs "
        "elsewhere than on record, several faults close together, or sigmas that are far too "
        "small. The estimates' sigmas are widened for it"
    )
