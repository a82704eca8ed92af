"""Faults put into OpenDSS's readings must be named, and no other meter."""

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from tests import spoiled
from tests.metrics.conftest import HOUSES
from tests.warned import (
    EMPTY_VALUES,
    FAULTY_LEFT_OUT,
    MOST_DO_NOT_FIT,
    SHARED_ERRORS,
    SOME_DO_NOT_FIT,
    expects,
)


def spoil(table, name, fault, rng):
    is_meter = table.element == name
    volts, powers = is_meter & (table.quantity == "vm"), is_meter & (table.quantity != "vm")
    late = table.time > "2025-01-06 20:00"
    if fault in ("stuck", "stuck late"):
        rows = is_meter & (late | (fault == "stuck"))
        table.loc[rows, "value"] = table[rows].groupby("quantity").value.transform("first")
    elif fault == "shifted":
        table.loc[is_meter, ["value", "sigma"]] = (
            table[is_meter].groupby("quantity")[["value", "sigma"]].shift(4)
        )
    elif fault == "mostly missing":
        table.loc[is_meter & (rng.random(len(table)) < 0.8), "value"] = np.nan
    else:
        rows, factor, added = {
            "reversed": (powers, -1, 0),
            "scaled": (powers, 2, 0),
            "stuck at zero": (powers, 0, 0),
            "offset": (volts, 1, 3),
            "offset late": (volts & late, 1, -3),
            "noisy": (volts, 1, rng.normal(0, 2.5, volts.sum())),
        }[fault]
        table.loc[rows, "value"] = table.value[rows] * factor + added


def named(estate, table, **options):
    health = dsse.Estimator(estate, **options).solve(table).meter_health
    return health[health.verdict != "ok"].groupby("element").verdict.agg(set).to_dict()


def faults_of(days, faults, seed):
    rng, table = np.random.default_rng(seed), days.readings.copy()
    names = [f"load.h{k}" for k in rng.choice(HOUSES, len(faults), replace=False)]
    for name, fault in zip(names, faults, strict=True):
        spoil(table, name, fault, rng)
    verdicts = ({fault if fault == "mostly missing" else fault.split()[0]} for fault in faults)
    return table, dict(zip(names, verdicts, strict=True))


@expects(SOME_DO_NOT_FIT, MOST_DO_NOT_FIT, SHARED_ERRORS, EMPTY_VALUES)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "faults",
    [
        ("stuck", "reversed", "offset"),
        ("scaled", "shifted", "noisy"),
        ("stuck late", "offset late", "mostly missing"),
        ("stuck at zero", "reversed", "reversed"),
    ],
    ids="+".join,
)
def test_exactly_the_faulty_meters_are_named(estate, days, faults, seed):
    table, expected = faults_of(days, faults, seed)
    assert named(estate, table, pseudo=True) == expected


@expects(MOST_DO_NOT_FIT, EMPTY_VALUES)
def test_the_evidence_gives_the_size(estate, days):
    table, expected = faults_of(days, ("offset", "scaled", "shifted"), 0)
    health = dsse.Estimator(estate, pseudo=True).solve(table).meter_health
    said = health.set_index(["element", "quantity"]).evidence
    offset, scaled, shifted = (said[key] for key in zip(expected, ("vm", "p", "p"), strict=True))
    assert float(offset.split()[1]) == pytest.approx(3, abs=0.15)
    assert "V too high" in offset
    assert float(scaled.split()[1]) == pytest.approx(2, abs=0.05)
    assert "60 minutes late" in shifted


@expects(SOME_DO_NOT_FIT, MOST_DO_NOT_FIT, SHARED_ERRORS)
def test_sound_meters_are_not_named(estate, days):
    """Each draw has new noise, and voltage meters that are off within their class."""
    blamed = 0
    for seed in range(20):
        rng, table = np.random.default_rng(seed), days.readings.copy()
        gains = dict(zip(table.element.unique(), rng.normal(1, 0.001, HOUSES + 1), strict=True))
        gain = table.element.map(gains).where(table.quantity == "vm", 1)
        blamed += bool(
            named(estate, table.assign(value=rng.normal(days.exact * gain, table.sigma)))
        )
    assert blamed <= 1


@expects(MOST_DO_NOT_FIT)
@pytest.mark.parametrize(("phases", "cables"), [(0.15, 0.2), (0.03, 0), (0, 0.4)])
def test_a_wrong_model_is_not_blamed_on_the_meters(estate, master, make_days, phases, cables):
    commands, _ = spoiled.wrong_records(master, np.random.default_rng(3), phases, cables)
    series = dsse.Estimator(estate).solve(make_days(commands).readings)
    assert series.meter_health.query("verdict != 'ok'").element.nunique() <= 1
    assert "calibrate" in " ".join(series.findings)


@expects(FAULTY_LEFT_OUT)
def test_a_calibration_does_not_blame_a_cable_for_a_stuck_voltage_meter(estate, days):
    table = days.readings.copy()
    rows = (
        (table.element == "load.h40") & (table.quantity == "vm") & (table.time > "2025-01-06 20:00")
    )
    table.loc[rows, "value"] = 236.5
    calibration = dsse.calibrate(estate, table, progress=False)
    assert calibration.summary["stuck_meters"] == ["load.h40"]
    assert not calibration.corrections.changed.any()


def test_meters_that_nothing_checks_are_said_to_be_critical(estate, days):
    """With one voltage on each phase and no power at the head, no reading is spare but h0's |V|."""
    table = days.readings[days.readings.time < "2025-01-06 02:00"]
    is_volts, is_head = table.quantity == "vm", table.element == "transformer.t"
    kept = (is_volts == is_head) | (table.element == "load.h0")
    series = dsse.Estimator(estate).solve(table[kept])
    critical = series.meter_health.set_index(["element", "quantity"]).critical
    assert (critical["load.h0", "vm"], critical["load.h62", "p"]) == (False, True)
    assert "64 meters have a critical reading" in " ".join(series.findings)


@expects(MOST_DO_NOT_FIT)
@pytest.mark.parametrize(("factor", "verdict"), [(-1, "reversed"), (2, "scaled")])
def test_a_faulty_meter_at_the_head_gets_no_customer_blamed(estate, days, factor, verdict):
    table = days.readings.copy()
    table.loc[(table.element == "transformer.t") & (table.quantity != "vm"), "value"] *= factor
    assert named(estate, table) == {"transformer.t": {verdict}}


@expects(MOST_DO_NOT_FIT)
def test_pseudo_measurements_convict_no_meter(estate, days):
    """The file's loads are a third of the real ones."""
    light = estate.with_powers({f"load.h{k}": 0.4 + 0.1j for k in range(HOUSES)})
    assert named(light, days.readings.query("element == 'transformer.t'"), pseudo=True) == {}


@expects(MOST_DO_NOT_FIT)
def test_a_reversed_head_is_named_though_steady_loads_make_it_look_like_offsets():
    network = dsse.cases.lv_feeder(12)
    table = pd.concat(dsse.simulate(network, seed=k).readings.assign(time=k) for k in range(24))
    table.loc[table.element == "vsource.source", "value"] *= -1
    assert named(network, table) == {"vsource.source": {"reversed"}}
