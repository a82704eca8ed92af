"""Against OpenDSS, which runs a feeder that differs from its record."""

import json
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.calibration import opendss_edits
from dsse_opt.cli import main
from dsse_opt.estimation import parameters
from tests import spoiled
from tests.calibration.edits import opendss_error
from tests.opendss import path_of
from tests.warned import MOST_DO_NOT_FIT, expects


def changed(calibration, parameter):
    rows = calibration.corrections.query("changed and parameter == @parameter")
    return dict(zip(rows.element, rows.estimated, strict=True))


@pytest.fixture(scope="module")
def wrong(street):
    """Three days, of which the calibration sees two."""
    moved = {}

    def commands(master, rng):
        edits, found = spoiled.wrong_records(master, rng, phases=0.25, cables=0.2)
        moved.update(found)
        return edits

    rng = np.random.default_rng(0)
    gains = {(f"load.h{k}", "vm"): rng.normal(1, 0.002) for k in range(18)}
    gains |= {("load.h7", "p"): 0.5, ("load.h7", "q"): 0.5, ("load.h3", "vm"): 1.03}
    master, days = street(commands, 288, gains=gains)
    network, seen = dsse.read_network(master), days.readings.time < "2025-01-08"
    calibration = dsse.calibrate(network, days.readings[seen])
    return SimpleNamespace(**locals())


def test_it_finds_phases_and_meters(wrong):
    assert len(wrong.moved) >= 3
    assert changed(wrong.calibration, "phase") == wrong.moved
    assert changed(wrong.calibration, "power_gain") == {"load.h7": pytest.approx(0.5, rel=0.01)}
    assert changed(wrong.calibration, "closed") == {}
    rows = wrong.calibration.corrections.query("parameter == 'voltage_gain'").set_index("element")
    for (name, quantity), gain in wrong.gains.items():
        if quantity == "vm":
            assert abs(rows.estimated[name] - gain) < 4 * rows.sigma[name] < 0.002
    summary = wrong.calibration.summary
    assert summary["fit_before"]["misfit"] > 20
    assert 0.7 < summary["fit_after"]["misfit"] < 1.4


def test_what_the_readings_cannot_tell_keeps_its_record_and_its_prior(wrong):
    tap = wrong.calibration.corrections.query("parameter == 'tap'").iloc[0]
    assert (tap.estimated, tap.sigma) == pytest.approx((1, 0.025), abs=0.003)
    assert not tap.changed


@expects(MOST_DO_NOT_FIT)
def test_a_third_day_gains_as_much_as_the_first_two(wrong, street):
    estimator = dsse.Estimator(wrong.network, calibration=wrong.calibration)
    this_day, later = (
        wrong.days.scores(estimator.solve(wrong.days.readings[part]))
        for part in (wrong.seen, ~wrong.seen)
    )
    before = wrong.days.scores(
        dsse.Estimator(wrong.network).solve(wrong.days.readings[~wrong.seen])
    )
    right = street()[1]
    limit = right.scores(dsse.Estimator(wrong.network).solve(right.readings))[0]
    assert later[0] < 1.15 * this_day[0] < 1.4 * limit < before[0] / 3
    assert 0.9 < later[1] < 0.99


def test_without_a_calibration_the_misfit_is_told_and_widens_the_band(wrong):
    with pytest.warns(dsse.DsseWarning, match="fails on 96 of 96.*calibrate") as caught:
        series = dsse.Estimator(wrong.network).solve(wrong.days.readings[~wrong.seen])
    assert len(caught) == 1
    _, narrow, wide = wrong.days.scores(series)
    assert narrow < 0.5 < 0.9 < wide
    assert series.residuals.flagged.mean() < 0.01


@expects(MOST_DO_NOT_FIT)
def test_one_faulty_meter_is_still_flagged_at_every_time(street):
    master, days = street(gains={("load.h3", "vm"): 1.02}, steps=24)
    residuals = dsse.Estimator(dsse.read_network(master)).solve(days.readings).residuals
    flagged = residuals[residuals.flagged]
    assert (flagged.element == "load.h3").sum() == 24 > len(flagged) - 3


def test_right_records_are_left_alone_despite_gaps_and_gross_errors(street):
    master, days = street()
    table, rng = days.readings.copy(), np.random.default_rng(0)
    table.loc[rng.choice(len(table), 20), "value"] *= 1.5
    table.loc[rng.choice(len(table), 3), "value"] *= 1000
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "[1-3] snapshots are left out")
        calibration = dsse.calibrate(
            dsse.read_network(master), table.sample(frac=0.97, random_state=0)
        )
    assert not calibration.corrections.changed.any()
    assert calibration.summary["readings_left_out"] >= 10


