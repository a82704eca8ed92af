"""What a researcher adds to the model takes effect and is counted, or is refused by name."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements

import dsse_opt as dsse
from tests.opendss import COLUMNS, Truth
from tests.warned import BAD_DATA, SOME_DO_NOT_FIT, expects

# As many readings as unknowns, so that each answer has a closed form.
ROWS = [("bus.head", "vm", phase, 235, 0.2) for phase in (1, 2, 3)]
ROWS += [("load.a", "p", 1, 3.0, 0.1), ("load.a", "q", 1, 1.0, 0.1)]
ROWS += [("load.b", "p", 2, 5.0, 0.2), ("load.b", "q", 2, 1.0, 0.1)]
READINGS = pd.DataFrame(ROWS, columns=COLUMNS)
LINEAR = [{"formulation": "lindist3flow", "criterion": name} for name in ("wls", "rwlav", "huber")]


@pytest.fixture(scope="module")
def network():
    builder = dsse.NetworkBuilder().source("grid", "head", kv=0.4)
    builder.line("cable", "head", "end", z_ohm=0.05 + 0.02j)
    return builder.load("a", "end.1", kw=3).load("b", "end.2", kw=3).build()


def built(network, **options):
    problem = dsse.Estimator(network, **options).build(READINGS)
    return (
        problem,
        problem.model,
        problem.expression("load.a", "p", 1),
        problem.expression("load.b", "p", 2),
    )


def loads(result, column="p_kw"):
    return result.injections[column].iloc[-2:].tolist()


def tied(model, a, b):
    model.kw = pyo.Var([0, 1], bounds=(0, 10))
    model.same = pyo.Constraint([0, 1], rule=lambda m, k: m.kw[k] == (a, b)[k])
    return model.kw


@expects(BAD_DATA)
@pytest.mark.parametrize("options", LINEAR, ids=lambda options: options["criterion"])
def test_an_sos_switches_off_the_load_that_costs_least(network, options):
    """a is 30 sigmas from zero, and b 25."""
    problem, model, a, b = built(network, **options)
    model.one = pyo.SOSConstraint(var=tied(model, a, b), sos=1)
    result = problem.solve()
    assert loads(result) == pytest.approx([3, 0], abs=0.02)
    assert result.summary["solver"] == "highs"
    assert result.summary["chi_square"] == pytest.approx(625, rel=1e-4)
    assert result.summary["degrees_of_freedom"] == 1


@expects(BAD_DATA)
@pytest.mark.parametrize("options", LINEAR, ids=lambda options: options["criterion"])
def test_a_disjunction_takes_its_nearer_side_and_leaves_the_model_as_it_was(network, options):
    problem, model, a, _ = built(network, **options)
    model.either = Disjunction(expr=[[a <= 1], [a >= 4]])
    for _ in range(2):
        result = problem.solve()
        assert pyo.value(a) == pytest.approx(4, abs=1e-5)
        assert [side.indicator_var.value for side in model.either.disjuncts] == [False, True]
        assert result.summary["chi_square"] == pytest.approx(100, rel=1e-3)


@expects(BAD_DATA)
def test_integers_logic_and_complementarity(network):
    problem, model, a, b = built(network, formulation="lindist3flow")
    model.heaters = pyo.Var(domain=pyo.NonNegativeIntegers)
    model.each = pyo.Constraint(expr=b == 1.8 * model.heaters)
    assert problem.solve().objective == pytest.approx(4, rel=1e-4)
    assert model.heaters.value == 3

    problem, model, a, b = built(network, formulation="lindist3flow")
    model.state = Disjunct(range(4))
    for side, relation in zip(model.state.values(), (a >= 3, a <= 2, b >= 5, b <= 4), strict=True):
        side.row = pyo.Constraint(expr=relation)
    model.on = Disjunction([0, 2], rule=lambda m, k: [m.state[k], m.state[k + 1]])
    model.rule = pyo.LogicalConstraint(
        expr=model.state[0].indicator_var.implies(model.state[3].indicator_var)
    )
    assert problem.solve().objective == pytest.approx(25, rel=1e-4)

    problem, model, a, b = built(network, formulation="lindist3flow")
    kw = tied(model, a, b)
    model.pair = Complementarity(expr=complements(kw[0] >= 1, kw[1] >= 2))
    result = problem.solve()
    assert (result.objective, result.summary["chi_square"]) == pytest.approx((225, 225), rel=1e-4)


def test_a_piecewise_function_is_followed(network):
    problem, model, a, b = built(network, formulation="lindist3flow")
    kw = tied(model, a, b)
    points = {"pw_pts": [0, 2, 4, 10], "f_rule": [0, 6, 4, 10], "pw_constr_type": "EQ"}
    model.curve = pyo.Piecewise(kw[1], kw[0], pw_repn="SOS2", **points)
    assert problem.solve().objective == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "add", "cause"),
    [
        ({}, lambda a: Disjunction(expr=[[a <= 1], [a >= 4]]), "mine.*not linear"),
        ({"solver": "ipopt"}, lambda a: Disjunction(expr=[[a <= 1], [a >= 4]]), "mine.*discrete"),
    ],
)
def test_what_cannot_be_honoured_is_named(network, options, add, cause):
    problem, model, a, _ = built(network, **options)
    model.mine = add(a)
    with pytest.raises(dsse.InputError, match=cause):
        problem.solve()


def test_a_derivative_is_refused_until_it_is_discretised(network):
    problem, model, a, _ = built(network)
    model.t = ContinuousSet(bounds=(0, 1))
    model.kwh = pyo.Var(model.t, initialize=0)
    model.rate = DerivativeVar(model.kwh)
    model.drawn = pyo.Constraint(model.t, rule=lambda m, t: m.rate[t] == a)
    model.kwh[0].fix(0)
    with pytest.raises(dsse.InputError, match="rate is a DerivativeVar"):
        problem.solve()
    pyo.TransformationFactory("dae.finite_difference").apply_to(model, nfe=2)
    problem.solve()
    assert model.kwh[1].value == pytest.approx(3)


@expects(BAD_DATA)
@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_a_pyomo_solver_honours_a_disjunction_too(network, name):
    problem, model, a, _ = built(network, **LINEAR[1], solver=pyo.SolverFactory(name))
    model.either = Disjunction(expr=[[a <= 1], [a >= 4]])
    assert problem.solve().summary["chi_square"] == pytest.approx(100, rel=1e-3)
    assert pyo.value(a) == pytest.approx(4, abs=1e-3)


def test_a_built_model_says_that_it_removes_no_bad_data(network):
    with pytest.warns(dsse.DsseWarning, match="removes no bad data"):
        built(network, bad_data="remove")


@expects(SOME_DO_NOT_FIT)
def test_a_series_honours_a_rules_disjunction(network):
    def rule(problem):
        a = problem.expression("load.a", "p", 1)
        problem.model.either = Disjunction(expr=[[a <= 1], [a >= 4]])

    day = pd.concat(
        READINGS.replace({"value": {3.0: kw}}).assign(time=kw) for kw in (1.5, 3.5, 6.0)
    )
    series = dsse.Estimator(network, formulation="lindist3flow", constraints=[rule]).solve(day)
    assert series.snapshots.objective.tolist() == pytest.approx([25, 25, 0], abs=1e-3)


@expects(BAD_DATA)
@pytest.mark.parametrize("solver", ["auto", "gauss-newton", pyo.SolverFactory("cyipopt")])
@pytest.mark.parametrize("sign", [1, -1])
def test_duals_and_the_objective_keep_the_users_units_and_sign(network, solver, sign):
    """The optimum is ((c - 3) / 0.1)² for a = c = 3.5 kW, whose slope is 100 for each kW."""
    problem, model, a, _ = built(network, solver=solver)
    model.known = pyo.Constraint(expr=1000 * a == 3500)
    model.objective.set_value(sign * model.objective.expr)
    model.objective.sense = pyo.minimize if sign > 0 else pyo.maximize
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert problem.solve().objective == pytest.approx(sign * 25)
    assert model.dual[model.known] == pytest.approx(sign * 0.1, rel=1e-5)


@expects(BAD_DATA)
def test_a_bounds_multiplier_and_an_idle_suffix(network):
    problem, model, a, b = built(network, formulation="lindist3flow", criterion="rwlav")
    tied(model, a, b)[0].setub(2.5)
    model.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.priority = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    with pytest.warns(dsse.DsseWarning, match="priority has no effect"):
        problem.solve()
    assert model.rc[model.kw[0]] == pytest.approx(-10)


@pytest.mark.parametrize("formulation", ["ivr", "acr", "acp", "lindist3flow"])
@pytest.mark.parametrize("criterion", ["wls", "rwls"])
def test_sigmas_and_tests_count_a_users_variable(network, formulation, criterion):
    """b draws 5/3 of what a does, so both read one power: b's reading has a sigma of 0.12 in it."""
    problem, model, a, b = built(network, formulation=formulation, criterion=criterion)
    within = 0.02 if formulation == "lindist3flow" else 1e-4  # it takes 235 V for 231
    model.kw = pyo.Var(initialize=1)
    model.same = pyo.ConstraintList(rule=[a == model.kw, b == 5 / 3 * model.kw])
    result = problem.solve()
    assert loads(result, "p_sigma_kw")[0] == pytest.approx((0.1**-2 + 0.12**-2) ** -0.5, rel=within)
    assert result.summary["degrees_of_freedom"] == 1
    assert result.residuals.critical.tolist() == [True] * 3 + [False, True, False, True]


