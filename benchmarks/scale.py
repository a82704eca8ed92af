"""Large feeders and long series, from files to files."""

import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd
from common import FEEDERS, data_folder, process, table

import dsse_opt as dsse
from dsse_opt.diagnostics.assessment import Assessment, linearized
from dsse_opt.formulations.ivr_matrices import System

OPENDSS = """import sys, opendssdirect as dss
dss.Text.Command(f'redirect "{sys.argv[1]}"')
dss.Text.Commands(["set maxiterations=500 maxcontroliter=200", "solve"])
assert dss.Solution.Converged()"""


def command(*words):
    return process("-m", "dsse_opt", *words)[1:]


def largest(path, folder):
    command("simulate", path, "--out", folder)
    runs = {"OpenDSS, load and solve": [], "dsse-opt estimate": []}
    for _ in range(3):
        runs["OpenDSS, load and solve"].append(process("-c", OPENDSS, path)[1:])
        runs["dsse-opt estimate"].append(
            command("estimate", path, folder / "measurements.csv", "--out", folder)
        )
    peer = min(runs["OpenDSS, load and solve"])[0]
    for name, found in runs.items():
        seconds, peak = min(found)
        yield {
            "8500-node process": name,
            "s": seconds,
            "ratio": seconds / peer,
            "peak MB": round(peak),
        }


def analysis(path, folder):
    """The factorisation, the normalised residuals and every sigma, beside Ipopt's solve."""
    readings = folder / "measurements.csv"
    result = dsse.Estimator(dsse.read_network(path), solver="ipopt").solve(readings)
    solve_s, old = result.summary["solve_s"], result.estimates.assessment
    started, system = time.perf_counter(), System(old.layout, old.system.reference)
    linear = linearized(system, old.states, old.observations.snapshot[None])
    assessment = Assessment(system, linear, old.observations)
    assert assessment.verdict and assessment.port_columns()
    seconds = time.perf_counter() - started
    peak = command("estimate", path, readings, "--out", folder, "--solver", "ipopt")[1]
    return [
        {
            "8500-node analysis, s": seconds,
            "Ipopt, s": solve_s,
            "ratio": seconds / solve_s,
            "peak MB": round(peak),
        }
    ]


def growth(name, sizes, run):
    before = None
    for size in sizes:
        seconds, peak = run(size)
        before = before or (seconds, peak)
        yield {
            name: size,
            "s": seconds,
            "growth": seconds / before[0],
            "peak MB": round(peak),
            "its growth": peak / before[1],
        }
        before = seconds, peak


def generated(nodes, folder):
    case = f"lv-{round(nodes / 4.1)}"
    command("simulate", case, "--out", folder)
    return command("estimate", case, folder / "measurements.csv", "--out", folder)


def streamed(snapshots, folder):
    network = dsse.cases.lv_feeder(50)
    draws = [dsse.simulate(network, seed=seed).readings for seed in range(20)]
    times = pd.date_range("2024-01-01", periods=snapshots, freq="5min")
    sigma = draws[0].sigma
    series = pd.concat(draws[k % 20].assign(time=at, sigma=sigma) for k, at in enumerate(times))
    series.to_csv(folder / "series.csv", index=False)
    return command(
        "estimate",
        "lv-50",
        folder / "series.csv",
        "--out",
        folder,
        "--tables",
        "voltages",
        "--format",
        "parquet",
    )


if __name__ == "__main__":
    feeder = data_folder(__doc__).resolve() / FEEDERS["8500-node"]
    warnings.simplefilter("ignore", dsse.DsseWarning)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        table(list(largest(feeder, scratch)))
        table(analysis(feeder, scratch))
        table(list(growth("nodes", (1000, 10_000, 100_000), lambda size: generated(size, scratch))))
        table(list(growth("snapshots", (1000, 10_000), lambda size: streamed(size, scratch))))
