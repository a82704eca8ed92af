"""Customers lose their supply, and meters or their links fail in ways that look like it."""

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from tests import moving
from tests.moving import day, events, worst_error
from tests.warned import with_warnings

FAR = ["load.c5", "load.c6"]


def cut(step):
    return moving.OUTAGE if 10 <= step < 14 else moving.USUAL


@pytest.fixture(scope="module")
def outage(master):
    return day(master, cut)


@pytest.fixture(scope="module")
def ordinary(master):
    return day(master)


def during(days, elements):
    readings = days.readings
    return readings.element.isin(elements) & readings.time.isin(days.volts.index[10:14])


def hours_off(series):
    return series.customers.groupby("element").hours_off.max().tolist()


@pytest.mark.parametrize("sign", ["zeros", "silence", "no power and no voltage"])
@pytest.mark.filterwarnings("ignore:.*readings have an empty value")
def test_a_dead_part_is_at_zero_volts_and_no_meter_is_blamed(network, outage, sign):
    readings, is_dead = outage.readings.copy(), during(outage, FAR)
    if sign == "silence":
        readings = readings[~is_dead]
    elif sign != "zeros":
        readings.loc[is_dead, "value"] = np.where(readings.quantity[is_dead] == "vm", np.nan, 0)
    series = dsse.Estimator(network, pseudo=True).solve(readings)
    assert worst_error(outage, series) < 0.002
    assert events(outage, series) == [(k, "line.section", k > 10, "inferred") for k in (10, 14)]
    assert hours_off(series) == [0, 0, 0, 0, 1, 1]
    assert series.customers[["hours_under", "hours_unknown"]].max(axis=None) < 0.01
    assert set(series.meter_health.verdict) == {"ok"}
    assert series.findings[0].startswith("2 of 6 customers had no supply, for up to 1.0 h")


def test_silence_with_no_drop_at_the_head_is_no_outage(network, ordinary):
    series = dsse.Estimator(network, pseudo=True).solve(ordinary.readings[~during(ordinary, FAR)])
    assert series.events.empty
    assert hours_off(series) == [0] * 6


@pytest.mark.parametrize("elements", [["load.c6"], FAR])
def test_zero_volts_while_power_flows_is_the_meter_s_fault(network, ordinary, elements):
    readings = ordinary.readings.copy()
    readings.loc[during(ordinary, elements) & (readings.quantity == "vm"), "value"] = 0
    series = dsse.Estimator(network).solve(readings)
    assert worst_error(ordinary, series) < 0.002
    assert series.events.empty
    faulty = series.meter_health.query("verdict != 'ok'")
    assert faulty.element.tolist() == elements
    assert set(faulty.verdict) == {"zero volts"}


def test_the_mean_of_an_interval_in_which_an_outage_ends_is_no_low_voltage(network, outage):
    readings = outage.readings.copy()
    is_partial = readings.element.isin(FAR) & (readings.time == outage.volts.index[14])
    readings.loc[is_partial & (readings.quantity == "vm"), "value"] *= 0.6
    series = dsse.Estimator(network).solve(readings)
    assert worst_error(outage, series) < 0.002
    assert set(series.meter_health.verdict) == {"ok"}


def test_a_section_is_dead_while_those_beyond_it_are_fed_through_the_tie(write):
    cutter = "new line.near bus1=n2 bus2=n2s switch=yes\nedit line.s3 bus1=n2s\ncalcvoltagebases"
    master = write("sections.dss", moving.script(cutter))
    fault = ["open line.near 1", *moving.TRANSFER]
    days = day(master, lambda k: fault if 10 <= k < 14 else ["close line.near 1", *moving.USUAL])
    series = dsse.Estimator(dsse.read_network(master)).solve(days.readings)
    assert worst_error(days, series) < 0.002
    assert hours_off(series) == [0, 0, 1, 1, 0, 0]
    assert (10, "line.tie", 1, "inferred") in events(days, series)


def test_a_whole_feeder_with_no_supply_is_at_zero_volts(network, ordinary, tmp_path):
    readings = ordinary.readings.copy()
    readings.loc[during(ordinary, readings.element.unique()), "value"] = 0
    series = dsse.Estimator(network).solve(readings)
    assert series.status == "solved"
    assert (series.vm_pu.iloc[10:14] == 0).all(axis=None)
    assert hours_off(series) == [1] * 6
    assert set(series.meter_health.verdict) == {"ok"}
    dsse.stream(dsse.Estimator(network), readings, out=tmp_path, format="parquet", progress=False)
    assert np.allclose(pd.read_parquet(tmp_path / "voltages.parquet").vm_pu, series.voltages.vm_pu)


def test_a_switch_that_is_logged_open_with_live_meters_behind_it_is_closed(network, ordinary):
    wrong = moving.log(ordinary, "line.section", "closed", {10: 0, 14: 1})
    solve = dsse.Estimator(network).solve
    series, (told,) = with_warnings(solve, pd.concat([ordinary.readings, wrong]))
    assert "the log says open, and the readings show closed" in told
    assert series.events.empty
    assert worst_error(ordinary, series) < 0.002
