import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import networks
from pandapower.estimation import estimate

import dsse_opt as dsse
from dsse_opt import methods
from dsse_opt.cli import main
from tests.opendss import COLUMNS
from tests.warned import DEAD_BUSES, expects

pytestmark = [
    pytest.mark.filterwarnings(
        "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore::RuntimeWarning"
    ),
]
NETWORKS = {
    "case33bw": networks.case33bw,
    "cigre_mv": networks.create_cigre_network_mv,
    "cigre_lv": networks.create_cigre_network_lv,
    "mv_oberrhein": networks.mv_oberrhein,
}


def phasors(state, phase=1):
    table = state.voltages[state.voltages.phase == phase]
    return pd.Series(
        (table.vm_pu * np.exp(1j * np.radians(table.va_deg))).to_numpy(), table.bus.astype(int)
    )


def theirs(table, vm="vm_pu", va="va_degree"):
    return (table[vm] * np.exp(1j * np.radians(table[va]))).fillna(0)


def measured(name):
    """Noisy |V|, P and Q at every bus, and some flows and currents."""
    net, rng = NETWORKS[name](), np.random.default_rng(0)
    pp.runpp(net, numba=False)
    size = 1e-3 if name == "cigre_lv" else 1e-2
    wanted = [(kind, "bus", bus, None) for bus in net.bus.index for kind in "vpq"]
    wanted += [(kind, "line", line, "to") for line in net.line.index[:8:2] for kind in "pqi"]
    wanted += [(kind, "trafo", trafo, "hv") for trafo in net.trafo.index for kind in "pq"]
    for kind, table, index, side in wanted:
        unit = {"v": "m_pu", "p": "_mw", "q": "_mvar", "i": "_ka"}[kind]
        value = net[f"res_{table}"].at[index, kind + (f"_{side}" if side else "") + unit]
        sigma = {"v": 0.004, "i": 0.002}.get(kind, size)
        pp.create_measurement(net, kind, table, rng.normal(value, sigma), sigma, index, side)
    return net


@pytest.mark.parametrize("name", NETWORKS)
def test_wls_matches_pandapowers_estimator(name):
    net = measured(name)
    result = dsse.Estimator(dsse.read_network(net)).solve()
    assert estimate(net, init="results", tolerance=1e-9)["success"]
    assert (phasors(result) - theirs(net.res_bus_est)).abs().max() < 1e-6
    assert phasors(result, 2).to_numpy() == pytest.approx(phasors(result) * np.exp(-2j * np.pi / 3))
    flows = result.flows.query("side == 1").groupby("element").p_kw.sum()
    assert flows["line.1"] == pytest.approx(net.res_line_est.p_from_mw[1] * 1e3, abs=0.01)
    assert result.residuals.value.tolist() == net.measurement.value.tolist()


def test_its_json_on_the_command_line(tmp_path):
    net = measured("cigre_mv")
    pp.to_json(net, tmp_path / "net.json")
    assert main(["estimate", str(tmp_path / "net.json"), "--out", str(tmp_path)]) == 0
    want = dsse.Estimator(dsse.read_network(net)).solve().voltages
    assert pd.read_csv(tmp_path / "voltages.csv").vm_pu.tolist() == pytest.approx(
        want.vm_pu.tolist()
    )


def everything():
    net = pp.create_empty_network()
    hv, mv, lv, a, b, c, off, lone = (
        pp.create_bus(net, kv) for kv in (110, 20, 10, 20, 20, 0.4, 20, 20)
    )
    net.bus.loc[off, "in_service"] = False
    pp.create_ext_grid(net, hv, vm_pu=1.02, va_degree=10)
    pp.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=3)
    net.trafo3w.loc[0, ["shift_lv_degree", "vk_mv_percent"]] = 150, 7
    pp.create_transformer(net, b, c, "0.4 MVA 20/0.4 kV", tap_pos=-1, parallel=2)
    net.trafo.loc[0, ["tap_side", "i0_percent"]] = "lv", 1.5
    cable = "NA2XS2Y 1x95 RM/25 12/20 kV"
    for start, end in ((mv, a), (mv, a), (a, off), (mv, b)):
        pp.create_line(net, start, end, 3, cable, parallel=1 + (end == a))
    net.line.loc[1, "in_service"] = False
    pp.create_switch(net, b, 3, "l", closed=False)
    pp.create_switch(net, a, b, "b", z_ohm=0.3)
    pp.create_switch(net, a, lone, "b", closed=False)
    pp.create_impedance(net, mv, b, 0.02, 0.05, 5)
    pp.create_load(net, lv, 6, 2, const_z_p_percent=30, const_i_q_percent=50)
    pp.create_load(net, c, 0.4, 0.1, scaling=0.8)
    pp.create_sgen(net, a, 1.5, -0.2)
    pp.create_storage(net, b, 0.3, 1)
    pp.create_motor(net, b, 0.2, 0.85, efficiency_percent=92)
    pp.create_ward(net, a, 0.1, 0.05, 0.2, 0.1)
    pp.create_shunt(net, mv, -0.8, 0.01, vn_kv=21, step=2, max_step=2)
    return net


