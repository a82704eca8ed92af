"""Run one row of a study."""

from __future__ import annotations

import os
import platform
import time
import warnings
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt import methods
from dsse_opt._version import __version__
from dsse_opt.batch.scenario import Scenario
from dsse_opt.batch.study_scores import detection_scores, finding_scores, voltage_scores
from dsse_opt.batch.user_blocks import is_own, made, own_method
from dsse_opt.calibration.calibration import Calibration, calibrate
from dsse_opt.constraints.voltage import VoltageBounds
from dsse_opt.errors import DsseWarning, InputError, SolveError
from dsse_opt.estimation.method import Method
from dsse_opt.estimation.pseudo import Pseudo
from dsse_opt.results.result import Result

_REPORTED = ("solver", "solve_s", "build_s", "compile_s", "objective", "iterations", "readings")
_PASSED = ("formulation", "criterion", "solver", "reference", "solver_options", "bad_data")


def run_row(scenario: Scenario, job: dict[str, Any]) -> dict[str, Any]:
    """The row's measured columns. A failure is a status, never an exception."""
    row = {"nodes": len(scenario.network.grid.assembly.node_state), **_environment()}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DsseWarning)
            return row | (_track if job["method"] == "tracking" else _estimate)(scenario, job)
    except SolveError as error:
        return row | {"status": error.status, "message": str(error)}
    except InputError as error:
        return row | {"status": "invalid", "message": str(error)}
    except Exception as error:  # one row's bug must not cost the others
        return row | {"status": "failed", "message": f"{type(error).__name__}: {error}"}


def _estimate(scenario: Scenario, job: dict[str, Any]) -> dict[str, Any]:
    meters, seed, records = job["meters"], job["seed"], job.get("records", "")
    simulation = scenario.simulation(meters, seed, job["step"], records)
    readings, is_gross = scenario.readings(simulation.readings, job, job["step"])
    calibration = _calibration(scenario, job)
    started = time.perf_counter()
    if is_own(job["method"]):
        result = own_method(job, scenario.blocks)(scenario.network, readings)
    else:
        result = _estimator(scenario, job, calibration).solve(readings)
    row = {"status": "solved", "total_s": time.perf_counter() - started, "readings": len(readings)}
    if isinstance(result, Result):
        row |= {key: result.summary[key] for key in _REPORTED}
        row["message"] = "; ".join(result.summary["warnings"])
    real = scenario.real_feeder(scenario.network, meters, seed, records) if records else None
    return {
        "solve_s": row["total_s"],
        **row,
        **voltage_scores(getattr(result, "voltages", result), simulation.truth),
        **detection_scores(is_gross, getattr(result, "residuals", None)),
        **finding_scores(real, calibration),
    }


def _track(scenario: Scenario, job: dict[str, Any]) -> dict[str, Any]:
    """Errors are over the steps after the first tenth, and `solve_s` is the median step's."""
    tracker, seconds, found = _estimator(scenario, job, _calibration(scenario, job)), [], []
    assert isinstance(tracker, methods.Tracker)
    for arrived, truth in scenario.stream(job):
        started = time.perf_counter()
        state = tracker.update(arrived)
        seconds.append(time.perf_counter() - started)
        found.append(voltage_scores(state.voltages, truth))
    settled, summary = pd.DataFrame(found[len(found) // 10 :]), tracker.result().summary
    return {
        **{
            key: summary[key] for key in ("status", "solver", "objective", "iterations", "readings")
        },
        "solve_s": float(np.median(seconds)),
        "total_s": sum(seconds),
        **settled.mean().to_dict(),
        "err_max": float(settled.err_max.max()),
    }


def _calibration(scenario: Scenario, job: dict[str, Any]) -> Calibration | None:
    """Shared by the rows that differ only in their step or their estimator."""
    if "calibrate" not in job:
        return None
    shared = "meters", "seed", "records", "errors", "metered", "reference"
    if (history_key := tuple(job.get(key) for key in shared)) not in scenario.calibrations:
        found = calibrate(
            scenario.network, scenario.history(job), reference=job.get("reference"), progress=False
        )
        scenario.calibrations = dict([*scenario.calibrations.items(), (history_key, found)][-8:])
    return scenario.calibrations[history_key]


def _estimator(scenario: Scenario, job: dict[str, Any], calibration: Calibration | None) -> Method:
    options = {key: job[key] for key in _PASSED if key in job} | job.get("options", {})
    options |= made(job, scenario.blocks) | {"calibration": calibration}
    if "pseudo" in job or "pseudo_from_profiles" in job:
        profile = scenario.expected(job["step"]) if "pseudo_from_profiles" in job else None
        options["pseudo"] = Pseudo(relative=job.get("pseudo", Pseudo.relative), profile=profile)
    if "voltage_bounds" in job:
        options["constraints"].append(VoltageBounds(*job["voltage_bounds"]))
    return methods.make(job["method"], scenario.network, **options)


@cache
def _environment() -> dict[str, str]:
    from dsse_opt.solvers import ipopt

    versions = {"dsse-opt": __version__, "python": platform.python_version()}
    versions["ipopt"] = ipopt.version()
    versions |= {
        name: metadata.version(name) for name in ("highspy", "pyomo", "casadi", "numpy", "scipy")
    }
    system = f"{platform.system()} {platform.machine()}"
    return {
        "versions": " ".join(f"{name}={version}" for name, version in versions.items()),
        "machine": f"{system}, {_processor()}, {os.cpu_count()} cores",
    }


def _processor() -> str:
    try:
        with open("/proc/cpuinfo") as file:  # noqa: PTH123
            return next(line for line in file if "model name" in line).partition(":")[2].strip()
    except (OSError, StopIteration):
        return platform.processor() or "unknown processor"
