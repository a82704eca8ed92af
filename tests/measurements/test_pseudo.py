import json

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.cli import main
from dsse_opt.formulations import FORMULATIONS
from tests.opendss import network_of, truth_of


def without(table, *elements):
    return table[~table.element.isin(elements)]


@pytest.mark.parametrize("criterion", ["wls", "rwlav"])
@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_too_few_readings_solve_with_a_warning(ieee13, readings, formulation, criterion):
    table = readings[readings.element.isin(["vsource.source", "bus.650"])]
    estimator = dsse.Estimator(ieee13, formulation=formulation, criterion=criterion)
    with pytest.warns(dsse.DsseWarning, match=r"underdetermined.*voltage at.*load\.634a"):
        result = estimator.solve(table)
    assert result.objective < 1e-3
    assert result.voltages.vm_pu.between(0.8, 1.2).all()
    assert result.voltages.observable[:3].all()
    assert not result.voltages.set_index("bus").observable["675"].any()


def test_what_is_determined_is_right_although_the_rest_is_not():
    truth = truth_of("transformers")
    table = without(truth.readings(), "load.lights", "load.oven", "bus.home", "load.dy", "bus.dy")
    table = without(table, "generator.dy")
    with pytest.warns(dsse.DsseWarning, match="underdetermined"):
        voltages = dsse.Estimator(network_of("transformers")).solve(table).voltages
    known = voltages[voltages.observable]
    want = [abs(truth.volts[f"{row.bus}.{row.phase}"]) for row in known.itertuples()]
    assert 20 < len(known) < len(voltages)
    assert known.vm_v.tolist() == pytest.approx(want, rel=1e-4)


def test_pseudo_measurements_fill_only_the_gaps(ieee13, readings):
    table = without(readings, "load.671", "load.611").query(
        "element != 'load.652' or quantity == 'p'"
    )
    residuals = dsse.Estimator(ieee13, pseudo=True).solve(table).residuals
    added = residuals[residuals.pseudo]
    assert sorted(added.element + " " + added.quantity + added.phase) == [
        *("load.611 p3", "load.611 q3", "load.652 q1"),
        *("load.671 p1-3", "load.671 p2-3", "load.671 q1-3", "load.671 q2-3"),
    ]
    assert added.query("element == 'load.671' and quantity == 'p'").value.sum() == pytest.approx(
        1155
    )
    assert added.query("element == 'load.611'")[
        ["value", "sigma"]
    ].to_numpy().ravel() == pytest.approx([170, 85, 80, 40])


def test_with_no_readings_they_give_the_power_flow():
    network = dsse.cases.lv_feeder(20)
    got = dsse.Estimator(network, pseudo=True, reference="fixed").solve()
    want = dsse.power_flow(network)
    assert got.voltages.vm_pu.tolist() == pytest.approx(want.voltages.vm_pu.tolist(), abs=1e-4)


def test_a_profile_on_the_command_line(write, tmp_path):
    profile = write("p.csv", "Element;P_kW;factor\nload.*;;0,5\nLOAD.611;12,5;\n")
    words = ["estimate", "ieee13", "--profile", profile, "--pseudo-sigma", "20%", "--out", tmp_path]
    assert main([str(word) for word in words]) == 0
    residuals = (
        pd.read_csv(tmp_path / "residuals.csv").set_index(["element", "quantity"]).sort_index()
    )
    assert residuals.value["load.652", "p"].item() == pytest.approx(64)
    assert residuals.sigma["load.652", "p"].item() == pytest.approx(12.8)
    assert residuals.value["load.611", "q"].item() == pytest.approx(12.5 * 80 / 170)
    assert json.loads((tmp_path / "summary.json").read_text())["observable"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("element,p_kw\nload.6111,1\n", "row 2: unknown element"),
        ("element,p_kw\nline.632633,1\n", "row 2: .*not a load"),
        ("element,p_kw\nload.611,x\n", "row 2: p_kw 'x' is not a number"),
        ("element,p_kw\nload.611,\n", "row 2: give either"),
        ("element,q_kvar\nload.611,1\n", "needs one column element"),
    ],
)
def test_a_bad_profile_is_named(ieee13, write, text, cause):
    with pytest.raises(dsse.MeasurementError, match=rf"p\.csv.*{cause}"):
        dsse.Estimator(ieee13, pseudo=dsse.Pseudo(profile=write("p.csv", text)))


def test_a_profile_with_only_a_header(write, ieee13):
    with pytest.raises(dsse.MeasurementError, match=r"p\.csv: the profile has no rows"):
        dsse.Estimator(ieee13, pseudo=dsse.Pseudo(profile=write("p.csv", "element,factor\n")))


def test_in_a_series_they_follow_the_metered_customers():
    network, rng, parts = dsse.cases.lv_feeder(30), np.random.default_rng(0), []
    loads = [name for name in network.elements if name.startswith("load.")]
    network = network.with_powers(dict.fromkeys(loads, 1 + 0.3j))
    for time in range(40):
        kw = (0.2 + 3 * (time % 2)) * rng.gamma(4, 0.25, len(loads))
        truth = network.with_powers(dict(zip(loads, kw * (1 + 0.3j), strict=True)))
        parts.append(
            without(dsse.simulate(truth, seed=time).readings, *loads[::3]).assign(time=time)
        )
    table = pd.concat(parts)
    in_watts = table.assign(unit=table.quantity.map({"p": "W", "q": "var", "vm": "V"}))
    in_watts[["value", "sigma"]] *= np.where(table[["quantity"]] == "vm", 1, 1000)
    series = dsse.Estimator(network, pseudo=True).solve(in_watts)
    assert (series.snapshots.p_value > 0.05).mean() > 0.8
    added = series.residuals.query("pseudo and quantity == 'p'").groupby("time").value.mean()
    metered = (
        table[table.element.isin(loads) & (table.quantity == "p")].groupby("time").value.mean()
    )
    assert added.tolist() == pytest.approx(metered.tolist())


@pytest.mark.parametrize("times", [("2024-06-01 00:00", "2024-06-01 12:00"), ("00:00", "12:00")])
def test_a_profile_with_times(ieee13, readings, write, times):
    text = "element;Timestamp;p_kw;factor\nload.*;;;0,5\nload.611;{};100;\nload.611;{};;2\n"
    estimator = dsse.Estimator(
        ieee13, pseudo=dsse.Pseudo(profile=write("p.csv", text.format(*times)), relative=2)
    )
    head = readings[readings.element == "bus.650"]
    stamps = pd.to_datetime(["2024-06-01 11:59", "2024-06-01 12:00", "2024-06-01 18:00"])
    residuals = estimator.solve(pd.concat(head.assign(time=at) for at in stamps)).residuals
    values = residuals.groupby(["element", "quantity"]).value.agg(list)
    assert values["load.611", "p"] == pytest.approx([100, 340, 340])
    assert values["load.611", "q"] == pytest.approx([100 * 80 / 170, 160, 160])
    assert values["load.652", "p"] == pytest.approx([64] * 3)
    with pytest.raises(dsse.MeasurementError, match=r"p\.csv: the readings have no times"):
        estimator.solve(head)
    if len(times[0]) > 5:
        with pytest.raises(dsse.MeasurementError, match="does not reach 2024-06-03"):
            estimator.solve(head.assign(time="2024-06-03"))
