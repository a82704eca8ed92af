import pandas as pd
import pytest

import dsse_opt as dsse
from tests.opendss import COLUMNS, network_of, truth_of


@pytest.mark.parametrize("formulation", ["acr", "acp"])
@pytest.mark.parametrize("name", ["transformers", "mesh"])
def test_power_formulations_are_exact(name, formulation):
    truth, estimator = truth_of(name), dsse.Estimator(network_of(name), formulation=formulation)
    assert truth.error(estimator.solve(truth.readings())) < 1e-6
    noisy = truth.readings(seed=0)
    ivr = dsse.Estimator(network_of(name)).solve(noisy)
    assert estimator.solve(noisy).objective == pytest.approx(ivr.objective, rel=1e-7)


@pytest.mark.parametrize(
    ("formulation", "variables"),
    [
        ("ivr", "vr vi cr ci"),
        ("acr", "vr vi p q"),
        ("acp", "vm va p q"),
        ("lindist3flow", "w angle p q"),
    ],
)
def test_each_has_its_own_variables(ieee13, readings, formulation, variables):
    model = dsse.Estimator(ieee13, formulation=formulation).build(readings).model
    known = {"vr", "vi", "cr", "ci", "vm", "va", "w", "angle", "p", "q"}
    assert known & set(model.component_map()) == set(variables.split())


def test_lindist3flow_takes_every_transformer():
    truth = truth_of("transformers")
    estimator = dsse.Estimator(network_of("transformers"), formulation="lindist3flow")
    assert truth.error(estimator.solve(truth.readings()), magnitude=True) < 0.01


def test_lindist3flow_is_the_textbook_equation():
    """One loaded phase: w falls by 2 Re(conj(Z) S) on it, and couples into the others."""
    self_ohm, mutual, power = 2 + 3j, 0.5 + 1j, (300 + 100j) * 1e3
    builder = dsse.NetworkBuilder().source("s", "a", kv=10 * 3**0.5).load("l", "b.1")
    network = builder.line(
        "l", "a", "b", z_ohm=self_ohm - mutual, z0_ohm=self_ohm + 2 * mutual
    ).build()
    table = pd.DataFrame([["load.l", "p", 1, 300, 1], ["load.l", "q", 1, 100, 1]], columns=COLUMNS)
    result = dsse.Estimator(network, formulation="lindist3flow", reference="fixed").solve(table)
    turn = complex(-0.5, -(3**0.5) / 2)
    drops = [
        2 * (turn**k * z.conjugate() * power).real for k, z in enumerate([self_ohm, mutual, mutual])
    ]
    assert (1e8 - result.voltages.vm_v[3:] ** 2).tolist() == pytest.approx(drops, rel=1e-5)


@pytest.mark.parametrize("formulation", ["acr", "acp", "lindist3flow"])
def test_an_explicit_neutral_is_refused_before_solving(formulation):
    with pytest.raises(dsse.InputError, match=r"node 4 of bus lv.*explicit neutral.*Use ivr"):
        dsse.Estimator(network_of("four_wire"), formulation=formulation)


def radial():
    builder = dsse.NetworkBuilder().source("s", "a", kv=11).line("ab", "a", "b", z_ohm=1)
    builder.transformer("t", "b", "c", kv=(11, 0.4), kva=400, x_percent=4)
    return builder.load("c", "c", kw=50)


@pytest.mark.parametrize(
    "close",
    [
        lambda b: b.line("again", "a.2", "b.2", z_ohm=1),
        lambda b: b.line("ad", "a", "d", z_ohm=1).line("db", "d", "b", z_ohm=1),
        lambda b: b.source("other", "c", kv=0.4),
        lambda b: b.source("other", "b", kv=11),
        lambda b: b.transformer("u", "a", "c", kv=(11, 0.4), kva=400, x_percent=4),
    ],
)
def test_lindist3flow_refuses_a_mesh_before_solving(close):
    dsse.Estimator(radial().build(), formulation="lindist3flow")
    with pytest.raises(dsse.InputError, match=r"closes a mesh\. Use ivr"):
        dsse.Estimator(close(radial()).build(), formulation="lindist3flow")
