"""A calibration learns what moves, and estimates then follow it with no log."""

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from tests import moving, spoiled
from tests.moving import bank, day, events, tap, worst_error
from tests.opendss import path_of
from tests.warned import MOST_DO_NOT_FIT, expects, with_warnings


def habits(late):
    return lambda step: [*tap(3 * (8 <= step - late < 30)), *bank(14 <= step - late < 36)]


@pytest.fixture(scope="module")
def calibration(network, master, tmp_path_factory):
    """As a folder, so that what is stored is tested too."""
    found = dsse.calibrate(network, day(master, habits(0), steps=48).readings, progress=False)
    assert found.summary["followed"] == ["capacitor.bank", "transformer.reg"]
    assert not found.corrections.changed.any()
    found.save(folder := tmp_path_factory.mktemp("calibration"))
    return folder


def test_another_day_s_moves_are_found_with_their_times(network, master, calibration):
    days = day(master, habits(3), steps=48, seed=1)
    series = dsse.Estimator(network, calibration=calibration).solve(days.readings)
    assert events(days, series) == [
        (11, "transformer.reg", 1.01875, "inferred"),
        (17, "capacitor.bank", 1, "inferred"),
        (33, "transformer.reg", 1, "inferred"),
        (39, "capacitor.bank", 0, "inferred"),
    ]
    assert series.events.probability.min() > 0.99
    errors, table = moving.errors(days, series)
    assert (errors < 4 * table.vm_sigma_pu).all()
    assert table.vm_sigma_pu.max() < spoiled.VOLTS
    assert 0.88 < (errors <= 1.96 * table.vm_sigma_pu).mean() < 0.995


def test_a_tap_that_moves_within_an_interval_has_its_mean(network, master, calibration):
    days = day(master, lambda step: tap(0 if step < 10 else 2.5 if step == 10 else 6), seed=2)
    series = dsse.Estimator(network, calibration=calibration).solve(days.readings)
    errors, table = moving.errors(days, series)
    assert (errors < 4 * table.vm_sigma_pu).all()
    assert errors[table.time == days.volts.index[10]].max() < moving.STEP / 2
    assert series.events.after.iloc[-1] == 1.0375


def test_one_snapshot_is_estimated_at_its_own_tap(network, master, calibration):
    days = day(master, lambda step: [*tap(-4), *bank(False)], steps=1)
    result = dsse.Estimator(network, calibration=calibration).solve(
        days.readings.drop(columns="time")
    )
    assert np.allclose(result.voltages.query("bus == 'n6'").vm_v, days.volts.iloc[0]["n6.1"], 0.002)


def test_a_week_in_which_nothing_moves_has_no_event(network, master, calibration):
    week, estimator = day(master, steps=7 * 24), dsse.Estimator(network, calibration=calibration)
    for seed in range(20):
        noisy = np.random.default_rng(seed).normal(week.exact, week.readings.sigma)
        assert estimator.solve(week.readings.assign(value=noisy)).events.empty


def test_a_transfer_and_an_outage_are_events_and_no_wrong_records(network, master):
    def switching(step):
        return moving.OUTAGE if 5 <= step < 8 else moving.TRANSFER if step >= 16 else moving.USUAL

    days = day(master, switching, steps=48)  # most of the day is not as on record
    calibration = dsse.calibrate(network, days.readings, progress=False)
    assert set(calibration.corrections.verdict) <= {"right", "unknown"}
    series = dsse.Estimator(network, calibration=calibration).solve(days.readings)
    assert worst_error(days, series) < 0.002
    assert [event[:3] for event in events(days, series)] == [
        (5, "line.section", 0),
        (8, "line.section", 1),
        (16, "line.section", 0),
        (16, "line.tie", 1),
    ]


@expects(MOST_DO_NOT_FIT)
def test_a_wrong_impedance_beside_a_regulator_is_no_moving_tap(network, master):
    rng = np.random.default_rng(0)
    kw = 400 * rng.uniform(0.9, 1.1, (48, 6)) * (1 + 0.7 * np.sin(np.arange(48) / 7))[:, None]
    days = spoiled.days(master, ["edit line.s2 length=3.6"], rng, kw, at_source=True)
    calibration, told = with_warnings(dsse.calibrate, network, days.readings, progress=False)
    assert any("still does not fit" in text for text in told)
    assert calibration.summary["followed"] == []
    series = dsse.Estimator(network, calibration=calibration).solve(days.readings)
    assert series.events.empty
    assert not series.summary["calibration_is_stale"]


def test_a_calibration_takes_a_log(network, master):
    days = day(master, lambda step: tap(4 if step < 12 else 6))
    moves = moving.log(days, "transformer.reg", "tap", {0: 4, 12: 6}, unit="step")
    calibration = dsse.calibrate(
        network, readings := pd.concat([days.readings, moves]), progress=False
    )
    row = calibration.corrections.set_index(["element", "parameter"]).loc["transformer.reg", "tap"]
    assert (row.recorded, row.changed) == (1, False)
    assert row.estimated == pytest.approx(1 + 5 * moving.STEP, abs=0.001)
    assert (
        worst_error(days, dsse.Estimator(network, calibration=calibration).solve(readings)) < 0.002
    )


def test_the_regulators_of_ieee_123_are_followed_under_their_own_controls():
    master, rng = path_of("ieee123"), np.random.default_rng(0)
    nominal = np.array([load.kW() for load in spoiled.engine_of(master).Loads])
    hours = np.arange(48)[:, None] / 2
    kw = (
        nominal
        * (0.7 - 0.35 * np.cos(hours * np.pi / 12))
        * rng.uniform(0.8, 1.2, (48, len(nominal)))
    )
    days = spoiled.days(
        master, [], rng, kw, each=lambda k: ["set controlmode=static"], at_source=True
    )
    network = dsse.read_network(master)
    calibration = dsse.calibrate(network, days.readings, only=["taps"], progress=False)
    series = dsse.Estimator(network, calibration=calibration).solve(days.readings)
    true = days.taps.loc[:, days.taps.nunique() > 1]
    assert len(true.columns) >= 6
    right = []
    for name, moves in series.events.groupby("element"):
        found = (
            moves.set_index("time").after.reindex(true.index).ffill().fillna(moves.before.iloc[0])
        )
        right.append((found - true[name]).abs() < 1.01 * moving.STEP)
    assert len(right) == len(true.columns)
    assert np.mean(right) >= 0.95
    assert 0.88 <= days.scores(series)[1] <= 0.99
