"""A folder of estimates grows day by day, and outlasts a run that is killed."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from tests import moving
from tests.warned import with_warnings

TABLES = ["voltages", "residuals", "customers", "loading", "meter_health", "events"]


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    path = tmp_path_factory.mktemp("rural") / "rural.dss"
    path.write_text(moving.script())
    return path


@pytest.fixture(scope="module")
def readings(master):
    """A tap moves in the first third, and an outage lasts from the second into the last."""

    def each(step):
        return [*moving.tap(4 * (step >= 5)), *(moving.OUTAGE if 20 <= step < 27 else moving.USUAL)]

    days = moving.day(master, each, steps=36)
    return pd.concat([days.readings, moving.log(days, "transformer.reg", "tap", {5: 1.025})])


def thirds(readings):
    return [part for _, part in readings.groupby(readings.time.dt.hour // 3)]


def run(master, readings, out, estimator=None, **options):
    estimator = estimator or dsse.Estimator(dsse.read_network(master))
    options = {"tables": TABLES[:2], "progress": False, "limits": (0.96, 1.05)} | options
    return dsse.stream(estimator, readings, out=out, **options)


def assert_same(folder, other, format="csv"):
    read = pd.read_csv if format == "csv" else pd.read_parquet
    for name in TABLES:
        first, second = (read(place / f"{name}.{format}") for place in (folder, other))
        pd.testing.assert_frame_equal(first, second, rtol=1e-3, atol=0.02, obj=name)


@pytest.mark.parametrize("format", ["csv", "parquet"])
@pytest.mark.parametrize("order", [[0, 1, 2], [0, 2, 1]])
def test_appended_parts_give_what_one_run_gives(master, readings, tmp_path, format, order):
    whole = run(master, readings, tmp_path / "once", format=format)
    for k in order:
        summary = run(master, thirds(readings)[k], tmp_path / "daily", format=format, append=True)
    assert (summary["snapshots"], summary["added"]) == (36, 12)
    assert summary["answers"]["hours_off"] == whole["answers"]["hours_off"] == 6 * 7 / 4
    assert_same(tmp_path / "once", tmp_path / "daily", format)


def test_times_that_are_sent_again_are_named_if_their_values_differ(master, readings, tmp_path):
    first, second, _ = thirds(readings)
    run(master, first, tmp_path, report=True)
    before = (tmp_path / "voltages.csv").read_bytes()
    assert run(master, first.iloc[::-1], tmp_path, append=True)["added"] == 0
    revised = pd.concat([first, second], ignore_index=True)
    revised.loc[3, "value"] += 1
    summary, (told,) = with_warnings(run, master, revised, tmp_path, append=True)
    assert "1 times were sent again with other values, on 2025-01-06" in told
    assert summary["added"] == 12
    assert (tmp_path / "voltages.csv").read_bytes().startswith(before)
    assert "24 snapshots" in (tmp_path / "report.html").read_text()


def test_a_folder_with_other_settings_is_refused(master, readings, tmp_path):
    first, second, _ = thirds(readings)
    run(master, first, tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    network = dsse.read_network(master)
    for cause, options in {
        "its criterion": {"estimator": dsse.Estimator(network, criterion="wlav")},
        "its limits": {"limits": (0.9, 1.1)},
        "its tables": {"tables": ["voltages"]},
        "another feeder": {"estimator": dsse.Estimator(dsse.cases.ieee13())},
    }.items():
        with pytest.raises(dsse.InputError, match=f"other settings: .*{cause}"):
            run(master, second, tmp_path, append=True, **options)
    with pytest.raises(dsse.InputError, match="do not compare"):
        run(master, second, tmp_path, append=True, timezone="UTC")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
    (tmp_path / "series.state").write_bytes(before["series.state"][:-9])
    with pytest.raises(dsse.InputError, match="is damaged"):
        run(master, second, tmp_path, append=True)
    (tmp_path / "series.state").unlink()
    with pytest.raises(dsse.InputError, match="nothing can be added"):
        run(master, second, tmp_path, append=True)


def test_days_are_added_after_a_customer_has_gone(master, readings, tmp_path, write):
    first, second, _ = thirds(readings)
    run(master, first, tmp_path / "out", report=True)
    edited = write("edited.dss", moving.script().replace("load.c2 ", "load.renamed "))
    second = second.replace({"element": {"load.c2": "load.renamed"}})
    run(edited, second, tmp_path / "out", append=True)
    hours = pd.read_csv(tmp_path / "out/customers.csv").groupby("element").hours_unknown.max()
    assert hours[hours > 0].to_dict() == {"load.renamed": 3}
    assert "load.c2" not in hours


KILLED = """
import os, pathlib, sys
import dsse_opt as dsse
from dsse_opt.batch import streaming

