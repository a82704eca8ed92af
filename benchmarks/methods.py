"""The figures of the four other papers that a study's rows do not hold."""

import time
import warnings
from dataclasses import replace
from itertools import chain, product
from pathlib import Path

import numpy as np
from common import data_folder, table
from matplotlib.figure import Figure
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

import dsse_opt as dsse
from dsse_opt.batch import study_inputs
from dsse_opt.batch.scenario import Scenario
from dsse_opt.batch.study import read_study
from dsse_opt.batch.study_scores import voltage_scores
from dsse_opt.solvers import least_squares
from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.elimination import Elimination

ROOT = Path(__file__).parent.parent


def scenario_of(name, data):
    path = ROOT / f"cases/{name}.toml"
    study, folders = read_study(path), study_inputs.Folders(path, data)
    case = study_inputs.find_cases(study, folders)[0]
    load = study.profiles and study_inputs.read_profile(study.profiles.load, folders, 0)
    return Scenario(case.name, case.read(study), study, load)


def seconds(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def two_step(scenario):
    draws = [scenario.simulation("paper", seed, 720).readings for seed in range(21)]
    estimator = dsse.TwoStep(scenario.network, reference="fixed")
    full = dsse.Estimator(scenario.network, reference="fixed", pseudo=True, solver="subspace")
    updates = np.median([estimator.solve(draw).summary["solve_s"] for draw in draws])
    solves = np.median([full.solve(draw).summary["solve_s"] for draw in draws])
    calls = [np.median([seconds(e.solve, draw) for draw in draws]) for e in (estimator, full)]
    for name, (ours, theirs) in {"solve_s": (updates, solves), "whole call": calls}.items():
        yield {
            "two-step": name,
            "update, ms": ours * 1e3,
            "subspace, ms": theirs * 1e3,
            "ratio": ours / theirs,
        }


def gao_errors(scenario):
    estimator = dsse.Estimator(scenario.network, reference="single", solver="orthogonal")
    runs = [scenario.simulation("paper", seed, None) for seed in scenario.study.seeds]
    truth = runs[0].truth.voltages
    found = [estimator.solve(run.readings).voltages for run in runs]
    rmse = truth.assign(
        vm=np.sqrt(np.mean([(v.vm_pu - truth.vm_pu) ** 2 for v in found], axis=0)),
        va=np.sqrt(
            np.mean(
                [((v.va_deg - truth.va_deg + 180) % 360 / 360 - 0.5) ** 2 for v in found], axis=0
            )
        ),
    )
    for bus, nodes in rmse.groupby("bus", sort=False):
        cells = nodes.set_index("phase").reindex([1, 2, 3])
        text = {k: " ".join(f"{x:.4f}".replace("nan", "-") for x in cells[k]) for k in ("vm", "va")}
        yield {"bus": bus, "RMSE of vm, a b c": text["vm"], "RMSE of angle / 2π": text["va"]}


def gao_matrices(scenario):
    """The matrix that each method solves with, in the first four iterations."""
    estimator = dsse.Estimator(scenario.network, reference="single")
    problem = CompiledProblem(estimator.build(scenario.simulation("paper", 0, None).readings).model)
    model, rows = least_squares.LeastSquares(problem), {}
    x = problem.start[None, model.kept]
    for iteration in range(4):
        (r, c), (stack, laws) = model.values(x), model.derivatives(x)
        slopes, normals = stack.matrix(), laws.rows.matrix()
        matrices = {
            f"Hachtel, alpha {alpha}": sparse.block_array(
                [
                    [None, slopes.T, normals.T],
                    [slopes, -alpha * sparse.eye_array(r.size), None],
                    [normals, None, None],
                ]
            ).toarray()
            for alpha in (100, 10, 1, 0.1)
        }
        matrices["orthogonal"] = np.linalg.qr(slopes @ laws.basis(), mode="r")
        for name, matrix in matrices.items():
            row = rows.setdefault(name, {"matrix": name, "non-zeros": np.count_nonzero(matrix)})
            row[f"condition, k = {iteration}"] = float(np.linalg.cond(matrix))
        x = x + Elimination(laws, stack).step(stack, r[..., None], c[..., None])[..., 0]
    return list(rows.values())


def completion_angles_and_noise():
    network = dsse.cases.baran_wu33_heavy()
    ends = [f"bus.{bus}" for bus in (1, 18, 22, 25, 33)]
    for buses, noise in [(ends, 0.005 / 3), *product([ends[:1]], (0.005 / 3, 0.01, 0.05))]:
        meters = [dsse.PMUs(elements=buses, relative=noise), dsse.RandomMeters(relative=noise)]
        runs = [dsse.simulate(network, meters, seed=seed) for seed in range(20)]
        truth = runs[0].truth.voltages
        found = [dsse.MatrixCompletion(network).solve(run.readings).voltages for run in runs]
        yield {
            "voltage phasors": len(buses),
            "noise, %": 100 * noise,
            "mean error of vm, %": 100
            * np.mean([(v.vm_pu / truth.vm_pu - 1).abs() for v in found]),
            "of the angle, rad": np.radians(
                np.mean([(v.va_deg - truth.va_deg).abs() for v in found])
            ),
        }


def follow(network, stream, predictions, corrections, gamma=0.9):
    """Each step's seconds before and after its readings arrive, and its error."""
    tracker = dsse.Tracker(
        network, reference="fixed", predictions=predictions, corrections=corrections, gamma=gamma
    )
    for readings, truth in stream:
        arrived = readings.copy()  # pandas is quicker with a table that it has seen
        started = time.perf_counter()
        state = tracker.update(arrived)
        after = time.perf_counter() - started
        yield seconds(tracker.predict), after, voltage_scores(state.voltages, truth)["rmse"]


def tracking(name, scenario, axes):
    jobs = {count: {"meters": f"pmu-{count}", "seed": 0, "metered": None} for count in (1, 3, 5)}
    streams = {f"{count} PMUs": list(scenario.stream(job)) for count, job in jobs.items()}
    smooth = replace(scenario, load=gaussian_filter1d(scenario.load, 10, axis=0), _last=None)
    streams["5 PMUs, smooth"] = list(smooth.stream(jobs[5]))
    full = dsse.Estimator(scenario.network, reference="fixed")
    solve = np.median([seconds(full.solve, streams["5 PMUs"][0][0]) for _ in range(9)])
    panels = {
        "equal time after arrival": [("5 PMUs", p, 5) for p in (0, 5, 10)],
        "the same, on smooth loads": [("5 PMUs, smooth", p, 5) for p in (0, 5, 10)],
        "number of PMUs": [(f"{count} PMUs", 5, 5) for count in (1, 3, 5)],
    }
    others = [(f"5 PMUs{loads}", *k) for loads in ("", ", smooth") for k in ((0, 10), (5, 5, 1))]
    keys = list(dict.fromkeys(chain(*panels.values(), others)))
    # In step with each other, so that all meet the same load on the machine.
    runs = zip(*(follow(scenario.network, streams[k[0]], *k[1:]) for k in keys), strict=True)
    done = dict(zip(keys, np.array(list(runs)).transpose(1, 2, 0), strict=True))
    for ax, (title, settings) in zip(axes, panels.items(), strict=True):
        for key in settings:
            error, label = done[key][2], "{}, P = {}, C = {}".format(*key)
            ax.semilogy(np.arange(len(error)) / 10, error, lw=0.8, label=label)
        ax.axhline(1e-3, color="0.5", linestyle=":")
        ax.set(title=f"{name}: {title}", xlabel="minutes", ylabel="relative voltage error")
        ax.legend(fontsize=7)
    for (stream, *options), steps in done.items():
        before, after, error = steps[:, steps.shape[1] // 10 :]
        yield {
            name: stream,
            "P, C, gamma if not 0.9": ", ".join(map(str, options)),
            "mean error": error.mean(),
            "worst": error.max(),
            "before arrival, ms": 1e3 * np.median(before),
            "after, ms": 1e3 * np.median(after),
            "after / full solve": np.median(after) / solve,
        }


if __name__ == "__main__":
    data = data_folder(__doc__)
    warnings.simplefilter("ignore", dsse.DsseWarning)
    table(list(two_step(scenario_of("picallo", data))))
    table(list(gao_errors(scenario_of("gao", data))))
    table(gao_matrices(scenario_of("gao", data)))
    figure = Figure((13, 7), 80, layout="constrained")
    for feeder, axes in zip((37, 123), figure.subplots(2, 3, sharey=True), strict=True):
        table(list(tracking(f"IEEE {feeder}", scenario_of(f"song-{feeder}", data), axes)))
    figure.savefig(ROOT / "docs/tracking.png")
    table(list(completion_angles_and_noise()))
