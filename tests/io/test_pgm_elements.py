"""power-grid-model's lines by phase, shifts, current sensors and ratings, against itself."""

import json

import numpy as np
import pytest
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_deserialize

import dsse_opt as dsse
from dsse_opt.measurements.function import MeasurementFunction
from dsse_opt.measurements.probes import Locator
from tests.io.test_pgm import as_rows, batch, dataset, error
from tests.warned import TAKEN_AS_BALANCED, expects

ON = {"from_status": 1, "to_status": 1}
PHASES = {"aa": 0.9, "ba": 0.3, "bb": 1.0, "ca": 0.2, "cb": 0.35, "cc": 1.2}
NEUTRAL = {"na": 0.3, "nb": 0.3, "nc": 0.2, "nn": 1.4}
# Its symmetric calculation counts the coupling of b and c once in place of that of a and c. That
# gives the positive sequence only where the two are equal, as with c midway between a and b.
MIRRORED = {"aa": 0.9, "ba": 0.2, "bb": 0.9, "ca": 0.35, "cb": 0.35, "cc": 1.2}
BY_SEQUENCE = {"c0": 1e-6, "c1": 3e-6}


def arrays(document):
    return json_deserialize(json.dumps(document))


def flow(document, symmetric=True):
    model = PowerGridModel(arrays(document))
    return model.calculate_power_flow(symmetric=symmetric, error_tolerance=1e-9)


def with_asym_line(ohms, farads):
    line = {"id": 13, "from_node": 2, "to_node": 4, **ON, **farads, "i_n": 150}
    line |= {f"r_{k}": v for k, v in ohms.items()} | {f"x_{k}": v**0.5 for k, v in ohms.items()}
    document = dataset()
    document["data"] |= {"asym_line": [line], "line": document["data"]["line"][1:]}
    return document


def with_shifter(degrees):
    branch = {"id": 30, "from_node": 2, "to_node": 5, **ON, "r1": 2, "x1": 30, "g1": 0, "b1": 1e-5}
    document = dataset()
    document["data"]["generic_branch"] = [
        branch | {"k": 1.02, "theta": np.radians(degrees), "sn": 4e6}
    ]
    return document


def with_sensors(document, kind, rng=None):
    """|V| at each node, and a current with a local angle at each end of two branches."""
    truth, data = flow(document, kind == "sym"), document["data"]

    def read(value, sigma):
        return (value if rng is None else value + sigma * rng.normal(size=value.shape)).tolist()

    data[f"{kind}_voltage_sensor"] = [
        {"id": 100 + k, "measured_object": k + 1, "u_measured": read(u, 20), "u_sigma": 20}
        for k, u in enumerate(truth["node"]["u"])
    ]
    ends = [
        (branch, side, end)
        for branch in (*truth["line"][-1:], *truth["transformer"], *truth.get("asym_line", ()))
        for side, end in enumerate(("from", "to"))
    ]
    data[f"{kind}_current_sensor"] = [
        {
            "id": 200 + k,
            "measured_object": int(branch["id"]),
            "measured_terminal_type": side,
            "angle_measurement_type": 0,
            "i_measured": read(branch[f"i_{end}"], 1),
            "i_angle_measured": read(np.arctan2(branch[f"q_{end}"], branch[f"p_{end}"]), 0.02),
            "i_sigma": 1,
            "i_angle_sigma": 0.02,
        }
        for k, (branch, side, end) in enumerate(ends)
    ]
    return document


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("given", ["sequences", "phases", "both"])
@pytest.mark.parametrize("neutral", [{}, NEUTRAL])
def test_an_asym_line(neutral, given, symmetric):
    ohms = MIRRORED if symmetric else PHASES
    farads = {f"c_{k}": (3e-6 if k[0] == k[1] else -1e-6) * v for k, v in ohms.items()}
    farads = {"sequences": BY_SEQUENCE, "phases": farads, "both": farads | BY_SEQUENCE}[given]
    document = with_asym_line(ohms | neutral, farads)
    state = dsse.power_flow(dsse.read_network(document, balanced=symmetric))
    assert error(state.voltages, as_rows(flow(document, symmetric)["node"])) < 1e-6


def test_a_balanced_asym_line_passes_the_positive_sequence_of_its_phases():
    """Between two balanced, stiff sources, its own asymmetric flow has that total power."""
    line = with_asym_line(PHASES | NEUTRAL, BY_SEQUENCE)["data"]["asym_line"]
    sources = [
        {"id": k + 5, "node": k, "status": 1, "u_ref": 1 - k / 99, "sk": 1e20} for k in (2, 4)
    ]
    nodes = [{"id": k, "u_rated": 2e4} for k in (2, 4)]
    document = dataset() | {"data": {"node": nodes, "asym_line": line, "source": sources}}
    flows = dsse.power_flow(dsse.read_network(document, balanced=True)).flows.query("side == 1")
    want = flow(document, symmetric=False)["asym_line"]
    assert flows.p_kw.sum() * 1e3 == pytest.approx(want["p_from"].sum())
    assert flows.q_kvar.sum() * 1e3 == pytest.approx(want["q_from"].sum())


def test_an_asym_line_with_half_a_neutral_is_named():
    with pytest.raises(dsse.NetworkError, match=r"asym_line\.13 has no r_nb"):
        dsse.read_network(with_asym_line(PHASES | {"na": 0.3}, BY_SEQUENCE))


