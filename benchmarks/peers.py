"""A day of snapshots beside power-grid-model, and single estimates beside pandapower.

Every contestant runs in a process of its own, on one thread, with the same network and readings.
"""

import json
import os
import pickle
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import FEEDERS, data_folder, process, table

# The sigma of |V| in volts, that of a power in watts and as a share of it, and the share of the
# voltage readings that is lost. Newton-Raphson converges on all of these days.
DAYS = {
    "constant": (0.1, 300, 0, 0),
    "relative": (0.1, 300, 0.03, 0),
    "dropouts": (0.1, 300, 0.03, 0.1),
    "loose": (0.1, 2000, 0, 0),
}
TOLERANCE, REPEATS = 1e-8, 3


def best_of(function):
    """A run of over ten seconds is not repeated."""
    runs = []
    while len(runs) < REPEATS and min(runs, default=0) < 10:
        started = time.perf_counter()
        answer = function()
        runs.append(time.perf_counter() - started)
    return answer, min(runs)


def reduced_feeder(path):
    """Lines as (from, to, z1, z0), and each customer's bus and phase, without the transformer."""
    import dsse_opt as dsse
    from dsse_opt.network.editing import fed_at
    from dsse_opt.network.reduction import reduce

    network = fed_at(dsse.read_network(path), "1")
    assembly = network.grid.assembly
    circuit, lines = reduce(assembly.circuit).circuit, []
    ohm = circuit.impedance * assembly.bus_base_v[0] ** 2 / assembly.base_va
    for row in range(3, circuit.series, 3):
        self_ohm, mutual = ohm[row, row], ohm[row, row + 1]
        ends = circuit.node_bus[circuit.incidence[[row]].indices].tolist()
        lines.append((*ends, self_ohm - mutual, self_ohm + 2 * mutual))
    customers = [
        (assembly.bus_index[i.terminal.bus], i.feed_nodes[0]) for i in network.grid.injections
    ]
    return assembly.bus_index["1"], lines, customers


def day(data, name, sigmas):
    """A power-grid-model dataset, a batch of readings from its own power flow, and the truth."""
    from power_grid_model import PowerGridModel, initialize_array

    def array(kind, count, scenario=(), **attributes):
        result = initialize_array("update" if scenario else "input", kind, (*scenario, count))
        for key, value in attributes.items():
            result[key] = value
        return result

    head, lines, customers = reduced_feeder(data / FEEDERS[name])
    start, end, z1, z0 = map(np.array, zip(*lines, strict=True))
    bus, phase = np.array(customers).T
    nodes, ids, count = np.unique([start, end]), iter(range(10**6, 10**7, 10**5)), len(bus)

    def new(size):
        return {"count": size, "id": next(ids) + np.arange(size)}

    impedances = {"r1": z1.real, "x1": z1.imag, "r0": z0.real, "x0": z0.imag}
    impedances |= dict.fromkeys(("c1", "tan1", "c0", "tan0"), 0)
    grid = {
        "node": array("node", len(nodes), id=nodes, u_rated=416),
        "line": array(
            "line",
            **new(len(lines)),
            from_node=start,
            to_node=end,
            from_status=1,
            to_status=1,
            **impedances,
        ),
        "source": array("source", **new(1), node=head, status=1, u_ref=1, sk=1e14),
        "asym_load": array(
            "asym_load", **new(count), node=bus, status=1, type=0, p_specified=0, q_specified=0
        ),
    }
    load, pv = (
        pd.read_csv(data / f"enwl/profiles/Summer_{kind}_Profiles.csv", header=None).to_numpy()
        for kind in ("Load", "PV")
    )
    power = np.zeros((288, count, 3), complex)
    power[:, np.arange(count), phase - 1] = (load * (1 + 0.3122j) - pv * (1 + 0.4359j))[
        :, np.arange(count) % 100
    ] * 1e3
    loads = array(
        "asym_load",
        count,
        (288,),
        id=grid["asym_load"]["id"],
        p_specified=power.real,
        q_specified=power.imag,
    )
    truth = PowerGridModel(grid).calculate_power_flow(
        symmetric=False, update_data={"asym_load": loads}, error_tolerance=1e-10
    )

    rng, (volts, watts, share, lost) = np.random.default_rng(0), sigmas
    metered = np.unique([head, *bus])
    objects, kinds = [*grid["asym_load"]["id"], *grid["source"]["id"]], [4] * count + [2]
    grid["asym_voltage_sensor"] = array(
        "asym_voltage_sensor",
        **new(len(metered)),
        measured_object=metered,
        u_sigma=volts,
        u_measured=240,
    )
    grid["asym_power_sensor"] = array(
        "asym_power_sensor",
        **new(count + 1),
        measured_object=objects,
        measured_terminal_type=kinds,
        p_sigma=watts,
        q_sigma=watts,
        p_measured=0,
        q_measured=0,
    )
    u = truth["node"]["u"][:, np.searchsorted(nodes, metered)]
    p, q = (np.hstack([truth["asym_load"][x], truth["source"][x]]) for x in "pq")
    watts = watts + share * np.hypot(p, q)
    u_sigma = np.where((rng.random(u.shape[:2]) < lost) & (metered != head), np.inf, volts)
    batch = {
        kind: array(kind, len(grid[kind]), (288,), id=grid[kind]["id"], **values)
        for kind, values in {
            "asym_voltage_sensor": {"u_measured": rng.normal(u, volts), "u_sigma": u_sigma},
            "asym_power_sensor": {
                "p_measured": rng.normal(p, watts),
                "q_measured": rng.normal(q, watts),
                "p_sigma": watts,
                "q_sigma": watts,
            },
        }.items()
    }
    return grid, batch, truth["node"]["u_pu"].reshape(288, -1)


