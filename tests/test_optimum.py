"""Large meshed networks, where a poor start ends at a false optimum. The truth is pandapower's."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.formulations.starts import Starts
from tests.opendss import COLUMNS

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def metered(name):
    """The network, its slack's |V| with every bus's P and Q, and the true |V|."""
    net = getattr(pandapower.networks, name)()
    pp.runpp(net, tolerance_mva=1e-9, numba=False)
    rows = [(f"bus.{bus}", "vm", 1, net.res_bus.vm_pu[bus], 2e-3, "pu") for bus in net.ext_grid.bus]
    for quantity, column, unit in (("p", "p_mw", "mw"), ("q", "q_mvar", "mvar")):
        shunts = net.res_shunt[column].groupby(net.shunt.bus).sum()
        powers = net.res_bus[column].sub(shunts, fill_value=0)
        rows += [
            (f"bus.{bus}", quantity, "total", power, 1.0, unit) for bus, power in powers.items()
        ]
    truth = net.res_bus.vm_pu.to_numpy()
    return dsse.read_network(net), pd.DataFrame(rows, columns=[*COLUMNS, "unit"]), truth


@pytest.fixture(scope="module")
def case300():
    return metered("case300")


@pytest.mark.parametrize("name", ["case118", "case145", "case300"])
def test_the_true_state_is_found(name):
    network, readings, truth = metered(name)
    found = dsse.Estimator(network).solve(readings).voltages.query("phase == 1")
    np.testing.assert_allclose(found.vm_pu, truth, atol=1e-6)


def test_a_series_finds_it_too(case300):
    network, readings, truth = case300
    series = dsse.Estimator(network).solve(pd.concat([readings.assign(time=k) for k in range(2)]))
    np.testing.assert_allclose(series.vm_pu.xs(1, axis=1, level=1), [truth] * 2, atol=1e-6)


def test_a_false_optimum_is_left_for_the_other_start(case300, monkeypatch):
    network, readings, truth = case300
    choose = Starts.__call__
    monkeypatch.setattr(
        Starts, "__call__", lambda *given, other=False: choose(*given, other=not other)
    )
    found = dsse.Estimator(network).solve(readings).voltages.query("phase == 1")
    np.testing.assert_allclose(found.vm_pu, truth, atol=1e-6)


def test_a_false_optimum_is_never_called_solved(case300, monkeypatch):
    network, readings, _ = case300
    monkeypatch.setattr(Starts, "_polar", lambda starts, now: starts._layout.starts(now))
    with pytest.raises(dsse.SolveError, match="no plausible state") as caught:
        dsse.Estimator(network).solve(readings)
    assert caught.value.status == "implausible"


def test_a_large_mesh_is_solved_in_narrow_fronts():
    """If each front handed up the weak pivots of all its loops, some would be 1,000 wide."""
    network, readings, truth = metered("case1354pegase")
    result = dsse.Estimator(network).solve(readings)
    np.testing.assert_allclose(result.voltages.query("phase == 1").vm_pu, truth, atol=1e-6)
    nodes = result.estimates.assessment.system.null_space.nodes
    assert max(node.basis.shape[2] for node in nodes) < 300


def test_a_load_and_a_generator_behind_one_reading_keep_the_files_shares():
    network, readings, _ = metered("case14")
    net = pandapower.networks.case14()
    found = dsse.Estimator(network).solve(readings).injections.groupby("element").p_kw.sum()
    loads = found[[f"load.{index}" for index in net.load.index]]
    np.testing.assert_allclose(loads / 1e3, net.load.p_mw, rtol=0.01)
