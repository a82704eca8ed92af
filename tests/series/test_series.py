import json
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.batch import streaming
from dsse_opt.cli import main
from dsse_opt.estimation import engine
from dsse_opt.io import tables
from dsse_opt.solvers import compiled
from dsse_opt.solvers.elimination import Elimination
from tests.opendss import network_of, path_of, truth_of
from tests.warned import BAD_DATA, EMPTY_VALUES, SOME_DO_NOT_FIT, UNDERDETERMINED, expects

TIMES = pd.date_range("2024-06-01", periods=6, freq="15min")


def day(name="mesh", quantities=("vm", "p", "q")):
    """Six states from OpenDSS. One meter drops out, one value is empty, and one meter is new."""
    parts = [truth_of(name, k).readings(seed=k, quantities=quantities) for k in range(len(TIMES))]
    parts[1] = parts[1].drop(index=[3])
    parts[2].loc[4, "value"] = np.nan
    parts[5] = pd.concat([parts[5], parts[5][:1]])
    return pd.concat(
        [part.assign(time=time) for part, time in zip(parts, TIMES, strict=True)], ignore_index=True
    )


def check(series, table, network, tolerance=1e-6, **options):
    """Against Ipopt on a model that is built anew for each snapshot."""
    alone = dsse.Estimator(network, **options | {"solver": "ipopt"})
    for time, rows in table.groupby("time"):
        want = alone.solve(rows.drop(columns="time"))
        row = series.snapshots.set_index("time").loc[time]
        assert row.objective == pytest.approx(want.objective, rel=1e-6, abs=1e-6)
        assert series.vm_pu.loc[time].tolist() == pytest.approx(
            want.voltages.vm_pu.tolist(), abs=tolerance
        )
    return want


@expects(EMPTY_VALUES)
@pytest.mark.parametrize("name", ["mesh", "transformers", "four_wire", "ieee123", "enwl-1-1"])
def test_wls_equals_ipopt(name):
    table = day(name)
    series = dsse.Estimator(network_of(name)).solve(table.sample(frac=1, random_state=0))
    assert series.summary["solvers"] == {"gauss-newton": 6}
    check(series, table, network_of(name))


@expects(EMPTY_VALUES)
@pytest.mark.parametrize("power_sigma", [0.001, 2.0])
def test_every_snapshot_has_its_own_weights_and_sigmas(power_sigma):
    network, rng = network_of("enwl-1-1"), np.random.default_rng(0)
    table = pd.concat(
        truth_of("enwl-1-1", k).readings().assign(time=time) for k, time in enumerate(TIMES)
    )
    table["sigma"] = np.where(table.quantity == "vm", 0.1, power_sigma)
    table["value"] = rng.normal(table.value, table.sigma)
    table.loc[table.time == TIMES[1], "sigma"] *= 30
    table.loc[(table.time == TIMES[2]) & (table.index == 4), "value"] = np.nan
    series = dsse.Estimator(network).solve(table)
    assert series.summary["solvers"] == {"gauss-newton": 6}
    check(series, table, network)
    for time, rows in table.groupby("time"):
        want = dsse.Estimator(network).solve(rows.drop(columns="time")).voltages.vm_sigma_pu
        got = series.voltages.vm_sigma_pu[series.voltages.time == time]
        assert got.tolist() == pytest.approx(want.tolist(), rel=1e-4)


def test_a_large_feeder_in_several_stacks_reaches_ipopts_optimum(monkeypatch):
    monkeypatch.setattr(engine, "_STACK_ENTRIES", 1)
    network = dsse.cases.lv_feeder(400)
    table = pd.concat(dsse.simulate(network, seed=k).readings.assign(time=k) for k in range(2))
    series = dsse.Estimator(network).solve(table)
    assert series.summary["solvers"] == {"gauss-newton": 2}
    check(series, table, network)


@expects(EMPTY_VALUES)
@pytest.mark.parametrize("name", ["mesh", "transformers", "ieee123"])
@pytest.mark.parametrize(
    ("formulation", "criterion", "solver", "tolerance"),
    [
        ("acr", "wls", "gauss-newton", 1e-6),
        ("acp", "rwls", "gauss-newton", 1e-6),
        ("acp", "rwlav", "interior-point", 1e-4),
    ],
)
def test_other_formulations_are_stacked_too(name, formulation, criterion, solver, tolerance):
    table, options = day(name), {"formulation": formulation, "criterion": criterion}
    series = dsse.Estimator(network_of(name), **options).solve(table)
    assert series.summary["solvers"] == {solver: 6}
    check(series, table, network_of(name), tolerance, **options)