def run_pgm(grid, batch, settings):
    from power_grid_model import PowerGridModel

    method, tolerance, iterations = settings

    def estimate():
        model = PowerGridModel(grid)
        found = model.calculate_state_estimation(
            symmetric=False,
            update_data=batch,
            calculation_method=method,
            error_tolerance=tolerance,
            max_iterations=iterations,
            threading=-1,
            output_component_types=["node"],
            continue_on_batch_error=True,
        )
        vm_pu = found["node"]["u_pu"].reshape(288, -1)
        vm_pu[model.batch_error.failed_scenarios if model.batch_error else []] = np.nan
        return vm_pu

    return best_of(estimate)


def run_ours(grid, batch, _):
    import dsse_opt as dsse

    def estimate():
        series = dsse.Estimator(dsse.read_network(grid)).solve(batch)
        assert len(series.voltages) == series.vm_pu.size  # the long table, with its sigmas, counts
        return series.vm_pu.reindex(range(288)).to_numpy()

    return best_of(estimate)


CONTESTANTS = {
    "PGM Newton-Raphson": (run_pgm, ("newton_raphson", TOLERANCE, 100)),
    # With magnitudes alone it creeps, and only a loose tolerance lets it finish.
    "PGM iterative linear, to 1e-5": (run_pgm, ("iterative_linear", 1e-5, 500)),
    "dsse-opt": (run_ours, None),
}


def contest(data, name, sigmas, folder):
    grid, batch, truth = day(data, name, DAYS[sigmas])
    (folder / "arrays").write_bytes(pickle.dumps((grid, batch)))
    found = {}
    for contestant in CONTESTANTS:
        peak = process(__file__, "--run", contestant, folder)[2]
        vm_pu, seconds = found[contestant] = pickle.loads((folder / "answer").read_bytes())
        failed = np.isnan(vm_pu).any(axis=1)
        yield {
            f"{name}, {sigmas}": contestant,
            "ms each": seconds / 0.288,
            "/ Newton-Raphson": seconds / found["PGM Newton-Raphson"][1],
            "peak MB": round(peak),
            "median largest error": float(np.median(np.abs(vm_pu - truth)[~failed].max(axis=1)))
            if not failed.all()
            else "",
            "failed": int(failed.sum()),
        }


def run_balanced(name, who):
    import pandapower as pp
    from pandapower import estimation, networks

    net, rng = getattr(networks, name)(), np.random.default_rng(0)
    pp.runpp(net, numba=False)
    true, powers = net.res_bus.copy(), ["p_mw", "q_mvar"]
    # A reading of a bus's power leaves out its shunts, for both estimators.
    true[powers] = true[powers].sub(
        net.res_shunt.groupby(net.shunt.bus)[powers].sum(), fill_value=0
    )
    kinds = ("v", "vm_pu", 0.004), ("p", "p_mw", 0.01), ("q", "q_mvar", 0.01)
    rows = [
        (None, kind, "bus", bus, rng.normal(row[column], sigma), sigma, None)
        for bus, row in true.iterrows()
        for kind, column, sigma in kinds
    ]
    empty = net.measurement
    net.measurement = pd.DataFrame(rows, columns=empty.columns).astype(empty.dtypes.to_dict())
    # Its start from the slack is needed behind phase shifts, and never ends on case1354pegase.
    start = "slack" if name == "mv_oberrhein" else "flat"
    if who == "pandapower":
        done, seconds = best_of(lambda: estimation.estimate(net, init=start, tolerance=TOLERANCE))
        vm_pu = net.res_bus_est.vm_pu.to_numpy() if done["success"] else np.nan
    else:
        import dsse_opt as dsse

        voltages, seconds = best_of(lambda: dsse.Estimator(dsse.read_network(net)).solve().voltages)
        vm_pu = voltages.vm_pu.to_numpy()[::3]
    print(json.dumps([seconds, float(np.abs(vm_pu - net.res_bus.vm_pu.to_numpy()).max())]))


def balanced():
    for name in ("case33bw", "mv_oberrhein", "case1354pegase", "GBnetwork"):
        times = []
        for who in ("pandapower", "dsse-opt"):
            output, _, peak = process(__file__, "--balanced", name, who)
            seconds, error = json.loads(output.splitlines()[-1])
            times.append(seconds)
            yield {
                "balanced": name,
                "": who,
                "ms": round(seconds * 1e3),
                "ratio": seconds / times[0],
                "peak MB": round(peak),
                "largest error": error,
            }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--run"]:
        (function, option), folder = CONTESTANTS[sys.argv[2]], Path(sys.argv[3])
        answer = function(*pickle.loads((folder / "arrays").read_bytes()), option)
        (folder / "answer").write_bytes(pickle.dumps(answer))
    elif sys.argv[1:2] == ["--balanced"]:
        run_balanced(*sys.argv[2:])
    else:
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
        data = data_folder(__doc__)
        with tempfile.TemporaryDirectory() as scratch:
            for feeder in ("ENWL 1/1", "ENWL 17/6"):
                for sigma_set in DAYS:
                    table(list(contest(data, feeder, sigma_set, Path(scratch))))
        table(list(balanced()))
