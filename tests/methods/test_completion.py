import sys

import cvxpy as cp
import numpy as np
import pytest

import dsse_opt as dsse
from dsse_opt.methods.completion import _nuclear_norm
from tests.opendss import network_of, truth_of
from tests.warned import UNDERDETERMINED, expects


def test_the_small_cones_give_the_nuclear_norm():
    table = np.random.default_rng(0).normal(size=(27, 11))
    norm, ties = _nuclear_norm(cp, cp.Constant(table.ravel()))
    value = cp.Problem(cp.Minimize(norm), ties).solve(solver=cp.CLARABEL)
    assert value == pytest.approx(np.linalg.norm(table, "nuc"), rel=1e-6)


@expects(UNDERDETERMINED)
def test_the_error_falls_as_data_grows():
    network, errors = dsse.cases.baran_wu33_heavy(), []
    assert dsse.power_flow(network).voltages.vm_pu.min() == pytest.approx(0.82, abs=1e-3)
    for share in (0.1, 0.5):
        meters = [dsse.PMUs(elements=["bus.1"]), dsse.RandomMeters(share=share)]
        runs = [dsse.simulate(network, meters, seed=seed) for seed in range(3)]
        found = [dsse.MatrixCompletion(network).solve(run.readings) for run in runs]
        errors.append(
            np.mean([(r.voltages.vm_pu - runs[0].truth.voltages.vm_pu).abs() for r in found])
        )
    assert errors[1] < 0.01 < errors[0]


@expects(UNDERDETERMINED)
@pytest.mark.parametrize("name", ["transformers", "ieee123"])
def test_unbalanced_feeders_with_half_the_readings(name):
    truth = truth_of(name)
    result = dsse.MatrixCompletion(network_of(name)).solve(
        truth.readings(seed=0).sample(frac=0.6, random_state=0)
    )
    voltages = result.voltages
    want = [abs(truth.volts[f"{row.bus}.{row.phase}"]) for row in voltages.itertuples()]
    assert (voltages.vm_v / want - 1).abs().mean() < 0.01


def test_the_missing_extra_is_named(ieee13, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(dsse.InputError, match="extra 'completion'"):
        dsse.MatrixCompletion(ieee13)
