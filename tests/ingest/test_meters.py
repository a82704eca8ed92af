"""The register, and what the network makes of a meter's readings."""

import json

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.cli import main
from tests import spoiled
from tests.ingest.conftest import HALF, METERS, assert_holds, plain
from tests.warned import EMPTY_VALUES, GAPS, PARTLY_READ, SILENT_METERS, SOME_DO_NOT_FIT, expects

STREET = """new circuit.street basekv=0.4 bus1=head
new line.main bus1=head bus2=house r1=0.1 x1=0.03 r0=0.3 x0=0.1 c1=0 c0=0 length=1
new load.a bus1=house.2 phases=1 kv=0.23 kw=1 kvar=0
new load.b bus1=house.1 phases=1 kv=0.23 kw=1 kvar=0
new load.c bus1=house kv=0.4 kw=3 kvar=0
{}
set voltagebases=[0.4]
calcvoltagebases
"""
ROOF = "new pvsystem.roof bus1=house.2 phases=1 kv=0.23 kva=5 pmpp=5 irradiance=1 pf=1"


def test_meters_that_one_side_lacks_are_counted_and_named(read, truth):
    register = {"meter": ["417", "00418", "77"], "element": list(METERS.values())}
    with pytest.warns(dsse.DsseWarning) as caught:
        found = read(plain(truth), register)
    first, second = (str(item.message) for item in caught)
    assert first.startswith("1 meters are not in")
    assert first.endswith(": X9")
    assert second.endswith("have no readings: 77")
    assert_holds(found.replace({"id": {"417": "00417"}}), truth[truth.meter != "X9"])


def test_multipliers_classes_and_the_last_digit(read, truth):
    register = {"meter": list(METERS), "element": list(METERS.values()), "class": ["0.5S", "A", ""]}
    with pytest.warns(dsse.DsseWarning, match="may be swapped: X9"):
        found = read(plain(truth), register | {"multiplier": ["200/5", "", "-1"]})
    assert_holds(found, truth.assign(kw=truth.kw * np.repeat([40, 1, -1], 96)))
    volts = found[found.quantity == "vm"]
    np.testing.assert_allclose(volts.sigma, np.hypot(0.005 / 3 * volts.value, 0.1 / 12**0.5))
    large = found[(found.quantity == "p") & (found.value.abs() > 1.5) & (found.id == "00418")]
    assert (large.sigma / large.value.abs()).tolist() == pytest.approx(
        [0.02 / 3] * len(large), 0.01
    )
    assert len(large)
    coarse = read(plain(truth.round({"taken": 1, "given": 1})))
    assert coarse[coarse.quantity == "p"].sigma.min() == pytest.approx(0.2 / 6**0.5, rel=0.01)


@expects(SILENT_METERS, PARTLY_READ)
def test_meters_on_one_element_add_up_or_follow_each_other(read, truth):
    register = {"meter": list(METERS), "element": ["load.a", "load.a", "load.c"]}
    a, b = (truth[truth.meter == name].set_index("time").kw for name in ("00417", "00418"))
    for rows, want in (
        (truth.drop(5), (a + b).drop(a.index[5])),
        (truth.drop(range(48, 144)), pd.concat([a[:48], b[48:]])),
        (truth[96:], a[:0]),
    ):
        found = read(plain(rows), register).query("element == 'load.a' and quantity == 'p'")
        assert found.set_index("time").value.to_dict() == pytest.approx(want.to_dict())


@pytest.mark.parametrize(
    ("column", "cells", "cause"),
    [
        ("meter", ["1", "2", "1"], "row 4: meter 1 is also in row 2"),
        ("element", ["load.a", "b", "load.c"], "row 3: .*such as load"),
        ("class", ["1", "good", "1"], "row 3: class 'good'"),
        ("multiplier", ["1", "1", "5/0"], "row 4: multiplier cannot be zero"),
        ("multipler", ["1", "1", "5"], "did you mean 'multiplier'"),
    ],
)
def test_a_wrong_register_is_refused(read, truth, column, cells, cause):
    with pytest.raises(dsse.MeasurementError, match=rf"meters\.csv.*{cause}"):
        read(plain(truth), {"meter": list(METERS), "element": list(METERS.values()), column: cells})


@expects(SOME_DO_NOT_FIT, GAPS)
def test_a_meter_reads_the_phases_of_its_element(read, truth, write):
    network, truth = (
        dsse.read_network(write("s.dss", STREET.format(""))),
        truth[truth.time < "2026-01-13 02:00"],
    )
    table, three = plain(truth).rename(columns={"Voltage": "V L1"}), truth.meter == "X9"
    table = table.assign(**{"V L2": 231.0 * three, "V L3": np.where(three, 232, np.nan)})
    found = dsse.Estimator(network, pseudo=True).solve(read(table)).residuals.query("not pseudo")
    assert found.groupby(["element", "quantity"]).phase.unique().map(sorted).to_dict() == {
        **{("load.a", quantity): ["2"] for quantity in ("p", "vm")},
        **{("load.b", quantity): ["1"] for quantity in ("p", "vm")},
        ("load.c", "p"): ["total"],
        ("load.c", "vm"): ["1", "2", "3"],
    }
    register = {"meter": list(METERS), "element": ["load.c", "load.a", "load.b"]}
    with pytest.raises(dsse.MeasurementError, match=r"meters\.csv, row 4: .*load\.b has 1"):
        dsse.Estimator(network).solve(read(table, register))


