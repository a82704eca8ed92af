import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import dsse_opt as dsse


def linear(network, criterion="rwlav", **options):
    return dsse.Estimator(network, formulation="lindist3flow", criterion=criterion, **options)


@pytest.mark.parametrize(
    ("criterion", "chosen"), [("rwlav", "highs"), ("wlav", "highs"), ("huber", "ipopt")]
)
def test_auto_goes_by_the_model_and_both_solvers_agree(ieee13, readings, criterion, chosen):
    auto, highs, ipopt = (
        linear(ieee13, criterion, solver=name).solve(readings)
        for name in ("auto", "highs", "ipopt")
    )
    assert auto.summary["solver"] == chosen
    assert highs.objective == pytest.approx(ipopt.objective, rel=1e-6)


def test_highs_refuses_a_nonlinear_model(ieee13, readings):
    with pytest.raises(dsse.InputError, match=r"HiGHS takes only linear.*use ipopt"):
        dsse.Estimator(ieee13, solver="highs").solve(readings)


def test_options_reach_highs(ieee13, readings):
    with pytest.raises(dsse.SolveError, match="Iteration limit"):
        linear(ieee13, solver="highs", solver_options={"simplex_iteration_limit": 2}).solve(
            readings
        )
    with pytest.raises(dsse.InputError, match="max_iter"):
        linear(ieee13, solver="highs", solver_options={"max_iter": 2}).solve(readings)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_any_pyomo_solver_can_be_passed_in(ieee13, readings, factory):
    ours = linear(ieee13).solve(readings)
    theirs = linear(ieee13, solver=factory("highs")).solve(readings)
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-5)
    assert "solved by" in repr(theirs)
    with pytest.raises(dsse.InputError, match="cannot take this model"):
        dsse.Estimator(ieee13, solver=factory("highs")).solve(readings)
    tight = [dsse.VoltageBounds(0.9, 1.0), dsse.VoltageBounds(1.01, 1.1, buses="650")]
    with pytest.raises(dsse.SolveError, match="infeasible"):
        linear(ieee13, solver=factory("highs"), constraints=tight).solve(readings)
