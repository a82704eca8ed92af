import numpy as np
import pytest

import dsse_opt as dsse
from tests.opendss import OWN, Truth, network_of, path_of

EVERY_KIND = [dsse.SubstationMeters(), dsse.SmartMeters(), dsse.PMUs()]


@pytest.mark.parametrize("name", OWN)
def test_exact_meters_read_what_opendss_gives(name):
    truth = Truth(path_of(name))
    table = dsse.simulate(network_of(name), EVERY_KIND, noise=False).readings
    assert set(table.quantity) == {"vm", "va", "p", "q", "cm", "ca"}
    want = [truth.value(row.element, row.quantity, row.phase) for row in table.itertuples()]
    assert table.value.tolist() == pytest.approx(want, rel=1e-5, abs=1e-4)


def test_noise_is_seeded_and_has_the_stated_sigma():
    network = dsse.cases.lv_feeder(400)
    exact = dsse.simulate(network, noise=False).readings
    first, again, other = (dsse.simulate(network, seed=seed).readings for seed in (3, 3, 4))
    assert first.equals(again)
    assert not first.equals(other)
    errors = (first.value - exact.value) / exact.sigma
    assert abs(errors.mean()) < 4 / np.sqrt(len(errors))
    assert errors.std() == pytest.approx(1, abs=4 / np.sqrt(2 * len(errors)))


def test_meters_go_where_they_are_put(ieee13):
    meters = [
        dsse.SmartMeters(elements=["Load.645"], all_phases=True),
        dsse.PMUs(elements=["bus.611"]),
    ]
    table = dsse.simulate(ieee13, meters).readings
    assert (table.element + " " + table.quantity + table.phase).tolist() == [
        *("bus.645 vm2", "bus.645 vm3", "load.645 p2", "load.645 q2"),
        *("bus.611 vm3", "bus.611 va3"),
    ]
    with pytest.raises(dsse.InputError, match="unknown element"):
        dsse.simulate(ieee13, dsse.PMUs(elements=["bus.nowhere"]))
