"""The shortcut and the compiled Pyomo model are two faces of one problem."""

from functools import cache

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import dsse_opt as dsse
from dsse_opt.diagnostics.linearization import Linearization
from dsse_opt.formulations.ivr_matrices import Shortcut
from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.least_squares import LeastSquares
from tests.opendss import COLUMNS, network_of, truth_of
from tests.warned import UNDERDETERMINED, expects


@settings(max_examples=12)
@given(
    st.sampled_from([("mesh", "acr"), ("mesh", "acp"), ("mesh", "ivr"), ("four_wire", "ivr")]),
    st.sampled_from([("vm", "p", "q"), ("vm", "va", "cm", "ca"), ("w", "cm", "p", "q")]),
    st.integers(0, 1000),
)
def test_both_give_the_same_estimate_and_the_same_judgement(case, quantities, seed):
    table = truth_of(case[0]).readings(seed=seed, quantities=quantities)
    shortcut = dsse.Estimator(network_of(case[0])).solve(table)
    problem = dsse.Estimator(network_of(case[0]), formulation=case[1]).build(table)
    by_ipopt = problem.solve()
    assert (shortcut.summary["solver"], by_ipopt.summary["solver"]) == ("gauss-newton", "ipopt")
    assert shortcut.vector == pytest.approx(by_ipopt.vector, abs=1e-5)

    model = LeastSquares(compiled := CompiledProblem(problem.model))
    present = np.ones((1, len(table)), bool)
    linear = Linearization(model, compiled.start[None, model.kept], present)
    want = shortcut.estimates.assessment.linear
    assert linear.degrees_of_freedom == want.degrees_of_freedom
    assert linear.errors == pytest.approx(want.errors, abs=1e-3)
    assert linear.redundancy == pytest.approx(want.redundancy, abs=1e-4)


@cache
def balanced(name):
    """A radial feeder with phase shifts, or a mesh, and pandapower's power flow of it."""
    net = getattr(pandapower.networks, name)()
    pandapower.runpp(net, numba=False)
    return net, dsse.read_network(net)


@settings(max_examples=8)
@given(
    st.sampled_from(["create_cigre_network_mv", "case30"]),
    st.sampled_from(["ivr", "acr", "acp"]),
    st.integers(0, 1000),
)
def test_both_agree_on_a_balanced_network_of_one_conductor(name, formulation, seed):
    net, network = balanced(name)
    rows = [(f"bus.{k}", "vm", 1, value, 0.004, "pu") for k, value in net.res_bus.vm_pu.items()]
    for quantity, column, unit in (("p", "p_from_mw", "mw"), ("q", "q_from_mvar", "mvar")):
        flows = net.res_line[column].items()
        rows += [(f"line.{k}", quantity, "total", value, 0.05, unit) for k, value in flows]
        loads = net.res_load[column.replace("_from", "")].items()
        rows += [(f"load.{k}", quantity, "total", value, 0.05, unit) for k, value in loads]
    table = pd.DataFrame(rows, columns=[*COLUMNS, "unit"])
    table["value"] = np.random.default_rng(seed).normal(table.value, table.sigma)
    shortcut = dsse.Estimator(network).solve(table)
    by_ipopt = dsse.Estimator(network, formulation=formulation).build(table).solve()
    assert (shortcut.summary["solver"], by_ipopt.summary["solver"]) == ("gauss-newton", "ipopt")
    assert network.grid.assembly.circuit.nodes == len(net.bus)
    assert shortcut.objective == pytest.approx(by_ipopt.objective, rel=1e-5)
    for column, within in (("vm_pu", 1e-5), ("va_deg", 1e-3), ("vm_sigma_pu", 1e-6)):
        np.testing.assert_allclose(
            shortcut.voltages[column], by_ipopt.voltages[column], atol=within
        )


