"""A huge zero-sequence impedance, which is how files say that there is no path to earth."""

import numpy as np
import pytest

import dsse_opt as dsse
from tests.opendss import Truth

GRID = "new circuit.c basekv=11 r1=0.1 x1=1 r0=0.1 "
STREET = """
new transformer.t buses=[mv lv] conns=[delta wye] kvs=[11 0.4] kvas=[250 250] xhl=4
new line.l bus1=lv bus2=end r1=0.05 x1=0.02 r0=0.15 x0=0.06 c1=0 c0=0
new load.house bus1=end.1 phases=1 kv=0.23 kw=10 kvar=2
"""
SCRIPTS = {
    "source": GRID + "x0={} bus1=mv",
    # Its uneven capacitance, and not the source, then holds the 11 kV side to ground.
    "source and cable": GRID + "x0={}\nnew line.m bus1=sourcebus bus2=mv cmatrix=[9|0 8|0 0 7]",
    "second source": GRID + "x0=3 bus1=mv\nnew vsource.b bus1=end basekv=0.4 angle=-30 x1=1 x0={}",
    "line": GRID + "x0=3\nnew line.m bus1=sourcebus bus2=mv r1=1 x1=1 r0=1 x0={} c1=0 c0=1",
    "series reactor": GRID + "x0=3\nnew reactor.m bus1=sourcebus bus2=mv z1=[1 1] z0=[0 {}]",
    "shunt reactor": GRID + "x0=3 bus1=mv\nnew reactor.m bus1=end z1=[1 30] z0=[0 {}]",
}


@pytest.mark.parametrize("x0", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("name", SCRIPTS)
def test_the_power_flow_and_the_estimate_are_opendss(write, name, x0):
    path = write("f.dss", SCRIPTS[name].format(x0) + STREET)
    network, truth = dsse.read_network(path), Truth(path, seed=1)
    assert Truth(path).error(dsse.power_flow(network)) < 1e-6
    for options in ({}, {"solver": "ipopt"}, {"formulation": "acp"}):
        assert truth.error(dsse.Estimator(network, **options).solve(truth.readings())) < 1e-6


def test_lindist3flow_takes_an_unearthed_source_for_no_mesh(write):
    path = write("f.dss", SCRIPTS["source"].format(1e9) + STREET)
    truth, estimator = (
        Truth(path),
        dsse.Estimator(dsse.read_network(path), formulation="lindist3flow"),
    )
    assert truth.error(estimator.solve(truth.readings()), magnitude=True) < 5e-3


def test_it_is_said_when_opendss_loses_the_positive_sequence(write):
    path = write("f.dss", SCRIPTS["second source"].format(1e99) + STREET)
    with pytest.warns(dsse.DsseWarning, match=r"vsource\.b .* OpenDSS rounds away"):
        network = dsse.read_network(path)
    assert Truth(path).error(dsse.power_flow(network)) < 1e-6


@pytest.mark.parametrize("z0", [1e7j, 1e99j])
def test_the_builder_keeps_the_positive_sequence(z0):
    """A resistor between two phases sees the positive-sequence impedances, twice."""
    builder = dsse.NetworkBuilder().source("grid", "a", kv=1, z_ohm=0.1 + 1j, z0_ohm=z0)
    builder.line("l", "a", "b", z_ohm=0.3 + 0.2j, z0_ohm=z0)
    builder.load("r", "b.1.2", kw=100, kv=1, connection="delta", model="impedance")
    table = dsse.power_flow(builder.build()).voltages.query("bus == 'b'")
    volts = (table.vm_v * np.exp(1j * np.radians(table.va_deg))).tolist()
    assert abs(volts[0] - volts[1]) == pytest.approx(1e3 * 10 / abs(10.8 + 2.4j), rel=1e-9)
