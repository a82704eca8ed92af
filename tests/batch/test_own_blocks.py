"""Studies with the user's own blocks, with wrong records, and that grow."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.cli import main

ROOT = Path(__file__).parents[2]
MINE = """
from dataclasses import dataclass

import dsse_opt as dsse
from helper_of_mine import FACTOR


class ReadsHigh(dsse.Mapping):
    def expression(self, space, probe, near):
        return FACTOR * dsse.IVR.mappings["vm"].expression(space, probe, near)


@dataclass
class OneTap(dsse.Unknowns):
    sigma: float = 0.01

    def parameters(self, network, meters):
        return [dsse.Parameter("t", "tap", sigma=self.sigma, ratio_of=["transformer.t1"])]


def is_dark(problem):
    return problem.expression("load.c1", "p", "total") == 0
"""


def run(path, out, **options):
    return dsse.run_study(path, out=out, progress=False, **{"jobs": 1} | options)


def test_the_examples_run_on_two_workers_and_calibrating_helps(tmp_path):
    rows = run(ROOT / "cases/own.toml", tmp_path, jobs=2)
    assert (rows.status == "solved").all(), rows.message.tolist()
    network = dsse.cases.lv_feeder(30)
    plain, wrong = (
        rows[(rows.records == "") & (rows.method == "static")],
        rows[rows.records == "field"],
    )
    assert plain.criterion.tolist() == ["wls", "../criteria/student.py:Student freedom=3"] * 2
    assert plain.objective.nunique() == 4
    assert (plain.nodes == len(dsse.power_flow(network).voltages)).all()
    errors = wrong.groupby("calibrate").err_avg.mean()
    assert errors[False] > 3 * errors[True]
    assert errors[True] < 3 * plain.err_avg.iloc[0]
    assert len(pd.read_csv(tmp_path / "summary.csv")) == 9
    calibrated = wrong[wrong.calibrate]
    assert (calibrated.records_found >= 3).all() and (calibrated.false_findings == 0).all()
    assert (calibrated.wrong_records > calibrated.records_found).all()
    assert rows.method.iloc[-1] == "baseline.py:estimate"
    assert rows.err_avg.iloc[-1] > plain.err_avg.iloc[0]


def test_mappings_constraints_and_unknowns_travel_without_their_files(write, tmp_path):
    """The workers' own path has neither module."""
    write("code/mine.py", MINE), write("code/helper_of_mine.py", "FACTOR = 1.01\n")
    study = """
    feeders.bundled = "lv-5"
    records.tap.taps = 8
    [[grid]]
    [[grid]]
    mappings.vm = "code/mine.py"
    [[grid]]
    constraints = ["code.mine:is_dark", { use = "VoltageBounds", lower_pu = 0.8, upper_pu = 1.2 }]
    [[grid]]
    records = "tap"
    [[grid]]
    records = "tap"
    unknowns = { use = "code/mine.py:OneTap", sigma = 0.05 }
    """
    rows = run(path := write("study.toml", study), tmp_path / "out")
    assert (rows.status == "solved").all(), rows.message.tolist()
    assert rows.err_avg[1] == pytest.approx(0.01, abs=1.5e-3)
    assert rows.objective[2] > 100 * rows.objective[0]
    assert rows.err_max[4] < rows.err_max[3] / 2
    write("code/helper_of_mine.py", "FACTOR = 1.02\n")
    again = run(path, tmp_path / "out")
    assert again.err_avg[1] == pytest.approx(0.02, abs=1.5e-3)
    assert (again.total_s == rows.total_s).tolist() == [True, False, False, True, False]


