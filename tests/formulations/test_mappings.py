"""Each formulation with each quantity, against OpenDSS."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.formulations import FORMULATIONS
from dsse_opt.measurements.quantities import QUANTITIES, VOLTAGES
from tests.opendss import COLUMNS, Truth, network_of, path_of, truth_of
from tests.warned import BAD_DATA, expects

EXACT = ["ivr", "acr", "acp"]
AT_VOLTAGES = [("bus.yy", "2"), ("bus.home", "1-2"), ("bus.dd2", "3-1")]
AT_POWERS = [("load.yy", "2"), ("load.oven", "1-2"), ("line.dd", "3-1"), ("line.trunk", "total")]
AT_CURRENTS = [("load.yy", "2"), ("transformer.yd", "1"), ("transformer.yy", "n")]


def places(quantity):
    if quantity in ("cp", "cq"):
        return AT_POWERS[:-1]
    return AT_VOLTAGES if quantity in VOLTAGES else AT_POWERS if quantity in "pq" else AT_CURRENTS


def from_tables(result, element, quantity, phase):
    """The quantity from the result's tables, by way of the OpenDSS helper's own rule."""
    view = Truth.__new__(Truth)
    table = result.voltages
    phasors = table.vm_v * np.exp(1j * np.radians(table.va_deg))
    view.volts = dict(zip(table.bus + "." + table.phase.astype(str), phasors, strict=True))
    ports = pd.concat([result.flows, result.injections.assign(side=1)])
    ports = ports[(ports.element == element) & (ports.side == 1)]
    currents = dict(
        zip(ports.phase, ports.cm_a * np.exp(1j * np.radians(ports.ca_deg)), strict=True)
    )
    view.conductors = lambda *_: (ports.bus.iloc[0], dict(currents))
    return view.value(element, quantity, phase)


@cache
def misleading():
    """Rough readings of another moment: other loads, and a higher source voltage."""
    table = Truth(path_of("transformers"), seed=5).readings()
    table.loc[table.quantity == "vm", "value"] *= 1.03
    return table.assign(sigma=table.sigma * 100)


@cache
def misled(formulation):
    estimator = dsse.Estimator(network_of("transformers"), formulation=formulation)
    return estimator, estimator.solve(misleading())


@expects(BAD_DATA)
@pytest.mark.parametrize(
    ("formulation", "quantity"),
    [(name, quantity) for name, block in FORMULATIONS.items() for quantity in block.mappings],
)
def test_one_good_reading_brings_its_quantity_to_the_truth(formulation, quantity):
    truth, (estimator, without) = truth_of("transformers"), misled(formulation)
    for element, phase in places(quantity):
        want = truth.value(element, quantity, phase)
        gap = abs(from_tables(without, element, quantity, phase) - want)
        assert gap > 1e-4 * abs(want)
        row = pd.DataFrame([[element, quantity, phase, want, gap * 1e-3]], columns=COLUMNS)
        result = estimator.solve(pd.concat([misleading(), row]))
        left = abs(from_tables(result, element, quantity, phase) - want)
        assert left < gap * (1e-3 if formulation in EXACT else 0.25), (element, phase)


@pytest.mark.parametrize("formulation", EXACT)
def test_all_quantities_at_once(formulation):
    truth = truth_of("transformers")
    rows = [(e, q, p, truth.value(e, q, p), 0.05) for q in QUANTITIES for e, p in places(q)]
    extra = pd.DataFrame(rows, columns=COLUMNS)
    extra.loc[extra.quantity == "w", "sigma"] = extra.value * 1e-3
    estimator = dsse.Estimator(network_of("transformers"), formulation=formulation)
    result = estimator.solve(pd.concat([truth.readings(), extra]))
    assert truth.error(result) < 1e-6
    assert result.objective < 1e-4


@pytest.mark.parametrize("criterion", ["wls", "rwlav"])
@pytest.mark.parametrize("formulation", EXACT)
def test_a_current_meter_where_no_current_flows(ieee13, readings, formulation, criterion):
    rows = [
        ["line.671680", "cm", phase, value, 0.1] for phase, value in enumerate([0, 0.1, -0.1], 1)
    ]
    table = pd.concat([readings, pd.DataFrame(rows, columns=COLUMNS).assign(side=2)])
    estimator = dsse.Estimator(ieee13, formulation=formulation, criterion=criterion)
    extra = estimator.solve(table).objective - estimator.solve(readings).objective
    assert extra == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("quantity", ["va", "vr", "vi", "ca", "cr", "ci"])
def test_lindist3flow_refuses_phasors_by_row(ieee13, readings, quantity):
    readings.loc[4, "quantity"] = quantity
    with pytest.raises(
        dsse.MeasurementError, match=f"row 4: lindist3flow cannot take {quantity}.*ivr"
    ):
        dsse.Estimator(ieee13, formulation="lindist3flow").solve(readings)


@pytest.mark.parametrize("name", ["four_wire", "mesh"])
def test_pmus_make_ivr_a_linear_program_and_give_the_angle(name):
    truth = truth_of(name)
    table = truth.readings(quantities=("vm", "va", "cm", "ca"))
    result = dsse.Estimator(network_of(name), criterion="rwlav", reference="none").solve(table)
    assert result.summary["solver"] == "highs"
    assert truth.error(result) < 1e-6


@pytest.mark.parametrize("formulation", EXACT)
def test_a_pmus_weights_lie_along_and_across_its_phasor(formulation):
    """Two PMUs disagree: one knows the magnitude and the other the angle, at -120 degrees."""
    network = dsse.NetworkBuilder().source("s", "a.1", kv=1, angle_deg=-120).build()
    rows = [("vm", 1000, 0.1), ("va", -120.2, 1), ("vm", 1010, 10), ("va", 240.1, 0.01)]
    table = pd.DataFrame(
        [["bus.a", q, 1, value, sigma] for q, value, sigma in rows], columns=COLUMNS
    )
    result = dsse.Estimator(network, formulation=formulation, reference="none").solve(table)
    node = result.voltages.iloc[0]
    assert (node.vm_v, node.va_deg) == pytest.approx((1000, -119.9), abs=0.02)
    assert result.objective == pytest.approx(1 + 0.3**2, abs=0.01)