@expects(BAD_DATA, SOME_DO_NOT_FIT)
def test_a_users_own_blocks_are_stacked_too():
    class Along(dsse.Mapping):
        def expression(self, space, probe, near):
            start = sum(weight * space.start[index] for index, weight in probe.phasor)
            return space.voltage(probe.phasor).times(np.exp(-1j * np.angle(start)).item()).re

    class Mine(dsse.IVR):
        mappings = dsse.IVR.mappings | {"vm": Along()}

    def rule(problem):
        return problem.expression("vsource.source", "q", 1) == problem.expression(
            "vsource.source", "q", 2
        )

    readings = truth_of("mesh").readings(seed=0)
    table = pd.concat(
        readings.assign(time=k, sigma=readings.sigma * (1 + k * (readings.index % 3)))
        for k in range(3)
    )
    for options in ({"formulation": Mine()}, {"constraints": [rule]}):
        series = dsse.Estimator(network_of("mesh"), **options).solve(table)
        assert series.summary["solvers"] == {"gauss-newton": 3}
        check(series, table, network_of("mesh"), **options)


@expects(EMPTY_VALUES)
@pytest.mark.parametrize("name", ["mesh", "transformers", "four_wire", "ieee123", "enwl-1-1"])
def test_rwlav_equals_ipopt(name):
    table = day(name)
    series = dsse.Estimator(network_of(name), criterion="rwlav").solve(table)
    assert series.summary["solver"] == "interior-point"
    check(series, table, network_of(name), 1e-4, criterion="rwlav")


@expects(BAD_DATA, SOME_DO_NOT_FIT, EMPTY_VALUES)
@pytest.mark.parametrize(
    ("options", "quantities", "compiles"),
    [
        ({"solver": "ipopt"}, ("vm", "va", "cm", "ca"), 1),
        ({"formulation": "acp", "criterion": "huber"}, ("vm", "ca", "p", "q"), 1),
        ({"constraints": [dsse.CurrentBounds("line.w1", max_a=40)]}, ("vm", "p", "q"), 1),
        ({"criterion": "ls"}, ("vm", "p", "q"), 0),
        ({"pseudo": True}, ("vm", "va", "cm", "ca"), 0),
    ],
)
def test_any_model_is_compiled_once(monkeypatch, options, quantities, compiles):
    import_module("dsse_opt.estimation.program")  # so that it keeps the real class
    made, real = [], compiled.CompiledProblem
    monkeypatch.setattr(compiled, "CompiledProblem", lambda model: made.append(1) or real(model))
    table = day(quantities=quantities)
    series = dsse.Estimator(network_of("mesh"), **options).solve(table)
    assert len(made) == compiles
    check(series, table, network_of("mesh"), **options)


@expects(EMPTY_VALUES)
def test_every_table_is_the_single_estimates():
    table = day()
    series = dsse.Estimator(network_of("mesh")).solve(table)
    want = dsse.Estimator(network_of("mesh")).solve(
        table[table.time == TIMES[2]].drop(columns="time")
    )
    for name in ("voltages", "flows", "injections", "residuals"):
        got = getattr(series, name).query("time == @TIMES[2]").drop(columns="time")
        got, alone = (
            t.filter(regex="^(?!ca_|bus)").reset_index(drop=True)
            for t in (got, getattr(want, name))
        )
        pd.testing.assert_frame_equal(got, alone, rtol=1e-4, atol=1e-4)
    assert series.at(TIMES[2]).objective == pytest.approx(want.objective)


@expects(EMPTY_VALUES)
def test_auto_falls_back_to_ipopt(monkeypatch, ieee13, readings):
    assert dsse.Estimator(ieee13).solve(readings).summary["solver"] == "gauss-newton"
    real = Elimination.step
    monkeypatch.setattr(
        Elimination, "step", lambda *a: np.nan * real(*a) if a[0].is_quick else real(*a)
    )
    assert dsse.Estimator(ieee13).solve(readings).summary["solver"] == "ipopt"
    assert dsse.Estimator(network_of("mesh")).solve(day()).summary["solvers"] == {"ipopt": 6}


