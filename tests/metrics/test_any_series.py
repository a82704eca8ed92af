"""Every kind of network, meter and method has answers, and they agree with its own tables."""

import numpy as np
import pandapower.networks
import pandas as pd
import pytest

import dsse_opt as dsse
from tests.opendss import OWN
from tests.warned import EMPTY_VALUES, MOST_DO_NOT_FIT, NOT_SOLVED, SOME_DO_NOT_FIT, expects

NETWORKS = {
    **{name: lambda path=path: dsse.read_network(path) for name, path in OWN.items()},
    "ieee13": dsse.cases.ieee13,
    "centre taps": dsse.cases.ieee13_ami,
    "balanced": lambda: dsse.read_network(pandapower.networks.create_cigre_network_mv("all")),
    "no customers": lambda: (
        dsse.NetworkBuilder().source("s", "a", kv=1).capacitor("c", "a", kvar=9, kv=1).build()
    ),
}


def readings_of(network, times, meters=None):
    """With one voltage meter 2% off, so that the search for faults runs."""
    table = pd.concat(
        dsse.simulate(network, meters, seed=k).readings.assign(time=at)
        for k, at in enumerate(times)
    )
    last = table.element[table.quantity == "vm"].iloc[-1]
    table.loc[(table.element == last) & (table.quantity == "vm"), "value"] *= 1.02
    return table


def check(series, tmp_path):
    series.report(tmp_path / "page.html")
    series.save(tmp_path, format="parquet")
    known = series.flows[np.isfinite(series.flows.loading_sigma_percent)]
    peaks = known.groupby("element").loading_percent.max()
    # Gaps are unknown time for all. A row with more than that has values that are only a guess.
    loading, customers = (
        table[table.hours_unknown == table.hours_unknown.min()]
        for table in (series.loading.set_index("element"), series.customers)
    )
    np.testing.assert_allclose(loading.peak_percent, peaks[loading.index], atol=1e-9)
    assert len(loading) + len(customers) or series.network.elements[-1].startswith("capacitor")
    is_known = series.voltages.observable.to_numpy().reshape(series.vm_pu.shape)
    volts = series.vm_pu.where(is_known)
    for row in customers.itertuples():
        assert 0.7 < row.vm_min_pu <= row.vm_max_pu < 1.25
        if row.phase.isdigit():
            assert row.vm_min_pu == pytest.approx(volts[row.bus, int(row.phase)].min())


@expects(MOST_DO_NOT_FIT)
@pytest.mark.parametrize("name", NETWORKS)
def test_networks(name, tmp_path):
    network, times = NETWORKS[name](), pd.date_range("2025-01-01", periods=14, freq="5min")
    meters = [
        dsse.SubstationMeters(),
        *[dsse.SmartMeters(), dsse.PMUs()] * (name != "no customers"),
    ]
    check(dsse.Estimator(network).solve(readings_of(network, times, meters)), tmp_path)


@expects(MOST_DO_NOT_FIT)
@pytest.mark.parametrize(
    "method",
    [
        dsse.Tracker,
        dsse.TwoStep,
        dsse.MatrixCompletion,
        lambda network: dsse.Estimator(network, formulation="lindist3flow", criterion="rwlav"),
        lambda network: dsse.Estimator(network, bad_data="remove"),
        lambda network: dsse.Estimator(network, unknowns=dsse.Taps()),
        lambda network: dsse.Estimator(network, constraints=dsse.VoltageBounds(1.012, 1.1)),
    ],
)
def test_methods(method, tmp_path):
    network = dsse.cases.lv_feeder(8)
    check(method(network).solve(readings_of(network, range(13))), tmp_path)


@expects(SOME_DO_NOT_FIT)
@pytest.mark.parametrize(
    "times", [[5], [1, 2], pd.to_datetime(["2025-01-01", "2025-01-02", "2031-01-01"])]
)
def test_few_and_uneven_times(times, tmp_path):
    network = dsse.cases.lv_feeder(4)
    check(dsse.Estimator(network).solve(readings_of(network, times)), tmp_path)


@expects(MOST_DO_NOT_FIT, NOT_SOLVED, EMPTY_VALUES)
def test_meters_that_come_and_go_and_a_snapshot_that_fails(tmp_path):
    network = dsse.cases.lv_feeder(8)
    table = readings_of(network, pd.date_range("2025-01-01", periods=20, freq="1h"))
    table = table[np.random.default_rng(0).random(len(table)) < 0.9]
    table.loc[table.time == "2025-01-01 03:00", "value"] = np.nan
    series = dsse.Estimator(network).solve(table)
    assert series.status == "partial"
    assert (series.customers.hours_unknown >= 1).all()
    check(series, tmp_path)
