import json

import numpy as np
import pandas as pd
import pytest
from power_grid_model import PowerGridModel, initialize_array
from power_grid_model.utils import json_deserialize

import dsse_opt as dsse
from dsse_opt.cli import main
from dsse_opt.io.networks import read_batches
from tests.opendss import data_folder
from tests.warned import BAD_DATA, TAKEN_AS_BALANCED, expects

CASES = [
    *("1os2msr", "1os2msr-no-angle", "inf-measurement-with-injection", "line-power-sensor"),
    *("single-node-source-asym-voltage-sensor", "transmission-case"),
    *(f"ill-conditioned-system/grid{name}-capacitance" for name in ("0-no", "0-with", "3-with")),
]


def error(voltages, nodes):
    """Against power-grid-model's output, for one phase or three."""
    table, worst = voltages.astype({"bus": int}).set_index(["bus", "phase"]), 0
    for node in nodes:
        size = np.atleast_1d(node["u_pu"])
        got = table.loc[node["id"]][: len(size)]
        turn = np.exp(1j * (np.radians(got.va_deg) - node["u_angle"])) if "u_angle" in node else 1
        worst = max(worst, np.abs(got.vm_pu * turn - size).max())
    return worst


def as_rows(nodes):
    return [{name: node[name] for name in ("id", "u_pu", "u_angle")} for node in nodes]


@expects(BAD_DATA, TAKEN_AS_BALANCED)
@pytest.mark.parametrize("case", CASES)
def test_its_validation_cases(case):
    folder = data_folder() / "power-grid-model" / case
    rated = {
        node["id"]: node["u_rated"]
        for node in json.loads((folder / "input.json").read_text())["data"]["node"]
    }
    for output in folder.glob("*sym_output.json"):
        want, symmetric = json.loads(output.read_text())["data"], output.name.startswith("sym")
        for options in [{}] if symmetric else [{}, {"balanced": False}]:
            result = dsse.Estimator(dsse.read_network(folder / "input.json", **options)).solve()
            if "node" not in want:  # this case gives only flows
                flows = result.flows.groupby(["element", "side"]).p_kw.sum() * 1e3
                assert flows["line.3", 2] == pytest.approx(want["line"][0]["p_to"], abs=0.01)
                continue
            nodes = [
                {
                    "u_pu": np.array(node.get("u", 0))
                    / rated[node["id"]]
                    * (1 if symmetric else 3**0.5)
                }
                | node
                for node in want["node"]
            ]
            voltages = result.voltages
            if symmetric and "asym" in case:
                # Its symmetric estimate of unbalanced phasors is their positive sequence.
                angles = voltages.va_deg + np.array([0, 120, 240])
                turned = voltages.vm_pu * np.exp(1j * np.radians(angles))
                voltages = voltages.assign(
                    vm_pu=abs(turned.mean()), va_deg=np.angle(turned.mean(), deg=True)
                )
            if case == "transmission-case":
                # No sensor gives an angle. This case counts them from the source's node, and
                # the others, as we do, from the EMF behind it.
                zero = voltages.va_deg[voltages.bus == "11"].iloc[0]
                voltages = voltages.assign(va_deg=voltages.va_deg - zero)
            assert error(voltages, nodes) < 1e-5, (output.name, options)


@expects(TAKEN_AS_BALANCED)
def test_its_batch_that_changes_the_topology(tmp_path):
    folder = data_folder() / "power-grid-model/distribution-case"
    files = [str(folder / name) for name in ("input.json", "update_batch.json")]
    assert main(["estimate", *files, "--out", str(tmp_path)]) == 0
    arrays = [json_deserialize((folder / name).read_text()) for name in files]
    series = dsse.Estimator(dsse.read_network(arrays[0])).solve(arrays[1])
    for voltages in (pd.read_csv(tmp_path / "voltages.csv"), series.voltages):
        for time, want in enumerate(
            json.loads((folder / "sym_output_batch.json").read_text())["data"]
        ):
            assert error(voltages[voltages.time == time], want["node"]) < 1e-5