@pytest.mark.parametrize("has_meter", [False, True])
def test_a_net_meter_covers_the_pv_behind_it(read, write, has_meter):
    network = dsse.read_network(write("s.dss", STREET.format(ROOF)))
    rows = [("1", at, 0, 2) for at in ("2026-01-13 12:00", "2026-01-13 12:30")]
    rows += [("2", row[1], 0, 2.5) for row in rows] * has_meter
    table = pd.DataFrame(rows, columns=["Meter", "Start", "Import kWh", "Export kWh"])
    register = {
        "meter": ["1", "2"][: 1 + has_meter],
        "element": ["load.a", "pvsystem.roof"][: 1 + has_meter],
    }
    with pytest.warns(
        dsse.DsseWarning, match=r"taken to be behind a customer's meter: pvsystem\.roof"
    ):
        series = dsse.Estimator(network, pseudo=True).solve(read(table, register))
    power = series.injections.groupby("element").p_kw.sum() / 2
    assert (power["pvsystem.roof"], power["load.a"]) == pytest.approx(
        (5, 1) if has_meter else (0, -4), abs=0.01
    )


@expects(EMPTY_VALUES, GAPS)
def test_a_missing_export_of_a_house_that_never_exports_is_a_close_pseudo_measurement(
    read, truth, write
):
    table = plain(truth).drop(columns="Voltage").assign(**{"Export kWh": 0.0})
    table.loc[5, "Export kWh"] = np.nan
    network = dsse.read_network(write("s.dss", STREET.format("")))
    rows = dsse.Estimator(network, pseudo=True).solve(read(table)).residuals
    rows = rows[
        (rows.time == truth.time[5]) & (rows.element == "load.a") & (rows.quantity == "p")
    ].dropna(subset="value")
    assert rows.pseudo.tolist() == [True]
    assert rows.value.item() == pytest.approx(2 * truth.taken[5])
    assert rows.sigma.item() < 0.01


def test_a_three_phase_total_sets_the_pseudo_measurements_of_its_phases(read, truth, write):
    table = plain(truth).drop(columns=["Voltage", "Export kWh"])
    table["Import kWh"] += 20  # far from the file's 3 kW
    network = dsse.read_network(write("s.dss", STREET.format("")))
    rows = dsse.Estimator(network, pseudo=True).solve(read(table)).residuals
    assert not rows.flagged[rows.quantity == "p"].any()
    shares = rows.query("element == 'load.c' and quantity == 'p' and pseudo").value
    np.testing.assert_allclose(shares, (2 * table["Import kWh"][192:] / 3).repeat(3))


def test_an_exporting_load_beside_unmetered_pv_is_warned_of(write):
    network = dsse.read_network(write("s.dss", STREET.format(ROOF)))
    with pytest.warns(dsse.DsseWarning, match=r"pvsystem\.roof.*counts twice"):
        dsse.Estimator(network, pseudo=True).solve(
            write("m.csv", "element,quantity,phase,value,sigma\nload.a,p,2,-4,0.02")
        )


@pytest.fixture
def street(write, tmp_path, monkeypatch):
    """OpenDSS's day of a street: the customers' export, and the head's table."""
    master, rng = (
        write("s.dss", STREET.format("").replace("house kv=0.4", "house.3 phases=1 kv=0.23")),
        np.random.default_rng(0),
    )
    days = spoiled.days(master, [], rng, rng.gamma(2, 1, (48, 3)))
    monkeypatch.chdir(tmp_path)
    is_home = days.readings.element.str.startswith("load")
    days.readings[~is_home].to_csv("head.csv", index=False)
    write("meters.csv", "meter,element\n" + "\n".join(map(",".join, METERS.items())))
    table = (
        days.readings[is_home]
        .pivot(index=["element", "time"], columns="quantity", values="value")
        .reset_index()
    )
    table["element"] = table.element.map({element: meter for meter, element in METERS.items()})
    return days, table.set_axis(["Meter", "Time", "Net kW", "Net kvar", "Volts"], axis=1)


def run(command, table):
    table.to_csv("export.csv", index=False)
    return main(
        [command, "s.dss", "export.csv", "head.csv", "--meters", "meters.csv", "--out", "out"]
    )


