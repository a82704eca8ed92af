"""Build, compile and solve time of each formulation and criterion, and the peak memory."""

import tempfile
import warnings
from itertools import product

import pandas as pd
from common import FEEDERS, data_folder, process, table

import dsse_opt as dsse

FORMULATIONS = ("ivr", "acr", "acp", "lindist3flow")
CRITERIA = ("wls", "rwls", "wlav", "rwlav")
DRAWS = 11


def combinations(network):
    draws = [dsse.simulate(network, seed=seed).readings for seed in range(DRAWS)]
    runs = []
    for readings, formulation, criterion in product(draws, FORMULATIONS, CRITERIA):
        linear = formulation == "lindist3flow"
        estimator = dsse.Estimator(
            network,
            formulation=formulation,
            criterion=criterion,
            solver="auto" if linear else "ipopt",
        )
        runs.append(estimator.solve(readings).summary)
    rows = []
    for (formulation, criterion), group in pd.DataFrame(runs).groupby(
        ["formulation", "criterion"], sort=False
    ):
        build, compiling, solve = group[["build_s", "compile_s", "solve_s"]].median() * 1e3
        rows.append(
            {
                "formulation": formulation,
                "criterion": criterion,
                "solver": group.solver.iloc[0],
                "most iterations": int(group.iterations.max()),
                "build, ms": round(build),
                "compile, ms": round(compiling),
                "solve, ms": round(solve),
                "(build + compile) / solve": (build + compiling) / solve,
                "total / IVR's": build + compiling + solve,
            }
        )
    ivr = {row["criterion"]: row["total / IVR's"] for row in rows[: len(CRITERIA)]}
    return [row | {"total / IVR's": row["total / IVR's"] / ivr[row["criterion"]]} for row in rows]


def quadratic_programs(network):
    """Which of the two solvers a QP should go to."""
    pmus, meters = dsse.simulate(network, dsse.PMUs()).readings, dsse.simulate(network).readings
    for formulation, readings in (("ivr", pmus), ("lindist3flow", meters)):
        for criterion in ("wls", "huber"):
            row = {"QP": f"{formulation}, {criterion}"}
            for solver in ("ipopt", "highs"):
                options = {"formulation": formulation, "criterion": criterion, "solver": solver}
                try:
                    runs = [dsse.Estimator(network, **options).solve(readings) for _ in range(3)]
                    row[f"{solver}, ms"] = round(1e3 * min(run.summary["solve_s"] for run in runs))
                except dsse.SolveError:
                    row[f"{solver}, ms"] = "fails"
            yield row


def largest(path):
    with tempfile.TemporaryDirectory() as folder:
        process("-m", "dsse_opt", "simulate", path, "--out", folder)
        for criterion in ("wls", "rwlav"):
            options = ["--out", folder, "--criterion", criterion, "--solver", "ipopt"]
            readings = f"{folder}/measurements.csv"
            _, seconds, peak = process("-m", "dsse_opt", "estimate", path, readings, *options)
            yield {
                "8500-node, Ipopt": criterion,
                "files to files, s": seconds,
                "peak MB": round(peak),
            }


if __name__ == "__main__":
    data = data_folder(__doc__)
    warnings.simplefilter("ignore", dsse.DsseWarning)
    print(f"ENWL 1/1, medians of {DRAWS} noise draws")
    table(combinations(dsse.read_network(data / FEEDERS["ENWL 1/1"])))
    for name in ("IEEE 123", "ENWL 1/1", "ENWL 17/6"):
        print(name)
        table(list(quadratic_programs(dsse.read_network(data / FEEDERS[name]))))
    table(list(largest(data / FEEDERS["8500-node"])))
