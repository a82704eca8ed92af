import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import dsse_opt as dsse
from tests.opendss import COLUMNS, OWN, Truth, network_of, truth_of
from tests.warned import BAD_DATA, expects


@pytest.mark.parametrize("criterion", ["wls", "rwls", "wlav", "rwlav"])
@pytest.mark.parametrize("name", OWN)
def test_exact_readings_give_back_the_opendss_state(name, criterion):
    truth = truth_of(name)
    result = dsse.Estimator(network_of(name), criterion=criterion).solve(truth.readings())
    assert truth.error(result) < 1e-6


@pytest.mark.parametrize("name", OWN)
def test_relaxations_and_reduction_keep_the_optimum(name):
    table = truth_of(name).readings(seed=0)
    for exact, power in (("wls", 2), ("wlav", 1)):
        result = dsse.Estimator(network_of(name), criterion=exact).solve(table)
        plain_sum = ((result.residuals.residual / table.sigma).abs() ** power).sum()
        assert result.objective == pytest.approx(plain_sum, rel=1e-6)
        for options in ({"criterion": f"r{exact}"}, {"criterion": exact, "reduce": False}):
            other = dsse.Estimator(network_of(name), **options).solve(table)
            assert other.objective == pytest.approx(result.objective, rel=1e-6)


@expects(BAD_DATA)
def test_several_readings_of_one_quantity_give_their_weighted_mean_or_median():
    network = dsse.NetworkBuilder().source("s", "a.1", kv=0.23).build()
    rows = [["bus.a", "vm", 1, value, sigma] for value, sigma in [(228, 1), (231, 1), (240, 2)]]
    for criterion, volts in (("wls", (228 + 231 + 60) / 2.25), ("wlav", 231)):
        result = dsse.Estimator(network, criterion=criterion).solve(
            pd.DataFrame(rows, None, COLUMNS)
        )
        assert result.voltages.vm_v[0] == pytest.approx(volts, abs=1e-5)


def test_branch_meters_stand_in_for_a_customers():
    truth = truth_of("transformers")
    table = truth.readings().assign(side=1)
    rows = [
        (element, quantity, phase, truth.value(element, quantity, phase, side), 0.1, side)
        for element, phase, side in [("transformer.yy", "2", 2), ("transformer.yd", "total", 1)]
        for quantity in "pq"
    ]
    table = table[~table.element.isin(["load.yy", "load.yd", "bus.yy", "bus.yd"])]
    table = pd.concat([table, pd.DataFrame(rows, columns=table.columns)])
    result = dsse.Estimator(network_of("transformers")).solve(table)
    assert truth.error(result) < 1e-6
    assert result.residuals.residual.abs().max() < 1e-3


def unbalanced_source(write, sizes, angles):
    """A feeder whose three single-phase sources differ from the nominal file's."""
    lines = ["new circuit.c", "disable vsource.source"]
    for node, (pu, angle) in enumerate(zip(sizes, angles, strict=True), 1):
        lines.append(
            f"new vsource.s{node} phases=1 bus1=a.{node} basekv=2.4 pu={pu} "
            f"angle={angle - 120 * (node - 1)} z1=[0.01 0.05] z0=[0.01 0.05]"
        )
    return write("actual.dss", "\n".join(lines) + LOADED)


LOADED = """
new line.l bus1=a bus2=b r1=0.3 x1=0.6 r0=0.7 x0=1.9 c1=0 c0=0
new load.y bus1=b kv=4.16 kw=600 kvar=200
new load.d bus1=b conn=delta kv=4.16 kw=500 kvar=100"""


@expects(BAD_DATA)
@pytest.mark.parametrize(
    ("sizes", "angles", "able"),
    [
        ((1, 1, 1), (0, 0, 0), {"fixed", "balanced", "angles", "single"}),
        ((1.02, 1.02, 1.02), (0, 0, 0), {"balanced", "angles", "single"}),
        ((1.02, 1, 0.99), (0, 0, 0), {"angles", "single"}),
        ((1.02, 1, 0.99), (0, 1, -2), {"single"}),
    ],
)
def test_a_reference_fits_exactly_the_sources_it_allows(write, sizes, angles, able):
    nominal = f"new circuit.c bus1=a basekv={2.4 * 3**0.5} z1=[0.01 0.05] z0=[0.01 0.05]"
    network = dsse.read_network(write("nominal.dss", nominal + LOADED))
    truth = Truth(unbalanced_source(write, sizes, angles), seed=0)
    table = truth.readings()
    table["element"] = table.element.str.replace(r"vsource\..*", "vsource.source", regex=True)
    for reference in ("fixed", "balanced", "angles", "single"):
        result = dsse.Estimator(network, reference=reference).solve(table)
        assert (truth.error(result) < 1e-6) == (reference in able), reference


def test_the_contracts_example_with_a_constraint_of_the_users(ieee13, readings):
    estimator = dsse.Estimator(ieee13, formulation=dsse.IVR(), criterion=dsse.RWLAV())
    problem = estimator.build(readings)
    assert isinstance(problem.model, pyo.ConcreteModel)
    # Bus 680 is a dead end, which the reduction has removed.
    volts = problem.expression("bus.680", "vm", 1)
    problem.model.mine = pyo.Constraint(expr=pyo.log(volts) >= np.log(2400))
    with pytest.warns(dsse.DsseWarning, match="flagged"):  # the readings say otherwise
        voltages = problem.solve().voltages.set_index(["bus", "phase"])
    assert voltages.vm_v["680", 1] == pytest.approx(2400, abs=1e-3)
    assert estimator.solve(readings).voltages.set_index(["bus", "phase"]).vm_v["680", 1] < 2390


def test_a_solve_that_does_not_converge_is_never_an_estimate(ieee13, readings):
    with pytest.raises(dsse.SolveError, match="Maximum number of iterations") as caught:
        dsse.Estimator(ieee13, solver_options={"max_iter": 1}).solve(readings)
    assert caught.value.status == "iteration_limit"


@pytest.mark.parametrize(
    "options",
    [
        {"formulation": "dc"},
        {"criterion": 2},
        {"reference": "slack"},
        {"solver": "nothing"},
        {"solver_options": {"no_such_option": 1}},
    ],
)
def test_unknown_options_are_bad_input(ieee13, readings, options):
    with pytest.raises(dsse.InputError):
        dsse.Estimator(ieee13, **options).solve(readings)


@expects(BAD_DATA)
@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_only_the_ratios_of_the_sigmas_matter(size):
    network, table = network_of("mesh"), truth_of("mesh").readings(seed=0)
    weights = dsse.Estimator(network).solve(table.assign(sigma=table.sigma * size))
    plain = dsse.Estimator(network).solve(table)
    assert weights.voltages.vm_pu.tolist() == pytest.approx(plain.voltages.vm_pu.tolist(), abs=1e-7)


def test_a_result_prints_well_and_escapes_names():
    network = dsse.NetworkBuilder("<b>x").source("s", "<i>", kv=0.4).load("l", "<i>", kw=9).build()
    result = dsse.Estimator(network).solve(dsse.simulate(network).readings)
    assert "solved by" in repr(result)
    assert "&lt;i&gt;" in result._repr_html_()
    assert "<i>" not in result._repr_html_()
    assert "<b>" not in result._repr_html_()
