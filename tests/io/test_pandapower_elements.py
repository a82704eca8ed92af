"""Each of pandapower's elements and saved options, against its own power flow."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import networks

import dsse_opt as dsse
from tests.io.test_pandapower import everything, phasors, pytestmark, theirs
from tests.opendss import COLUMNS
from tests.warned import DEAD_BUSES, expects

__all__ = ["pytestmark"]


def ring():
    """110 kV on bus 0 feeds a 20 kV ring of buses 1, 2 and 3, and 10 kV on bus 4."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [110.0, 20.0, 20.0, 20.0, 10.0])
    pp.create_ext_grid(net, 0, 1.01, va_degree=20)
    pp.create_transformer3w(net, 0, 1, 4, "63/25/38 MVA 110/20/10 kV", tap_pos=3)
    net.trafo3w[["shift_mv_degree", "tap_step_degree"]] = 150.0, 0.0
    pp.create_lines(net, [1, 2, 3], [2, 3, 1], 4, "149-AL1/24-ST1A 20.0")
    pp.create_loads(net, [2, 3, 4], [4, 2, 9], 1)
    return net


def behind_a_switch(net, bus):
    pp.create_switch(net, bus, other := pp.create_bus(net, net.bus.vn_kv[bus]), "b")
    return other


def gens(net):
    """Alone, sharing a bus, across a switch, on the slack's bus, and on a dead one."""
    buses = [2, 3, 3, behind_a_switch(net, 3), behind_a_switch(net, 0), pp.create_bus(net, 20)]
    pp.create_gens(net, buses, 1.0, [0.97, 0.98, 0.98, 0.98, 1.01, 1], scaling=0.8)


def shifter(degrees, first=1, second=3, kv=20):
    return lambda net: pp.create_transformer_from_parameters(
        net, first, second, 2, kv, 20, 0.5, 12, 3, 0.4, shift_degree=degrees
    )


def svc(controllable):
    def change(net):
        net.trafo3w["shift_mv_degree"] = 0.0  # with an SVC pandapower starts flat
        pp.create_svc(net, 2, 20, -60, 0.98, 140, controllable=controllable)

    return change


def three_winding_loop(net):
    pp.create_transformer3w(net, 0, 3, 4, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w.loc[1, ["shift_mv_degree", "shift_lv_degree"]] = 153, -2


def tap_tables(net):
    pp.create_transformer(net, 0, 3, "25 MVA 110/20 kV", tap_pos=2)
    rows = {"id_characteristic": 7, "step": [2, 3], "voltage_ratio": [1.02, 1.05], "angle_deg": 1.5}
    for side in ("", "_hv", "_mv", "_lv"):
        rows |= {f"vk{side}_percent": [13.0, 9.0], f"vkr{side}_percent": 0.4}
    net["trafo_characteristic_table"] = pd.DataFrame(rows)
    for table in (net.trafo, net.trafo3w):
        table[["tap_dependency_table", "id_characteristic_table"]] = True, 7


def shunt_table(net):
    pp.create_shunt(net, 2, 1, step=2, step_dependency_table=True, id_characteristic_table=0)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-1, -2.5], "p_mw": 0.01}
    )


def second_tap(net):
    tap = {"side": "lv", "pos": 2, "neutral": 0, "step_degree": 1.5, "changer_type": "Ideal"}
    pp.create_transformer(net, 0, 3, "25 MVA 110/20 kV", tap_pos=2)
    net.trafo = net.trafo.assign(**{f"tap2_{key}": value for key, value in tap.items()})


def setting(kind, **cells):
    return lambda net: net.__setitem__(kind, net[kind].assign(**cells))


def option(**options):
    def change(net):
        pp.create_switch(net, 2, 3, "b", z_ohm=2)
        pp.create_switch(net, 3, 2, "l", closed=False)
        net.line[["temperature_degree_celsius", "c_nf_per_km"]] = 70.0, 300.0
        net.load["const_z_p_percent"], net.trafo3w["i0_percent"] = 60.0, 5.0
        pp.set_user_pf_options(net, **options)

    return change