@expects(DEAD_BUSES)
def test_every_element_against_its_power_flow():
    net = everything()
    state = dsse.power_flow(network := dsse.read_network(net))
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    assert (phasors(state) - theirs(net.res_bus)).abs().max() < 1e-7
    assert network.dead_buses == ("6", "7")
    totals = state.injections.groupby("element").p_kw.sum() / 1e3
    for kind in ("ext_grid", "sgen", "storage"):
        assert totals[f"{kind}.0"] == pytest.approx(net[f"res_{kind}"].p_mw[0], abs=1e-5)


@expects(DEAD_BUSES)
@pytest.mark.parametrize(
    "options", [{}, {"formulation": "acp"}, {"method": "two-step"}, {"method": "tracking"}]
)
def test_a_balanced_model_takes_readings_on_any_phase(options):
    network = dsse.read_network(everything())
    simulation = dsse.simulate(
        network, [dsse.SmartMeters(), dsse.PMUs(elements=["trafo.0", "bus.2"])], noise=False
    )
    table = simulation.readings.query("phase != '1' or quantity == 'vm'")
    result = methods.make(options.pop("method", "static"), network, **options).solve(table)
    assert (phasors(result, 3) - phasors(simulation.truth, 3)).abs().max() < 1e-5


def test_the_unbalanced_european_feeder_from_exact_readings():
    net = networks.ieee_european_lv_asymmetric()
    network = dsse.read_network(net)
    solved = copy.deepcopy(net)
    solved.asymmetric_load["scaling"] = np.random.default_rng(0).uniform(0.5, 2, 55)
    pp.runpp_3ph(solved, numba=False, tolerance_mva=1e-12)
    buses, rows = solved.res_bus_3ph, []
    for bus in [0, *net.asymmetric_load.bus]:
        for x in "abc":
            rows.append((f"bus.{bus}", "vm", x, buses.at[bus, f"vm_{x}_pu"], 1e-3, "pu"))
            if bus:
                rows.append((f"bus.{bus}", "p", x, buses.at[bus, f"p_{x}_mw"], 1e-6, "MW"))
                rows.append((f"bus.{bus}", "q", x, buses.at[bus, f"q_{x}_mvar"], 1e-6, "Mvar"))
    result = dsse.Estimator(network).solve(pd.DataFrame(rows, columns=[*COLUMNS, "unit"]))
    for phase, x in enumerate("abc", 1):
        assert (
            phasors(result, phase) - theirs(buses, f"vm_{x}_pu", f"va_{x}_degree")
        ).abs().max() < 1e-6


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda net: pp.create_ssc(net, 3, 1, 5), r"ssc\.0 cannot be modelled"),
        (lambda net: net.__setitem__("heat_pump", net.load), r"heat_pump\.0 cannot be modelled"),
        (lambda net: pp.set_user_pf_options(net, tdpf=True), "tdpf"),
        (lambda net: pp.create_asymmetric_load(net, 3), r"line\.0 has no zero-sequence data"),
        (lambda net: net.line.__setitem__("length_km", np.nan), r"line\.0 has no length_km"),
        (lambda net: net.load.__setitem__("bus", 99), r"load\.0 is on bus 99"),
        (lambda net: net.line.__setitem__("r_ohm_per_km", "x"), "not a valid pandapower network"),
    ],
)
def test_what_cannot_be_modelled_is_named(spoil, cause):
    spoil(net := everything())
    with pytest.raises(dsse.NetworkError, match=cause):
        dsse.read_network(net)
