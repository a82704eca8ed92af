import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import dsse_opt as dsse
from dsse_opt.solvers import dispatch
from tests.opendss import network_of, truth_of
from tests.warned import UNDERDETERMINED, expects

SOLVERS = ["gauss-newton", "subspace", "orthogonal"]


@pytest.mark.parametrize("name", ["four_wire", "mesh", "ieee13", "ieee37", "ieee123", "enwl-1-1"])
def test_they_reach_ipopts_objective(name):
    table = truth_of(name).readings(seed=0)
    want = dsse.Estimator(network_of(name), solver="ipopt").solve(table).objective
    for solver in SOLVERS:
        result = dsse.Estimator(network_of(name), solver=solver).solve(table)
        assert result.summary["solver"] == solver
        assert result.objective == pytest.approx(want, rel=1e-6)


@expects(UNDERDETERMINED)
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("formulation", ["acr", "acp", "lindist3flow"])
def test_other_formulations_and_too_few_readings(ieee13, readings, formulation, solver):
    for table in (readings, readings[:30]):
        want, got = (
            dsse.Estimator(ieee13, formulation=formulation, solver=name).solve(table)
            for name in ("ipopt", solver)
        )
        assert got.objective == pytest.approx(want.objective, rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_model_that_is_no_estimate(solver):
    """The point of the unit circle that is nearest to (3, 4), with a square that is not plain."""
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(3), initialize=1)
    model.circle = pyo.Constraint(expr=x[0] ** 2 + x[1] ** 2 == 1)
    model.goal = pyo.Objective(expr=(x[0] - 3) ** 2 + (x[1] - 4) ** 2 + (x[2] - 2 * x[0]) ** 2)
    assert dispatch.solve(model, solver, {}).objective == pytest.approx(16)
    assert [x[k].value for k in x] == pytest.approx([0.6, 0.8, 1.2], abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"criterion": "rwls"}, "is an inequality"),
        ({"criterion": "huber"}, "has bounds"),
        ({"constraints": [dsse.VoltageBounds(0.8, 1.2)]}, "is an inequality"),
        ({"solver_options": {"mu_init": 1}}, "max_iter and tol"),
    ],
)
def test_they_refuse_other_models(ieee13, readings, solver, options, cause):
    with pytest.raises(dsse.InputError, match=f"{solver} takes.*{cause}"):
        dsse.Estimator(ieee13, solver=solver, **options).solve(readings)


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_convergence_is_no_estimate(ieee13, readings, solver):
    with pytest.raises(dsse.SolveError):
        dsse.Estimator(ieee13, solver=solver, solver_options={"max_iter": 1}).solve(readings)


def test_gao_and_yus_metering():
    network, meters = dsse.cases.ieee13_ami(), dsse.AMIMeters(head="line.650632")
    exact = dsse.simulate(network, meters, noise=False)
    read = exact.readings.groupby("element").quantity.agg(set)
    assert (read["load.646"], read["line.650632"]) == ({"p"}, {"p", "q", "cm"})
    assert exact.readings.query("element == 'bus.646'").phase.tolist() == ["2-3"]
    ours, ipopt = (
        dsse.Estimator(network, reference="single", solver=s) for s in ("orthogonal", "ipopt")
    )
    got = ours.solve(exact.readings).voltages.vm_pu
    assert got.tolist() == pytest.approx(exact.truth.voltages.vm_pu.tolist(), abs=1e-6)
    for seed in range(10):
        noisy = dsse.simulate(network, meters, seed=seed).readings
        assert ours.solve(noisy).objective == pytest.approx(ipopt.solve(noisy).objective, rel=1e-6)


def test_noisy_powers_do_not_spoil_the_first_step_that_snapshots_share():
    """Their starts are far off, so a step with each start's own slopes costs more iterations."""
    network, rng = dsse.cases.lv_feeder(55), np.random.default_rng(0)
    exact = dsse.simulate(network, noise=False).readings
    exact["sigma"] = np.where(exact.quantity == "vm", 0.1, 6.0)
    day = pd.concat(
        exact.assign(time=k, value=rng.normal(exact.value, exact.sigma)) for k in range(32)
    )
    assert dsse.Estimator(network).solve(day).snapshots.iterations.median() == 2
