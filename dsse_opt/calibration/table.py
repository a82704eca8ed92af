"""The table of corrections: a row for each record, with its verdict and the evidence in words."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.calibration import verdicts
from dsse_opt.calibration.known_values import Known
from dsse_opt.calibration.procedure import Pass, Procedure
from dsse_opt.calibration.unexplained import Unexplained
from dsse_opt.calibration.verdicts import CHANGED, RIGHT, SUSPECT, UNKNOWN, Judge, Judgement
from dsse_opt.diagnostics.faulty_meters import MISFIT
from dsse_opt.diagnostics.meter_fault_evidence import default_unit
from dsse_opt.diagnostics.significance import FALSE_ALARM, critical_value
from dsse_opt.estimation.parameters import parameter_table
from dsse_opt.measurements.meter_errors import (
    CLASS_SIGMAS,
    MOVING_TAP,
    ChannelName,
    channel_names,
    serial_numbers,
)
from dsse_opt.unknowns.base import Parameter
from dsse_opt.unknowns.lasting_errors import GAIN, METER_PARAMETERS

COLUMNS = ["element", "parameter", "recorded", "estimated", "sigma", "probability", "changed"]
COLUMNS += ["verdict", "meter", "to", "evidence"]

_NOUNS = {
    "impedance": "impedance",
    "zero_sequence": "zero-sequence impedance",
    "reactance": "reactance",
    "tap": "ratio",
    "magnetising": "magnetising current",
    "no_load_loss": "no-load loss",
}
_BUT = {
    "": "",
    verdicts.UNSURE: ", but the readings do not rule out other causes",
    verdicts.IN_A_ROW: "; it does not fit with the taps before and after it, but the readings "
    "cannot tell which of them is wrong",
    verdicts.SMALL: ", which is too little to tell from the meters' own errors",
    verdicts.ONE_HALF: ", but only a part of the readings shows it",
    verdicts.MISFIT_NEAR: ", but the meters near it still do not fit, so the cause may be another",
}
_UNSETTLED = "Its estimate did not settle, so it is left as recorded."

Row = dict[str, Any]


def corrections_table(
    procedure: Procedure, last: Pass, unexplained: Unexplained, kinds: Collection[str]
) -> pd.DataFrame:
    rows = _Rows(procedure, last, unexplained)
    found = [*rows.phases(), *(rows.switches() if "switches" in kinds else ()), *rows.parameters()]
    found += rows.wiring()
    table = pd.DataFrame([*found, *(rows.meters() if "meters" in kinds else ())], columns=COLUMNS)
    if not procedure.is_settled:
        table["verdict"] = table["verdict"].replace({CHANGED: SUSPECT, RIGHT: UNKNOWN})
    channels = procedure.store.channels
    serials: dict[str, dict[str, None]] = defaultdict(dict)
    for name, serial in zip(channel_names(channels), serial_numbers(channels), strict=True):
        if serial and not name.is_pseudo:
            serials[name.element][serial] = None
    return table.astype(
        dict.fromkeys(("recorded", "estimated", "sigma", "probability"), float)
    ).assign(
        changed=table["verdict"] == CHANGED,
        meter=["+".join(serials.get(element, ())) for element in table["element"]],
        to=["" if pd.isna(place) else str(place) for place in table["to"]],
    )


def as_recorded(table: pd.DataFrame, refitted: pd.DataFrame) -> pd.DataFrame:
    """After the record has been kept: what was found in the network is at most suspect, and the
    meters' rows are those of the fit on the record."""
    network = table[~table["parameter"].isin(METER_PARAMETERS)]
    is_found = network["verdict"].isin([CHANGED, SUSPECT])
    differs = network["parameter"].isin(["phase", "closed"]) & (
        network["estimated"] != network["recorded"]
    )
    kept = " The record is kept, as the calibration predicts the voltages no better."
    network = network.assign(
        estimated=network["recorded"],
        to="",
        probability=network["probability"].mask(differs, 1 - network["probability"]),
        changed=False,
        verdict=network["verdict"].mask(is_found, SUSPECT),
        evidence=network["evidence"].mask(is_found, network["evidence"] + kept),
    )
    meters = refitted[refitted["parameter"].isin(METER_PARAMETERS)]
    return pd.concat([network, meters] if len(meters) else [network], ignore_index=True)


def with_known(table: pd.DataFrame, known: Known) -> pd.DataFrame:
    """The table of corrections, in which what is known is beyond doubt."""
    table = table.copy()
    for row in table.itertuples():
        if (value := known.values.get((row.element.lower(), row.parameter))) is not None:
            is_changed = not math.isclose(value, row.recorded, rel_tol=1e-9)
            columns = ["estimated", "sigma", "probability", "verdict", "changed", "evidence"]
            verdict, evidence = CHANGED if is_changed else RIGHT, "It was checked in the field."
            table.loc[row.Index, columns] = value, 0.0, 1.0, verdict, is_changed, evidence
    return table


