"""Both ways to Ipopt, and the multipliers that they and HiGHS give."""

import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from packaging.requirements import Requirement

import dsse_opt as dsse
from dsse_opt.solvers import ipopt
from dsse_opt.solvers.compiled import CompiledProblem
from dsse_opt.solvers.dispatch import solve_compiled


def use(monkeypatch, name):
    pytest.importorskip(name)
    monkeypatch.setattr(ipopt, "_binding", lambda: import_module(f"dsse_opt.solvers.ipopt_{name}"))


@pytest.fixture(params=["cyipopt", "casadi"])
def binding(request, monkeypatch, capfd):
    use(monkeypatch, request.param)
    yield
    assert capfd.readouterr() == ("", "")


@pytest.fixture(params=["cyipopt", "casadi", "highs"])
def solver(request, monkeypatch):
    if request.param == "highs":
        return "highs"
    use(monkeypatch, request.param)
    return "ipopt"


def circle(least=0.0):
    """The point of the unit circle that is furthest along (3, 4), which is (0.6, 0.8)."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], initialize=1.0, bounds=(least, None))
    model.on = pyo.Constraint(expr=model.x[0] ** 2 + model.x[1] ** 2 == 1)
    model.goal = pyo.Objective(expr=-3 * model.x[0] - 4 * model.x[1])
    return CompiledProblem(model)


@pytest.mark.parametrize("formulation", ["ivr", "acp", "lindist3flow"])
@pytest.mark.parametrize("criterion", ["wls", "rwlav"])
def test_casadis_ipopt_gives_cyipopts_answer(monkeypatch, ieee13, readings, formulation, criterion):
    results = []
    for name in ("cyipopt", "casadi"):
        use(monkeypatch, name)
        options = {"formulation": formulation, "criterion": criterion, "solver": "ipopt"}
        results.append(dsse.Estimator(ieee13, **options).solve(readings))
    first, second = results
    assert second.objective == pytest.approx(first.objective, rel=1e-8)
    assert second.voltages.vm_pu.tolist() == pytest.approx(first.voltages.vm_pu.tolist(), abs=1e-8)
    assert second.summary["iterations"] == first.summary["iterations"]


def test_it_runs_where_cyipopt_is_absent():
    code = """import sys; sys.modules["cyipopt"] = None
import dsse_opt as dsse
network = dsse.cases.ieee13()
result = dsse.Estimator(network, solver="ipopt").solve(dsse.simulate(network, seed=1).readings)
print(result.summary["solver"], "dsse_opt.solvers.ipopt_casadi" in sys.modules)"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("ipopt True\n", "")


def test_a_curved_rows_multiplier(binding):
    """The optimum is -5 √r on the circle of squared radius r."""
    found = ipopt.solve(circle(), {})
    assert [*found.x, *found.row_multipliers] == pytest.approx([0.6, 0.8, -2.5])
    assert ipopt.version().startswith("3.")


@pytest.mark.parametrize(
    ("least", "options", "status", "message"),
    [
        (2, {}, "infeasible", r"in \d+ iterations: The constraints seem infeasible"),
        (0, {"max_iter": 2}, "iteration_limit", "in 2 iterations: Maximum number"),
        (0, {"max_wall_time": 1e-9}, "time_limit", "in 0 iterations: Maximum wall time"),
    ],
)
def test_a_failure_has_its_status(binding, least, options, status, message):
    with pytest.raises(dsse.SolveError, match=message) as caught:
        ipopt.solve(circle(least), options)
    assert caught.value.status == status


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("nope", 1),
        ("tol", -1),
        ("tol", "small"),
        ("tol", None),
        ("max_iter", 2.5),
        ("max_iter", 2**40),
        ("max_iter", True),
        ("mu_strategy", "odd"),
        ("mu_strategy", 1),
    ],
)
def test_a_bad_option_is_named(binding, name, value):
    with pytest.raises(dsse.InputError, match=f"does not take the option {name}={value!r}"):
        ipopt.solve(circle(), {name: value})


def test_a_linear_solver_that_is_not_there(binding):
    with pytest.raises(dsse.InputError, match="cannot run with these options"):
        ipopt.solve(circle(), {"linear_solver": "ma57", "hsllib": "none"})


def test_whole_numbers_do_for_real_options(binding):
    assert ipopt.solve(circle(), {"mu_max": 1000, "dual_inf_tol": 1}).x == pytest.approx([0.6, 0.8])


def test_an_interrupt_is_not_swallowed(binding, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(CompiledProblem, "hessian", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ipopt.solve(circle(), {})


@pytest.mark.parametrize("power", [1, 2])
def test_multipliers_are_the_optimums_slopes(solver, power):
    """Each variable is held by one bound b, so its term w bᵖ has the slope w p bᵖ⁻¹."""
    model = pyo.ConcreteModel()
    bounds = {3: (5, 9), 4: (-9, -6), 5: (7, 7)}
    model.x = x = pyo.Var(range(6), bounds=lambda _, k: bounds.get(k, (None, None)), initialize=0)
    model.rows = pyo.ConstraintList()
    for row in (x[0] >= 2, x[1] <= -3, x[2] == 4, x[0] + x[3] <= 100):
        model.rows.add(row)
    weights, held = np.array([1, 2, 3, 4, 5, 6]), np.array([2, -3, 4, 5, -6, 7])
    weights = weights * np.sign(held) ** power
    model.goal = pyo.Objective(expr=sum(int(w) * x[k] ** power for k, w in enumerate(weights)))
    problem = CompiledProblem(model)
    found = solve_compiled(problem, solver, {})
    slopes = weights * power * held ** (power - 1)
    order = np.argsort([variable.index() for variable in problem.variables])
    assert found.row_multipliers == pytest.approx([*slopes[:3], 0], abs=1e-6)
    assert found.bound_multipliers[order] == pytest.approx([0, 0, 0, *slopes[3:]], abs=1e-6)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("ipopt", {"max_iter": np.int64(90), "tol": np.float32(1e-7), "sb": np.str_("yes")}),
        ("highs", {"simplex_iteration_limit": np.int32(9999), "output_flag": np.False_}),
        ("gauss-newton", {"max_iter": np.int64(90), "tol": np.float64(1e-7)}),
    ],
)
def test_options_may_be_numpy_scalars(ieee13, readings, solver, options):
    blocks = {"formulation": "lindist3flow", "criterion": "rwlav"} if solver == "highs" else {}
    estimator = dsse.Estimator(ieee13, solver=solver, solver_options=options, **blocks)
    assert estimator.solve(readings).summary["solver"] == solver


@pytest.mark.parametrize(
    ("python", "system", "machine", "has_wheel"),
    [
        ("3.11", "linux", "x86_64", True),
        ("3.13", "linux", "aarch64", True),
        ("3.13", "darwin", "arm64", True),
        ("3.12", "win32", "AMD64", True),
        ("3.14", "linux", "x86_64", False),
        ("3.12", "darwin", "x86_64", False),
        ("3.12", "win32", "ARM64", False),
        ("3.12", "linux", "ppc64le", False),
    ],
)
def test_cyipopt_is_asked_for_only_where_it_has_a_wheel(python, system, machine, has_wheel):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (wanted,) = (Requirement(line) for line in project["dependencies"] if "cyipopt" in line)
    where = {"python_version": python, "sys_platform": system, "platform_machine": machine}
    assert wanted.marker.evaluate(where) == has_wheel
