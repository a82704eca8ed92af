import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.batch import study_inputs
from dsse_opt.batch.scenario import Scenario
from dsse_opt.batch.study import read_study
from dsse_opt.cli import main
from tests.batch.troublemakers import misbehave
from tests.opendss import OWN, data_folder

CASES = Path(__file__).parents[2] / "cases"
STUDY = """seeds = {stop = 10}
[feeders]
bundled = ["ieee13", "lv-30"]
[grid]
criterion = ["wls", "rwlav"]
"""
KEY = ["case", "criterion", "seed"]
RESULT = [*KEY, "status", "objective", "err_max"]


def run(study, out, **options):
    return dsse.run_study(study, out=out, progress=False, **options)


def saved_rows(out):
    journal = out / "journal.jsonl"
    lines = journal.read_bytes().split(b"\n")[:-1] if journal.exists() else []
    return [entry for entry in map(json.loads, lines) if "row" in entry]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def bench(study, out, *options):
    command = [sys.executable, "-m", "dsse_opt", "bench", study, "--out", out, *options]
    # A shell's background job ignores SIGINT, and the child would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        )
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The study run by one process, undisturbed."""
    folder = tmp_path_factory.mktemp("reference")
    (folder / "study.toml").write_text(STUDY)
    run(folder / "study.toml", folder / "out", jobs=1)
    return folder


def check_against(reference, out):
    got, want = (pd.read_csv(folder / "results.csv") for folder in (out, reference / "out"))
    assert len(got) == len(saved_rows(out)) == 40
    pd.testing.assert_frame_equal(got[RESULT], want[RESULT], check_exact=True)


def test_the_outputs(reference):
    out = reference / "out"
    results = pd.read_csv(out / "results.csv")
    contract = "case formulation criterion solver seed status solve_s total_s err_max err_avg"
    assert list(results)[:10] == contract.split()
    assert (results.status == "solved").all()
    assert results.err_max.between(1e-5, 5e-3).all()
    assert results.objective.is_unique
    assert "ipopt=3." in results.versions[0]
    assert json.loads(results.options[1])["criterion"] == "rwlav"
    assert pd.read_csv(out / "summary.csv").solved.tolist() == [20, 20]
    assert (
        (out / "errors.png").read_bytes()[1:4]
        == (out / "solve_times.png").read_bytes()[1:4]
        == b"PNG"
    )


@pytest.mark.long
def test_a_killed_worker_loses_no_row(reference, tmp_path):
    """The workers run in an empty folder and are never told where the study is."""
    from distributed import Client

    dask = [sys.executable, "-m", "dask"]
    file = tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    quiet = {"stderr": subprocess.DEVNULL, "cwd": tmp_path}
    started = [
        subprocess.Popen(
            [*dask, "scheduler", "--port=0", "--scheduler-file", file, *local], **quiet
        )
    ]
    try:
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        worker = [*dask, "worker", address, "--nthreads=1", "--no-nanny", *local]
        started += [subprocess.Popen(worker, **quiet) for _ in range(2)]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            started.append(
                bench(reference / "study.toml", tmp_path / "out", "--scheduler", address)
            )
            wait_for(lambda: len(saved_rows(tmp_path / "out")) >= 4)
            assert all(client.processing().values())
            started[1].kill()
            assert started[-1].wait(300) == 0, started[-1].stderr.read()
            assert len(client.nthreads()) == 1
    finally:
        for process in started:
            process.kill()
            process.communicate()
    check_against(reference, tmp_path / "out")


@pytest.mark.parametrize(
    "how", [signal.SIGINT, pytest.param(signal.SIGKILL, marks=pytest.mark.long)]
)
def test_an_interrupted_run_resumes(reference, tmp_path, how):
    study, out = reference / "study.toml", tmp_path / "out"
    process = bench(study, out, "--jobs", "2")
    wait_for(lambda: len(saved_rows(out)) >= 4)
    with pytest.raises(dsse.InputError, match="another run is writing"):
        run(study, out)
    process.send_signal(how)
    assert "Traceback" not in process.communicate()[1]
    first = saved_rows(out)
    assert len(first) < 40
    with (out / "journal.jsonl").open("ab") as journal:
        journal.write(b'{"key": "torn')
    run(study, out, jobs=2)
    assert saved_rows(out)[: len(first)] == first
    check_against(reference, out)


def test_a_changed_study_never_mixes_with_old_rows(reference, tmp_path, write):
    out = shutil.copytree(reference / "out", tmp_path / "out")
    assert len(run(write("same.toml", f"# a remark\n{STUDY}"), out)) == 40
    with pytest.raises(dsse.InputError, match="must not mix"):
        run(write("other.toml", STUDY + 'reference = "fixed"'), out)
    check_against(reference, out)


def test_the_users_files_failures_and_a_changed_feeder(tmp_path, write):
    write("feeders/good/parts.dss", OWN["mesh"].read_text())
    write("feeders/good/master.dss", "redirect parts.dss")
    write("feeders/broken/master.dss", "new line.x")
    study = write(
        "study.toml",
        """feeders.files = "feeders/*/master.dss"
        [[grid]]
        formulation = ["ivr", "acp", "lindist3flow"]
        [[grid]]
        solver_options = {max_iter = 1}""",
    )
    with pytest.warns(dsse.DsseWarning, match="6 of 8 rows were not solved"):
        results = run(study, tmp_path / "out", jobs=1)
    assert results.status.tolist() == ["invalid"] * 4 + ["solved"] * 2 + [
        "invalid",
        "iteration_limit",
    ]
    assert results.case[4] == "feeders/good/master.dss"
    assert results.objective[4] == pytest.approx(results.objective[5])  # the same readings
    assert "closes a mesh" in results.message[6]
    write("feeders/good/parts.dss", OWN["four_wire"].read_text())
    with pytest.raises(dsse.InputError, match=r"parts\.dss of feeders/good/master\.dss changed"):
        run(study, tmp_path / "out")


def test_a_row_that_overruns_and_one_that_crashes(tmp_path):
    from dsse_opt.batch import cluster

    pickled_none = b"N."
    pieces = [cluster.Work(pickled_none, misbehave, how, 3) for how in ("hang", "crash", "fine")]
    with cluster.connect(1, None) as workers:
        answers = {
            piece.item: getattr(found, "status", found) for piece, found in workers.run(pieces)
        }
    assert answers == {"hang": "time_limit", "crash": "crashed", "fine": "fine"}


def test_the_time_limit_of_a_study(tmp_path, write):
    study = write("s.toml", 'time_limit_s = 0.001\nfeeders.bundled = "lv-500"')
    assert main(["bench", str(study), "--out", str(tmp_path / "out")]) == 3
    assert pd.read_csv(tmp_path / "out/results.csv").status.tolist() == ["time_limit"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (STUDY + "criteria = []", "unknown key 'grid.criteria'"),
        (STUDY + "[meters.m]\nsmart = {sigma = 1}", "unknown key 'meters.m.smart.sigma'"),
        (STUDY + 'formulation = "dc"', "unknown formulation 'dc'"),
        (STUDY + 'meters = "pmu"', "unknown set of meters"),
        (STUDY.replace("10}", "1e9}"), "seeds: a range"),
        (STUDY.replace("ieee13", "ieee14"), "'ieee14' is not one of"),
        (STUDY.replace("bundled", "files"), "no file matches"),
        ('feeders.enwl = "*"', "data fetch"),
        ("[feeders", "line 1|end of document"),
        ("seeds = 1", "feeders"),
    ],
)
def test_a_mistake_in_a_study_is_named_before_anything_runs(tmp_path, write, text, cause):
    with pytest.raises(dsse.InputError, match=rf"s\.toml: .*({cause})"):
        run(write("s.toml", text), tmp_path / "out", data=tmp_path)
    assert not (tmp_path / "out").exists()


def test_the_papers_settings():
    study, data = read_study(CASES / "vanin-a.toml"), data_folder()
    folders = study_inputs.Folders(CASES / "vanin-a.toml", data)
    cases = study_inputs.find_cases(study, folders)
    assert len(cases) * len(list(study.variants())) == 1536
    assert all(re.fullmatch(r"network_\d+/feeder_\d", case.name) for case in cases)

    load, pv = (
        study_inputs.read_profile(p, folders, 144) for p in (study.profiles.load, study.profiles.pv)
    )
    scenario = Scenario(cases[0].name, cases[0].read(study), study, load, pv)
    simulation = scenario.simulation("smart", 0, 144)
    kw, pv_kw = (
        pd.read_csv(data / f"enwl/profiles/Summer_{name}_Profiles.csv", header=None).iloc[144, 6]
        for name in ("Load", "PV")
    )
    row = simulation.truth.injections.set_index("element").loc["load.load7"]
    assert (row.p_kw, row.q_kvar) == pytest.approx(
        (kw - pv_kw, kw * np.sqrt(1 - 0.95**2) - pv_kw * np.sqrt(1 - 0.9**2))
    )
    assert simulation.truth.voltages.vm_pu[:3].tolist() == pytest.approx([1, 1, 1])
    assert len(simulation.readings) == 55 * 5 + 9
    assert len(scenario.thinned(simulation.readings, 0, 0)) == 9


def test_study_a_on_its_hardest_feeder(tmp_path):
    words = ["bench", CASES / "vanin-a.toml", "--out", tmp_path, "--data", data_folder()]
    assert main([*map(os.fspath, words), "--only", "network_13/feeder_4"]) == 0
    results = pd.read_csv(tmp_path / "results.csv")
    assert results.status.tolist() == ["solved"] * 12
    assert results.err_max.max() < 0.003


def test_profiles_pseudo_measurements_and_a_stream(tmp_path, write):
    write("shapes.csv", "Profiles\nA;B\n1,0;0,8\n1,1;0,9\n1,2;0,7\n")
    study = """feeders.bundled = "ieee13"
        profiles = { load = "shapes.csv", mode = "shape", steps = { stop = 2, step = 0.5 } }
        [meters.m]
        pmu = { elements = ["bus.675"] }
        smart = { quantities = ["p", "q"], power_relative = 0.1 }
        period = 2
        [grid]
        method = ["two-step", "tracking"]
        pseudo_from_profiles = true"""
    results = run(write("s.toml", study), tmp_path / "out", jobs=1)
    assert results.method.tolist() == ["two-step", "tracking", "two-step", "two-step", "two-step"]
    assert (results.err_max < 0.02).all()


@pytest.mark.parametrize("path", sorted(CASES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_shipped_study_is_valid(path):
    study = read_study(path)
    needs_data = study.feeders.enwl or study.feeders.files
    assert study_inputs.find_cases(
        study, study_inputs.Folders(path, data_folder() if needs_data else CASES)
    )