@pytest.mark.long
def test_customers_with_no_meter_and_meters_with_no_q(wrong):
    table, gone = wrong.days.readings, ["load.h4", "load.h7", "load.h10", "load.h16"]
    is_load = table.element.str.startswith("load")
    table = table[~table.element.isin(gone) & ~(is_load & (table.quantity == "q"))]
    calibration = dsse.calibrate(wrong.network, table)
    assert changed(calibration, "power_gain") == {}
    phases = calibration.corrections.query("parameter == 'phase'").set_index("element")
    named = phases[phases.verdict.isin(["changed", "suspect"])]
    assert named.estimated.to_dict() == wrong.moved
    # Another customer with no meter could be the one that moved, so only such may stay in doubt.
    assert set(named.index[~named.changed]) <= set(gone)
    stayed = phases.loc[[name for name in gone if name not in wrong.moved]]
    assert (stayed.probability < 0.9).all()
    assert (stayed.verdict == "unknown").all()
    series = dsse.Estimator(wrong.network, calibration=calibration).solve(table)
    assert series.snapshots.observable.all()
    assert 0.88 < wrong.days.scores(series)[1] < 0.995


def test_a_service_with_one_conductor_moves_with_its_customer(street, tmp_path):
    edits = ["edit line.s4 bus1=j4.3 bus2=h4.3", "load.h4.bus1=h4.3"]
    master, days = street(edits, lateral=True)
    calibration = dsse.calibrate(network := dsse.read_network(master), days.readings)
    assert changed(calibration, "phase") == {"load.h4": 3}
    calibration.save(tmp_path)
    assert opendss_error(master, tmp_path, calibration) < 1e-5
    series = dsse.Estimator(network, calibration=tmp_path).solve(days.readings)
    assert series.voltages.query("bus == 'h4'").phase.unique().tolist() == [3]
    assert series.residuals.query("element == 'load.h4'").phase.unique().tolist() == ["2"]


def test_pv_moves_with_its_house(street, write, tmp_path):
    pv = (
        "new generator.pv bus1=h4.2 phases=1 kv=0.24 kw=3 kvar=0 vminpu=0.5 vmaxpu=2\nset "
        "voltagebases"
    )
    master = write("pv.dss", street(steps=1)[0].read_text().replace("set voltagebases", pv))
    rng, edits = np.random.default_rng(0), ["load.h4.bus1=h4.1", "generator.pv.bus1=h4.1"]
    table = spoiled.days(master, edits, rng, rng.gamma(2, 1, (48, 18))).readings
    roof = table[(table.element == "load.h4") & (table.quantity != "vm")]
    roof = roof.assign(element="generator.pv", value=3.0 * (roof.quantity == "p"), sigma=0.01)
    calibration = dsse.calibrate(dsse.read_network(master), pd.concat([table, roof]))
    assert changed(calibration, "phase") == {"load.h4": 1, "generator.pv": 1}
    calibration.save(tmp_path)
    assert opendss_error(master, tmp_path, calibration) < 1e-5


@pytest.mark.parametrize("opened", [[], ["line.gate"]])
def test_switches(street, tmp_path, opened):
    master, days = street(["close line.tie 1", *(f"open {name} 1" for name in opened)], steps=48)
    calibration = dsse.calibrate(dsse.read_network(master), days.readings)
    assert changed(calibration, "closed") == {"line.tie": 1} | dict.fromkeys(opened, 0)
    assert calibration.corrections.changed.sum() == 1 + len(opened)
    calibration.save(tmp_path)
    assert opendss_error(master, tmp_path, calibration) < 1e-5


def regulated(write, street_master):
    text = street_master.read_text().replace("line.m2 bus1=j1", "line.m2 bus1=boosted")
    booster = "new transformer.up buses=[j1 boosted] kvs=[0.416 0.416] kvas=[900 900] xhl=0.1\n"
    return write("regulated.dss", text.replace("set voltagebases", f"{booster}set voltagebases"))


