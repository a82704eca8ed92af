"""Runs that share a folder, a disk that fills up, and scratch files that a killed run leaves."""

import errno
import json
import resource
import subprocess
import sys
import tempfile

import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.cli import main
from dsse_opt.io import staging
from dsse_opt.io.scratch import scratch_folder


@pytest.fixture(scope="module")
def street():
    network, times = dsse.cases.lv_feeder(4), pd.date_range("2026-01-05", periods=12, freq="h")
    day = (dsse.simulate(network, seed=k).readings.assign(time=t) for k, t in enumerate(times))
    readings = pd.concat(day)
    calibration = dsse.calibrate(network, readings, progress=False)
    return {"calibration": calibration, "estimate": dsse.Estimator(network).solve(readings)}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("kinds", [("calibration", "estimate"), ("estimate", "calibration")])
def test_a_run_leaves_another_kind_s_files_as_they_are(street, tmp_path, kinds):
    street[kinds[0]].save(tmp_path)
    before = contents(tmp_path)
    for _ in range(2):
        with pytest.warns(dsse.DsseWarning, match=f"is {kinds[1]}-summary.json"):
            street[kinds[1]].save(tmp_path)
    assert before.items() <= contents(tmp_path).items()
    assert json.loads((tmp_path / f"{kinds[1]}-summary.json").read_text())["snapshots"] == 12


def test_a_second_run_is_refused_while_the_first_holds_the_folder(street, tmp_path, monkeypatch):
    monkeypatch.setattr(staging, "_PATIENCE_S", 0.1)
    with staging.staged(tmp_path), pytest.raises(dsse.InputError, match="another run is writing"):
        street["estimate"].save(tmp_path)
    assert contents(tmp_path) == {}


def test_a_disk_that_fills_up_during_an_addition_leaves_the_earlier_files(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("old\n")

    def fill_up(source, target):
        target.write(source.read(2))
        raise OSError(errno.ENOSPC, "No space left on device")

    def add():
        with staging.staged(tmp_path) as scratch:
            (scratch / f"a.csv{staging.APPENDED}").write_text("new\n")
            (scratch / "b.csv").write_text("new\n")

    monkeypatch.setattr(staging.shutil, "copyfileobj", fill_up)
    with pytest.raises(dsse.InputError, match="No space left"):
        add()
    assert contents(tmp_path) == {"a.csv": b"old\n"}


def test_only_abandoned_scratch_folders_are_cleared(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "dsse-opt-scratch-killed/files").mkdir(parents=True)
    with scratch_folder() as first, scratch_folder() as second:
        assert set(tmp_path.iterdir()) == {first.parent, second.parent}
    assert not list(tmp_path.iterdir())


def test_no_room_for_temporary_files_is_one_line(street, tmp_path):
    street["estimate"].residuals.to_csv(tmp_path / "day.csv", index=False)
    done = subprocess.run(
        [sys.executable, "-m", "dsse_opt", "estimate", "lv-4", "day.csv", "--out", "out"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048)),
    )
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1
    assert "no room for temporary files" in done.stderr


def test_exhausted_memory_is_one_line_and_a_status_of_its_own(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(dsse.Estimator, "solve", lambda *_: bytearray(2**60))
    assert main(["estimate", "lv-4", "--pseudo", "--out", str(tmp_path)]) == 4
    assert capsys.readouterr().err.startswith("dsse-opt: error: there is not enough memory.")