streaming._ROWS_PER_BLOCK, left = 120, int(sys.argv[1])

def dying(function):
    def counted(*arguments, **options):
        global left
        if not (left := left - 1):
            os._exit(9)
        return function(*arguments, **options)
    return counted

for name in ("replace", "unlink", "open"):
    setattr(pathlib.Path, name, dying(getattr(pathlib.Path, name)))
dsse.stream(
    dsse.Estimator(dsse.read_network(sys.argv[2])), sys.argv[3], out=sys.argv[4], append=True,
    tables=["voltages", "residuals"], limits=(0.96, 1.05), progress=False,
)
print(int(sys.argv[1]) - left)
"""


def test_a_run_that_is_killed_at_any_moment_is_finished_by_the_next(
    master, readings, tmp_path, monkeypatch
):
    """The process ends without warning as it is about to open, move or remove some file."""
    monkeypatch.setattr("dsse_opt.batch.streaming._ROWS_PER_BLOCK", 120)
    readings.to_csv(path := tmp_path / "all.csv", index=False)
    environment = os.environ | {"TMPDIR": str(tmp_path)}

    def attempt(name, moment):
        run(master, thirds(readings)[0], tmp_path / name)
        command = [sys.executable, "-c", KILLED, str(moment), master, path, tmp_path / name]
        return subprocess.run(command, capture_output=True, text=True, env=environment)

    moments = int(attempt("whole", 10**6).stdout)
    files = {file.name: file.read_bytes() for file in (tmp_path / "whole").iterdir()}
    rng = np.random.default_rng(0)
    # One moment is among the last few, while the files move into the folder.
    for moment in [*rng.integers(1, moments, 2).tolist(), moments - int(rng.integers(2, 8))]:
        assert attempt(str(moment), moment).returncode == 9
        run(master, path, folder := tmp_path / str(moment), append=True)
        assert {file.name for file in folder.iterdir()} == set(files)
        for name in TABLES:
            assert (folder / f"{name}.csv").read_bytes() == files[f"{name}.csv"], (moment, name)
        found, expected = (
            json.loads(file)
            for file in ((folder / "summary.json").read_bytes(), files["summary.json"])
        )
        assert found["answers"] == expected["answers"]


def test_an_interrupted_run_solves_only_the_blocks_that_it_had_left(
    master, readings, tmp_path, monkeypatch
):
    from dsse_opt.batch.block_solving import BlockSolver

    monkeypatch.setattr("dsse_opt.batch.streaming._ROWS_PER_BLOCK", 120)
    solve, starts = BlockSolver.__call__, []

    def counted(self, table):
        starts.append(table.time.min())
        if len(starts) == 6:
            raise KeyboardInterrupt
        return solve(self, table)

    monkeypatch.setattr(BlockSolver, "__call__", counted)
    with pytest.raises(KeyboardInterrupt):
        run(master, readings, tmp_path, append=True)
    assert run(master, readings, tmp_path, append=True)["snapshots"] == 36
    assert len(starts) == len(set(starts)) + 1 == 10
