"""Every table and column that the installed peers describe is read, harmless or refused.

What is read is not listed here: it is what the readers ask for in networks that hold everything.
"""

import importlib
import pkgutil
from collections import defaultdict

import pandapower as pp
import pandas as pd
import pytest
from pandapower import network_schema
from pandapower.network_structure import get_structure_dict
from power_grid_model import power_grid_meta_data

import dsse_opt as dsse
from dsse_opt.io.pandapower.tables import MODELLED, REFUSED
from dsse_opt.io.pgm import sensors
from dsse_opt.io.pgm.reader import KNOWN
from dsse_opt.io.records import Record
from tests.io import test_pgm_elements as pgm
from tests.io.test_pandapower import everything, pytestmark
from tests.io.test_pandapower_elements import CHANGES, ring
from tests.warned import DEAD_BUSES, expects

__all__ = ["pytestmark"]

# Labels; limits and costs for optimal power flow; data for short circuits, controllers and tdpf.
IDLE_TABLES = "bus_dc pwl_cost poly_cost controller group"
ANYWHERE = """name type std_type zone geo controllable slack_weight max_loading_percent min_vm_pu
    max_vm_pu min_p_mw max_p_mw min_q_mvar max_q_mvar id_q_capability_characteristic curve_style
    reactive_capability_curve current_source tap_min tap_max tap2_min tap2_max"""
HARMLESS = {
    "load": "sn_mva",
    "sgen": "sn_mva k rx generator_type lrc_pu max_ik_ka kappa",
    "motor": "cos_phi_n efficiency_n_percent lrc_pu vn_kv rx",
    "asymmetric_load": "sn_a_mva sn_b_mva sn_c_mva sn_mva",
    "asymmetric_sgen": "sn_a_mva sn_b_mva sn_c_mva sn_mva",
    "storage": "sn_mva soc_percent min_e_mwh max_e_mwh",
    "gen": "sn_mva vn_kv xdss_pu rdss_ohm cos_phi power_station_trafo pg_percent",
    "shunt": "max_step",
    "svc": "min_angle_degree max_angle_degree",
    "ext_grid": "s_sc_min_mva rx_min",
    "dcline": "min_q_from_mvar min_q_to_mvar max_q_from_mvar max_q_to_mvar",
    "line": """endtemp_degree tdpf wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m
        air_temperature_degree_celsius reference_temperature_degree_celsius emissivity
        solar_radiation_w_per_sq_m solar_absorptivity r_theta_kelvin_per_mw mc_joule_per_m_k""",
    "trafo": "oltc power_station_unit pt_percent",
    "trafo3w": "vector_group vk0_x vkr0_x",  # refused in an unbalanced model
    "measurement": "bus check_existing",
}
PGM_IDLE = ("fault", "transformer_tap_regulator")


@pytest.fixture
def asked(monkeypatch):
    """The attributes of each kind of element that a reader has looked at."""
    found, call, numbers = defaultdict(set), Record.__call__, sensors.numbers

    def of_record(record, key, *default):
        found[record.name.partition(".")[0]].add(key)
        return call(record, key, *default)

    def of_sensors(dataset, kind, key):
        found[kind].add(key)
        return numbers(dataset, kind, key)

    monkeypatch.setattr(Record, "__call__", of_record)
    monkeypatch.setattr(sensors, "numbers", of_sensors)
    return found


def pandapower_columns():
    tables = {
        kind: set(table)
        for kind, table in pp.create_empty_network().items()
        if isinstance(table, pd.DataFrame) and not kind.startswith(("_", "res_"))
    }
    for kind, columns in get_structure_dict().items():
        if isinstance(columns, dict) and not kind.startswith(("_", "res_")):
            tables.setdefault(kind, set()).update(columns)
    for module in pkgutil.iter_modules(network_schema.__path__):
        if module.name in tables:
            schema = importlib.import_module(f"{network_schema.__name__}.{module.name}")
            tables[module.name] |= set(getattr(schema, f"{module.name}_schema").columns)
    return tables


def unbalanced():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [20.0, 0.4, 0.4])
    pp.create_ext_grid(net, 0, s_sc_max_mva=100, rx_max=0.1, r0x0_max=0.1, x0x_max=1)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    zero = {"vk0_percent": 5, "vkr0_percent": 1, "mag0_percent": 100, "mag0_rx": 0}
    net.trafo = net.trafo.assign(**zero, si0_hv_partial=0.9, vector_group="Dyn")
    pp.create_impedance(net, 1, 2, 0.1, 0.1, 1, rft0_pu=0.3, xft0_pu=0.3)
    pp.create_asymmetric_load(net, 2, 0.01)
    pp.create_asymmetric_sgen(net, 2, 0.01)
    pp.create_measurement(net, "p", "trafo", 0, 1, 0, "hv")
    return net


@expects(DEAD_BUSES)
def test_pandapowers_columns(asked):
    for net in (everything(), unbalanced()):
        dsse.read_network(net)
    names = "gens,slack gen,xward,dcline,svc,fixed svc,tap tables,shunt table,second tap,hot lines"
    for name in names.split(","):
        CHANGES[name](net := ring())
        dsse.read_network(net)
    tables = pandapower_columns()
    assert tables.keys() <= set(f"{MODELLED} {REFUSED} {IDLE_TABLES}".split())
    left = {
        kind: tables[kind] - asked[kind] - set(f"{ANYWHERE} {HARMLESS.get(kind, '')}".split())
        for kind in MODELLED.split()
    }
    assert {kind: columns for kind, columns in left.items() if columns} == {}


@pytest.mark.parametrize("kind", REFUSED.split())
def test_pandapowers_tables_with_no_model_are_named(kind):
    net = ring()
    net[kind] = net[kind].reindex([5]).assign(in_service=True)
    with pytest.raises(dsse.NetworkError, match=rf"{kind}\.5 cannot be modelled"):
        dsse.read_network(net)


def test_power_grid_models_attributes(asked):
    farads = {f"c_{pair}": 1e-7 for pair in pgm.PHASES}
    for kind, tap, part in (("sym", 2, pgm.BY_SEQUENCE), ("asym", -2, farads)):
        document = pgm.with_sensors(pgm.with_asym_line(pgm.PHASES | pgm.NEUTRAL, part), kind)
        data = document["data"]
        data["transformer"][0]["tap_pos"] = data["three_winding_transformer"][0]["tap_pos"] = tap
        data["generic_branch"] = pgm.with_shifter(3)["data"]["generic_branch"]
        data["asym_gen"] = [data["asym_load"][0] | {"id": 50}]
        data[f"{kind}_power_sensor"] = [{"id": 51, "measured_object": 50, "power_sigma": "inf"}]
        dsse.read_network(document, balanced=True)
    for dataset in ("input", "update"):
        meta = {kind.value: part for kind, part in power_grid_meta_data[dataset].items()}
        assert meta.keys() <= set(KNOWN)
        left = {kind: set(part.dtype.names) - asked[kind] - {"id"} for kind, part in meta.items()}
        assert {kind for kind, names in left.items() if names} == set(PGM_IDLE), left
