"""CIM and MATPOWER models against closed forms, and the formats that are refused by name."""

import zipfile

import numpy as np
import pytest

import dsse_opt as dsse

KV, OHM, MVA = 20.0, 4 + 3j, 2 + 1j
MATPOWER = f"""function mpc = two
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
    1 3 0 0 0 0 1 1 0 {KV} 1 1.1 0.9;
    7 1 {MVA.real} {MVA.imag} 0 0 1 1 0 {KV} 1 1.1 0.9;
];
mpc.gen = [
    1 0 0 10 -10 1 10 1 10 0 0 0 0 0 0 0 0 0 0 0 0;
];
mpc.branch = [
    1 7 {OHM.real / 40} {OHM.imag / 40} 0 5 5 5 0 0 1 -360 360;
];
"""


def far_end_pu():
    """The larger root of the biquadratic equation of one line and one load."""
    drop = OHM * np.conj(MVA) / KV**2
    middle = 0.5 - drop.real
    return (middle + (middle**2 - abs(drop) ** 2) ** 0.5) ** 0.5


def cim_profile(profile, *objects):
    """Each object is its class, its id, and its properties. A value with `#` is a reference."""
    parts = []
    for kind, key, properties in objects:
        lines = [
            f'<cim:{name} rdf:resource="{value}"/>'
            if str(value).startswith("#")
            else f"<cim:{name}>{value}</cim:{name}>"
            for name, value in properties.items()
        ]
        named = f'rdf:ID="{key}"' if profile.startswith("Equip") else f'rdf:about="#{key}"'
        parts.append(f"<cim:{kind} {named}>{''.join(lines)}</cim:{kind}>")
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" '
        'xmlns:cim="http://iec.ch/TC57/2013/CIM-schema-cim16#" '
        'xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">\n'
        f'<md:FullModel rdf:about="urn:uuid:{profile}"><md:Model.profile>http://entsoe.eu/CIM/'
        f"{profile}</md:Model.profile></md:FullModel>\n" + "\n".join(parts) + "\n</rdf:RDF>"
    )


def cim_files():
    ends = [("_grid", "_a", 1), ("_line", "_a", 1), ("_line", "_b", 2), ("_load", "_b", 1)]
    terminals = [
        (
            "Terminal",
            f"_t{k}",
            {
                "Terminal.ConductingEquipment": f"#{element}",
                "Terminal.ConnectivityNode": f"#{node}",
                "ACDCTerminal.sequenceNumber": side,
            },
        )
        for k, (element, node, side) in enumerate(ends)
    ]
    line = {"ACLineSegment.r": OHM.real, "ACLineSegment.x": OHM.imag, "ACLineSegment.bch": 0}
    line |= {"Conductor.length": 1, "ConductingEquipment.BaseVoltage": "#_kv"}
    level = {"VoltageLevel.BaseVoltage": "#_kv", "VoltageLevel.Substation": "#_station"}
    node = {"ConnectivityNode.ConnectivityNodeContainer": "#_level"}
    equipment = [
        ("BaseVoltage", "_kv", {"BaseVoltage.nominalVoltage": KV}),
        ("Substation", "_station", {"IdentifiedObject.name": "station"}),
        ("VoltageLevel", "_level", level),
        ("ConnectivityNode", "_a", node),
        ("ConnectivityNode", "_b", node),
        ("ACLineSegment", "_line", line),
        ("EnergyConsumer", "_load", {"IdentifiedObject.name": "load"}),
        (
            "RegulatingControl",
            "_control",
            {"RegulatingControl.mode": "voltage", "RegulatingControl.Terminal": "#_t0"},
        ),
        ("ExternalNetworkInjection", "_grid", {"RegulatingCondEq.RegulatingControl": "#_control"}),
    ]
    source = {"ExternalNetworkInjection.referencePriority": 1}
    source |= {"ExternalNetworkInjection.p": 0, "ExternalNetworkInjection.q": 0}
    control = {"RegulatingControl.enabled": "true", "RegulatingControl.targetValue": KV}
    steady_state = [
        ("EnergyConsumer", "_load", {"EnergyConsumer.p": MVA.real, "EnergyConsumer.q": MVA.imag}),
        ("ExternalNetworkInjection", "_grid", source | {"RegulatingCondEq.controlEnabled": "true"}),
        ("RegulatingControl", "_control", control),
        *(("Terminal", key, {"ACDCTerminal.connected": "true"}) for _, key, _ in terminals),
    ]
    return {
        "grid_EQ.xml": cim_profile("EquipmentCore/3/1", *equipment, *terminals),
        "grid_SSH.xml": cim_profile("SteadyStateHypothesis/1/1", *steady_state),
    }


@pytest.mark.parametrize("packed", [False, True])
def test_a_cim_model_has_the_voltage_of_the_closed_form(packed, write, tmp_path):
    paths = [write(f"model/{name}", text) for name, text in cim_files().items()]
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        for path in paths:
            archive.write(path, path.name)
    network = dsse.read_network(tmp_path / ("model.zip" if packed else "model"))
    assert dsse.power_flow(network).voltages.vm_pu.min() == pytest.approx(far_end_pu(), abs=1e-8)


def test_one_profile_of_a_cim_model_is_refused_with_what_to_give(write):
    with pytest.raises(dsse.NetworkError, match="give their folder or their zip"):
        dsse.read_network(write("grid_EQ.xml", cim_files()["grid_EQ.xml"]))


def test_a_matpower_case_keeps_its_bus_numbers(write):
    voltages = dsse.power_flow(dsse.read_network(write("two.m", MATPOWER))).voltages
    assert voltages.query("bus == '7'").vm_pu.tolist() == pytest.approx([far_end_pu()] * 3)


def test_a_matpower_case_that_converts_its_own_units_is_refused(write):
    text = MATPOWER + "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;\n"
    with pytest.raises(dsse.NetworkError, match=r"line 14: .*savecase"):
        dsse.read_network(write("two.m", text))


@pytest.mark.parametrize(
    ("name", "text", "program"),
    [
        ("feeder.sxst", "<Cyme>", "CYME"),
        ("network.txt", "[GENERAL]\nCYME_VERSION=8.02\n", "CYME"),
        ("Feeder.MDB", "\0\1\0\0Standard Jet DB", "Synergi"),
    ],
)
def test_cyme_and_synergi_are_refused_by_name(name, text, program, write):
    with pytest.raises(dsse.NetworkError, match=f"{program}.*OpenDSS"):
        dsse.read_network(write(name, text))
