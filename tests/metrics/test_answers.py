"""Customers, loading and energy over time, against OpenDSS."""

import json

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.cli import main
from tests.metrics.conftest import HOUSES
from tests.opendss import COLUMNS
from tests.warned import MOST_DO_NOT_FIT, UNDERDETERMINED, expects

BASE_V = 400 / 3**0.5
NODES = [f"h{k}.{k % 3 + 1}" for k in range(HOUSES)]


def test_extremes_and_hours_outside(series, days):
    table, true = series.customers, days.volts[NODES] / BASE_V
    assert table.element.tolist() == [f"load.h{k}" for k in range(HOUSES)]
    np.testing.assert_allclose(table.vm_min_pu, true.min(), atol=1.5e-3)
    np.testing.assert_allclose(table.vm_max_pu, true.max(), atol=1.5e-3)
    for hours, is_outside in ((table.hours_under, true < 0.99), (table.hours_over, true > 1.04)):
        assert is_outside.to_numpy().sum() > 100
        assert hours.sum() == pytest.approx(is_outside.to_numpy().sum() / 4, rel=0.05)
    worst = table.hours_under + table.hours_over
    assert f"The worst is {table.element[worst.idxmax()]}" in series.findings[0]


def test_loading_is_opendss_current_over_its_rating(series, days):
    table, amps = series.loading.set_index("element"), days.amps
    mains = [f"line.m{k}" for k in range(HOUSES)]
    true = amps[mains] / 70 * 100
    errors = (table.peak_percent[mains] - true.max()) / table.peak_sigma_percent[mains]
    assert errors.abs().max() < 4
    assert 0.5 < errors.std() < 1.5
    assert (table.peak_time[mains] == true.idxmax()).mean() > 0.95
    assert table.hours_over[mains].sum() == pytest.approx(
        (true > 100).to_numpy().sum() / 4, abs=0.5
    )
    assert table.hours_over["line.m0"] > 1
    assert table.peak_percent["transformer.t"] == pytest.approx(
        amps["transformer.t"].max() / (150 / 0.4 / 3**0.5) * 100, rel=0.01
    )
    assert table.rating_is_default[["line.m0", "line.s0", "transformer.t"]].tolist() == [0, 1, 0]
    flows = series.flows.query("element == 'line.m0'")
    np.testing.assert_allclose(flows.loading_percent, flows.cm_a / 0.7)
    peak = flows.loc[flows.loading_percent.idxmax()]
    assert peak.loading_sigma_percent == pytest.approx(
        table.peak_sigma_percent["line.m0"], rel=0.02
    )


def test_losses_and_unbalance(series, days):
    found, turn = series.answers.summary, np.exp(2j * np.pi / 3 * np.arange(3))
    assert found["losses_kwh"] == pytest.approx(days.losses_kw.sum() / 4, rel=0.002)
    assert abs(found["unaccounted_kwh"]) < 1e-3 * found["supplied_kwh"]
    phases = days.phasors[["h20.1", "h20.2", "h20.3"]].to_numpy()
    true = 100 * np.abs(phases @ turn.conj()) / np.abs(phases @ turn)
    assert series.customers.unbalance_max_percent[20] == pytest.approx(true.max(), abs=0.06)


@expects(MOST_DO_NOT_FIT)
def test_what_a_thief_and_an_unmetered_house_take_is_not_accounted_for(estate, days):
    table = days.readings.copy()
    kwh = table[table.quantity == "p"].groupby("element").value.sum() / 4
    table.loc[(table.element == "load.h7") & (table.quantity != "vm"), "value"] *= 0.4
    found = dsse.Estimator(estate, pseudo=True).solve(table[table.element != "load.h11"])
    expected = 0.6 * kwh["load.h7"] + kwh["load.h11"]
    assert found.answers.summary["unaccounted_kwh"] == pytest.approx(expected, rel=0.03)


@expects(UNDERDETERMINED)
def test_what_is_not_determined_is_counted_as_unknown(estate, days):
    table = days.readings
    early = table[table.time < "2025-01-06 04:00"]
    kept = (early.time >= "2025-01-06 01:00") | (early.element == "transformer.t")
    found = dsse.Estimator(estate).solve(early[kept])
    assert (found.customers.hours_unknown == 1).all()
    assert "not known for up to 1.0 of the 4.0 h" in " ".join(found.findings)


@pytest.mark.parametrize(
    "more",
    [["--tables", "residuals"], ["--tables", "injections", "--jobs", "2", "--format", "parquet"]],
)
def test_a_stream_gives_the_same_whatever_it_writes(
    series, days, master, tmp_path, monkeypatch, capsys, more
):
    monkeypatch.setattr("dsse_opt.batch.streaming._ROWS_PER_BLOCK", 20_000)
    days.readings.sample(frac=1, random_state=0).to_csv(tmp_path / "r.csv", index=False)
    words = [
        "estimate",
        master,
        tmp_path / "r.csv",
        "--limits",
        0.99,
        1.04,
        "--out",
        tmp_path / "o",
    ]
    assert main([*map(str, words), *more]) == 0
    assert capsys.readouterr().out.splitlines()[-len(series.findings) :] == series.findings
    for name, keys in (("customers", []), ("loading", []), ("meter_health", ["quantity"])):
        (path,) = (tmp_path / "o").glob(f"{name}.*")
        tables = (
            pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path),
            getattr(series, name),
        )
        numbers = tables[1].select_dtypes(float).dropna(axis=1).columns
        got, want = (frame.sort_values(["element", *keys])[numbers] for frame in tables)
        np.testing.assert_allclose(got, want, rtol=0.02, atol=0.01)
    summary = json.loads((tmp_path / "o" / "summary.json").read_text())
    assert summary["answers"]["findings"] == series.findings