def _row(
    element: str, parameter: str, judgement: Judgement, evidence: str, **numbers: float
) -> Row:
    words = {"element": element, "parameter": parameter, "verdict": judgement.verdict}
    return words | {"probability": judgement.probability, "evidence": evidence} | numbers


class _Rows:
    def __init__(self, procedure: Procedure, last: Pass, unexplained: Unexplained) -> None:
        self._procedure, self._last, self._judge = (
            procedure,
            last,
            Judge(procedure.cautious(last), unexplained),
        )
        self._correction, self._seen = last.fitting.correction, last.fitting.seen
        assert self._seen.errors is not None
        self._errors, self._has_missing_powers = self._seen.errors, unexplained.has_powers
        self._unexplained = unexplained

    def _effect(self, judgement: Judgement) -> str:
        """How far the record is from the readings, and the rule that the finding fails."""
        if judgement.channel < 0:
            return _BUT[judgement.failed]
        name = self._errors.names[judgement.channel]
        size = f"{float(f'{judgement.effect:.3g}'):g} {default_unit(name.quantity)}"
        but = _BUT[judgement.failed]
        return f"; the record misses the meter at {name.element} by up to {size}{but}"

    def phases(self) -> Iterator[Row]:
        for item, judgement in self._judge.connections(
            self._procedure.is_metered, self._procedure.exchange_chances
        ):
            phase = self._correction.phases[item]
            if item in self._procedure.unsettled_phases:
                judgement, evidence = replace(judgement, verdict=UNKNOWN), _UNSETTLED
            elif phase != item.phase:
                evidence = (
                    f"Its readings fit phase {phase}, not {item.phase}{self._effect(judgement)}."
                )
            elif judgement.verdict == RIGHT:
                evidence = f"Its readings fit phase {phase}, and no other."
            else:
                evidence = "The readings cannot tell its phase for sure."
            for name in item.customers:
                yield _row(name, "phase", judgement, evidence, recorded=item.phase, estimated=phase)

    def switches(self) -> Iterator[Row]:
        for name, closed in self._procedure.switches.recorded.items():
            found = self._correction.switches.get(name, closed)
            chance = self._procedure.switch_chances.get(name, np.nan)
            sure, unsure = (RIGHT, UNKNOWN) if found == closed else (CHANGED, SUSPECT)
            verdict = sure if chance > 1 - FALSE_ALARM else unsure
            state = "closed" if found else "open"
            evidence = {
                UNKNOWN: "The readings cannot tell whether it is open.",
                SUSPECT: f"The readings fit best with it {state}{_BUT[verdicts.UNSURE]}.",
            }.get(verdict, f"The readings fit only with it {state}.")
            judgement = Judgement(verdict, chance)
            yield _row(name, "closed", judgement, evidence, recorded=closed, estimated=found)

    def wiring(self) -> Iterator[Row]:
        """Only the findings have rows, as every bus and every conductor was a candidate."""
        rewiring, weight = self._procedure.rewiring, self._last.sample.now.weight
        unexplained = (self._unexplained.variances * weight**2).mean(axis=0)
        for finding, told in rewiring.described():
            near = np.array([finding.moves.get(name, 0.0) for name in self._errors.names])
            fits_near = near @ near >= critical_value() ** 2 * (near @ unexplained)
            rules = {
                verdicts.UNSURE: rewiring.is_settled and finding.probability > 1 - FALSE_ALARM,
                verdicts.ONE_HALF: finding.is_in_both_halves,
                verdicts.MISFIT_NEAR: fits_near,
            }
            failed = next((rule for rule, holds in rules.items() if not holds), "")
            verdict = SUSPECT if failed or told.is_in_doubt else CHANGED
            evidence = f"{told.evidence}{'' if told.is_in_doubt else _BUT[failed]}."
            sizes = {"recorded": told.recorded, "estimated": told.estimated, "sigma": told.sigma}
            judgement = Judgement(verdict, finding.probability)
            yield _row(told.element, told.parameter, judgement, evidence, **sizes) | {"to": told.to}

    def parameters(self) -> Iterator[Row]:
        judge, parameters = self._judge, self._correction.parameters
        moving = [
            self._errors.levels.get(f"{MOVING_TAP} {p.element}", 0) * bool(p.ratio_of)
            for p in parameters
        ]
        sigmas = np.sqrt(self._last.posterior.sigmas[: len(parameters)] ** 2 + moving)
        numbers = parameter_table(self._procedure.correction, sigmas)
        judgements = zip(parameters, judge.parameters(), numbers.itertuples(), strict=True)
        for k, (item, judgement, row) in enumerate(judgements):
            evidence = self._parameter_evidence(item, judgement, row.estimated, row.sigma)
            if self._procedure.unsettled[k]:
                judgement, evidence = Judgement(UNKNOWN), _UNSETTLED
            sizes = {"recorded": row.recorded, "estimated": row.estimated, "sigma": row.sigma}
            yield _row(item.element, item.name, judgement, evidence, **sizes)

    def _parameter_evidence(
        self, item: Parameter, judgement: Judgement, estimated: float, sigma: float
    ) -> str:
        noun, margin = _NOUNS[item.name], critical_value() * sigma
        if item.is_additive:
            size = f"{estimated:.2f}% ± {margin:.2f}% of its rating"
            size += f", against {item.recorded:.2f}% on record"
        elif item.ratio_of:
            size = f"{estimated:.4f} ± {margin:.4f}, against {item.recorded:.4f} on record"
        else:
            size = f"{estimated:.2f} ± {margin:.2f} times the record"
        if judgement.verdict == RIGHT:
            return f"The readings confirm its {noun}: {size}."
        if judgement.verdict == UNKNOWN and judgement.failed != verdicts.SMALL:
            return f"The readings cannot tell whether its {noun} is right: it is {size}."
        return f"Its {noun} is {size}{self._effect(judgement)}."

    def meters(self) -> Iterator[Row]:
        """A row for each meter and kind of gain: that of its worst channel."""
        first, judge, faults = len(self._correction.parameters), self._judge, self._procedure.faults
        gains = {
            error.channels[0]: k
            for k, error in enumerate(self._correction.lasting, first)
            if error.kind == GAIN and not error.channels[0].is_pseudo
        }
        named = [name for name in gains if name in faults.gains and name in faults.found]
        changes = [judge.taken_back(gains[name]) for name in named]
        trials = dict(zip(named, judge.trials(changes), strict=True))
        order = [CHANGED, SUSPECT, UNKNOWN, RIGHT]
        for parameter, quantities in METER_PARAMETERS.items():
            by_element = defaultdict(list)
            for name, k in gains.items():
                if name.quantity in quantities:
                    judgement, evidence = self._meter(name, k, trials.get(name))
                    is_finding = judgement.verdict in (CHANGED, SUSPECT)
                    # Reactive power is seldom checked well, and speaks only if it is faulty.
                    rank = order.index(judgement.verdict) + len(order) * (
                        name.quantity == "q" and not is_finding
                    )
                    key = rank, name.quantity, -abs(judge.values[k])
                    by_element[name.element].append((key, k, judgement, evidence))
            for element, channels in by_element.items():
                _, k, judgement, evidence = min(channels, key=lambda channel: channel[0])
                gain = float(np.exp(self._last.target[k]))
                sizes = {
                    "recorded": 1.0,
                    "estimated": gain,
                    "sigma": gain * self._last.posterior.sigmas[k],
                }
                yield _row(element, parameter, judgement, evidence, **sizes)

    def _meter(self, name: ChannelName, k: int, trial: Any) -> tuple[Judgement, str]:
        judge, faults = self._judge, self._procedure.faults
        limit = CLASS_SIGMAS * self._correction.lasting[k - len(self._correction.parameters)].sigma
        what = {"vm": "voltage", "p": "power", "q": "reactive power"}[name.quantity]
        fault, evidence = faults.found.get(name, (None, ""))
        size, sigma = judge.read_values[k], judge.read_sigmas[k]
        if trial is not None and fault is not None and fault.kind != MISFIT:
            is_large = abs(size) - critical_value() * sigma * trial.inflation**0.5 > limit
            if name.quantity != "vm" and self._has_missing_powers:
                trial = replace(trial, fits_near=False)
            judgement = verdicts.judged(trial, fault.probability, is_sure=True, is_large=is_large)
            if name.quantity != "vm" and judgement.verdict != UNKNOWN:
                evidence = (
                    f"reads {np.exp(judge.values[k]):.3g} times the truth{self._energy(name, k)}"
                )
            return judgement, f"Its {what} {evidence}{_BUT[judgement.failed]}."
        if fault is not None and (fault.kind != MISFIT or name.quantity == "vm"):
            action = "" if fault.kind == MISFIT else "; those readings are left out"
            chance = np.nan if fault.kind == MISFIT else fault.probability
            return Judgement(SUSPECT, chance), f"Its {what} {evidence}{action}."
        if judge.confirms(k, limit):
            error = f"{np.expm1(size):+.2%} ± {critical_value() * sigma:.2%}"
            return Judgement(
                RIGHT
            ), f"Its {what} is off by {error}, within its class of {limit:.2%}."
        text = f"The readings cannot tell whether its {what} is within its class of {limit:.2%}."
        return Judgement(UNKNOWN), text

    def _energy(self, name: ChannelName, k: int) -> str:
        """The error in a day's energy."""
        if name not in self._errors.names:
            return ""
        index = self._errors.names.index(name)
        true = (
            np.nan_to_num(self._last.sample.now.value[:, index]).mean() * self._errors.base[index]
        )
        error = 24 * abs(true) * np.expm1(self._judge.values[k])
        unit = f"{default_unit(name.quantity)}h"
        return f", which is {abs(error):.3g} {unit} a day too {'much' if error > 0 else 'little'}"