def dataset(windings=(2, 1), clock=5, tap_side=0):
    on, taps = (
        {"from_status": 1, "to_status": 1},
        {"tap_min": -5, "tap_max": 5, "tap_nom": 0, "tap_pos": 2},
    )
    cable = {
        "r1": 0.3,
        "x1": 0.4,
        "c1": 2e-6,
        "tan1": 0.01,
        "r0": 0.9,
        "x0": 1.2,
        "c0": 1e-6,
        "tan0": 0,
    }
    star = {"node_1": 1, "node_2": 2, "node_3": 3, "status_1": 1, "status_2": 1, "status_3": 1}
    star |= {
        "u1": 110e3,
        "u2": 20e3,
        "u3": 10e3,
        "sn_1": 6e7,
        "sn_2": 5e7,
        "sn_3": 2e7,
        "i0": 0.004,
        "p0": 3e4,
    }
    star |= {"uk_12": 0.1, "uk_13": 0.07, "uk_23": 0.05, "pk_12": 2e5, "pk_13": 9e4, "pk_23": 7e4}
    star |= {"winding_1": 1, "winding_2": 1, "winding_3": 2, "clock_12": 0, "clock_13": 11}
    unit = {
        "u1": 20e3,
        "u2": 10e3,
        "sn": 5e6,
        "uk": 0.06,
        "pk": 3e4,
        "i0": 0.01,
        "p0": 4e3,
        "uk_max": 0.07,
    }
    unit |= {
        "winding_from": windings[0],
        "winding_to": windings[1],
        "clock": clock,
        "r_grounding_to": 0.5,
    }
    power = {"status": 1, "type": 0, "p_specified": [3e5, 1e5, 2e5], "q_specified": [1e5, 0, 5e4]}
    earthed = windings[1] in (1, 4) and windings != (0, 1)
    data = {
        "node": [
            {"id": k, "u_rated": u}
            for k, u in enumerate([110e3, 20e3, 10e3, 20e3, 20e3, 10e3, 10e3], 1)
        ],
        "source": [{"id": 10, "node": 1, "status": 1, "u_ref": 1.03, "sk": 2e9, "z01_ratio": 2}],
        "three_winding_transformer": [
            {"id": 11, **star, **taps, "tap_side": tap_side, "tap_size": 300}
        ],
        "transformer": [
            {
                "id": 12,
                "from_node": 5,
                "to_node": 6,
                **on,
                **unit,
                **taps,
                "tap_side": tap_side,
                "tap_size": 200,
            }
        ],
        "line": [
            {"id": 13, "from_node": 2, "to_node": 4, **on, **cable},
            {"id": 14, "from_node": 2, "to_node": 5, **on, **cable, "to_status": 0},
            {"id": 15, "from_node": 6, "to_node": 7, **on, **cable},
        ],
        "link": [{"id": 16, "from_node": 4, "to_node": 5, **on}],
        "shunt": [
            {"id": k, "node": k - 14, "status": 1, "g1": 1e-5, "b1": 1e-3, "g0": 1e-3, "b0": 1e-4}
            for k in (17, 21)
        ],
        "asym_load": [
            {"id": 18, "node": 7 if earthed else 4, **power},
            {"id": 19, "node": 4, **power, "status": 0},
        ],
        "sym_gen": [
            {"id": 20, "node": 5, "status": 1, "type": 2, "p_specified": 1e6, "q_specified": 1e5}
        ],
        "sym_load": [
            {"id": 22, "node": 7, "status": 1, "type": 1, "p_specified": 1e6, "q_specified": 3e5}
        ],
    }
    return {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data}


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(
    ("windings", "clock", "tap_side"),
    [
        ((2, 1), 5, 0),
        ((1, 1), 0, 1),
        ((1, 1), 6, 0),
        ((1, 2), 1, 1),
        ((2, 2), 2, 0),
        ((0, 4), 11, 0),
        ((1, 0), 0, 0),
    ],
)
def test_every_component_against_its_power_flow(windings, clock, tap_side, symmetric):
    arrays = json_deserialize(json.dumps(dataset(windings, clock, tap_side)))
    want = PowerGridModel(arrays).calculate_power_flow(symmetric=symmetric, error_tolerance=1e-9)
    state = dsse.power_flow(dsse.read_network(arrays, balanced=symmetric))
    assert error(state.voltages, as_rows(want["node"])) < 1e-6


