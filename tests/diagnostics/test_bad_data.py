import json

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.cli import main
from tests.opendss import Truth, network_of, path_of, truth_of
from tests.warned import BAD_DATA, HINT, ODD_LEVEL, expects


@expects(BAD_DATA)
@pytest.mark.parametrize("name", ["ieee13", "ieee123", "enwl-1-1"])
def test_a_voltage_ten_sigma_off_is_named_first(name):
    exact, estimator = truth_of(name).readings(), dsse.Estimator(network_of(name))
    rng, named = np.random.default_rng(0), []
    for _ in range(60):
        table = exact.assign(value=rng.normal(exact.value, exact.sigma))
        row = rng.choice(table.index[table.quantity == "vm"])
        table.loc[row, "value"] += rng.choice([-10, 10]) * table.sigma[row]
        warnings = estimator.solve(table).summary["warnings"]
        named.append(bool(warnings) and f"(readings, row {row})" in warnings[0])
    assert np.mean(named) >= 0.95


@expects(BAD_DATA)
@pytest.mark.parametrize("criterion", ["wls", "rwlav"])
def test_only_the_bad_readings_are_flagged_whatever_the_criterion(ieee13, readings, criterion):
    bad = readings.index[readings.quantity == "vm"][[4, 12]]
    readings.loc[bad, "value"] += [40, -15] * readings.sigma[bad]
    residuals = dsse.Estimator(ieee13, criterion=criterion).solve(readings).residuals
    assert residuals.index[residuals.flagged].tolist() == bad.tolist()
    assert residuals.normalized[bad[0]] > 30


