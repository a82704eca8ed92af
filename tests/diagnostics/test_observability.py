"""Against a dense SVD of a nodal model that shares no code with the analysis."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import dsse_opt as dsse
from tests.opendss import COLUMNS
from tests.warned import UNDERDETERMINED, expects

BUSES = 9


def feeder(rng, loops):
    """Two coupled conductors. Returns the network, its admittance matrix and its loaded nodes."""
    builder = dsse.NetworkBuilder().source("s", "0.1.2", kv=2, z_ohm=0.5j)
    admittance = np.zeros((2 * BUSES, 2 * BUSES), complex)
    edges = [(rng.integers(bus), bus) for bus in range(1, BUSES)]
    for k, (a, b) in enumerate(edges + [rng.choice(BUSES, 2, replace=False) for _ in range(loops)]):
        z_ohm = np.diag(rng.uniform(0.5, 2, (2, 2)) @ [1, 1j]) + complex(*rng.uniform(0.2, 0.6, 2))
        builder.line(f"l{k}", f"{a}.1.2", f"{b}.1.2", z_ohm=z_ohm)
        ends = np.kron(np.eye(BUSES)[a] - np.eye(BUSES)[b], np.eye(2))
        admittance += ends.T @ np.linalg.inv(z_ohm) @ ends
    loaded = [node for node in range(2, 2 * BUSES) if rng.random() < 0.4]
    for node in loaded:
        builder.load(
            str(node), f"{node // 2}.{node % 2 + 1}", kw=rng.uniform(2, 9), kvar=rng.uniform(1, 3)
        )
    return builder.build(), admittance, loaded


@expects(UNDERDETERMINED)
@pytest.mark.parametrize("loops", [0, 3])
@pytest.mark.parametrize("seed", range(25))
def test_random_subsets_of_meters(seed, loops):
    rng = np.random.default_rng(seed)
    network, admittance, loaded = feeder(rng, loops)
    channels = [("vm", node) for node in range(2 * BUSES)] + [
        (q, node) for node in loaded for q in "pq"
    ]
    chance = {"vm": rng.uniform(0.1, 0.4), "p": 0.75, "q": 0.75}
    channels = [(q, node) for q, node in channels if rng.random() < chance[q]] or channels[:1]

    def volts_of(state):
        table = state.voltages.astype({"bus": int}).sort_values(["bus", "phase"])
        return (table.vm_v * np.exp(1j * np.radians(table.va_deg))).to_numpy(), table

    volts = volts_of(dsse.power_flow(network))[0]
    power = -volts * np.conj(admittance @ volts) / 1e3
    values = {"vm": np.abs(volts), "p": power.real, "q": power.imag}
    rows = [
        (f"bus.{node // 2}" if q == "vm" else f"load.{node}", q, node % 2 + 1, values[q][node], 0.1)
        for q, node in channels
    ]
    result = dsse.Estimator(network).solve(pd.DataFrame(rows, columns=COLUMNS))

    volts, table = volts_of(result)
    change = np.hstack([np.eye(2 * BUSES), 1j * np.eye(2 * BUSES)])
    amps = admittance @ change
    by_power = -(np.conj(admittance @ volts)[:, None] * change + volts[:, None] * amps.conj()) / 1e3
    slopes = {
        "vm": (np.conj(volts / np.abs(volts))[:, None] * change).real,
        "p": by_power.real,
        "q": by_power.imag,
    }
    empty = np.setdiff1d(range(2, 2 * BUSES), loaded)
    emf = change[:2] + 0.5j * amps[:2]  # its angles, 0 and 180 degrees, are known
    free = linalg.null_space(np.vstack([amps[empty].real, amps[empty].imag, emf.imag]))
    left, sizes, right = np.linalg.svd(
        np.array([slopes[q][node] for q, node in channels]) @ free / 0.1
    )
    rank = int((sizes > 1e-9).sum())
    along = slopes["vm"] @ free @ right.T
    observable = np.linalg.norm(along[:, rank:], axis=1) < 1e-10

    assert table.observable.tolist() == observable.tolist()
    assert np.isinf(table.vm_sigma_pu[~observable]).all()
    sigma_v = np.linalg.norm(along[:, :rank] / sizes[:rank], axis=1)
    assert (table.vm_sigma_pu * 1000)[observable].tolist() == pytest.approx(
        sigma_v[observable], rel=1e-3
    )
    assert result.summary["degrees_of_freedom"] == len(channels) - rank
    assert result.summary["observable"] == (rank == free.shape[1])
    redundancy = np.square(left[:, rank:]).sum(axis=1)
    assert np.isinf(result.residuals.detectable).tolist() == (redundancy < 1e-8).tolist()
    is_weak = result.summary["flag_threshold"] + 0.8416 > 500 * redundancy**0.5
    assert result.residuals.critical.tolist() == is_weak.tolist()
    both = [node for node in loaded if {("p", node), ("q", node)} <= set(channels)]
    assert result.summary["unmetered"] == [f"load.{node}" for node in loaded if node not in both]


@expects(UNDERDETERMINED)
def test_the_islands_are_where_the_flows_are_known():
    """0 - 1 - 2 - 3 - 4, with nothing to tell what flows from 1 to 2 or from 3 to 4."""
    builder = dsse.NetworkBuilder().source("s", "0.1", kv=2)
    for bus in range(1, 5):
        builder.line(str(bus), f"{bus - 1}.1", f"{bus}.1", z_ohm=1 + 1j)
        builder.load(str(bus), f"{bus}.1", kw=5, kvar=1)
    rows = [(f"line.{k}", quantity, 1, 5, 0.1) for k in (1, 3) for quantity in "pq"]
    readings = pd.DataFrame([("bus.0", "vm", 1, 2000, 1), *rows], columns=COLUMNS)
    summary = dsse.Estimator(builder.build()).solve(readings).summary
    assert summary["islands"] == [
        {"buses": ["0", "1"], "voltages_known": True},
        {"buses": ["2", "3"], "voltages_known": False},
    ]
    assert summary["warnings"][0].endswith("The observable islands are [0, 1], [2, 3]")