CHANGES = {
    "gens": gens,
    "slack gen": lambda net: pp.create_gen(net, 4, 0, 0.99, slack=True),
    "slack gen beside the grid": lambda net: pp.create_gen(net, 0, 0, 1.01, slack=True),
    "xward": lambda net: pp.create_xward(net, 2, 1, 0.3, 0.5, 0.2, 1.5, 4, 1.02),
    "bare xward": lambda net: pp.create_xward(net, 2, 0, 0, 0, 0, 0, 0.5, 1.0),
    "dcline": lambda net: pp.create_dcline(net, 4, 3, 3, 2, 0.1, 0.97, 0.98),
    "dcline backwards": lambda net: pp.create_dcline(net, 4, 3, -3, 2, 0.1, 0.97, 0.98),
    "svc": svc(controllable=True),
    "fixed svc": svc(controllable=False),
    **{f"shift of {degrees}": shifter(degrees) for degrees in (-7.5, 30, 100, 180)},
    "vector groups that differ": shifter(120, 0, 3, 110),
    "three windings in a loop": three_winding_loop,
    "impedance by direction": lambda net: pp.create_impedance(
        net, 1, 2, 0.02, 0.05, 5, rtf_pu=0.03, xtf_pu=0.04, gf_pu=0.01, bt_pu=0.02
    ),
    "line between ratings": setting("bus", vn_kv=[110, 20, 21, 20, 10]),
    "tap tables": tap_tables,
    "shunt table": shunt_table,
    "second tap": second_tap,
    "no neutral tap": setting("trafo3w", tap_neutral=np.nan),
    **{
        f"star tap {side}": setting("trafo3w", tap_at_star_point=True, tap_side=side)
        for side in ("hv", "mv")
    },
    "loss side": setting("trafo3w", loss_side="mv"),
    "pi model": option(trafo_model="pi"),
    **{f"core {side}": option(trafo3w_losses=side) for side in ("lv", "star")},
    "hot lines": option(consider_line_temperature=True),
    "constant loads": option(voltage_depend_loads=False),
    "switch angle": option(switch_rx_ratio=0.2),
    "no open lines": option(neglect_open_switch_branches=True),
}


def solved(net):
    pp.runpp(net := copy.deepcopy(net), numba=False, tolerance_mva=1e-9, max_iteration=50)
    return net


@expects(DEAD_BUSES)
@pytest.mark.parametrize("name", CHANGES)
def test_its_power_flow_and_the_estimate_from_that(name):
    CHANGES[name](net := ring())
    network, buses = dsse.read_network(net), solved(net).res_bus
    assert (phasors(dsse.power_flow(network)) - theirs(buses)).abs().max() < 1e-6
    truth, rows = solved(net), [("bus.0", "vm", "1", 1.01, 1e-3, "pu")]
    rows += [("bus.4", "vm", "1", buses.vm_pu[4], 1e-3, "pu")]
    for kind, end in (("line", "_from"), ("trafo3w", "_hv"), ("load", "")):
        for index, truth_row in truth[f"res_{kind}"].iterrows():
            rows.append((f"{kind}.{index}", "p", "total", truth_row[f"p{end}_mw"], 0.01, "MW"))
            rows.append((f"{kind}.{index}", "q", "total", truth_row[f"q{end}_mvar"], 0.01, "Mvar"))
    result = dsse.Estimator(network).solve(pd.DataFrame(rows, columns=[*COLUMNS, "unit"]))
    assert (phasors(result) - theirs(buses)).abs().max() < 1e-6


@pytest.mark.parametrize("name", ["tap tables", "shunt table", "pi model", "dcline"])
def test_the_same_from_its_json(name, tmp_path):
    CHANGES[name](net := ring())
    pp.to_json(net, tmp_path / "net.json")
    state = dsse.power_flow(dsse.read_network(tmp_path / "net.json"))
    assert (phasors(state) - theirs(solved(net).res_bus)).abs().max() < 1e-6


@pytest.mark.parametrize("formulation", ["acr", "acp"])
def test_a_phase_shifter_in_a_loop_in_power_variables(formulation):
    shifter(25)(net := ring())
    readings = dsse.simulate(network := dsse.read_network(net), noise=False).readings
    result = dsse.Estimator(network, formulation=formulation).solve(readings)
    assert (phasors(result) - theirs(solved(net).res_bus)).abs().max() < 1e-6


@pytest.mark.parametrize("name", ["case145", "case300", "case1888rte"])
def test_the_power_flow_of_a_transmission_network(name):
    net = getattr(networks, name)()
    state = dsse.power_flow(dsse.read_network(net))
    assert (phasors(state) - theirs(solved(net).res_bus)).abs().max() < 1e-5


def test_of_two_solutions_the_upper_one():
    """pandapower finds the lower one from a flat start, and stays at ours if it starts there."""
    net = networks.case11_iwamoto()
    net.load["scaling"] = 0.99  # as published it has none
    ours, lower = phasors(dsse.power_flow(dsse.read_network(net))), solved(net).res_bus
    pp.runpp(net, numba=False, init_vm_pu=ours.abs(), init_va_degree=np.angle(ours, deg=True))
    assert (ours - theirs(net.res_bus)).abs().max() < 1e-5
    assert net.res_bus.vm_pu[9] > lower.vm_pu[9] + 0.1