@expects(UNDERDETERMINED, EMPTY_VALUES)
def test_an_underdetermined_snapshot_and_a_bad_reading():
    table = day()
    table = table[(table.time != TIMES[3]) | (table.element == "vsource.source")].copy()
    table.loc[table.index[(table.time == TIMES[4]) & (table.quantity == "vm")][7], "value"] *= 1.1
    with pytest.warns(dsse.DsseWarning) as caught:
        series = dsse.Estimator(network_of("mesh")).solve(table)
    told = " ".join(str(warning.message) for warning in caught)
    assert "1 of 6 snapshots are underdetermined" in told
    assert "1 of 6 snapshots have readings that do not fit" in told
    assert series.voltages.groupby("time").observable.all().tolist() == [1, 1, 1, 0, 1, 1]
    cleaned = dsse.Estimator(network_of("mesh"), bad_data="remove").solve(table).residuals
    assert cleaned.time[cleaned.removed].tolist() == [TIMES[4]]


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(tables, "_CELLS_PER_PIECE", 200)
    monkeypatch.setattr(streaming, "_ROWS_PER_BLOCK", 300)


@expects(EMPTY_VALUES)
@pytest.mark.parametrize("options", [{}, {"format": "parquet"}, {"jobs": 2}])
def test_streaming_gives_the_same_tables(small_pieces, tmp_path, options):
    table, estimator = (
        day().sort_values("element", kind="stable"),
        dsse.Estimator(network_of("mesh")),
    )
    table.to_csv(tmp_path / "m.csv", index=False)
    summary = dsse.stream(estimator, tmp_path / "m.csv", out=tmp_path / "out", **options)
    series, kind = estimator.solve(table), options.get("format", "csv")
    assert summary["objective"] == pytest.approx(series.summary["objective"])
    for name, column in {"voltages": "vm_v", "flows": "p_kw", "residuals": "estimate"}.items():
        got = getattr(pd, f"read_{kind}")(tmp_path / f"out/{name}.{kind}")
        assert pd.to_datetime(got.time).tolist() == getattr(series, name).time.tolist()
        assert got[column].tolist() == pytest.approx(
            getattr(series, name)[column].tolist(), rel=1e-6, abs=1e-2, nan_ok=True
        )


@pytest.mark.parametrize("method", ["static", "two-step"])
def test_a_failed_snapshot_is_reported_and_the_others_are_kept(tmp_path, readings, capsys, method):
    table = pd.concat([readings.assign(time=k) for k in (10, 2, 3)], ignore_index=True)
    table.loc[table.time == 3, "value"] = np.nan
    table.to_csv(tmp_path / "m.csv", index=False)
    assert main(f"estimate ieee13 {tmp_path}/m.csv --out {tmp_path} --method {method}".split()) == 3
    assert "1 of 3 snapshots were not solved: 3" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "snapshots.csv").status.tolist() == [
        "solved",
        "invalid",
        "solved",
    ]
    assert pd.read_csv(tmp_path / "voltages.csv").time.unique().tolist() == [2, 10]
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "partial"


def test_a_tracker_takes_a_series_at_mixed_rates(ieee13, readings):
    later = [readings.query("quantity == 'vm'").assign(time=k) for k in (1, 2)]
    series = dsse.Tracker(ieee13).solve(pd.concat([readings.assign(time=0), *later]))
    assert np.ptp(series.vm_pu, axis=0).max() < 1e-5
    assert series.residuals.groupby("time").size().tolist() == [57, 19, 19]
    assert series.residuals.residual.abs().lt(4 * series.residuals.sigma).all()


def test_a_barely_determined_series_keeps_to_real_currents():
    """With a third of the customers unread, noise can be explained by huge opposite currents."""
    network = dsse.read_network(path_of("enwl-1-1"))
    unread = [name for name in network.elements if name.startswith("load.")][::3]
    day = pd.concat(dsse.simulate(network, seed=k).readings.assign(time=k) for k in range(6))
    series = dsse.Estimator(network).solve(day[~day.element.isin(unread)])
    assert series.summary["solvers"] == {"gauss-newton": 6}
    truth = dsse.power_flow(network).voltages.vm_pu.to_numpy()
    assert abs(series.vm_pu.to_numpy() - truth).max() < 0.02
