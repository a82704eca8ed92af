import json
import subprocess
import sys

import pandas as pd
import pytest

from dsse_opt.cli import main
from tests.opendss import OWN


def run(*words):
    return main([str(word) for word in words])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def meters(tmp_path):
    assert run("simulate", "ieee13", "--out", tmp_path / "sim") == 0
    return tmp_path / "sim/measurements.csv"


def test_demo():
    done = subprocess.run(
        [sys.executable, "-m", "dsse_opt", "demo"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert float(done.stdout.split()[-2]) < 0.005


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "dsse_opt", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "dsse_opt.cli.arguments" in done.stderr
    assert not any(name in done.stderr for name in ("pyomo", "pandas", "numpy"))


def test_simulate_then_estimate_writes_the_contracts_files(tmp_path):
    network, out = OWN["transformers"], tmp_path / "out"
    assert run("simulate", network, "--out", tmp_path, "--no-noise") == 0
    assert run("estimate", network, tmp_path / "measurements.csv", "--out", out) == 0
    voltages, truth = pd.read_csv(out / "voltages.csv"), pd.read_csv(tmp_path / "true_voltages.csv")
    pd.testing.assert_frame_equal(voltages[truth.columns], truth, atol=1e-5)
    for name in ("flows", "injections"):
        assert {"element", "phase", "p_kw", "q_kvar", "cm_a"} <= set(
            pd.read_csv(out / f"{name}.csv")
        )
    residuals, table = (
        pd.read_csv(out / "residuals.csv"),
        pd.read_csv(tmp_path / "measurements.csv"),
    )
    pd.testing.assert_frame_equal(residuals[table.columns], table)
    assert (residuals.estimate + residuals.residual).tolist() == pytest.approx(table.value.tolist())
    summary = json.loads((out / "summary.json").read_text())
    assert summary.items() >= {"format_version": 1, "status": "solved", "criterion": "wls"}.items()
    assert {"formulation", "solver", "objective", "iterations", "build_s", "solve_s"} <= set(
        summary
    )


def test_failures_have_their_exit_status_and_keep_earlier_output(tmp_path, meters, write, capsys):
    out = tmp_path / "out"
    assert run("estimate", "ieee13", meters, "--out", out) == 0
    before = contents(out)
    bad = write("bad.csv", meters.read_text().replace("load.652", "load.625"))
    for words, status, message in [
        (["ieee13", meters, "--solver-option", "max_iter=1"], 3, "Maximum number of iterations"),
        (["ieee13", bad], 2, "bad.csv, row 27: unknown element 'load.625'"),
        (["ieee13", tmp_path / "none.csv"], 2, "none.csv: no such file"),
        ([tmp_path / "none.dss", meters], 2, "none.dss: no such file"),
        (["ieee13"], 2, "holds no readings"),
    ]:
        capsys.readouterr()
        assert run("estimate", *words, "--out", out) == status
        assert message in capsys.readouterr().err
        assert contents(out) == before


def test_an_output_folder_that_is_a_file(meters, capsys):
    assert run("estimate", "ieee13", meters, "--out", meters) == 2
    assert "cannot write there" in capsys.readouterr().err


def test_a_name_that_looks_like_a_formula_stays_text(tmp_path, meters):
    pd.read_csv(meters).assign(id="=1+1", note="-3").to_csv(meters, index=False)
    assert run("estimate", "ieee13", meters, "--out", tmp_path / "out") == 0
    residuals = pd.read_csv(tmp_path / "out/residuals.csv", dtype=str)
    assert (residuals.id[0], residuals.note[0]) == ("'=1+1", "-3")