def test_removal_on_the_command_line(tmp_path, ieee13, readings, capsys):
    bad = readings.index[readings.quantity == "vm"][[4, 12]]
    without = dsse.Estimator(ieee13).solve(readings.drop(bad))
    readings.loc[bad, "value"] *= [1.1, 0.9]
    readings.to_csv(tmp_path / "m.csv", index=False)
    assert (
        main(["estimate", "ieee13", f"{tmp_path}/m.csv", f"--out={tmp_path}", "--bad-data=remove"])
        == 0
    )
    assert "removed 2 as bad data" in capsys.readouterr().err
    residuals = pd.read_csv(tmp_path / "residuals.csv")
    assert residuals.index[residuals.removed].tolist() == bad.tolist()
    assert residuals.value.tolist() == pytest.approx(readings.value.tolist())
    assert (residuals.value / residuals.estimate)[bad].tolist() == pytest.approx(
        [1.1, 0.9], abs=0.01
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (len(summary["removed"]), summary["objective"]) == (2, pytest.approx(without.objective))


def test_a_critical_reading_is_never_removed(ieee13, readings):
    table = readings.query(
        "element != 'vsource.source' and (quantity != 'vm' or element == 'bus.650')"
    ).copy()
    table.loc[table.element == "load.611", "value"] *= 2
    result = dsse.Estimator(ieee13, bad_data="remove").solve(table)
    assert result.residuals.critical.all()
    assert not result.residuals.removed.any()


def hints_for(network, table, **options):
    hints = dsse.Estimator(network, **options).solve(table).summary["hints"]
    return [(hint["kind"], hint["subject"]) for hint in hints]


@expects(BAD_DATA, HINT)
@pytest.mark.parametrize("sigma_too", [False, True])
@pytest.mark.parametrize(
    ("name", "query", "factor", "kind", "subject"),
    [
        ("ieee13", "element == 'load.652' and quantity == 'p'", -1, "sign", "load.652 p 1"),
        ("ieee123", "element == 'load.s47'", -1, "sign", "the power of load.s47"),
        ("enwl-1-1", "element == 'vsource.source'", -1, "sign", "the power of vsource.source"),
        ("enwl-1-1", "element == 'load.load9'", 1e3, "unit", "the power of load.load9"),
        ("ieee13", "element == 'load.670a' and quantity == 'p'", 1e3, "unit", "load.670a p 1"),
        ("ieee13", "element == 'bus.675'", 3**0.5, "line-to-line", "the vm of bus.675"),
        ("ieee37", "element == 'bus.720'", 3**-0.5, "line-to-line", "bus.720 vm 3-1"),
    ],
)
def test_a_blunder_in_the_readings_is_named(name, query, factor, kind, subject, sigma_too):
    table = truth_of(name).readings(seed=0)
    rows = table.eval(query)
    table.loc[rows, "value"] *= factor
    table.loc[rows, "sigma"] *= abs(factor) if sigma_too else 1
    try:
        found = hints_for(network_of(name), table)
    except dsse.SolveError as error:
        found = [(kind, str(error).partition("Hint: ")[2])]
    assert [(got, text[: len(subject)]) for got, text in found] == [(kind, subject)]


def test_a_whole_file_in_watts(ieee13, readings):
    readings.loc[readings.quantity != "vm", ["value", "sigma"]] *= 1e3
    try:
        told = " ".join(dsse.Estimator(ieee13).solve(readings).summary["warnings"])
    except dsse.SolveError as error:
        told = str(error)
    assert "every power seems to be 1000 times too large" in told


@expects(BAD_DATA, ODD_LEVEL)
def test_every_voltage_line_to_line():
    table = truth_of("enwl-1-1").readings(seed=0)
    table.loc[table.quantity == "vm", ["value", "sigma"]] *= 3**0.5
    assert (
        "line-to-line" in dsse.Estimator(network_of("enwl-1-1")).solve(table).summary["warnings"][0]
    )


@expects(BAD_DATA, HINT)
def test_a_customer_on_the_wrong_phase_of_its_bus():
    table = Truth(path_of("enwl-1-1"), seed=0, commands="edit load.load1 bus1=34.3").readings(
        seed=0
    )
    table.loc[table.element.isin(["load.load1", "bus.34"]), "phase"] = "1"
    hint = dsse.Estimator(network_of("enwl-1-1")).solve(table).summary["hints"][0]
    assert hint["message"].startswith("load.load1 seems to be on phase 3, and not on phase 1")


@expects(BAD_DATA, HINT)
def test_a_service_line_on_the_wrong_phase():
    def street(phase):
        builder = dsse.NetworkBuilder().source("s", "p0", kv=0.4)
        for k in range(1, 10):
            builder.line(f"m{k}", f"p{k - 1}", f"p{k}", z_ohm=0.02, z0_ohm=0.06)
            builder.line(
                f"s{k}", f"p{k}.{phase if k == 7 else k % 3 + 1}", f"h{k}.{k % 3 + 1}", z_ohm=0.02
            )
            builder.load(f"h{k}", f"h{k}.{k % 3 + 1}", kw=k * 0.7, kvar=1)
        return builder.build()

    assert hints_for(street(2), dsse.simulate(street(1)).readings) == [("phase", "load.h7")]


@expects(BAD_DATA)
def test_an_error_that_is_no_such_blunder_gets_no_hint(ieee13, readings):
    readings.loc[readings.element == "bus.611", "value"] *= 1.04
    assert hints_for(ieee13, readings) == []


def checked_by_a_voltmeter(ohm, error_kw=0.0):
    """A house whose power only the voltage drop checks: `ohm / 235` volts for each watt."""
    builder = dsse.NetworkBuilder().source("grid", "head.1", kv=0.235, z_ohm=1e-6)
    network = builder.line("a", "head.1", "a.1", z_ohm=ohm).load("a", "a.1", kw=1, kvar=0).build()
    rows = [("bus.head", "vm", 1, 235, 0.2), ("bus.a", "vm", 1, 235 - ohm * 1000 / 235, 0.2)]
    rows += [("load.a", "p", 1, 1 + error_kw, 0.01), ("load.a", "q", 1, 0, 0.01)]
    columns = ["element", "quantity", "phase", "value", "sigma"]
    return dsse.Estimator(network).solve(pd.DataFrame(rows, columns=columns))


@pytest.mark.parametrize(("ohm", "is_critical"), [(0.002, True), (0.2, False)])
def test_the_detectable_error_is_the_closed_form(ohm, is_critical):
    result = checked_by_a_voltmeter(ohm)
    row, sigmas = result.residuals.iloc[2], result.summary["flag_threshold"] + 0.8416
    assert row.detectable == pytest.approx(sigmas * 0.2 * 2**0.5 * 0.235 / ohm, rel=0.02)
    assert row.critical == is_critical


@expects(BAD_DATA)
def test_an_error_of_the_detectable_size_is_flagged_and_half_of_it_is_not():
    size = checked_by_a_voltmeter(0.2).residuals.detectable[2]
    assert checked_by_a_voltmeter(0.2, size).residuals.flagged[2]
    assert not checked_by_a_voltmeter(0.2, size / 2).residuals.flagged.any()


def test_a_note_in_the_summary_counts_the_critical_readings():
    summary = checked_by_a_voltmeter(0.002).summary
    (note,) = summary["notes"]
    assert note.startswith("2 of 4 readings are critical") and note.endswith("(load.a)")
    assert summary["warnings"] == [note]
