"""Ordinary things in the three formats that are easy to misread. The truth is each peer's own."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from power_grid_model import PowerGridModel, initialize_array

import dsse_opt as dsse
from tests import spoiled
from tests.opendss import COLUMNS

STREET = """new circuit.c basekv=0.4 bus1=head
new line.l bus1=head bus2=b r1=0.1 x1=0.03 r0=0.3 x0=0.1 c1=0 c0=0
new load.house bus1=b.2 phases=1 kv=0.23 kw=20 kvar=3 vminpu=0.7
"""
HIGH_LEG = """new transformer.a phases=1 windings=3 buses=[b.1 d.1.0 d.0.2] kvs=[0.23 0.12 0.12]
new transformer.b phases=1 buses=[b.2 d.2.3] kvs=[0.23 0.24]
set voltagebases=[0.4 0.208]
calcvoltagebases
"""


@pytest.mark.parametrize(
    "more", ["set loadmodel=admittance", "! a note\0\n", "set keeplist=(file=kept.txt)", HIGH_LEG]
)
def test_opendss_scripts(write, more):
    write("kept.txt", "b\n")
    path = write("m.dss", f"{STREET}set voltagebases=[0.4]\ncalcvoltagebases\n{more}")
    theirs, ours = spoiled.engine_of(path), dsse.power_flow(dsse.read_network(path)).voltages
    want = pd.Series(theirs.Circuit.AllBusMagPu(), theirs.Circuit.AllNodeNames())
    np.testing.assert_allclose(ours.vm_pu, want[ours.bus + "." + ours.phase.astype(str)], atol=1e-6)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("new load.shop bus1=b.1.2.3.4 kv=0.4 kw=9 model=2 rneut=5", r"load\.shop.*rneut"),
        ("new storage.s bus1=b kv=0.4 kva=9 controlmode=gfm", r"storage\.s.*grid-forming"),
    ],
)
def test_what_opendss_has_and_we_lack_is_refused_by_name(write, more, cause):
    with pytest.raises(dsse.NetworkError, match=cause):
        dsse.read_network(write("m.dss", STREET + more))


def test_a_load_and_pv_behind_a_bus_reading_are_observable(write):
    path = write("m.dss", STREET + "new generator.pv bus1=b.2 phases=1 kv=0.23 kw=4 kvar=0")
    volts = spoiled.voltages(spoiled.engine_of(path)).abs()
    rows = [("bus.head", "vm", k, volts[f"head.{k}"], 0.1) for k in (1, 2, 3)]
    rows += [("bus.b", "p", 2, -16, 0.01), ("bus.b", "q", 2, -3, 0.01)]
    result = dsse.Estimator(dsse.read_network(path)).solve(pd.DataFrame(rows, columns=COLUMNS))
    assert result.summary["observable"]
    assert np.isinf(result.injections.query("element == 'generator.pv'").p_sigma_kw).any()


def test_per_unit_between_phases_behind_an_open_conductor(write):
    motor = "new load.m bus1=b conn=delta kv=0.4 kw=9 model=2\nset voltagebases=[0.4]\ncalcv\n"
    path = write("m.dss", STREET + motor + "open line.l 1 3")
    volts = spoiled.voltages(spoiled.engine_of(path))
    rows = [("bus.b", "vm", "2-3", want := abs(volts["b.2"] - volts["b.3"]) / 400, 0.5, "pu")]
    for node, node_volts in volts.items():
        bus, phase = node.split(".")
        rows += [
            (f"bus.{bus}", "vr", phase, node_volts.real, 0.01, ""),
            (f"bus.{bus}", "vi", phase, node_volts.imag, 0.01, ""),
        ]
    result = dsse.Estimator(dsse.read_network(path)).solve(
        pd.DataFrame(rows, columns=[*COLUMNS, "unit"])
    )
    assert result.residuals.estimate[0] == pytest.approx(want, abs=1e-4)


def test_lindist3flow_refuses_what_it_would_get_wrong(write):
    more = "new transformer.x windings=3 buses=[b y z] conns=[delta wye wye] kvs=[0.4 1 2] %imag=9"
    network = dsse.read_network(write("m.dss", STREET + more))
    with pytest.raises(dsse.InputError, match=r"cannot be linearised at transformer\.x"):
        dsse.Estimator(network, formulation="lindist3flow", pseudo=True).solve()


def ward(net):
    pp.create_ward(net, 2, 0.3, 0.1, 0.8, 0.3)


def stiff(net):
    """Unread loads on the slack bus and behind a switch, which move no voltage."""
    pp.create_switch(net, 2, pp.create_bus(net, 20.0), "b")
    pp.create_loads(net, [0, 3], 0.3, 0.1)


def idle_tertiary(net):
    pp.create_buses(net, 2, [10.0, 0.4])
    pp.create_transformer3w_from_parameters(
        net, 2, 3, 4, 20, 10, 0.4, 9, 9, 9, 8, 8, 8, 1, 1, 1, 0, 0
    )
    pp.create_load(net, 3, 1, 0.2)
    net.bus.loc[4, "in_service"] = False


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "case", ["ward", "tertiary", "no loads", "stale loads", "line off", "stiff"]
)
def test_pandapower_nets(case, recwarn):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines(
        net, [0, 1, 0], [1, 2, 2], 4, "NA2XS2Y 1x95 RM/25 12/20 kV", in_service=[True, True, False]
    )
    pp.create_loads(net, [1, 2], [2, 1], 0.4)
    {"ward": ward, "tertiary": idle_tertiary, "stiff": stiff}.get(case, id)(net)
    pp.runpp(truth := copy.deepcopy(net), tolerance_mva=1e-10, numba=False)
    lines = [("line", 0), ("line", 1)]
    read = {"stiff": lines, "no loads": lines, "stale loads": [("bus", 1), ("bus", 2)]}.get(
        case, [(kind, k) for kind in ("load", "ward") for k in net[kind].index]
    )
    pp.create_measurement(net, "v", "bus", 1.0, 0.001, 0)
    for kind, k in read + [("line", 2)] * (case == "line off"):
        side, end = ("from", "_from") if kind == "line" else (None, "")
        for name, column in (("p", f"p{end}_mw"), ("q", f"q{end}_mvar")):
            pp.create_measurement(net, name, kind, truth[f"res_{kind}"][column][k], 0.1, k, side)
    net.load = net.load[:0] if case == "no loads" else net.load.assign(p_mw=0.2)
    found = dsse.Estimator(dsse.read_network(net), pseudo=case == "stale loads").solve().voltages
    want = truth.res_bus.vm_pu.fillna(0)
    np.testing.assert_allclose(found.query("phase == 1").vm_pu, want, atol=1e-6)
    assert found.vm_sigma_pu.max() < 0.01
    assert any("line.2" in str(item.message) for item in recwarn) == (case == "line off")


def array(kind, shape, dataset="input", **columns):
    found = initialize_array(dataset, kind, shape)
    for name, values in columns.items():
        found[name] = values
    return {kind: found}


def pair(kind="sym"):
    ends = {"from_node": 1, "to_node": 2, "from_status": 1, "to_status": 1}
    return (
        array("node", 2, id=[1, 2], u_rated=1e4)
        | array("line", 1, id=3, **ends, r1=2, x1=1, c1=0, tan1=0)
        | array("source", 1, id=4, node=1, status=1, u_ref=1, sk=1e20)
        | array(f"{kind}_load", 1, id=5, node=2, status=1, type=0, p_specified=4e5, q_specified=1e5)
        | array("sym_voltage_sensor", 1, id=6, measured_object=1, u_measured=1e4, u_sigma=5)
    )


def test_priors_follow_each_scenario_of_a_batch():
    update = array("sym_load", (3, 1), "update", id=5, p_specified=[[1e5], [2e6], [7e5]])
    want = PowerGridModel(pair()).calculate_power_flow(update_data=update)["node"]["u_pu"]
    found = dsse.Estimator(dsse.read_network(pair()), pseudo=True).solve(update).voltages
    np.testing.assert_allclose(found.query("phase == 1").vm_pu, want.ravel(), atol=1e-7)


@pytest.mark.parametrize("sigmas", [{"power_sigma": 1e100}, {"p_sigma": 1, "q_sigma": np.inf}])
def test_a_sensor_with_an_endless_sigma_is_idle(sigmas):
    place = {"measured_object": 5, "measured_terminal_type": 4}
    grid = pair() | array(
        "sym_power_sensor", 1, id=7, **place, p_measured=9e5, q_measured=0, **sigmas
    )
    want = PowerGridModel(pair()).calculate_power_flow()["node"]["u_pu"]
    found = dsse.Estimator(dsse.read_network(grid), pseudo=True).solve().voltages
    np.testing.assert_allclose(found.query("phase == 1").vm_pu, want, atol=1e-7)


def test_an_asymmetric_load_is_not_balanced_in_silence():
    with pytest.warns(dsse.DsseWarning, match=r"balanced: asym_load\.5"):
        dsse.read_network(pair("asym"))


def test_a_generators_pseudo_measurement_is_its_voltage_and_not_its_q():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0, 1.0)
    pp.create_line_from_parameters(net, 0, 1, 20, 0.3, 0.35, 10, 0.4)
    pp.create_load(net, 1, 3, 1)
    pp.create_gen(net, 1, p_mw=1.0, vm_pu=1.02)
    pp.create_measurement(net, "v", "bus", 1.0, 0.001, 0)
    found = dsse.Estimator(dsse.read_network(net), pseudo=True).solve().voltages
    assert found.vm_pu.iloc[-1] == pytest.approx(1.02, abs=1e-3)
