"""The independent round-trip check, which lies in `tools/` beside the public data."""

import contextlib
import importlib.util
import io
import json
import subprocess
import sys
from argparse import Namespace
from functools import cache

import pytest

from dsse_opt.cli import main
from tests.opendss import PUBLIC, data_folder, path_of

SMALL = ["ieee13", "ieee37", "ieee123", "european-lv"]
# WLS objectives with noise and seed 0, from an independent solver.
OBJECTIVES = {
    "ieee13": 23.997,
    "ieee37": 38.727,
    "ieee123": 86.501,
    "european-lv": 74.569,
    "ieee8500": 2452.5,
}


@cache
def tool():
    path = data_folder().parent / "tools" / "roundtrip.py"
    if not path.exists():
        pytest.skip("there is no tools/roundtrip.py beside DSSE_OPT_DATA")
    spec = importlib.util.spec_from_file_location("roundtrip", path)
    module = importlib.util.module_from_spec(spec)
    exec(compile(path.read_text(), path, "exec"), module.__dict__)
    module.subprocess = Namespace(run=run_here)
    return module


def run_here(command, **_):
    """Run the command in this process, which saves a second of imports for each check."""
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        status = main([str(word) for word in command[1:]])
    return subprocess.CompletedProcess(command, status, "", errors.getvalue())


@pytest.fixture
def roundtrip(tmp_path):
    def roundtrip(name, options="", *, noise, magnitude=False, tolerance=None):
        settings = Namespace(feeder=path_of(name), seed=0, command=sys.executable, noise=noise)
        settings.magnitude, settings.tolerance = magnitude, tolerance
        assert tool().check(settings, options.split(), tmp_path)
        return json.loads((tmp_path / "out/summary.json").read_text())

    return roundtrip


@pytest.mark.parametrize("name", PUBLIC)
def test_the_defaults(roundtrip, name):
    roundtrip(name, noise=False)
    objective = roundtrip(name, noise=True)["objective"]
    if name in OBJECTIVES:
        assert objective == pytest.approx(OBJECTIVES[name], rel=1e-3)


@pytest.mark.parametrize("exact", ["wls", "wlav"])
@pytest.mark.parametrize("name", [*SMALL, "ieee4-dy", "ieee4-oyod", "enwl-1-1"])
def test_exact_formulations_and_relaxations_reach_one_optimum(roundtrip, name, exact):
    objectives = []
    for formulation in ["ivr"] if name.startswith("enwl") else ["ivr", "acr", "acp"]:
        for criterion in (exact, f"r{exact}"):
            options = f"--formulation {formulation} --criterion {criterion} --solver ipopt"
            roundtrip(name, options, noise=False)
            objectives.append(roundtrip(name, options, noise=True)["objective"])
    assert max(objectives) == pytest.approx(min(objectives), rel=1e-5)


def test_every_exact_formulation_on_the_8500_node_feeder(roundtrip):
    objectives = [roundtrip("ieee8500", noise=True)["objective"]]
    for formulation in ("acr", "acp"):
        roundtrip("ieee8500", f"--formulation {formulation}", noise=False)
        summary = roundtrip("ieee8500", f"--formulation {formulation}", noise=True)
        objectives.append(summary["objective"])
    assert max(objectives) == pytest.approx(min(objectives), rel=1e-5)


@pytest.mark.parametrize("name", SMALL)
def test_lindist3flow(roundtrip, name):
    loosely = {"noise": False, "magnitude": True, "tolerance": 0.015}
    roundtrip(name, "--formulation lindist3flow", **loosely)
    summary = roundtrip(name, "--formulation lindist3flow --criterion rwlav", **loosely)
    assert summary["solver"] == "highs"