@pytest.mark.parametrize("moves", [False, True])
def test_a_tap_is_found_and_one_that_moves_is_never_averaged_in_silence(
    street, write, tmp_path, moves
):
    master, rng = regulated(write, street(steps=1)[0]), np.random.default_rng(0)
    taps = 1.01875 + 0.00625 * moves * np.repeat([-2, 0, 2, 0], 16)
    days = spoiled.days(
        master,
        [],
        rng,
        rng.gamma(2, 1, (64, 18)),
        each=lambda k: [f"edit transformer.up wdg=2 tap={taps[k]}"],
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        calibration = dsse.calibrate(network := dsse.read_network(master), days.readings)
        series = dsse.Estimator(network, calibration=calibration).solve(days.readings)
    tap = calibration.corrections.set_index(["element", "parameter"]).loc["transformer.up", "tap"]
    assert tap.estimated == pytest.approx(taps.mean(), abs=0.003)
    assert calibration.summary["moving_taps"] == (
        {"transformer.up": pytest.approx(taps.std(), rel=0.2)} if moves else {}
    )
    assert not any("taps move" in str(item.message) for item in caught)
    assert calibration.summary["followed"] == ["transformer.up"] * moves
    assert series.events.after.tolist() == pytest.approx(list(taps[16::16]) * moves)
    assert changed(calibration, "phase") == changed(calibration, "power_gain") == {}
    assert days.scores(series)[1] > 0.88
    calibration.save(tmp_path / "out")
    assert opendss_error(master, tmp_path / "out", calibration) < 1e-5


def test_opendss_runs_the_script_on_a_real_feeder(tmp_path):
    master, rng = path_of("enwl-1-1"), np.random.default_rng(0)
    edits, moved = spoiled.wrong_records(master, rng, phases=0.15, cables=0.2)
    days = spoiled.days(master, edits, rng, rng.gamma(1, 1, (48, 55)))
    calibration = dsse.calibrate(dsse.read_network(master), days.readings)
    assert changed(calibration, "phase") == moved
    calibration.save(tmp_path)
    assert opendss_error(master, tmp_path, calibration) < 1e-5


@pytest.mark.long
def test_the_command_line(wrong, tmp_path, capsys):
    table = wrong.days.readings[wrong.seen]
    for name, part in table.groupby(table.quantity == "vm"):
        part.to_csv(tmp_path / f"{name}.csv", index=False)
    inputs = [str(wrong.master), f"{tmp_path}/True.csv", f"{tmp_path}/False.csv"]
    assert main(["calibrate", *inputs, "--out", f"{tmp_path}/cal"]) == 0
    assert f"{len(wrong.moved)} of 18 phases" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "cal/corrections.csv").fillna({"meter": "", "to": ""})
    pd.testing.assert_frame_equal(
        written, wrong.calibration.corrections, check_like=True, atol=1e-4
    )
    assert opendss_error(wrong.master, tmp_path / "cal", wrong.calibration) < 1e-5
    assert "that the fit did not use" in (tmp_path / "cal/report.html").read_text()
    assert (
        main(["estimate", *inputs, "--calibration", f"{tmp_path}/cal", "--out", f"{tmp_path}/est"])
        == 0
    )
    want = dsse.Estimator(wrong.network, calibration=wrong.calibration).solve(table).voltages
    got = pd.read_csv(tmp_path / "est/voltages.csv")
    assert got.vm_sigma_pu.tolist() == pytest.approx(want.vm_sigma_pu.tolist(), rel=0.02)
    assert main(["calibrate", *inputs, "--only", "taps", "--out", f"{tmp_path}/taps"]) == 0
    assert "still does not fit" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "taps/corrections.csv").parameter.tolist() == ["tap"]


def test_a_calibration_is_refused_on_another_network_or_when_damaged(
    wrong, tmp_path, write, ieee13
):
    wrong.calibration.save(tmp_path)
    longer = write("longer.dss", wrong.master.read_text().replace("length=35", "length=36", 1))
    for calibration in (tmp_path, wrong.calibration):
        with pytest.raises(dsse.InputError, match=r"another network.*fewer than half"):
            dsse.Estimator(ieee13, calibration=calibration)
        with pytest.warns(dsse.DsseWarning, match="edited"):
            dsse.Estimator(dsse.read_network(longer), calibration=calibration)
    dsse.Estimator(wrong.network.with_powers({"load.h1": 5}), calibration=tmp_path)
    stored = json.loads((tmp_path / "calibration.json").read_text())
    for damage, cause in (({"format_version": 3}, "later dsse-opt"), ({"logs": [1]}, "damaged")):
        write("calibration.json", json.dumps(stored | damage))
        with pytest.raises(dsse.InputError, match=cause):
            dsse.Estimator(wrong.network, calibration=tmp_path)


def test_what_cannot_be_calibrated_is_refused(wrong, ieee13, readings, monkeypatch):
    with pytest.raises(dsse.InputError, match="no time column"):
        dsse.calibrate(ieee13, readings)
    with pytest.raises(dsse.InputError, match="choose from phases"):
        dsse.calibrate(ieee13, readings, only=["cables"])
    monkeypatch.setattr(parameters, "MOST_COLUMNS", 50)
    monkeypatch.delattr("dsse_opt.calibration.calibration.Steady")  # which is the first to solve
    with pytest.raises(dsse.InputError, match=r"past the limit of 50.*--only"):
        dsse.calibrate(wrong.network, wrong.days.readings)


def test_names_stay_text_in_the_page_and_the_script(street, write, tmp_path):
    name = "<script>a b!"
    master = write("odd.dss", street(steps=1)[0].read_text().replace("load.h5 ", f'"load.{name}" '))
    rng = np.random.default_rng(0)
    days = spoiled.days(master, [f'edit "load.{name}" bus1=h5.1'], rng, rng.gamma(2, 1, (24, 18)))
    calibration = dsse.calibrate(dsse.read_network(master), days.readings)
    assert changed(calibration, "phase") == {f"load.{name}": 1}
    calibration.save(tmp_path, report=True)
    assert opendss_error(master, tmp_path, calibration) < 1e-5
    page = (tmp_path / "report.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;a b!" in page
    with pytest.raises(dsse.InputError, match="cannot be written"):
        opendss_edits._quoted("a\nb")