@expects(BAD_DATA)
def test_a_prior_in_the_objective_counts(network):
    """The meter of a has a bias with a sigma of 0.3, and b is known to draw what a does."""
    problem, model, a, b = built(network)
    model.bias = pyo.Var(initialize=0)
    model.same = pyo.Constraint(expr=b == a + model.bias)
    model.objective.set_value(model.objective.expr + (model.bias / 0.3) ** 2)
    result = problem.solve()
    assert result.summary["chi_square"] == pytest.approx(4 / 0.14, rel=1e-4)
    assert (result.summary["degrees_of_freedom"], result.summary["approximate"]) == (1, [])
    assert loads(result, "p_sigma_kw")[0] == pytest.approx((100 + 1 / 0.13) ** -0.5, rel=1e-3)
    assert result.residuals.normalized[3] == pytest.approx(-2 / 0.14**0.5, rel=1e-3)


@pytest.mark.parametrize(("most_kw", "freedom", "sigma"), [(2.8, 1, 0), (3.2, 0, 0.1)])
def test_an_inequality_counts_only_while_it_is_active(network, most_kw, freedom, sigma):
    estimator = dsse.Estimator(network, constraints=[dsse.PowerBounds("load.a", p_kw=(0, most_kw))])
    series = estimator.solve(pd.concat(READINGS.assign(time=k) for k in range(3)))
    for result in (estimator.solve(READINGS), series.at(1)):
        assert result.summary["degrees_of_freedom"] == freedom
        assert loads(result, "p_sigma_kw")[0] == pytest.approx(sigma, abs=1e-4)


