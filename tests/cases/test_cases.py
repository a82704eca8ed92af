import numpy as np
import pytest

import dsse_opt as dsse
from tests.opendss import Truth, path_of

# From the IEEE PES solution of the feeder: per unit and degrees.
PUBLISHED = {
    ("632", 1): (1.0210, -2.49),
    ("632", 2): (1.0420, -121.72),
    ("632", 3): (1.0174, 117.83),
    ("634", 1): (0.9940, -3.23),
    ("675", 1): (0.9835, -5.56),
    ("675", 2): (1.0553, -122.52),
    ("675", 3): (0.9758, 116.03),
    ("611", 3): (0.9738, 115.78),
    ("652", 1): (0.9825, -5.25),
}


def test_ieee13_gives_the_published_voltages(ieee13):
    voltages = dsse.power_flow(ieee13).voltages.set_index(["bus", "phase"])
    for node, (vm_pu, va_deg) in PUBLISHED.items():
        assert voltages.vm_pu[node] == pytest.approx(vm_pu, abs=5e-4)
        assert voltages.va_deg[node] == pytest.approx(va_deg, abs=0.1)


def test_ieee13_has_the_names_of_the_opendss_model(ieee13):
    names = {name.lower() for name in Truth(path_of("ieee13")).dss.Circuit.AllElementNames()}
    assert set(ieee13.elements) <= names


def test_gao_and_yus_feeder_gives_angles_as_good_as_theirs():
    """Their Table I has RMSEs from 0.0020 to 0.0056 of a turn, on every phase."""
    network = dsse.cases.ieee13_ami(delta_wye=True)
    estimator = dsse.Estimator(network, reference="single", solver="orthogonal")
    runs = [dsse.simulate(network, dsse.AMIMeters(base_kva=1667), seed=s) for s in range(10)]
    off = [estimator.solve(r.readings).voltages.va_deg - r.truth.voltages.va_deg for r in runs]
    rmse = np.sqrt(np.mean(np.square(off), axis=0))[1:] / 360  # the first is the reference
    assert 0.001 < rmse.min() < rmse.max() < 0.0056


def test_baran_wu_has_its_known_losses_and_lowest_voltage():
    state = dsse.power_flow(dsse.cases.baran_wu33())
    assert state.losses_kw == pytest.approx(202.7, abs=0.05)
    assert state.voltages.vm_pu.min() == pytest.approx(0.9131, abs=5e-5)


@pytest.mark.parametrize("customers", [1, 60, 61, 1500])
def test_generated_feeders_are_realistic_at_any_size(customers):
    state = dsse.power_flow(dsse.cases.lv_feeder(customers, seed=customers))
    assert state.injections.element.str.startswith("load").sum() == customers
    assert state.voltages.vm_pu.between(0.9, 1.1).all()


def test_generated_feeders_are_seeded_and_unbalanced():
    first, again, other = (
        dsse.power_flow(dsse.cases.lv_feeder(seed=s)).voltages for s in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)
    assert first.groupby("bus").vm_pu.std().max() > 1e-3
    with pytest.raises(dsse.InputError, match="customers"):
        dsse.cases.lv_feeder(10**9)
