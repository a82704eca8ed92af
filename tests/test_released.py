"""What a release offered and stored must go on working.

Each release has a folder in `released/`, beside the folder that DSSE_OPT_DATA names.
"""

import inspect
import json
import os
import re
from functools import reduce
from pathlib import Path

import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.cli import main
from tests.warned import BEHIND_A_METER, FAULTY_LEFT_OUT, MOST_DO_NOT_FIT, expects

DATA = os.environ.get("DSSE_OPT_DATA")
RELEASES = sorted((Path(DATA).resolve().parent / "released").glob("*/")) if DATA else []
ABSENT = pytest.mark.skip(reason="no release is stored in released/, beside DSSE_OPT_DATA")
OUTPUTS = ("result.", "series.", "calibration.")


@pytest.fixture(params=RELEASES or [pytest.param(None, marks=ABSENT)], ids=lambda p: p and p.name)
def release(request):
    return request.param


@pytest.fixture
def interface(release):
    return json.loads((release / "interface.json").read_text(encoding="utf-8"))


def test_names_and_their_arguments(interface):
    for name, released in interface.items():
        if name.startswith(("dsse-opt ", *OUTPUTS)):
            continue
        assert name.partition(".")[0] in dsse.__all__
        found = reduce(getattr, name.split("."), dsse)
        if released:
            now = [
                item
                for item in inspect.signature(found).parameters.values()
                if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)
            ]
            kept = [item for item in now if item.name in released]
            assert [item.name for item in kept] == released, name
            # A new argument is optional, and does not take the position of an old one.
            assert all(item.default is not item.empty for item in now if item not in kept), name
            by_position = [item for item in kept if item.kind != item.KEYWORD_ONLY]
            assert now[: len(by_position)] == by_position, name


def test_commands_and_their_flags(interface, capsys):
    for name, flags in interface.items():
        if name.startswith("dsse-opt "):
            with pytest.raises(SystemExit) as stop:
                main([*name.split()[1:], "--help"])
            assert stop.value.code == 0, name
            usage = capsys.readouterr().out.partition("\n\n")[0]
            assert set(flags) <= set(re.findall(r"--[\w-]+", usage)), name


@pytest.mark.parametrize("kind", ["result", "series"])
def test_columns_and_summary_keys(interface, kind, ieee13, readings, tmp_path):
    if kind == "series":
        readings = pd.concat(readings.assign(time=time) for time in range(2))
    found = dsse.Estimator(ieee13).solve(readings)
    found.save(tmp_path)
    for name, released in interface.items():
        owner, _, part = name.partition(".")
        if owner != kind or not released:
            continue
        if part == "summary":
            stored = json.loads((tmp_path / "summary.json").read_text(encoding="utf-8"))
        else:
            stored = pd.read_csv(tmp_path / f"{part}.csv")
        assert not set(released) - set(getattr(found, part)), name
        assert not set(released) - set(stored), name


@pytest.fixture
def street(release):
    if not (release / "street").is_dir():
        pytest.skip("this release had no calibrations")
    folder = release / "street"
    readings = dsse.read_measurements(folder / "exports", meters=folder / "meters.csv")
    return folder, dsse.cases.lv_feeder(60, seed=4), readings


@expects(MOST_DO_NOT_FIT, BEHIND_A_METER)
def test_a_stored_calibration_gives_the_voltages_that_it_gave(street):
    folder, network, readings = street
    found = dsse.Estimator(network, calibration=folder / "cal").solve(readings).customers
    stored = pd.read_csv(folder / "customers.csv", dtype={"phase": str})
    assert found.element.tolist() == stored.element.tolist()
    assert found.phase.tolist() == stored.phase.tolist()
    for column in ("vm_min_pu", "vm_max_pu"):
        assert found[column].tolist() == pytest.approx(stored[column].tolist(), abs=1e-6)


@expects(BEHIND_A_METER, FAULTY_LEFT_OUT)
def test_a_calibrations_columns_and_summary_keys(interface, street, tmp_path):
    dsse.calibrate(*street[1:], progress=False).save(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text(encoding="utf-8"))
    assert set(interface["calibration.summary"]) <= set(summary)
    columns = list(pd.read_csv(tmp_path / "corrections.csv"))
    assert columns[: len(released := interface["calibration.corrections"])] == released


def test_a_stored_study_resumes_without_running_its_rows_again(release, tmp_path):
    stored, journal = (release / "study/journal.jsonl").read_bytes(), tmp_path / "journal.jsonl"
    journal.write_bytes(stored)
    results = dsse.run_study(release / "study.toml", out=tmp_path, jobs=1, progress=False)
    assert journal.read_bytes().startswith(stored)
    before, after = (
        [entry["row"] for entry in map(json.loads, text.splitlines()) if "row" in entry]
        for text in (stored, journal.read_bytes())
    )
    assert 0 < len(before) <= len(after) == len(results)
    # A row that ran again would have taken another time.
    assert {row["total_s"] for row in before} <= set(results.total_s)
    assert len(pd.read_csv(tmp_path / "results.csv")) == len(results)
