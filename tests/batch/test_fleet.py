"""Many feeders from the same exports, night after night."""

import threading
import time

import distributed
import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsse_opt as dsse
from dsse_opt.batch.feeder_list import FLEET_FILES, folder_name
from dsse_opt.cli import main
from tests.fleets import write_utility
from tests.warned import with_warnings

NAMES = ["North", "../<b>south"]


@pytest.fixture
def utility(tmp_path):
    """On the second day, a house of the second street is on another phase."""
    moved = ["load.h9.bus1=p4.2"]
    truth = write_utility(tmp_path, NAMES, lambda number, day: moved * (number == day == 1))
    with (tmp_path / "list.csv").open("a") as file:
        file.write("broken,missing.dss\n")
    return truth


def night(folder, days, **options):
    inputs = folder / "list.csv", [folder / day for day in days]
    options |= {"meters": folder / "register.csv", "tables": ["voltages"], "progress": False}
    return dsse.run_fleet(*inputs, out=folder / "out", **options).set_index("feeder")


def test_two_nights_through_a_scheduler(utility, tmp_path):
    options = {"n_workers": 1, "threads_per_worker": 2, "processes": False, "protocol": "tcp://"}
    with distributed.LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster:
        first = night(tmp_path, ["day1"], scheduler=cluster.scheduler_address)
        second = night(tmp_path, ["day1", "day2"], scheduler=cluster.scheduler_address)
    assert first.status.tolist() == second.status.tolist() == ["failed", "solved", "solved"]
    assert "missing.dss" in second.cause["broken"]
    assert first.was_calibrated[NAMES].tolist() == [True, True]
    assert second.was_calibrated[NAMES].tolist() == [False, True]  # as it had gone stale
    assert second.snapshots_added[NAMES].tolist() == [24, 24]
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        *FLEET_FILES,
        *second.folder[NAMES],
    }
    findings = pd.read_csv(tmp_path / "out/findings.csv")
    assert findings.query("kind == 'phase'")[["feeder", "element"]].to_numpy().tolist() == [
        [NAMES[1], "load.h9"]
    ]
    for name, days in utility.items():
        found = pd.read_csv(tmp_path / "out" / second.folder[name] / "estimate/voltages.csv")
        found = found.pivot(index="time", columns=["bus", "phase"], values="vm_v")
        true = days.volts[[f"{bus}.{phase}" for bus, phase in found.columns]]
        assert np.sqrt(np.mean((found.to_numpy() / true.to_numpy() - 1) ** 2)) < 0.001


def test_a_feeder_whose_worker_keeps_dying_fails_alone(utility, tmp_path):
    """The longer street comes first, and its process is killed whenever it is at work."""
    is_over, parent = threading.Event(), psutil.Process()

    def kill_twice():
        killed = set()
        while len(killed) < 2 and not is_over.wait(0.01):
            for child in set(parent.children()) - killed:
                if "serve()" in " ".join(child.cmdline()) and time.time() > child.create_time():
                    child.kill()
                    killed.add(child)

    (killer := threading.Thread(target=kill_twice)).start()
    try:
        table = night(tmp_path, ["day1"], jobs=1)
    finally:
        is_over.set()
        killer.join()
    lost = table[table.cause.str.contains("its worker was lost: the process died")]
    assert len(lost) == 1
    assert (table.status == "solved").sum() >= 1


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr("dsse_opt.batch.fleet.find_spec", lambda name: None)
    monkeypatch.setattr("dsse_opt.batch.feeder_task.find_spec", lambda name: None)


def test_a_bad_row_fails_only_its_feeder(utility, tmp_path, in_this_process):
    heads = pd.read_csv(path := tmp_path / "day1/heads.csv", dtype=str)
    heads.loc[heads.index[-1], "value"] = "many"
    pd.concat([heads, heads[:1].assign(feeder="East")]).to_csv(path, index=False)
    table, (told,) = with_warnings(night, tmp_path, ["day1"])
    assert "not in the list" in told
    assert table.status["North"] == "solved"
    assert f"heads.csv, row {len(heads) + 1}: value" in table.cause[NAMES[1]]


def test_the_command_fails_only_if_no_feeder_is_solved(utility, tmp_path, in_this_process, capsys):
    (tmp_path / "list.csv").write_text("feeder,network\nNorth,missing.dss\n")
    words = [
        "fleet",
        tmp_path / "list.csv",
        tmp_path / "day1",
        "--meters",
        tmp_path / "register.csv",
    ]
    assert main([*map(str, words), "--out", str(tmp_path / "out")]) == 3
    assert "The feeder 'North' failed" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("list.csv", "feeder,network\na,x.dss\nA,y.dss\n", "row 3: the feeder 'A' is listed twice"),
        ("list.csv", "feeder,network\na,\n", "row 2: a feeder needs both"),
        ("register.csv", "meter,element\nS1000,load.h0\n", "register needs a column feeder"),
        (
            "day1/heads.csv",
            "time,element,quantity,phase,value,sigma\n1,bus.p0,vm,1,2,3\n",
            "column feeder",
        ),
    ],
)
def test_a_bad_shared_file_is_refused_by_name(utility, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(dsse.InputError, match=message):
        night(tmp_path, ["day1"])


@given(
    st.text(min_size=1) | st.sampled_from(["..", ".", "NUL", "Report.html", "a" * 300]), st.text()
)
def test_a_feeder_s_folder_is_one_harmless_name_of_its_own(name, other):
    folder = folder_name(name)
    assert not set(folder) & set('/\\:*?"<>|\0')
    assert not folder.startswith(".")
    assert len(folder.encode()) <= 100
    assert folder.lower() not in (*FLEET_FILES, "nul")
    assert name == other or folder != folder_name(other)