@expects(DEAD_BUSES)
def test_what_a_regulating_element_draws():
    for name in ("gens", "xward"):
        CHANGES[name](net := ring())
        pp.create_measurement(net, "p", "xward" if name == "xward" else "gen", 1, 1, 0)
        kind, state = net.measurement.element_type[0], dsse.simulate(dsse.read_network(net)).truth
        drawn = state.injections.groupby("element")[["p_kw", "q_kvar"]].sum().loc[f"{kind}.0"] / 1e3
        want = solved(net)[f"res_{kind}"].loc[0, ["p_mw", "q_mvar"]]
        assert drawn.tolist() == pytest.approx(want.tolist(), abs=1e-5)


def test_gens_that_disagree_are_named_and_a_given_power_ends_the_regulation():
    pp.create_gens(net := ring(), [2, 2], 1.0, [0.98, 0.99])
    with pytest.raises(dsse.SolveError, match=r"gen\.0.*gen\.1.* different voltages"):
        dsse.power_flow(network := dsse.read_network(net))
    state = dsse.power_flow(network.with_powers({"gen.1": 500 + 100j}))
    assert abs(phasors(state)[2]) == pytest.approx(0.98)
    assert state.injections.query("element == 'gen.1'").q_kvar.sum() == pytest.approx(100)


def test_an_option_that_is_not_followed_is_named():
    pp.set_user_pf_options(net := ring(), enforce_q_lims=True, distributed_slack=False)
    with pytest.warns(dsse.DsseWarning, match=r"not followed: enforce_q_lims\. "):
        dsse.read_network(net)


@pytest.mark.parametrize("degrees", [3, 150])
def test_a_phase_shifter_in_an_unbalanced_loop(degrees):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0, s_sc_max_mva=300, rx_max=0.1, r0x0_max=0.1, x0x_max=1)
    zero = {"r0_ohm_per_km": 0.9, "x0_ohm_per_km": 1, "c0_nf_per_km": 5}
    pp.create_line_from_parameters(net, 0, 1, 8, 0.3, 0.35, 10, 0.4, **zero)
    pp.create_asymmetric_load(net, 1, 1, 0.3, 0.1)
    shifter(degrees, 0, 1)(net)
    zero = {"vk0_percent": 10, "vkr0_percent": 1, "mag0_percent": 100, "mag0_rx": 0}
    net.trafo = net.trafo.assign(**zero, si0_hv_partial=0.9, vector_group="Dyn", pfe_kw=0.0)
    net.trafo["i0_percent"] = 0.0
    state = dsse.power_flow(dsse.read_network(net))
    pp.runpp_3ph(net, numba=False)
    for phase, x in enumerate("abc", 1):
        want = theirs(net.res_bus_3ph, f"vm_{x}_pu", f"va_{x}_degree")
        assert (phasors(state, phase) - want).abs().max() < 1e-6


def test_per_unit_readings_where_the_idle_network_is_near_resonance():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 380.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 900, 0.02, 0.27, 11, 2)
    pp.create_gen(net, 1, 100, 1.03)
    pp.create_load(net, 1, 200, const_z_p_percent=50)
    truth = solved(net)
    for bus in range(2):
        pp.create_measurement(net, "v", "bus", truth.res_bus.vm_pu[bus], 1e-3, bus)
        pp.create_measurement(net, "va", "bus", truth.res_bus.va_degree[bus], 0.1, bus)
    network = dsse.read_network(net)
    for state in (dsse.power_flow(network), dsse.Estimator(network).solve()):
        assert (phasors(state) - theirs(truth.res_bus)).abs().max() < 1e-6


@expects(DEAD_BUSES)
def test_ratings_give_its_loading():
    net = everything()
    net.line["df"], net.trafo["df"], net.switch["in_ka"] = 0.8, 0.9, 0.2
    network, net = dsse.read_network(net), solved(net)
    amps = dsse.power_flow(network).flows.groupby(["element", "side"]).cm_a.max()
    for name in ("line.0", "line.3", "trafo.0", "trafo3w.0", "switch.1"):
        kind, index = name.split(".")
        loading = 100 * (amps[name] / network.grid.elements[name].rating.amps).max()
        assert loading == pytest.approx(net[f"res_{kind}"].loading_percent[int(index)], rel=1e-5)
    assert network.grid.elements["impedance.0"].rating is None
