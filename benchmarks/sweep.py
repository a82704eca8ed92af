"""Exact readings through every network that pandapower bundles, and power-grid-model's datasets.

The peer's power flow gives the readings and the truth. Each network is estimated from |V| at its
sources and P and Q at every bus with an injection, and solved by `power_flow` too.
"""

import argparse
import copy
import inspect
import itertools
import logging
import os
import sys
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from common import table
from pandapower import networks
from power_grid_model import PowerGridModel
from power_grid_model.errors import PowerGridError
from power_grid_model.utils import json_deserialize

import dsse_opt as dsse

WITHIN_PU, MOST_BUSES = 1e-5, 3000
COLUMNS = ["element", "quantity", "phase", "value", "sigma", "unit"]
VARIANTS = {
    "create_dickert_lv_network": {
        "feeders_range": ["short", "middle", "long"],
        "linetype": ["cable", "C&OHL"],
        "customer": ["single", "multiple"],
        "case": ["good", "average", "bad"],
    },
    "create_cigre_network_mv": {"with_der": [False, "pv_wind", "all"]},
    "create_synthetic_voltage_control_lv_network": {
        "network_class": ["rural_1", "rural_2", "village_1", "village_2", "suburb_1"]
    },
    "ieee_european_lv_asymmetric": {"scenario": ["on_peak_566", "off_peak_1", "off_peak_1440"]},
    "lv_schutterwald": {"include_heat_pumps": [False, True]},
    "mv_oberrhein": {"scenario": ["load", "generation"], "include_substations": [False, True]},
}


class NoTruthError(Exception):
    """The peer has no answer to compare with."""


def pandapower_cases():
    for name, make in vars(networks).items():
        if not (inspect.isfunction(make) and make.__module__.startswith("pandapower.networks")):
            continue
        options = inspect.signature(make).parameters.values()
        if any(o.default is o.empty and o.kind is o.POSITIONAL_OR_KEYWORD for o in options):
            continue
        variants = VARIANTS.get(name, {})
        for values in itertools.product(*variants.values()):
            variant = partial(make, **dict(zip(variants, values, strict=True)))
            yield " ".join([name, *map(str, values)]), partial(pandapower_case, variant)


def pandapower_case(make):
    """The input, its options, the readings, and the true phasors by bus and phase."""
    np.random.seed(0)  # some of the Kerber networks draw their cables
    try:
        net = make()
    except ValueError as cause:  # Dickert has no network for some combinations
        if "no dickert network" not in str(cause).lower():
            raise
        return None
    if len(net.bus) > MOST_BUSES:
        return None
    solved, is_unbalanced = copy.deepcopy(net), len(net.asymmetric_load) > 0
    try:
        if is_unbalanced:
            solved.sn_mva = 1  # it stops at a fixed mismatch in per unit of this base
            pp.runpp_3ph(solved, numba=False)
        else:
            pp.runpp(solved, numba=False, max_iteration=50)
    except pp.LoadflowNotConverged:
        raise NoTruthError("pandapower's power flow does not converge") from None
    buses = (solved.res_bus_3ph if is_unbalanced else solved.res_bus).dropna().copy()
    # `res_bus` counts what the shunts draw, and a reading of a bus does not.
    for column in () if is_unbalanced else ("p_mw", "q_mvar"):
        parts = [solved.res_shunt[column].groupby(net.shunt.bus).sum()]
        for ward in (net.ward, net.xward):
            in_shunt = ward[column.replace("_", "z_")] * ward.in_service
            parts.append(in_shunt.groupby(ward.bus).sum() * buses.vm_pu**2)
        buses[column] -= sum(part.reindex(buses.index).fillna(0) for part in parts)
    kinds = "ext_grid gen sgen load storage motor ward xward asymmetric_load asymmetric_sgen"
    fed = buses.index.intersection(pd.concat([net[kind].bus for kind in kinds.split()]).unique())
    sources = {*net.ext_grid.bus, *net.gen.bus[net.gen.slack]}
    sigma, rows, truth = 0.01 * buses.filter(regex="^p_").loc[fed].abs().mean(axis=None), [], {}
    for phase, x in enumerate(("_a", "_b", "_c") if is_unbalanced else ("",), 1):
        size, angle = buses[f"vm{x}_pu"], np.radians(buses[f"va{x}_degree"])
        truth |= {(str(bus), phase): v for bus, v in (size * np.exp(1j * angle)).items()}
        for bus in fed:
            name, where = f"bus.{bus}", phase if is_unbalanced else "total"
            rows += [(name, "vm", phase, size[bus], 0.002, "pu")] * (bus in sources)
            rows.append((name, "p", where, buses.at[bus, f"p{x}_mw"], sigma, "MW"))
            rows.append((name, "q", where, buses.at[bus, f"q{x}_mvar"], sigma, "Mvar"))
    return net, {}, rows, truth


