"""A calibration in daily use: edited records, known values, live estimates, and going stale."""

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from tests import spoiled
from tests.warned import SOME_DO_NOT_FIT, STILL_UNEXPLAINED, expects, with_warnings

HOUSES, STEPS = 18, 96
WRONG = ["load.h4.bus1=h4.3", "line.s4.bus1=p2.3 bus2=h4.3", "line.s7.length=90"]


def script(edits=""):
    lines = [
        "new circuit.close basekv=0.416 bus1=p0 mvasc3=20 mvasc1=20",
        "new linecode.main nphases=3 r1=0.32 x1=0.07 r0=1.2 x0=0.1 c1=0 c0=0 units=km",
        "new linecode.service nphases=1 r1=1.2 x1=0.09 r0=1.2 x0=0.09 c1=0 c0=0 units=km",
    ]
    lines += [
        f"new line.m{k} bus1=p{k - 1} bus2=p{k} linecode=main length=45 units=m"
        for k in range(1, 7)
    ]
    for k in range(HOUSES):
        ends = f"bus1=p{k // 3 + 1}.{k % 3 + 1} bus2=h{k}.{k % 3 + 1}"
        lines.append(f"new line.s{k} phases=1 {ends} linecode=service length=25 units=m")
        lines.append(f"new load.h{k} phases=1 bus1=h{k}.{k % 3 + 1} kv=0.24 kw=1 pf=0.95")
    return "\n".join([*lines, "set voltagebases=[0.416]", "calcvoltagebases", edits])


def days(master, count, seed, edits=WRONG):
    """A third of the houses charge a car at night, and the weather moves them all."""
    rng, hours = np.random.default_rng(seed), np.arange(count * STEPS)[:, None] / 4 % 24
    weather = np.repeat(rng.uniform(0.6, 1.4, count), STEPS)[:, None]
    kw = weather * rng.gamma(3, 0.4, (len(hours), HOUSES)) + 6 * (hours < 4) * (
        np.arange(HOUSES) % 5 < 2
    )
    return spoiled.days(master, edits, rng, kw)


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    path = tmp_path_factory.mktemp("close") / "close.dss"
    path.write_text(script())
    return path


@pytest.fixture(scope="module")
def folder(master):
    readings = days(master, 3, 0).readings
    calibration = dsse.calibrate(dsse.read_network(master), readings, progress=False)
    assert calibration.corrections.query("changed").element.tolist() == ["load.h4", "line.s7"]
    calibration.save(master.parent / "calibration")
    return master.parent / "calibration"


@pytest.fixture(scope="module")
def today(master):
    return days(master, 1, 1)


def estimated(path, folder, readings):
    return with_warnings(
        lambda: dsse.Estimator(dsse.read_network(path), calibration=folder).solve(readings)
    )


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (
            "new load.shed phases=1 bus1=p3.1 kv=0.24 kw=0.01",
            "New, and taken as on record: load.shed",
        ),
        (
            "redirect calibration/edits.dss",
            "Corrected in the records already, and not again: line.",
        ),
        ("line.s7.length=88", "Edited, and taken as they now are: line.s7"),
        ("\n".join(WRONG[:2]), "Corrected in the records already, and not again: line.s4, load.h4"),
    ],
)
def test_a_calibration_outlasts_an_edit_and_names_it(master, folder, today, edit, words):
    (path := master.with_name("edited.dss")).write_text(script(edit))
    series, (told,) = estimated(path, folder, today.readings)
    assert words in told
    assert told in series.summary["warnings"]
    assert series.customers.set_index("element").phase["load.h4"] == "3"
    rmse, coverage, _ = today.scores(series)
    assert rmse < spoiled.VOLTS / 2
    assert coverage > 0.88


def test_a_customer_who_has_gone_is_named(master, folder):
    (path := master.with_name("fewer.dss")).write_text(
        script().replace("new load.h17", "! load.h17")
    )
    with pytest.warns(dsse.DsseWarning, match="Gone: load.h17"):
        dsse.Estimator(dsse.read_network(path), calibration=folder)


def test_another_feeder_with_the_same_names_is_refused(master, folder):
    text = script().replace("length=45", "length=31").replace("length=25", "length=12")
    (path := master.with_name("other.dss")).write_text(text)
    with pytest.raises(dsse.InputError, match="was made for another network"):
        dsse.Estimator(dsse.read_network(path), calibration=folder)


