import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dsse_opt as dsse
from tests.opendss import COLUMNS, network_of, truth_of
from tests.warned import BAD_DATA, POOR_FIT, expects

DRAWS = 300


@expects(BAD_DATA)
@pytest.mark.parametrize("name", ["ieee13", "ieee123", "enwl-1-1"])
def test_intervals_false_alarms_and_flags_over_300_draws(name):
    truth, estimator = truth_of(name), dsse.Estimator(network_of(name))
    exact, rng = truth.readings(), np.random.default_rng(0)
    nodes = estimator.solve(exact).voltages
    want = np.abs([truth.volts[f"{row.bus}.{row.phase}"] for row in nodes.itertuples()])
    covered, alarms, flagged = [], [], []
    for _ in range(DRAWS):
        result = estimator.solve(exact.assign(value=rng.normal(exact.value, exact.sigma)))
        table = result.voltages
        covered.append(np.abs(1 - want / table.vm_v) * table.vm_pu <= 1.96 * table.vm_sigma_pu)
        alarms.append(not result.summary["chi_square_passed"])
        flagged.append(result.residuals.flagged.any())
    assert 0.93 <= np.mean(covered) <= 0.97
    assert 0.02 <= np.mean(alarms) <= 0.08
    assert np.mean(flagged) <= 0.05


@pytest.mark.parametrize("name", ["four_wire", "mesh"])
def test_every_sigma_is_what_moving_each_reading_by_its_own_shows(name):
    """To first order, a variance is the sum of the squared effects of the readings' sigmas."""
    exact, estimator = truth_of(name).readings(), dsse.Estimator(network_of(name), solver="ipopt")
    base = estimator.solve(exact)
    nudged = [
        estimator.solve(exact.assign(value=exact.value + 0.01 * exact.sigma * (exact.index == k)))
        for k in exact.index
    ]
    columns = {"voltages": ["vm_pu", "va_deg"], "flows": ["p_kw", "q_kvar", "cm_a", "ca_deg"]}
    for table, names in (columns | {"injections": columns["flows"]}).items():
        whole_table = getattr(base, table)
        live = whole_table.get("cm_a", whole_table.get("vm_v")) > 0.1
        for column in names:
            effects = [
                (getattr(other, table)[column] - whole_table[column])[live] / 0.01
                for other in nudged
            ]
            sigma = whole_table[column.replace("_", "_sigma_")][live]
            assert sigma.tolist() == pytest.approx(
                np.linalg.norm(effects, axis=0), rel=5e-3, abs=1e-6
            )


def test_the_chance_of_being_outside_the_limits():
    network = dsse.NetworkBuilder().source("s", "a.1", kv=0.2).build()
    result = dsse.Estimator(network).solve(
        pd.DataFrame([["bus.a", "vm", 1, 182, 2]], None, COLUMNS)
    )
    chance = result.probability_outside(0.9, 0.93).p_outside.item()
    assert chance == pytest.approx(stats.norm.cdf(-1) + stats.norm.sf(2))
    neutrals = dsse.Estimator(network_of("four_wire")).solve(truth_of("four_wire").readings())
    table = neutrals.probability_outside()
    assert table.p_outside.isna().tolist() == (table.phase == 4).tolist()


@expects(BAD_DATA, POOR_FIT)
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"constraints": [dsse.VoltageBounds(0.5, 1.5)]}, None),
        ({"constraints": [dsse.VoltageBounds(0.98, 1.5)]}, "constraint is active"),
        (
            {"constraints": [lambda p: p.expression("load.611", "p", 3) <= 150]},
            "constraint is active",
        ),
        ({"constraints": [lambda p: p.expression("load.611", "p", 3) == 150]}, None),
        ({"criterion": "huber"}, "not least squares"),
        ({"formulation": "lindist3flow"}, "error of its own"),
    ],
)
def test_it_says_where_the_sigmas_are_approximate(ieee13, readings, options, cause):
    causes = dsse.Estimator(ieee13, **options).solve(readings).summary["approximate"]
    assert [cause in text for text in causes] == [True] * bool(cause)
