import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import dsse_opt as dsse
from tests.opendss import COLUMNS, network_of, truth_of
from tests.warned import BAD_DATA, HINT, expects

ONE_LOAD = dsse.NetworkBuilder().source("s", "a.1", kv=0.23).load("l", "a.1").build()


def power(criterion, *rows, extra=()):
    """Estimate one load's P from several readings of it. Returns P and the objective."""
    table = [["load.l", "p", 1, *row] for row in rows] + [
        ["load.l", "q", 1, 0, 1, *[""] * len(extra)]
    ]
    table = pd.DataFrame(table, columns=[*COLUMNS, *extra])
    result = dsse.Estimator(ONE_LOAD, criterion=criterion, reference="fixed").solve(table)
    return result.injections.p_kw.iloc[-1], result.objective


@expects(BAD_DATA)
def test_unweighted_criteria_ignore_sigma():
    rows = [(1, 0.01), (2, 5), (6, 1)]
    assert power("ls", *rows) == pytest.approx((3, 14), abs=1e-5)
    assert power("lav", *rows) == pytest.approx((2, 5), abs=1e-5)


@expects(BAD_DATA, HINT)
def test_huber_caps_an_outliers_pull():
    # 2 (x - 1) + 2 (x - 2) = 2 k at the optimum
    got = power(dsse.Huber(threshold=1.2), (1, 1), (2, 1), (50, 1))
    assert got == pytest.approx((2.1, 1.1**2 + 0.1**2 + 2.4 * 47.9 - 1.44), abs=1e-5)


@expects(BAD_DATA)
def test_each_reading_may_name_its_own():
    # 2 (x - 1) = 1 where a square meets an absolute value
    got = power("wls", (1, 1, ""), (9, 1, "RWLAV"), extra=["criterion"])
    assert got == pytest.approx((1.5, 0.25 + 7.5), abs=1e-5)
    with pytest.raises(dsse.MeasurementError, match="row 0: unknown criterion 'wsl'"):
        power("wls", (1, 1, "wsl"), extra=["criterion"])


def mixture(x):
    return 0.7 * stats.norm(1, 0.3).pdf(x) + 0.3 * stats.norm(4, 1).pdf(x)


DENSITIES = {
    "normal": stats.norm(2, 0.7),
    "Log-normal": stats.lognorm(0.5, scale=2),
    "exponential": stats.expon(scale=2),
    "gamma": stats.gamma(3, scale=0.8),
    "weibull": stats.weibull_min(1.8, scale=2.5),
    "beta(-1, 6)": stats.beta(2.5, 4, loc=-1, scale=7),
    "mixture(0.7 1 0.3; 0.3 4 1)": None,
}


@pytest.mark.parametrize("meter", [(3.5, 0.4), (-0.5, 0.6)])
@pytest.mark.parametrize("name", DENSITIES)
def test_maximum_likelihood_against_scipys_densities(name, meter):
    known = DENSITIES[name]
    pdf, moments = (known.pdf, (known.mean(), known.std())) if known else (mixture, (1.9, 1.5))
    grid = np.linspace(-1, 6, 700_001)
    density = np.maximum(pdf(grid), 1e-300)
    cost = -2 * np.log(density / density.max()) + ((grid - meter[0]) / meter[1]) ** 2
    got = power("mle", (*moments, name), (*meter, ""), extra=["distribution"])
    assert got == pytest.approx((grid[cost.argmin()], cost.min()), abs=1e-4)


@expects(BAD_DATA, HINT)
def test_a_mixture_far_from_every_peak():
    got = power(
        "mle", (1, 1, "mixture(1 1 0.01; 1 2 0.02)"), (9, 0.001, ""), extra=["distribution"]
    )
    best = optimize.minimize_scalar(lambda x: ((x - 2) / 0.02) ** 2 + ((x - 9) / 0.001) ** 2)
    assert got[0] == pytest.approx(best.x, abs=1e-6)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ((1, 1, "cauchy"), "unknown distribution"),
        ((-1, 1, "gamma"), "above zero"),
        ((1, 2, "gamma"), "no maximum"),
        ((1, 2, "weibull"), "no maximum"),
        ((1, 0.2, "gamma(2)"), "no parameters"),
        ((7, 1, "beta(0 5)"), "range that holds"),
        ((1, 1, "mixture(1 2)"), "each component"),
        ((1, 1, "beta(a b)"), "not all numbers"),
    ],
)
def test_a_bad_distribution_is_named(row, cause):
    with pytest.raises(dsse.MeasurementError, match=f"row 0: .*{cause}"):
        power("mle", row, extra=["distribution"])


def test_a_distribution_that_no_criterion_reads_is_reported():
    with pytest.warns(dsse.DsseWarning, match="only mle uses"):
        power("wls", (1, 0.3, "gamma"), extra=["distribution"])


def test_maximum_likelihood_of_normal_readings_is_wls(ieee13, readings):
    wls, mle = (dsse.Estimator(ieee13, criterion=name).solve(readings) for name in ("wls", "mle"))
    assert mle.objective == pytest.approx(wls.objective, rel=1e-9)
    assert mle.voltages.vm_pu.tolist() == pytest.approx(wls.voltages.vm_pu.tolist(), abs=1e-9)


@expects(BAD_DATA)
@pytest.mark.parametrize("criterion", ["wlav", "huber"])
def test_robust_criteria_shrug_off_a_voltage_20_sigma_off(criterion):
    truth = truth_of("enwl-1-1")
    estimator = dsse.Estimator(network_of("enwl-1-1"), criterion=criterion)
    errors = []
    for seed in range(20):
        clean = truth.readings(seed=seed)
        bad = clean.copy()
        row = np.random.default_rng(seed).choice(np.flatnonzero(clean.quantity == "vm"))
        bad.loc[row, "value"] += 20 * bad.sigma[row]
        errors.append([truth.error(estimator.solve(t), magnitude=True) for t in (clean, bad)])
    on_clean, on_bad = np.median(errors, axis=0)
    assert on_bad <= 2 * on_clean


def test_a_failure_with_a_criterion_of_the_user_s_says_what_to_check(ieee13, readings):
    class LogCosh(dsse.Criterion):
        name = "logcosh"

        def residual(self, term):
            return pyo.log(pyo.cosh(term.error))

    estimator = dsse.Estimator(ieee13, criterion=LogCosh(), solver_options={"max_iter": 1})
    with pytest.raises(dsse.SolveError, match="The criterion is your own"):
        estimator.solve(readings)