def pgm_cases(data):
    for path in sorted((data / "power-grid-model").rglob("input.json")):
        name = path.parent.relative_to(data / "power-grid-model")
        for kind in ("sym", "asym"):
            yield f"{name} {kind}", partial(pgm_case, path, symmetric=kind == "sym")


def pgm_case(path, symmetric):
    """A dataset for estimation leaves its loads open. They get the powers of its own estimate."""
    grid = json_deserialize(path.read_text())
    kinds = [kind for kind in ("sym_load", "asym_load", "sym_gen", "asym_gen") if kind in grid]
    try:
        if any(np.isnan(grid[k][f"{x}_specified"]).any() for k in kinds for x in "pq"):
            found = PowerGridModel(grid).calculate_state_estimation(max_iterations=100)
            for kind, x in itertools.product(kinds, "pq"):
                found_power, grid[kind]["type"] = found[kind][x], 0
                grid[kind][f"{x}_specified"] = (
                    found_power if kind.startswith("sym") else found_power[:, None] / 3
                )
        grid = {kind: rows for kind, rows in grid.items() if "sensor" not in kind}
        grid["source"]["u_ref"] = np.nan_to_num(grid["source"]["u_ref"], nan=1)
        nodes = PowerGridModel(grid).calculate_power_flow(symmetric=symmetric)["node"]
    except PowerGridError as cause:
        raise NoTruthError(f"power-grid-model: {str(cause).strip().splitlines()[0]}") from None
    fed = {node for kind in ("source", *kinds) for node in grid[kind]["node"]}
    sigma, rows, truth = max(0.01 * np.abs(nodes["p"]).mean(), 1), [], {}
    for node in nodes[nodes["energized"] == 1]:
        columns = (np.atleast_1d(node[key]) for key in ("u_pu", "u_angle", "p", "q"))
        for phase, (size, angle, p, q) in enumerate(zip(*columns, strict=True), 1):
            name, where = f"bus.{node['id']}", "total" if symmetric else phase
            truth[str(node["id"]), phase] = size * np.exp(1j * angle)
            if node["id"] in grid["source"]["node"]:
                rows.append((name, "vm", phase, size, 0.002, "pu"))
            if node["id"] in fed:
                rows += [(name, "p", where, p, sigma, "W"), (name, "q", where, q, sigma, "var")]
    return grid, {"balanced": symmetric}, rows, truth


def verdict(solve, truth):
    """`right`, `wrong` or `refused`, and the largest error in a phasor or the cause."""
    try:
        found = solve().voltages.set_index(["bus", "phase"]).loc[list(truth)]
    except dsse.DsseError as cause:
        return "refused", str(cause)
    phasors = found.vm_pu * np.exp(1j * np.radians(found.va_deg))
    error = np.abs(phasors.to_numpy() - list(truth.values())).max()
    return "right" if error < WITHIN_PU else "wrong", f"{error:.1e}"


def judged(source, options, rows, truth):
    read, readings = (
        partial(dsse.read_network, source, **options),
        pd.DataFrame(rows, None, COLUMNS),
    )
    return {
        "estimate": verdict(lambda: dsse.Estimator(read()).solve(readings), truth),
        "power flow": verdict(lambda: dsse.power_flow(read()), truth),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    default = os.environ.get("DSSE_OPT_DATA")
    parser.add_argument("--data", type=Path, default=default, required=not default)
    parser.add_argument("names", nargs="*", help="only the networks with one of these in the name")
    arguments, counts = parser.parse_args(), Counter()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    peers = {"pandapower": pandapower_cases(), "power-grid-model": pgm_cases(arguments.data)}
    for peer, cases in peers.items():
        for name, make in cases:
            if arguments.names and not any(part in name for part in arguments.names):
                continue
            try:
                case = make()
            except NoTruthError as cause:
                print(f"{name}: no truth, {cause}", flush=True)
                continue
            if case is not None:
                start, found = time.perf_counter(), judged(*case)
                counts.update((peer, task, word) for task, (word, _) in found.items())
                texts = (f"{task} {word} {detail}" for task, (word, detail) in found.items())
                print(
                    f"{name}: {'; '.join(texts)}; {time.perf_counter() - start:.1f} s", flush=True
                )
    print()
    words, tasks = ("right", "refused", "wrong"), ("estimate", "power flow")
    table(
        [
            {"peer": peer, "task": task} | {word: counts[peer, task, word] for word in words}
            for peer, task in itertools.product(peers, tasks)
        ]
    )
    return any(word == "wrong" for *_, word in counts)


if __name__ == "__main__":
    sys.exit(main())
