"""Exact readings, and buses that are said to draw nothing or anything."""

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.cli import main
from tests.opendss import COLUMNS, Truth

HEAD = [("bus.head", "vm", phase, 235, 0.2) for phase in (1, 2, 3)]
STREET = """new circuit.c basekv=0.4 bus1=head r1=0.01 x1=0.02 r0=0.01 x0=0.02
new line.a bus1=head bus2=mid r1=0.05 x1=0.02 r0=0.1 x0=0.05 c1=0 c0=0
new line.b bus1=mid bus2=end r1=0.05 x1=0.02 r0=0.1 x0=0.05 c1=0 c0=0
new load.far bus1=end kv=0.4 kw=20 kvar=4
"""
MIDDLE = "new load.mid bus1=mid.2 phases=1 kv=0.23 kw=9 kvar=2\n"


@pytest.fixture(scope="module")
def house():
    builder = dsse.NetworkBuilder().source("grid", "head", kv=0.4)
    return builder.line("cable", "head", "end", z_ohm=0.05).load("a", "end.1", kw=3).build()


def twice(first="exact", second=0.1):
    rows = [("load.a", "p", 1, 4.0, first), ("load.a", "p", 1, 4.2, second)]
    return pd.DataFrame([*HEAD, *rows, ("load.a", "q", 1, 1.0, 0.1)], columns=COLUMNS)


@pytest.mark.parametrize("formulation", ["ivr", "acp", "lindist3flow"])
@pytest.mark.parametrize("criterion", ["wls", "rwlav", "huber", "ls"])
def test_an_exact_reading_holds_and_the_other_takes_all_the_error(house, formulation, criterion):
    result = dsse.Estimator(house, formulation=formulation, criterion=criterion).solve(twice())
    assert result.residuals.residual[3:5].tolist() == pytest.approx([0, 0.2], abs=1e-7)
    assert result.summary["chi_square"] == pytest.approx(4, rel=1e-3)
    assert result.summary["degrees_of_freedom"] == 1
    assert result.injections.p_sigma_kw.iloc[-1] < 1e-4
    assert not result.residuals.critical[3]


def test_the_word_is_read_from_a_file_and_survives_a_round_trip(house, write, tmp_path):
    text = (
        twice(" Exact ", "2,5%").assign(sigma_floor=0.05).to_csv(sep=";", decimal=",", index=False)
    )
    readings = dsse.read_measurements(
        write("in.csv", text.replace(".2", ",2").replace("0.1", "0,1"))
    )
    readings.to_csv(tmp_path / "again.csv", index=False)
    result = dsse.Estimator(house).solve(tmp_path / "again.csv")
    assert result.injections.p_kw.iloc[-1] == pytest.approx(4, abs=1e-9)


def test_in_a_series_a_reading_may_be_exact_at_some_times(house):
    tables = [twice(), twice(0.1), twice(0.1, "exact"), twice(), twice().drop(3)]
    series = dsse.Estimator(house).solve(pd.concat(t.assign(time=k) for k, t in enumerate(tables)))
    found = series.injections.query("element == 'load.a'").p_kw
    assert found.tolist() == pytest.approx([4, 4.1, 4.2, 4, 4.2], abs=1e-7)


def test_exact_readings_may_repeat_but_not_contradict_each_other(house):
    agreeing = twice("exact", "exact").replace(4.2, 4.0)
    assert dsse.Estimator(house).solve(agreeing).injections.p_kw.iloc[-1] == pytest.approx(4)
    with pytest.raises(dsse.SolveError, match="2 exact readings contradict"):
        dsse.Estimator(house).solve(twice("exact", "exact"))


def test_a_load_that_the_file_lacks_is_found_on_a_bus_that_may_draw_anything(write):
    truth, network = (
        Truth(write("real.dss", STREET + MIDDLE)),
        dsse.read_network(write("a.dss", STREET)),
    )
    readings = truth.readings().query("element not in ['load.mid', 'bus.mid']")
    result = dsse.Estimator(network.with_unknown_injection("bus.MI*")).solve(readings)
    assert truth.error(result) < 1e-7
    found = result.injections.query("element == 'injection.mid'")
    np.testing.assert_allclose(found.p_kw, [0, truth.value("load.mid", "p", "2"), 0], atol=1e-3)


def test_a_bus_that_draws_nothing_needs_no_meter(write, tmp_path, capsys):
    truth, master = Truth(write("real.dss", STREET)), write("a.dss", STREET + MIDDLE)
    readings = truth.readings().query("element in ['load.far', 'bus.head']")
    result = dsse.Estimator(dsse.read_network(master).with_zero_injection(["mid"])).solve(readings)
    assert truth.error(result) < 1e-7
    readings.to_csv(tmp_path / "r.csv", index=False)
    command = ["estimate", str(master), str(tmp_path / "r.csv"), "--out", str(tmp_path / "out")]
    assert main([*command, "--zero-injection", "mid"]) == 0
    assert "underdetermined" not in capsys.readouterr().err
    assert main([*command, "--zero-injection", "mud"]) == 2
    assert "did you mean 'mid'" in capsys.readouterr().err


def test_an_unknown_injection_that_has_no_free_phase_is_warned_of(ieee13):
    with pytest.warns(dsse.DsseWarning, match="no unknown injection is added at 671"):
        assert ieee13.with_unknown_injection("671").elements == ieee13.elements
