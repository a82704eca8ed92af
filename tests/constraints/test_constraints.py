import numpy as np
import pytest

import dsse_opt as dsse
from dsse_opt.formulations import FORMULATIONS
from tests.warned import BAD_DATA, expects


def port(result, element, column):
    table = result.flows.query("side == 1") if element.startswith("line") else result.injections
    return table[table.element == element][column]


def drop(result, near, far):
    volts = result.voltages.set_index(["bus", "phase"]).vm_pu
    return (volts[near] - volts[far]).abs().max()


def power_factor(result, element):
    return np.cos(np.arctan2(*(port(result, element, c).sum() for c in ("q_kvar", "p_kw"))))


# A constraint that the readings break, what it limits, and the limit.
CASES = {
    "low": (dsse.VoltageBounds(0.985, None), lambda r: r.voltages.vm_pu.min(), 0.985),
    "high": (dsse.VoltageBounds(0.9, 1.05), lambda r: r.voltages.vm_pu.max(), 1.05),
    "one bus": (
        dsse.VoltageBounds(None, 1.03, buses=["680"]),
        lambda r: r.voltages.query("bus == '680'").vm_pu.max(),
        1.03,
    ),
    "current": (
        dsse.CurrentBounds("line.692675", max_a=195),
        lambda r: port(r, "line.692675", "cm_a").max(),
        195,
    ),
    "power": (
        dsse.PowerBounds("load.675?", p_kw=(75, None)),
        lambda r: port(r, "load.675b", "p_kw").sum(),
        75,
    ),
    "total": (
        dsse.PowerBounds("load.671", q_kvar=(0, 600), phase="total"),
        lambda r: port(r, "load.671", "q_kvar").sum(),
        600,
    ),
    "direction": (
        dsse.FlowDirection("load.670a", reverse=True),
        lambda r: 1 + port(r, "load.670a", "p_kw").sum(),
        1,
    ),
    "factor": (
        dsse.PowerFactor("load.*", minimum=0.8),
        lambda r: power_factor(r, "load.675b"),
        0.8,
    ),
    "drop": (dsse.VoltageDrop(0.04), lambda r: drop(r, "rg60", "632"), 0.04),
    "pair": (
        dsse.VoltageDrop(0.04, between=[("632", "611")]),
        lambda r: drop(r, "632", "611"),
        0.04,
    ),
}


@expects(BAD_DATA)
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_constraint_that_the_readings_break_ends_up_tight(ieee13, readings, formulation, case):
    constraint, measure, limit = CASES[case]
    close = pytest.approx(limit, rel=0.04 if (formulation, case) in APPROXIMATE else 1e-5)
    assert measure(dsse.Estimator(ieee13).solve(readings)) != pytest.approx(limit, rel=1e-3)
    estimator = dsse.Estimator(ieee13, formulation=formulation, constraints=[constraint])
    assert measure(estimator.solve(readings)) == close


# LinDist3Flow holds |V|, |I| and a delta's total power only to first order.
APPROXIMATE = {("lindist3flow", case) for case in ("drop", "pair", "total", "current")}


def test_loose_constraints_change_nothing(ieee13, readings):
    loose = [
        dsse.VoltageBounds(0.85, 1.15),
        dsse.FlowDirection("line.650632"),
        dsse.PowerFactor("load.6*", minimum=0.5, q_sign="positive"),
    ]
    free, held = (dsse.Estimator(ieee13, constraints=c).solve(readings) for c in ([], loose))
    assert held.objective == pytest.approx(free.objective, rel=1e-6)


@expects(BAD_DATA)
def test_a_bound_also_holds_on_a_bus_that_was_reduced_away():
    """Charging lifts the open end of a long cable above every bus that is kept."""
    builder = dsse.NetworkBuilder().source("s", "a", kv=33).load("l", "a", kw=100)
    network = builder.line("cable", "a", "end", z_ohm=2 + 20j, c_nf=9000).build()
    table = dsse.simulate(network, noise=False).readings.query("quantity != 'q'")
    assert dsse.Estimator(network, pseudo=True).solve(table).voltages.vm_pu.max() > 1.02
    bounded = dsse.Estimator(network, pseudo=True, constraints=[dsse.VoltageBounds(0.9, 1.02)])
    assert bounded.solve(table).voltages.vm_pu.max() == pytest.approx(1.02, abs=1e-6)


def test_a_function_of_the_problem_is_a_constraint(ieee13, readings):
    def equal(problem):
        return problem.expression("load.634b", "p", 2) == problem.expression("load.634c", "p", "c")

    result = dsse.Estimator(ieee13, constraints=[equal]).solve(readings)
    assert port(result, "load.634b", "p_kw").sum() == pytest.approx(
        port(result, "load.634c", "p_kw").sum()
    )


@pytest.mark.parametrize("criterion", ["wls", "rwlav"])
@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    ("constraints", "reference"),
    [
        (
            [dsse.VoltageBounds(0.95, 1.05), dsse.PowerBounds("vsource.*", q_kvar=(-9e3, 9e3))],
            "fixed",
        ),
        ([dsse.VoltageBounds(0.99, 1.01), dsse.CurrentBounds("line.650632", max_a=900)], "angles"),
        ([dsse.FlowDirection("load.611"), dsse.PowerBounds("load.611", p_kw=(None, -5))], "angles"),
    ],
)
def test_infeasible_constraints_are_reported_as_such(
    ieee13, readings, constraints, reference, formulation, criterion
):
    options = {"formulation": formulation, "criterion": criterion, "reference": reference}
    with pytest.raises(dsse.SolveError, match="constraints are infeasible") as caught:
        dsse.Estimator(ieee13, constraints=constraints, **options).solve(readings)
    assert caught.value.status == "infeasible"


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: dsse.VoltageBounds(1.1, 0.9), "above the upper"),
        (lambda: dsse.VoltageBounds(207, 253), "per unit"),
        (lambda: dsse.VoltageBounds(0.9, 1.1, buses="6322"), "did you mean 'bus.632'"),
        (lambda: dsse.PowerFactor("load.*", minimum=95), "minimum"),
        (lambda: dsse.PowerBounds("load.*", p_kw=5), "not a pair"),
        (lambda: dsse.FlowDirection("pvsystem.*"), "no element matches"),
        (lambda: "v > 0.9", "not a constraint"),
    ],
)
def test_a_mistaken_constraint_is_bad_input(ieee13, make, cause):
    with pytest.raises(dsse.InputError, match=cause):
        dsse.Estimator(ieee13, constraints=[make()])