def test_a_hand_edit_of_the_table_is_named_but_saving_it_again_is_not(master, folder, tmp_path):
    (tmp_path / "calibration.json").write_bytes((folder / "calibration.json").read_bytes())
    table, network = pd.read_csv(folder / "corrections.csv"), dsse.read_network(master)
    options = {"index": False, "sep": ";", "decimal": ",", "float_format": "%.6g"}
    table.to_csv(tmp_path / "corrections.csv", **options)
    dsse.Estimator(network, calibration=tmp_path)
    table.loc[(table.element == "load.h4") & (table.parameter == "phase"), "estimated"] = 1
    table.to_csv(tmp_path / "corrections.csv", **options)
    with pytest.warns(dsse.DsseWarning, match="edited by hand, at load.h4 phase.*--known"):
        dsse.Estimator(network, calibration=tmp_path)


def test_known_values_are_held(master, today, write):
    rows = "Element;Parameter;Value\nLoad.H4;phase;c\nline.s7;impedance;3,6\n"
    rows += "load.h2;voltage_gain;1,001\n"
    calibration = dsse.calibrate(
        dsse.read_network(master), today.readings, known=write("known.csv", rows), progress=False
    )
    table = calibration.corrections.query("evidence == 'It was checked in the field.'")
    assert table.estimated.tolist() == [3, 3.6, 1.001]
    assert calibration.correction.meters.errors.gains[
        "load.h2", "vm", "3", 1, False
    ] == pytest.approx(1.001)
    assert calibration.network.grid.elements["line.s7"].length == pytest.approx(90, rel=0.1)


@expects(STILL_UNEXPLAINED)
def test_a_known_phase_holds_even_against_the_readings(master, today):
    known = pd.DataFrame({"element": ["load.h4"], "parameter": "phase", "value": 2})
    calibration = dsse.calibrate(
        dsse.read_network(master),
        today.readings,
        only=["phases"],
        known=known,
        progress=False,
    )
    assert calibration.network.grid.elements["load.h4"].terminal.nodes[0] == 2
    assert not calibration.corrections.set_index("element").changed["load.h4"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("load.h44,phase,1", "did you mean 'load.h4 phase'"),
        ("load.h4,phase,7", "cannot be on phase 7"),
        ("line.s7,impedance,-1", "not possible"),
        ("load.h4,bus,p3", "put it in the network's file"),
        ("line.s7,impedance,", "the value is missing"),
    ],
)
def test_a_bad_known_value_is_refused_by_row(master, today, write, row, message):
    path, readings = write("known.csv", f"element,parameter,value\n{row}\n"), today.readings[:1000]
    with pytest.raises(dsse.MeasurementError, match=f"known.csv, row 2: .*{message}"):
        dsse.calibrate(dsse.read_network(master), readings, known=path, progress=False)


@expects(SOME_DO_NOT_FIT)
def test_the_habits_make_a_live_estimate_better_and_its_sigmas_hold(master, folder, today):
    live = today.readings[~today.readings.element.str.startswith("load.")]
    series, told = estimated(master, folder, live)
    rmse, coverage, _ = today.scores(series)
    plain = dsse.Estimator(dsse.read_network(master), pseudo=True).solve(live)
    assert rmse < today.scores(plain)[0]
    is_car = today.readings.element.eq("load.h5") & today.readings.quantity.eq("p")
    errors = [
        each_series.injections.query("element == 'load.h5'").p_kw.to_numpy() - today.exact[is_car]
        for each_series in (series, plain)
    ]
    assert errors[0].std() < errors[1].std() / 1.5
    assert 0.88 < coverage < 0.995
    assert not told


def test_an_estimate_warns_when_its_calibration_has_gone_stale(master, folder, today):
    changed = days(master, 1, 2, [*WRONG, "load.h15.bus1=h15.2", "line.s15.bus1=p6.2 bus2=h15.2"])
    later = today.readings.assign(time=today.readings.time + pd.Timedelta(days=200))
    for readings, cause in (
        (changed.readings, "snapshots fail the fit test"),
        (later, "198 days older"),
    ):
        series, told = estimated(master, folder, readings)
        assert series.summary["calibration_is_stale"]
        assert any("has gone stale" in text and cause in text for text in told)
    assert not estimated(master, folder, today.readings)[0].summary["calibration_is_stale"]
