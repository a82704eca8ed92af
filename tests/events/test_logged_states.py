"""Taps, capacitors and switches whose states are in a log."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.cli import main
from tests import moving
from tests.moving import bank, day, events, log, tap, worst_error
from tests.warned import with_warnings

ERROR_PU = 0.002  # a little more than one voltage meter's sigma


def busy(step):
    switches = moving.TRANSFER if step >= 18 else moving.USUAL
    return [*tap(8 if 6 <= step < 12 else -3), *bank(step >= 9), *switches]


def with_busy_log(days):
    logs = [
        log(days, "Transformer.Reg", "tap", {-4: -3, 6: 8, 12: -3}, unit="step"),
        log(days, "capacitor.bank", "closed", {-1: "Off", 9: "on"}),
        log(days, "line.tie", "closed", {18: "CLOSED"}),
        log(days, "line.section", "closed", {18: 0}),
    ]
    return pd.concat([days.readings, *logs], ignore_index=True)


@pytest.fixture(scope="module")
def busy_day(master):
    return day(master, busy, at_source=False)


def test_the_estimates_are_those_of_each_snapshot_s_own_network(network, busy_day, write):
    series = dsse.Estimator(network).solve(with_busy_log(busy_day))
    assert worst_error(busy_day, series) < ERROR_PU
    assert events(busy_day, series) == [
        (6, "transformer.reg", 1.05, "logged"),
        (9, "capacitor.bank", 1, "logged"),
        (12, "transformer.reg", 0.98125, "logged"),
        (18, "line.section", 0, "logged"),
        (18, "line.tie", 1, "logged"),
    ]
    assert set(series.meter_health.verdict) == {"ok"}
    assert series.answers.summary["losses_kwh"] == pytest.approx(busy_day.losses_kw.sum() / 4, 0.01)
    for step in (2, 7, 20):
        time = busy_day.volts.index[step]
        operated = dsse.read_network(write("own.dss", moving.script("\n".join(busy(step)))))
        rows = busy_day.readings[busy_day.readings.time == time].drop(columns="time")
        alone, found = dsse.Estimator(operated).solve(rows), series.at(time)
        sigma = alone.voltages.vm_sigma_pu
        assert ((found.voltages.vm_pu - alone.voltages.vm_pu).abs() < 0.1 * sigma).all()
        assert np.allclose(found.voltages.vm_sigma_pu, sigma, rtol=0.03)
        for name in ("p_kw", "q_kvar", "cm_a"):
            assert np.allclose(found.flows[name], alone.flows[name], atol=0.1)
        assert found.residuals.value.tolist() == rows.value.tolist()
        gap = (
            found.residuals.residual - alone.residuals.residual.to_numpy()
        ) / rows.sigma.to_numpy()
        assert gap.abs().max() < 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"formulation": "acp"},
        {"criterion": "wlav"},
        {"bad_data": "remove"},
        {"constraints": [dsse.VoltageBounds(0.9, 1.1)]},
    ],
)
def test_other_models_follow_the_log_too(network, busy_day, options):
    readings = with_busy_log(busy_day)
    wanted = readings.time.isin(busy_day.volts.index[[5, 7, 10, 20]]) | readings.sigma.isna()
    series = dsse.Estimator(network, **options).solve(readings[wanted])
    assert len(series.vm_pu) == 4
    assert worst_error(busy_day, series) < ERROR_PU


def test_a_stream_gives_the_same_with_any_number_of_jobs(network, busy_day, tmp_path, monkeypatch):
    monkeypatch.setattr("dsse_opt.batch.streaming._ROWS_PER_BLOCK", 200)
    readings = with_busy_log(busy_day).sample(frac=1, random_state=0)
    series = dsse.Estimator(network).solve(readings)
    for jobs in (None, 2):
        options = {"out": tmp_path, "tables": ["voltages"], "jobs": jobs, "progress": False}
        summary = dsse.stream(dsse.Estimator(network), readings, **options)
        assert summary["answers"]["operations"]["transformer.reg"] == 2
        found = pd.read_csv(tmp_path / "events.csv", parse_dates=["time"])
        pd.testing.assert_frame_equal(found, series.events, check_dtype=False)
        assert np.allclose(
            pd.read_csv(tmp_path / "voltages.csv").vm_pu, series.voltages.vm_pu, 0, 2e-5
        )


def test_a_move_within_an_interval_widens_only_that_interval(network, master):
    days = day(master, lambda step: tap(0 if step < 10 else 2 if step == 10 else 4))
    moves = log(days, "transformer.reg", "tap", {10.5: 1.025})
    series = dsse.Estimator(network).solve(pd.concat([days.readings, moves]))
    assert worst_error(days, series) < ERROR_PU
    assert events(days, series) == [(10.5, "transformer.reg", 1.025, "logged")]
    sigma = series.voltages.query("bus == 'n3' and phase == 1").vm_sigma_pu.to_numpy()
    assert sigma[10] == pytest.approx(2 * moving.STEP, rel=0.1)  # half of the time at either end
    assert np.delete(sigma, 10).max() < 0.001


def test_a_transfer_within_an_interval_widens_it_too(network, master):
    days = day(master, lambda step: moving.TRANSFER if step > 10 else moving.USUAL)
    logs = [
        log(days, f"line.{name}", "closed", {10.3: k}) for k, name in enumerate(["section", "tie"])
    ]
    series = dsse.Estimator(network).solve(pd.concat([days.readings, *logs]))
    assert worst_error(days, series) < ERROR_PU  # these readings are of the interval's start
    sigma = series.voltages.query("bus == 'n6' and phase == 1").vm_sigma_pu.to_numpy()
    before, after = (
        day(master, lambda step, states=states: states).volts["n6.1"].iloc[10] / (11e3 / 3**0.5)
        for states in (moving.USUAL, moving.TRANSFER)
    )
    assert np.delete(sigma, 10).max() < 0.001
    assert sigma[10] > 0.5 * (0.3 * 0.7) ** 0.5 * abs(after - before) > 0.001


def test_a_wrong_log_is_named_and_the_readings_are_followed(network, master):
    days = day(master, busy)
    logs = [
        log(days, "transformer.reg", "tap", {-1: -3, 12: -3}, unit="step"),  # a move is missing
        log(days, "capacitor.bank", "closed", {-1: 0, 9: 1, 15: 0}),  # and one never happened
        log(days, "line.tie", "closed", {21: 1}),  # and these are late
        log(days, "line.section", "closed", {21: 0}),
    ]
    series, told = with_warnings(dsse.Estimator(network).solve, pd.concat([days.readings, *logs]))
    assert worst_error(days, series) < ERROR_PU
    assert events(days, series) == [
        (6, "transformer.reg", 1.05, "inferred"),
        (9, "capacitor.bank", 1, "logged"),
        (12, "transformer.reg", 0.98125, "inferred"),
        (18, "line.section", 0, "inferred"),
        (18, "line.tie", 1, "inferred"),
    ]
    assert len(told) == 4
    assert "transformer.reg from 2025-01-06 01:30:00 to 2025-01-06 02:45:00" in told[1]
    assert "the log says off, and the readings show on" in told[0]


def test_a_formulation_that_takes_no_loop_fails_only_those_snapshots(network, master):
    days = day(
        master, lambda step: ["close line.tie 1"] if 3 <= step < 5 else moving.USUAL, steps=8
    )
    readings = pd.concat([days.readings, log(days, "line.tie", "closed", {3: 1, 5: 0})])
    assert worst_error(days, dsse.Estimator(network).solve(readings)) < ERROR_PU
    series, told = with_warnings(
        dsse.Estimator(network, formulation="lindist3flow").solve, readings
    )
    failed = series.snapshots[series.snapshots.status != "solved"]
    assert failed.index.tolist() == [3, 4]
    assert failed.message.str.match("with line.tie closed: .*radial").all()
    assert any("2 of 8 snapshots were not solved" in text for text in told)


def test_one_snapshot_and_a_built_model_take_states(network, busy_day):
    time = busy_day.volts.index[7]
    rows = busy_day.readings[busy_day.readings.time == time].drop(columns="time")
    states = {"element": ["transformer.reg", "capacitor.bank"], "quantity": ["tap", "closed"]}
    rows = pd.concat([rows, pd.DataFrame(states | {"value": ["8R", "open"]})])
    for result in (
        dsse.Estimator(network).solve(rows),
        dsse.Estimator(network).build(rows).solve(),
    ):
        found = result.voltages.query("bus == 'n3'").vm_v
        assert np.allclose(found, busy_day.volts.loc[time, ["n3.1", "n3.2", "n3.3"]], rtol=ERROR_PU)


def test_a_capacitor_that_is_off_on_record_can_be_logged_on(master, write):
    days = day(master, lambda step: bank(step >= 3), steps=6)
    network = dsse.read_network(write("off.dss", moving.script(bank(False)[0])))
    readings = pd.concat([days.readings, log(days, "capacitor.bank", "closed", {3: True})])
    assert worst_error(days, dsse.Estimator(network).solve(readings)) < ERROR_PU


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_steps_are_pandapower_s_own(side):
    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 110), pp.create_bus(net, 20)
    pp.create_ext_grid(net, high)
    pp.create_load(net, low, 5, 1)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV", tap_pos=2)
    net.trafo["tap_side"] = side
    network, rows, true = dsse.read_network(net), [], []
    for time, step in enumerate([2, -4, 7]):
        net.trafo["tap_pos"] = step
        pp.runpp(net, numba=False)
        true.append(net.res_bus.vm_pu[low])
        rows += [(time, "trafo.0", "tap", "", step, np.nan, "step")]
        rows += [(time, "bus.0", "vm", "1", 1, 1e-4, "pu")]
        rows += [(time, "load.0", q, "total", v, 1, "") for q, v in (("p", 5e3), ("q", 1e3))]
    columns = ["time", "element", "quantity", "phase", "value", "sigma", "unit"]
    series = dsse.Estimator(network).solve(pd.DataFrame(rows, columns=columns))
    assert np.allclose(series.vm_pu["1", 1], true, atol=1e-4)


@pytest.mark.parametrize(
    ("element", "quantity", "value", "unit", "message"),
    [
        ("transformer.reg", "tap", 5, "", "give it the unit step"),
        ("transformer.reg", "tap", 500, "step", "would give transformer.reg a ratio of"),
        ("transformer.rag", "tap", 1, "", "did you mean 'transformer.reg'"),
        ("line.tie", "tap", 1, "", "has no tap"),
        ("load.c1", "closed", 1, "", "has no state"),
        ("line.tie", "closed", 2, "", "closed is 1 or 0"),
        ("line.tie", "closed", "ajar", "", "'ajar'"),
    ],
)
def test_a_bad_row_is_refused_by_name(network, busy_day, element, quantity, value, unit, message):
    row = log(busy_day, element, quantity, {3: value}, unit=unit).set_axis([9999])
    with pytest.raises(dsse.MeasurementError, match=f"row 9999: .*{message}"):
        dsse.Estimator(network).solve(pd.concat([busy_day.readings, row]))


def test_a_method_that_cannot_follow_a_log_refuses_it(network, busy_day):
    with pytest.raises(dsse.MeasurementError, match="a network that does not change"):
        dsse.Estimator(network, unknowns=dsse.Taps()).solve(with_busy_log(busy_day))


MOVES = [("00:00:00", "-3", "Off"), ("01:30:00", "8", "Off"), ("02:15:00", "8", "On")]
EXPORTS = {
    "a column for each channel": "Device,Timestamp,Tap Position,Status\n"
    + "".join(f"R1,2025-01-06 {t},{n},\nC1,2025-01-06 {t},,{on}\n" for t, n, on in MOVES),
    "a row for each value": "Tag;Time;Parameter;Value\n"
    + "".join(f"R1;2025-01-06 {t};TAP;{n}\nC1;2025-01-06 {t};State;{on}\n" for t, n, on in MOVES),
    "a column for each tag": "Time,FDR7.REG.TAP,FDR7.CAP\n"
    + "".join(f"2025-01-06 {t},{n},{on}\n" for t, n, on in MOVES),
    "ratios, and the register's word": "Tag,Time,Value\n"
    + "".join(
        f"P100,2025-01-06 {t},{1 + moving.STEP * int(n)}\nP200,2025-01-06 {t},{int(on == 'On')}\n"
        for t, n, on in MOVES
    ),
    "a table with no phase or sigma": "time,element,quantity,value,unit\n"
    + "".join(
        f"2025-01-06 {t},transformer.reg,tap,{n},steps\n"
        f"2025-01-06 {t},capacitor.bank,closed,{on},\n"
        for t, n, on in MOVES
    ),
}


@pytest.mark.filterwarnings("ignore:.*meters of .* have no readings")
@pytest.mark.parametrize("shape", EXPORTS)
def test_a_control_system_s_export_is_read_with_a_register(master, busy_day, write, shape):
    register = "meter,element,quantity\nP100,transformer.reg,tap\nP200,capacitor.bank,closed\n"
    register += "".join(f"{tag},transformer.reg,\n" for tag in ("R1", "FDR7.REG.TAP"))
    register += "".join(f"{tag},capacitor.bank,\n" for tag in ("C1", "FDR7.CAP"))
    readings = busy_day.readings[busy_day.readings.time < busy_day.volts.index[12]]
    files = write("readings.csv", readings.to_csv(index=False)), write("scada.csv", EXPORTS[shape])
    out = files[0].parent / "out"
    words = ["estimate", master, *files, "--meters", write("register.csv", register), "--out", out]
    assert main([*map(str, words), "--tables", "voltages"]) == 0
    found = pd.read_csv(out / "events.csv")
    assert found.time.str[11:].tolist() == ["00:00:00", "00:00:00", "01:30:00", "02:15:00"]
    assert found.after.tolist() == [0, 0.98125, 1.05, 1]
    assert set(found.source) == {"logged"}
