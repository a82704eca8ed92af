import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import dsse_opt as dsse
from dsse_opt.criteria import CRITERIA
from dsse_opt.formulations import FORMULATIONS
from dsse_opt.solvers.compiled import CompiledProblem


def differences(function, x, step=1e-6):
    steps = np.eye(len(x)) * step
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in steps]).T


def check_derivatives(model):
    problem, rng = CompiledProblem(model), np.random.default_rng(0)
    x = problem.start + rng.uniform(0.01, 0.05, len(problem.start))
    weights = rng.normal(size=len(problem.rows))
    problem.load(x)
    bodies = [pyo.value(row.body) for row in problem.rows]
    assert problem.constraints(x) == pytest.approx(bodies, rel=1e-9, abs=1e-9)

    def close(got, want):
        np.testing.assert_allclose(got, want, rtol=1e-5, atol=1e-7 * np.abs(want).max())

    def lagrangian_gradient(x):
        return 0.7 * problem.gradient(x) + weights @ problem.jacobian_matrix(x)

    close(problem.gradient(x), differences(problem.objective, x))
    close(problem.jacobian_matrix(x).toarray(), differences(problem.constraints, x))
    rows, columns = problem.hessianstructure()
    assert (rows >= columns).all()
    lower = sparse.coo_array((problem.hessian(x, weights, 0.7), (rows, columns)), (len(x),) * 2)
    close(lower.toarray(), np.tril(differences(lagrangian_gradient, x)))


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_estimation_models_against_finite_differences(ieee13, readings, formulation, criterion):
    estimator = dsse.Estimator(ieee13, formulation=formulation, criterion=criterion)
    check_derivatives(estimator.build(readings).model)


def small_model():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4), initialize=[0.3, 0.5, 0.7, 1.5])
    model.p = pyo.Param(initialize=2.5, mutable=True)
    model.goal = pyo.Objective(expr=model.x[0])
    return model, model.x


def test_smooth_functions_against_finite_differences():
    model, x = small_model()
    x[3].fix()
    model.named = pyo.Expression(expr=pyo.exp(x[0] * x[1]) / (1 + x[2] ** 2))
    model.goal.set_value(model.named + x[0] ** 3 - model.p * pyo.log(x[1]) + x[2] * x[0])
    model.rows = pyo.ConstraintList()
    for a, b in [(x[0], x[1]), (x[2], x[0]), (x[1], x[1])]:
        model.rows.add(a * b * pyo.cos(a - b + 0.2) - 3 * (pyo.sin(a) + a**b) + a == 1)
    model.rows.add((0, pyo.sqrt(x[0] + x[3]) * pyo.atan(x[1]) - model.named, model.p))
    model.rows.add(2.0 * x[3] + 3.0 * x[0] + model.p * x[1] * x[3] <= 4)
    check_derivatives(model)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.goal.set_value(abs(m.x[0])), "abs is not a smooth function"),
        (lambda m: setattr(m.x[0], "domain", pyo.Binary), "not continuous"),
        (lambda m: m.goal.deactivate(), "one active objective"),
    ],
)
def test_what_cannot_be_compiled_is_refused(spoil, message):
    model, _ = small_model()
    spoil(model)
    with pytest.raises(dsse.InputError, match=message):
        CompiledProblem(model)