@pytest.mark.parametrize("formulation", ["acr", "acp"])
def test_a_long_series_in_power_variables_ends_at_ipopts_optimum(formulation, ieee13):
    parts = [dsse.simulate(ieee13, seed=k).readings for k in range(16)]
    estimator = dsse.Estimator(ieee13, formulation=formulation)
    series = estimator.solve(pd.concat(part.assign(time=k) for k, part in enumerate(parts)))
    assert series.snapshots.iterations.median() == 1  # as it starts from IVR's optimum
    for k in (0, 15):
        want = estimator.build(parts[k]).solve()
        np.testing.assert_allclose(series.vm_pu.loc[k], want.voltages.vm_pu, atol=1e-6)
        assert series.snapshots.objective[k] == pytest.approx(want.objective, rel=1e-5)


@pytest.mark.parametrize("power_sigma", [0.003, 0.3, 2.0])
def test_a_long_series_has_a_dense_inverses_sigmas_and_ipopts_voltages(power_sigma):
    network, rng = dsse.cases.lv_feeder(30), np.random.default_rng(0)
    parts = []
    for time in range(24):
        loads = {name: rng.gamma(2, 1) * (1 + 0.3j) for name in network.elements if "load" in name}
        table = dsse.simulate(network.with_powers(loads), noise=False).readings
        is_volts = table.quantity == "vm"
        table["sigma"] = np.where(is_volts, 0.1, power_sigma + 0.03 * table.value.abs())
        table["value"] = rng.normal(table.value, table.sigma)
        parts.append(table[~is_volts | (rng.random(len(table)) > 0.1)].assign(time=time))
    series = dsse.Estimator(network).solve(pd.concat(parts))
    assert series.summary["solvers"] == {"gauss-newton": 24}

    for time in (0, 11, 23):
        want = dsse.Estimator(network, solver="ipopt", reduce=False).solve(
            parts[time].drop(columns="time")
        )
        got = series.voltages[series.voltages.time == time]
        assert got.vm_pu.tolist() == pytest.approx(want.voltages.vm_pu.tolist(), abs=1e-6)
        assessment = want.estimates.assessment
        slopes, laws = Shortcut(
            assessment.system, assessment.observations.snapshot[None]
        ).derivatives(assessment.linear.x)
        basis = linalg.null_space(laws.rows.matrix().toarray())
        root = basis @ linalg.pinv(slopes.matrix() @ basis)
        volts = want.vector[: len(got)]
        along = np.conj(volts / abs(volts))[:, None] * (
            root[::2][: len(got)] + 1j * root[1::2][: len(got)]
        )
        assert got.vm_sigma_pu.tolist() == pytest.approx(
            np.linalg.norm(along.real, axis=1), rel=0.01
        )


@expects(UNDERDETERMINED)
@pytest.mark.parametrize("pseudo", [False, True])
@pytest.mark.parametrize("criterion", ["wls", "wlav"])
def test_snapshots_that_lack_meters_stay_in_the_stack(pseudo, criterion):
    network, parts = dsse.cases.lv_feeder(20), []
    for time in range(18):
        table = dsse.simulate(network, seed=time).readings
        gone = [f"{kind}.c{k}" for k in range(1, 1 + time % 6 * 3) for kind in ("load", "bus")]
        parts.append(table[~table.element.isin(gone)].assign(time=time))
    options = {"pseudo": pseudo, "criterion": criterion}
    series = dsse.Estimator(network, **options).solve(pd.concat(parts))
    assert set(series.summary["solvers"]) <= {"gauss-newton", "interior-point"}
    for time in (0, 1, 5):
        alone = dsse.Estimator(network, solver="ipopt", **options).solve(parts[time]).at(time)
        got, known = series.voltages[series.voltages.time == time], alone.voltages.observable
        assert got.observable.tolist() == known.tolist()
        assert series.snapshots.readings[time] == alone.summary["readings"]
        assert series.snapshots.objective[time] == pytest.approx(alone.objective, rel=1e-3)
        assert got.vm_pu.to_numpy()[known] == pytest.approx(alone.voltages.vm_pu[known], abs=1e-4)
    assert series.snapshots.observable.all() == pseudo