def test_editing_one_file_runs_only_the_rows_of_its_method_again(write, tmp_path):
    code = """
import dsse_opt as dsse

def estimate(network, readings, offset=0.0):
    table = dsse.power_flow(network).voltages
    return table.assign(vm_pu=table.vm_pu + offset + {}, vm_sigma_pu=0.01)[{}:]
"""
    write("a.py", code.format(0, 0)), write("b.py", code.format(0, 1))
    study = """
    feeders.bundled = "lv-5"
    grid.method = ["static", { use = "a.py:estimate", offset = 0.015 }, "b.py:estimate"]
    grid.criterion = ["wls", "wlav"]
    """
    with pytest.warns(dsse.DsseWarning, match="1 of 4 rows"):
        rows = run(path := write("study.toml", study), tmp_path / "out")
    assert (rows.err_max[2], rows.coverage[2]) == (pytest.approx(0.015), 1)
    assert "returned no voltage for" in rows.message[3]
    write("b.py", code.format(0.03, 0))
    again = run(path, tmp_path / "out")
    assert (again.err_max[3], again.coverage[3]) == (pytest.approx(0.03), 0)
    assert again.total_s[:3].tolist() == rows.total_s[:3].tolist()


def test_a_study_injects_errors_and_counts_what_is_found(write, tmp_path):
    """Every node has a PMU, so each reading is checked by others."""
    study = """
    feeders.bundled = "ieee13"
    meters.rich = { substation = {}, smart = {}, pmu = { elements = ["bus.*"] } }
    errors.gross = { gross = 0.01, gross_sigmas = 1000 }
    errors.gaps.missing = 0.1
    errors.biased.lasting = 3
    grid = { errors = ["", "gross", "gaps", "biased"], criterion = "wlav" }
    """
    rows = run(write("study.toml", study), tmp_path).set_index("errors")
    assert (rows.status == "solved").all(), rows.message.tolist()
    count = rows.readings[""]
    assert rows.injected.tolist() == [0, -(-count // 100), 0, 0]
    assert rows.detected["gross"] == rows.injected["gross"]
    assert rows.readings["gaps"] == count * 9 // 10
    assert rows.false_alarms[""] == 0 < rows.false_alarms["biased"]
    assert rows.objective["biased"] / rows.objective[""] == pytest.approx(10**0.5, rel=0.3)


@pytest.mark.parametrize("jobs", [[], ["--jobs", "1"]])
def test_the_command_takes_the_users_own_blocks(jobs, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    network = dsse.cases.lv_feeder(4)
    day = pd.concat(dsse.simulate(network, seed=k).readings.assign(time=k) for k in range(2))
    day.to_csv(tmp_path / "day.csv", index=False)
    blocks = ["--formulation", "formulations/decoupled.py:Decoupled"]
    blocks += ["--criterion", "criteria/student.py"]
    assert (
        main(["estimate", "lv-4", f"{tmp_path}/day.csv", *blocks, *jobs, f"--out={tmp_path}/o"])
        == 0
    )
    summary = json.loads((tmp_path / "o/summary.json").read_text())
    assert (summary["formulation"], summary["criterion"]) == ("decoupled", "student")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('criterion = "none.py:X"', "there is no none.py"),
        ('criterion = "student.py:Studant"', "has no 'Studant'"),
        ('formulation = "student.py:Student"', "Student is no Formulation"),
        ('criterion = { use = "student.py", fredom = 1 }', "fredom"),
        ("criterion = { freedom = 1 }", "must name its class in the key `use`"),
        ('criterion = "broken.py"', "ZeroDivisionError"),
        ('criterion = "student"', "or give a path"),
        ('records = "none"', "unknown set of wrong records"),
    ],
)
def test_a_bad_block_is_named_before_any_row_runs(write, tmp_path, line, cause):
    shutil.copy(ROOT / "criteria/student.py", tmp_path), write("broken.py", "1 / 0\n")
    with pytest.raises(dsse.InputError, match=cause):
        run(write("s.toml", f'feeders.bundled = "lv-5"\n[grid]\n{line}\n'), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_seeds_and_feeders_are_added_without_running_the_rest_again(write, tmp_path):
    first = run(write("s.toml", 'feeders.bundled = "lv-5"\n'), tmp_path / "out")
    more = 'seeds = [0, 1]\nfeeders.bundled = ["lv-5", "lv-6"]\n'
    second = run(write("s.toml", more), tmp_path / "out")
    assert len(second) == 4
    assert second.total_s[0] == first.total_s[0]
    assert (tmp_path / "out/journal.jsonl").read_text().count('"row"') == 4