@expects(BAD_DATA, TAKEN_AS_BALANCED)
def test_noisy_sensors_give_its_newton_raphson_estimate():
    document, rng = dataset(), np.random.default_rng(0)
    truth = PowerGridModel(json_deserialize(json.dumps(document))).calculate_power_flow()
    data = document["data"]
    data["sym_voltage_sensor"] = [
        {
            "id": 100 + k,
            "measured_object": int(n["id"]),
            "u_measured": rng.normal(n["u"], 30),
            "u_sigma": 30,
        }
        for k, n in enumerate(truth["node"])
    ]
    terminals = [
        (2, truth["source"][0], ""),
        (4, truth["sym_load"][0], ""),
        (4, truth["asym_load"][0], ""),
    ]
    terminals += [
        (9, truth["node"][4], ""),
        (1, truth["line"][0], "_to"),
        (7, truth["three_winding_transformer"][0], "_2"),
    ]
    data["sym_power_sensor"] = [
        {
            "id": 200 + k,
            "measured_object": int(item["id"]),
            "measured_terminal_type": kind,
            "power_sigma": 2e4,
        }
        | {f"{x}_measured": rng.normal(item[x + side], 1e4) for x in "pq"}
        for k, (kind, item, side) in enumerate(terminals)
    ]
    data["link"], data["line"] = (
        [],
        [*data["line"], data["line"][0] | {"id": 16, "from_node": 4, "to_node": 5}],
    )
    arrays = json_deserialize(json.dumps(document))
    result = dsse.Estimator(dsse.read_network(arrays)).solve()
    want = PowerGridModel(arrays).calculate_state_estimation(
        calculation_method="newton_raphson", max_iterations=100
    )
    # Its estimator counts angles from the source's node, and its stored cases from the EMF.
    want["node"]["u_angle"] += np.radians(result.voltages.va_deg[0]) - want["node"]["u_angle"][0]
    assert error(result.voltages, as_rows(want["node"])) < 1e-5


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"version": "1.0",\n"data": [}', "line 2: this is not JSON"),
        ("[1, 2]", "not a valid"),
        ('{"a": 1}', "not a valid"),
        (
            json.dumps(dataset()).replace('"link"', '"converter"'),
            r"converter\.16 cannot be modelled",
        ),
        (json.dumps(dataset()).replace('"uk": 0.06, ', ""), r"transformer\.12 has no uk"),
        (json.dumps(dataset()).replace('"id": 22', '"id": 20'), "same id"),
    ],
)
def test_a_broken_file_is_named(write, text, cause):
    with pytest.raises(dsse.NetworkError, match=rf"in\.json.*{cause}"):
        dsse.read_network(write("in.json", text))


def test_text_where_a_number_belongs():
    def document(u_rated):
        source = {"id": 2, "node": 1, "status": 1, "u_ref": 1}
        return {
            "version": "1.0",
            "data": {"node": [{"id": 1, "u_rated": u_rated}], "source": [source]},
        }

    volts = dsse.power_flow(dsse.read_network(document("400.0"))).voltages.vm_v
    assert volts.tolist() == pytest.approx([400 / 3**0.5] * 3)
    with pytest.raises(dsse.NetworkError, match=r"node\.1: u_rated 'n/a' is not a number"):
        dsse.read_network(document("n/a"))


