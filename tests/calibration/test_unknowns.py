import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from tests import spoiled
from tests.opendss import path_of


def first(table):
    return table[table.time == table.time.min()].drop(columns="time")


@pytest.fixture(scope="module")
def tapped(tmp_path_factory):
    """A booster in a short feeder, really three steps above its record."""
    master = tmp_path_factory.mktemp("tapped") / "m.dss"
    master.write_text(
        """new circuit.c basekv=11 bus1=sourcebus
        new transformer.t buses=[sourcebus a] conns=[delta wye] kvs=[11 0.416] kvas=[300 300] xhl=4
        new line.one bus1=a bus2=b r1=0.08 x1=0.02 r0=0.2 x0=0.05 c1=0 c0=0
        new transformer.up buses=[b c] kvs=[0.416 0.416] kvas=[300 300] xhl=1 taps=[1 1.0125]
        new line.two bus1=c bus2=d r1=0.1 x1=0.02 r0=0.3 x0=0.05 c1=0 c0=0
        new load.b bus1=b kv=0.416 kw=20
        new load.d bus1=d kv=0.416 kw=20"""
    )
    rng = np.random.default_rng(0)
    edits = ["edit transformer.up wdg=2 tap=1.03125", "line.two.length=1.3"]
    days = spoiled.days(
        master, edits, rng, rng.uniform(20, 60, (24, 2)), gains={("load.d", "vm"): 1.004}
    )
    return dsse.read_network(master), days


@pytest.mark.parametrize("formulation", ["ivr", "acr", "acp"])
def test_a_single_estimate_has_them_as_variables(tapped, formulation):
    network, days = tapped
    unknowns = [
        dsse.Taps("transformer.u*"),
        dsse.Impedances(),
        dsse.VoltageGains(),
        dsse.PowerGains(),
    ]
    estimator = dsse.Estimator(network, formulation=formulation, unknowns=unknowns)
    problem = estimator.build(first(days.readings))
    result = problem.solve()
    assert len(problem.model.unknown) == len(result.parameters) == 11
    tap = result.parameters.iloc[0]
    assert (tap.element, tap.recorded) == ("transformer.up", 1.0125)
    assert abs(tap.estimated - 1.03125) < 3 * tap.sigma < 0.03
    assert result.summary["chi_square_passed"]

    # The stacked engine, on a series of that one time, is another way to the same optimum.
    one = estimator.solve(days.readings[days.readings.time == days.readings.time.min()])
    assert (
        (one.parameters.estimated - result.parameters.estimated).abs()
        < 0.03 * result.parameters.sigma
    ).all()
    assert one.voltages.vm_pu.tolist() == pytest.approx(result.voltages.vm_pu.tolist(), abs=1e-4)


def test_the_sigmas_include_the_parameters(tapped):
    """To first order, a variance is the sum of the squared effects of all sigmas, priors too."""
    network, table = tapped[0], first(tapped[1].readings)
    estimator = dsse.Estimator(network, unknowns=[dsse.Taps("transformer.up", sigma=1)])
    base = estimator.solve(table)
    nudged = [
        estimator.solve(table.assign(value=table.value + 0.1 * table.sigma * (table.index == k)))
        for k in table.index
    ]
    effects = [(other.voltages.vm_pu - base.voltages.vm_pu) / 0.1 for other in nudged]
    assert base.voltages.vm_sigma_pu.tolist() == pytest.approx(
        np.linalg.norm(effects, axis=0), rel=0.02
    )
    taps = [
        (other.parameters.estimated[0] - base.parameters.estimated[0]) / 0.1 for other in nudged
    ]
    assert base.parameters.sigma[0] == pytest.approx(np.linalg.norm(taps), rel=0.02)


def test_a_series_shares_a_users_own_unknown(tapped, tmp_path):
    class FarEnd(dsse.Unknowns):
        def parameters(self, network, meters):
            yield dsse.Parameter("line.two", "stretch", sigma=0.5, impedance_of=["line.two"])

    network, days = tapped
    estimator = dsse.Estimator(
        network, unknowns=[FarEnd(), dsse.Taps("transformer.up"), dsse.VoltageGains("load.d")]
    )
    series = estimator.solve(days.readings)
    found = series.parameters
    assert ((found.estimated - [1.3, 1.03125, 1.004]).abs() < 3 * found.sigma).all()
    assert found.sigma[0] < 0.5 / 10
    assert found.changed.tolist() == [True, True, False]
    series.save(tmp_path)
    assert pd.read_csv(tmp_path / "parameters.csv").parameter.tolist() == [
        "stretch",
        "tap",
        "voltage_gain",
    ]
    with pytest.raises(dsse.InputError, match="cannot share unknowns"):
        dsse.stream(estimator, days.readings, out=tmp_path)


def test_what_cannot_be_an_unknown_is_named(tapped):
    class Deaf(dsse.IVR):
        def kirchhoffs_law(self):
            drawn, self.drawn = self.drawn, {}
            super().kirchhoffs_law()
            self.drawn = drawn

    network, table = tapped[0], first(tapped[1].readings)
    for options, cause in (
        ({"unknowns": [dsse.Taps("transformer.upp")]}, "no transformer matches.*transformer.up"),
        ({"unknowns": [dsse.Taps(sigma=0)]}, "above zero"),
        ({"unknowns": ["taps"]}, "not a block of unknowns"),
        ({"unknowns": [dsse.Taps()], "formulation": Deaf()}, "cannot take a tap"),
    ):
        with pytest.raises(dsse.InputError, match=cause):
            dsse.Estimator(network, **options).solve(table)


def test_a_regulators_tap_is_counted_as_opendss_does():
    master = path_of("ieee123")
    dss = spoiled.engine_of(master)
    want = {}
    for transformer in dss.Transformers:
        transformer.Wdg(2)
        want[f"transformer.{transformer.Name()}"] = transformer.Tap()
    found = dsse.Taps().parameters(dsse.read_network(master), pd.DataFrame())
    assert {item.element: item.recorded for item in found} == pytest.approx(want, abs=1e-6)