def test_a_fixed_variable_and_a_row_that_is_switched_off_count(network):
    problem, model, *_ = built(network)
    model.emf[0].fix(235 / 400 * 3**0.5 - 1)
    assert problem.solve().summary["degrees_of_freedom"] == 1
    model.readings[1].deactivate()
    assert problem.solve().summary["degrees_of_freedom"] == 0


def test_a_reading_that_is_changed_in_the_model_counts(network):
    problem, model, *_ = built(network)
    model.sigma[3] = 5 * model.sigma[3].value
    assert loads(problem.solve(), "p_sigma_kw")[0] == pytest.approx(0.5, rel=1e-4)


class ReadsHigh(dsse.Mapping):
    def expression(self, space, probe, near):
        return 1.1 * dsse.IVR.mappings["vm"].expression(space, probe, near)


@pytest.mark.parametrize("times", [None, 3])
def test_a_mapping_on_an_instance_is_used_counted_and_kept_to_it(network, times):
    formulation = dsse.IVR()
    formulation.mappings["vm"] = ReadsHigh()
    table = pd.concat(READINGS.assign(time=k) for k in range(times)) if times else READINGS
    for block, factor in ((formulation, 1.1), (dsse.IVR(), 1)):
        head = (
            dsse.Estimator(network, formulation=block).solve(table).voltages.query("bus == 'head'")
        )
        np.testing.assert_allclose(head.vm_v, 235 / factor)
        np.testing.assert_allclose(head.vm_sigma_pu * 400 / 3**0.5, 0.2 / factor, rtol=1e-3)


def test_a_copy_of_a_stock_formulation_is_still_stock(network):
    """Only the stock blocks solve one snapshot by Gauss-Newton. Workers have such copies."""
    estimator = pickle.loads(pickle.dumps(dsse.Estimator(network)))
    assert estimator.solve(READINGS).summary["solver"] == "gauss-newton"