def metered():
    """The network with three voltage sensors of each kind, as arrays."""
    document = dataset()
    for first, kind, volts in ((30, "sym", 2e4), (40, "asym", [11e3, 12e3, 13e3])):
        document["data"][f"{kind}_voltage_sensor"] = [
            {"id": first + k, "measured_object": node, "u_measured": volts, "u_sigma": 10}
            for k, node in enumerate((2, 4, 5))
        ]
    return dsse.read_network(json_deserialize(json.dumps(document)))


def batch(*scenarios):
    return {"version": "1.0", "type": "update", "is_batch": True, "data": list(scenarios)}


@pytest.mark.parametrize("form", ["json", "dense", "columns", "no ids", "sparse"])
def test_each_form_of_a_batch_gives_the_same_block(form):
    kind, volts = "asym_voltage_sensor", np.full((2, 3, 3), np.nan)
    volts[0, 1], volts[1, 2, 0] = [1, 2, 3], 4
    dense = initialize_array("update", kind, (2, 3))
    dense["id"], dense["u_measured"] = [40, 41, 42], volts
    update = {
        "json": batch(
            {kind: [{"id": 41, "u_measured": [1, 2, 3]}]},
            {kind: [{"id": 42, "u_measured": [4, None, None]}]},
        ),
        "dense": {kind: dense},
        "columns": {kind: {"id": dense["id"][:, ::-1], "u_measured": volts[:, ::-1]}},
        "no ids": {kind: {"u_measured": volts}},
        "sparse": {kind: {"indptr": np.arange(3), "data": dense[[0, 1], [1, 2]]}},
    }[form]
    network = metered()
    ((same, block),) = read_batches(network, update)
    assert same is network
    assert block.times.tolist() == [0, 1]
    assert block.implied.all()
    want = np.where(np.isnan(volts), [11e3, 12e3, 13e3], volts).reshape(2, -1)
    assert block.value[:, block.channels["id"] >= 40].tolist() == want.tolist()
    pd.testing.assert_frame_equal(block.channels, dsse.read_measurements(block.channels))


def test_an_infinite_sigma_is_no_reading():
    sigmas = np.array([[np.inf, np.inf, 1], [np.inf, 3**0.5, 1]])
    ((_, block),) = read_batches(metered(), {"sym_voltage_sensor": {"u_sigma": sigmas}})
    assert block.channels["id"].unique().tolist() == [31, 32, 40, 41, 42]
    assert block.channels.sigma.iloc[0] == 1
    assert block.implied[:, 0].tolist() == [False, True]
    assert np.isnan([block.value[0, 0], block.sigma[0, 0]]).all()


def test_an_update_may_move_a_sensor_or_bring_the_first_angle():
    network, kind = metered(), "sym_voltage_sensor"
    moved, turned = {"id": 30, "measured_object": 5}, {"id": 30, "u_angle_measured": 0.1}
    runs = read_batches(network, batch({}, {kind: [moved]}, {}, {}, {kind: [turned]}))
    assert [block.times.tolist() for _, block in runs] == [[0], [1], [2, 3], [4]]
    assert [block.channels.element.iloc[0] for _, block in runs][:3] == ["bus.2", "bus.5", "bus.2"]
    assert [scenario_network is network for scenario_network, _ in runs] == [
        True,
        False,
        True,
        False,
    ]
    assert [scenario_network.grid.reference for scenario_network, _ in runs] == ["angles"] * 3 + [
        "none"
    ]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"u_sigma": 0}, "^the sensors, row 31: sigma is zero"),
        ({"u_sigma": -1}, "^the sensors, row 31: sigma is negative"),
        ({"u_measured": "inf"}, "^the sensors, row 31: the value is not a finite"),
        ({"u_measured": -1e4}, "^the sensors, row 31: vm is a magnitude"),
        ({"u_measured": [1, 2]}, r"sensor\.31: u_measured has the wrong number of values"),
        ({"id": 99}, r"names sym_voltage_sensor\.99, which does not exist"),
    ],
)
def test_a_bad_scenario_is_named(change, cause):
    with pytest.raises(dsse.InputError, match=cause):
        read_batches(metered(), batch({}, {"sym_voltage_sensor": [{"id": 31} | change]}))