def weekly(low_pu, low_windows, step="5min", count=2 * 1008):
    """A house at the source, at 1 pu but for some 10-minute windows in which it alternates."""
    network = dsse.NetworkBuilder().source("s", "a.1", kv=0.23).load("a", "a.1", kw=1).build()
    volts = np.full(count, 230.0)
    volts[7 * 2 : (7 + low_windows) * 2] = 230 * low_pu + np.tile([-9, 9], low_windows)
    table = pd.DataFrame(
        [("load.a", q, 1, 1.0, 0.01) for q in ("vm", "p", "q")] * count, None, COLUMNS
    )
    table.loc[table.quantity == "vm", "value"] = volts
    times = pd.date_range("2025-01-06", periods=count, freq=step)
    return dsse.Estimator(network).solve(table.assign(time=times.repeat(3))).customers.iloc[0]


@pytest.mark.parametrize(
    ("low_pu", "windows", "verdict", "outside"),
    [(0.88, 50, "pass", 50), (0.88, 51, "fail", 51), (0.91, 300, "pass", 0), (0.84, 1, "fail", 1)],
)
def test_en50160_counts_ten_minute_values(low_pu, windows, verdict, outside):
    row = weekly(low_pu, windows)
    assert (row.en50160, row.worst_week_outside_percent) == (verdict, 100 * outside / 1008)


@pytest.mark.parametrize(
    ("kv", "usual_v", "rare_v", "windows", "verdict"),
    [
        (0.24, 252, 252, 0, "pass"),
        (0.24, 254, 254, 0, "fail"),  # 1.06 pu of the model, but over 230 V + 10%
        (0.22, 205, 205, 0, "fail"),
        (6.35, 6350, 0.88 * 6350, 10, "pass"),
        (6.35, 6350, 0.88 * 6350, 11, "fail"),  # medium voltage allows 1% of the week
        (6.35, 6350, 1.14 * 6350, 1, "pass"),
        (6.35, 6350, 1.16 * 6350, 1, "fail"),
        (0.12, 120, 120, 0, ""),
    ],
)
def test_en50160_has_its_own_voltage_and_limits(kv, usual_v, rare_v, windows, verdict):
    network = dsse.NetworkBuilder().source("s", "a.1", kv=kv).load("a", "a.1", kw=1).build()
    rows = [("load.a", q, 1, 1.0, 0.01) for q in ("vm", "p", "q")] * 1008
    table = pd.DataFrame(rows, None, COLUMNS)
    table.loc[table.quantity == "vm", "value"] = np.where(
        np.arange(1008) < windows, rare_v, usual_v
    )
    times = pd.date_range("2025-01-06", periods=1008, freq="10min")
    series = dsse.Estimator(network).solve(table.assign(time=times.repeat(3)))
    assert series.with_limits(0.5, 1.5).customers.en50160.item() == verdict


def test_en50160_says_nothing_of_a_slow_rate_or_a_short_series():
    assert weekly(0.8, 9, "15min", 100).en50160 == weekly(0.88, 9, count=100).en50160 == ""


def test_limits_in_the_wrong_order_are_refused(series):
    with pytest.raises(dsse.InputError, match="not below"):
        series.with_limits(1.1, 0.9)


@expects(MOST_DO_NOT_FIT)
def test_a_gap_is_unknown_time_and_a_wide_sigma_is_no_violation(estate, days):
    table = days.readings.query("element == 'transformer.t' and time < '2025-01-06 10:00'")
    table = table[~table.time.between("2025-01-06 02:00", "2025-01-06 04:45")]
    found = dsse.Estimator(estate, pseudo=True).solve(table)
    assert (found.customers.hours_unknown == 3).all()
    said = found.with_limits(found.customers.vm_min_pu.min() - 1e-4, 1.2).findings
    assert "all 63 customers stayed within" in said[0]
    assert "may have been outside" in said[1]


def test_the_report_replaces_no_file_but_a_page(write, tmp_path, capsys):
    readings = write("day.csv", "element,quantity,phase,value,sigma\n")
    assert main(f"estimate ieee13 --report {readings} --pseudo --out {tmp_path}/o".split()) == 2
    assert "no HTML page" in capsys.readouterr().err
    assert readings.read_text().startswith("element")


@pytest.mark.parametrize("has_voltages", [True, False])
def test_the_findings_say_if_no_customer_s_voltage_is_read(has_voltages):
    network = dsse.cases.lv_feeder(4)
    day = pd.concat(dsse.simulate(network, seed=k).readings.assign(time=k) for k in range(3))
    is_local = (day.quantity == "vm") & (day.element != "bus.grid")
    findings = dsse.Estimator(network).solve(day[has_voltages | ~is_local]).findings
    assert any("No customer's voltage was read" in text for text in findings) != has_voltages