def test_labels_name_every_variable(ieee13, readings):
    problem = dsse.Estimator(ieee13, reduce=False).build(readings)
    result, model, labels = problem.solve(), problem.model, problem.labels
    volts = result.voltages.set_index(["bus", "phase"]).vm_v
    for node in labels.nodes.itertuples():
        found = abs(complex(model.vr[node.Index].value, model.vi[node.Index].value)) * node.base_v
        assert found == pytest.approx(volts[node.bus, node.phase])
    assert 2 * labels.paths.is_series.sum() == len(model.ohm)
    line = labels.paths.query("element == 'line.684611'")
    assert line.iloc[:, 1:-1].to_numpy().tolist() == [[1, True, "684", 3, "611"]]
    (path,) = labels.paths.query("element == 'load.611'").itertuples()
    amps = abs(complex(model.cr[path.Index].value, model.ci[path.Index].value)) * path.base_a
    assert amps == pytest.approx(result.injections.set_index("element").cm_a["load.611"])


STREET = "new circuit.c basekv=0.4 bus1=p0 r1=0.01 x1=0.02 r0=0.01 x0=0.02\n" + "".join(
    f"new line.l{k} bus1=p{k - 1} bus2=p{k} r1=0.04 x1=0.02 r0=0.1 x0=0.04 c1=0 c0=0\n"
    f"new load.h{k} bus1=p{k}.{k % 3 + 1} phases=1 kv=0.23 kw={kw} pf=0.95 vminpu=0.5\n"
    for k, kw in enumerate([3, 5, 4, 6, 6, 6], 1)
)


def test_the_intervals_cover_with_a_users_equality_and_variable(write):
    """The last three houses draw one unknown power, which only two loose meters read."""
    truth, network = Truth(write("a.dss", STREET)), dsse.read_network(write("a.dss", STREET))

    def alike(problem):
        problem.model.kw = pyo.Var(initialize=5)
        return [
            problem.expression(f"load.h{k}", "p", "total") == problem.model.kw for k in (4, 5, 6)
        ]

    table = truth.readings().query("element != 'load.h6' or quantity == 'q'")
    table.loc[table.element.isin(["load.h4", "load.h5"]) & (table.quantity == "p"), "sigma"] = 1.0
    rng = np.random.default_rng(0)
    draws = (table.assign(time=k, value=rng.normal(table.value, table.sigma)) for k in range(300))
    series = dsse.Estimator(network, constraints=[alike]).solve(pd.concat(draws))
    volts = series.voltages
    true = [abs(truth.volts[f"{b}.{p}"]) for b, p in zip(volts.bus, volts.phase, strict=True)]
    covered = np.abs(volts.vm_v - true) <= 1.96 * volts.vm_sigma_pu * 400 / 3**0.5
    assert 0.93 <= covered.mean() <= 0.97
    last = series.injections.query("element == 'load.h6'")
    assert 0.92 <= (np.abs(last.p_kw - 6) <= 1.96 * last.p_sigma_kw).mean() <= 0.98
    assert 0.02 <= (series.snapshots.p_value < 0.05).mean() <= 0.08


@expects(BAD_DATA)
@pytest.mark.parametrize("options", LINEAR[:2])
@pytest.mark.parametrize("steps", [pyo.Set, lambda initialize: pyo.RangeSet(0, 12, 4)])
def test_a_domain_with_gaps_takes_its_nearest_value(network, options, steps):
    problem, model, a, _ = built(network, **options)
    model.steps = steps(initialize=[0, 4, 8, 12])
    model.kw = pyo.Var(within=model.steps)
    model.same = pyo.Constraint(expr=a == model.kw)
    assert loads(problem.solve()) == pytest.approx([4, 5], abs=0.02)
    assert model.kw.value == pytest.approx(4) and model.kw.domain is model.steps


def test_an_unbounded_model_is_told_from_an_infeasible_one(network):
    problem, model, _, _ = built(network, **LINEAR[1])
    model.free = pyo.Var(within=pyo.Integers)
    model.objective.set_value(model.objective.expr - model.free)
    with pytest.raises(dsse.SolveError, match="falls without limit") as failure:
        problem.solve()
    assert failure.value.status == "failed"
    model.half = pyo.Var(within=pyo.Integers)
    model.odd = pyo.Constraint(expr=2 * model.half == 1)
    with pytest.raises(dsse.SolveError) as failure:
        problem.solve()
    assert failure.value.status == "infeasible"