def test_the_command_line_says_how_it_read_and_fills_a_gap(street, capsys, tmp_path):
    days, table = street
    assert run("estimate", table.drop(7)) == 0
    said = capsys.readouterr()
    for words in ("Meters: 3 of the 3", "'Net kW' as active net", "48 of 15 minutes", "1% of P"):
        assert words in said.out
    assert "disagrees" not in said.err
    assert len(json.loads((tmp_path / "out/summary.json").read_text())["account"]) == 5
    voltages, residuals = (pd.read_csv(f"out/{name}.csv") for name in ("voltages", "residuals"))
    assert abs(voltages.vm_v.to_numpy() - days.volts.to_numpy().ravel()).max() < 1.5
    assert residuals.query("pseudo and quantity != 'vm'").element.tolist() == ["load.a"] * 2
    assert run("calibrate", table) == 0
    assert "Meters: 3 of the 3" in capsys.readouterr().out
    assert (tmp_path / "out/voltages.csv").exists()


@pytest.mark.parametrize(
    ("column", "change", "cause"),
    [
        ("Net kW", lambda kw: -kw, "other sign"),
        ("Net kW", lambda kw: kw / 2, "0.49. times as large"),
        ("Time", lambda time: time + 2 * HALF, "60 minutes late"),
        ("Time", lambda time: time - HALF / 2, "15 minutes early"),
    ],
)
def test_customers_that_disagree_with_the_substation(street, column, change, cause):
    table = street[1].assign(**{column: change(street[1][column])})
    readings = dsse.read_measurements([table, "head.csv"], meters="meters.csv")
    with pytest.warns(dsse.DsseWarning) as caught:
        dsse.Estimator(dsse.read_network("s.dss"), pseudo=True).solve(readings)
    assert caught.pop().message.args[0].startswith("the customers' sum disagrees with vsource")
    with pytest.warns(dsse.DsseWarning, match=cause):
        dsse.Estimator(dsse.read_network("s.dss")).settings.readings(readings)


@pytest.fixture
def lopsided(write):
    """OpenDSS's day of a street that is far out of balance, with six shops at its far end. Each
    shop exports one voltage, the mean of its three phases."""
    shops = [f"new load.shop{k} bus1=house kv=0.4 kw=1 kvar=0" for k in range(5)]
    master, rng = write("s.dss", STREET.format("\n".join(shops))), np.random.default_rng(0)
    days = spoiled.days(master, [], rng, rng.gamma(2, 1, (48, 8)) * [8, 1, 1, 1, 1, 1, 1, 1])
    is_home = days.readings.element.str.startswith("load")
    grouped = days.readings[is_home].groupby(["element", "time", "quantity"]).value
    table = grouped.sum().unstack().assign(vm=grouped.mean().unstack().vm).reset_index()
    table = table.set_axis(["Meter", "Time", "Net kW", "Net kvar", "Volts"], axis=1)
    register = pd.DataFrame({"meter": table.Meter.unique(), "element": table.Meter.unique()})
    readings = dsse.read_measurements([table, days.readings[~is_home]], meters=register)
    return days, dsse.read_network(master), readings


def test_one_voltage_for_three_phases_does_not_hide_the_unbalance(lopsided):
    days, network, readings = lopsided
    series = dsse.Estimator(network).solve(readings)
    shops = series.residuals.query("element.str.contains('shop') and quantity == 'vm'")
    assert set(shops.phase) == {"mean"}
    assert not shops.flagged.any()
    found = series.voltages
    error_v = found.vm_v - days.volts.to_numpy().ravel()
    assert (error_v.abs() < 1.96 * found.vm_sigma_pu * found.vm_v / found.vm_pu).mean() > 0.88
    corrections = dsse.calibrate(network, readings, progress=False).corrections
    assert set(corrections.verdict) <= {"right", "unknown"}


@pytest.mark.parametrize("formulation", ["ivr", "acr", "acp", "lindist3flow"])
def test_every_formulation_takes_the_mean_of_three_phases(write, formulation):
    """It is the only voltage that is read, so it sets the level of all the others."""
    network = dsse.read_network(master := write("s.dss", STREET.format("edit load.a kw=10")))
    engine = spoiled.engine_of(master)
    engine.Text.Command("solve")
    true_v = np.reshape(engine.Circuit.AllBusVMag(), (2, 3))
    mean = {"element": "load.c", "quantity": "vm", "phase": "mean", "sigma": 0.1}
    powers = dsse.simulate(network, noise=False).readings.query("quantity != 'vm'")
    readings = pd.concat([powers, pd.DataFrame([mean | {"value": true_v[1].mean()}])])
    result = dsse.Estimator(network, formulation=formulation, reference="balanced").solve(readings)
    np.testing.assert_allclose(result.voltages.vm_v, true_v.ravel(), atol=0.3)


def test_a_mean_needs_three_phases(write):
    network = dsse.read_network(write("s.dss", STREET.format("")))
    row = "element,quantity,phase,value,sigma\nload.a,{},mean,230,1"
    with pytest.raises(dsse.InputError, match=r"row 2: .*load\.a has 1"):
        dsse.Estimator(network).solve(write("m.csv", row.format("vm")))
    with pytest.raises(dsse.InputError, match="goes with vm, not with p"):
        dsse.Estimator(network).solve(write("m.csv", row.format("p")))