@pytest.mark.parametrize("degrees", [-4, 30, 75, 180])
def test_a_phase_shifter_in_a_loop(degrees):
    network = dsse.read_network(document := with_shifter(degrees), balanced=True)
    simulation = dsse.simulate(network, noise=False)
    for state in (simulation.truth, dsse.Estimator(network).solve(simulation.readings)):
        assert error(state.voltages, as_rows(flow(document)["node"])) < 1e-6


@expects(TAKEN_AS_BALANCED)
@pytest.mark.parametrize("formulation", ["ivr", "acr", "acp"])
@pytest.mark.parametrize("kind", ["sym", "asym"])
def test_currents_with_a_local_angle_alone_meter_the_loads(kind, formulation):
    document = with_asym_line(MIRRORED, BY_SEQUENCE)
    truth = flow(document, kind == "sym")
    network = dsse.read_network(with_sensors(document, kind))
    result = dsse.Estimator(network, formulation=formulation, solver="ipopt").solve()
    assert error(result.voltages, as_rows(truth["node"])) < 1e-6
    assert set(result.residuals.quantity) == {"vm", "cp", "cq"}
    assert result.objective < 1e-6


@expects(TAKEN_AS_BALANCED)
def test_noisy_local_currents_give_its_estimate():
    document = with_asym_line(MIRRORED, BY_SEQUENCE)
    document["data"] |= {"link": [], "line": [line | ON for line in document["data"]["line"]]}
    document["data"]["sym_gen"][0]["status"] = 0
    document = with_sensors(document, "sym", np.random.default_rng(0))
    result = dsse.Estimator(dsse.read_network(document)).solve()
    want = PowerGridModel(arrays(document)).calculate_state_estimation(
        calculation_method="newton_raphson", max_iterations=100
    )["node"]
    want["u_angle"] += np.radians(result.voltages.va_deg[0]) - want["u_angle"][0]
    assert error(result.voltages, as_rows(want)) < 1e-5


@pytest.mark.parametrize("quantity", ["cp", "cq"])
def test_the_slope_of_a_local_current(ieee13, quantity):
    state, rng = dsse.power_flow(ieee13).vector, np.random.default_rng(0)
    places = [("line.650632", "2"), ("load.646", "2-3")]
    probes = [Locator(ieee13).probe(element, quantity, phase) for element, phase in places]
    function, step = MeasurementFunction(probes, len(state)), rng.normal(size=2 * len(state))
    step = 1e-6 * step.view(complex)
    change = (function(state + step) - function(state - step)) / 2
    assert (function.gradient(state) @ step).real == pytest.approx(change, rel=1e-6)


@expects(TAKEN_AS_BALANCED)
@pytest.mark.parametrize(
    ("change", "left"),
    [
        ({"i_angle_sigma": "inf"}, {"cm"}),
        ({"i_sigma": "inf"}, set()),
        ({"i_measured": 0}, {"cp", "cq"}),
        ({"i_angle_sigma": 0}, "row 200: sigma is zero"),
        ({"i_measured": -10}, "row 200: cm is a magnitude"),
        ({"angle_measurement_type": 2}, r"sensor\.200: angle_measurement_type"),
    ],
)
def test_a_local_current_sensor_that_is_idle_or_invalid(change, left):
    document = with_sensors(dataset(), "sym")
    document["data"]["sym_current_sensor"][0] |= change
    if isinstance(left, str):
        with pytest.raises(dsse.InputError, match=left):
            dsse.Estimator(dsse.read_network(document)).solve()
    else:
        assert set(dsse.read_network(document).grid.readings.query("id == 200").quantity) == left


@expects(TAKEN_AS_BALANCED)
def test_a_sensor_that_an_update_moves_reads_its_new_place():
    document = with_sensors(with_asym_line(MIRRORED, BY_SEQUENCE), "sym")
    first, last = (document["data"]["sym_current_sensor"][k] for k in (0, -1))
    update = batch({}, {"sym_current_sensor": [last | {"id": first["id"]}]})
    found = dsse.Estimator(dsse.read_network(document)).solve(update).voltages
    for time in range(2):
        assert error(found[found.time == time], as_rows(flow(document)["node"])) < 1e-6


def test_ratings_give_its_loading():
    """It loads a transformer by power, which is the current times the voltage over the rated."""
    document = with_asym_line(MIRRORED, BY_SEQUENCE)
    document["data"]["generic_branch"] = with_shifter(3)["data"]["generic_branch"]
    document["data"]["line"][1]["i_n"] = 90
    network, truth = dsse.read_network(document, balanced=True), flow(document)
    amps = dsse.power_flow(network).flows.groupby(["element", "side"]).cm_a.max()
    u = dict(zip(truth["node"]["id"], truth["node"]["u"], strict=True))
    for name, volts in {
        "line.15": 1,
        "asym_line.13": 1,
        "transformer.12": [u[5] / 20e3, u[6] / 10e3],
        "generic_branch.30": [u[2] / 20e3, u[5] / 20e3],
        "three_winding_transformer.11": [u[1] / 110e3, u[2] / 20e3, u[3] / 10e3],
    }.items():
        loading = (amps[name] / network.grid.elements[name].rating.amps * volts).max()
        assert loading == pytest.approx(truth[name.split(".")[0]]["loading"][-1], rel=1e-5)
    assert network.grid.elements["line.14"].rating is None
