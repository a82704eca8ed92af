"""What a calibration has learned of the meters reaches every way of estimating."""

import json
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.calibration import calibration as calibrating
from dsse_opt.calibration import procedure
from dsse_opt.measurements.meter_errors import ChannelName, KnownFault, MeterErrors
from dsse_opt.unknowns.correction import Correction
from tests import real_meters

OHM, VOLTS = 0.2, 400 / 3**0.5
COLUMNS = ["element", "quantity", "phase", "value", "sigma"]


def knowing(network, errors):
    return SimpleNamespace(correction=Correction(network, errors=errors))


@pytest.fixture(scope="module")
def house():
    """One house that draws nothing on average, behind a resistance."""
    builder = dsse.NetworkBuilder().source("grid", "head", kv=0.4)
    return builder.line("s", "head.1", "h.1", z_ohm=OHM).load("h", "h.1", kw=1).build()


@pytest.mark.parametrize("formulation", ["ivr", "acr"])
def test_a_sampled_voltage_is_weighed_as_the_closed_form_says(house, formulation):
    """The house's meter sees the source's deviation and its own load's, and the head's does not."""
    kw, level, source = 0.5, 8.0, 0.002**2
    rows = [("bus.head", "vm", phase, VOLTS, 0.3) for phase in (1, 2, 3)]
    rows += [("load.h", "p", 1, kw, 1e-4), ("load.h", "q", 1, 0.0, 1e-4)]
    drop = OHM * kw * 1e3 / VOLTS
    rows += [("load.h", "vm", 1, VOLTS - drop + 1.0, 0.4)]
    errors = MeterErrors(levels={"voltage timing": level, "source timing": source})
    estimator = dsse.Estimator(
        house, formulation=formulation, calibration=knowing(house, errors), pseudo=False
    )
    found = estimator.solve(pd.DataFrame(rows, columns=COLUMNS)).voltages.query("bus == 'h'")

    load_variance_kw2 = level * 1.3 * kw  # its own power, and the floor of 0.3 of the median's
    variance = 0.4**2 + source * VOLTS**2 + load_variance_kw2 * (OHM * 1e3 / VOLTS) ** 2
    weight = 0.3**2 / (0.3**2 + variance)
    assert found.vm_v.item() == pytest.approx(VOLTS - drop + weight, abs=0.002)
    assert found.vm_sigma_pu.item() * VOLTS == pytest.approx((weight * variance) ** 0.5, rel=0.01)


@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
def test_a_known_fault_is_left_out_for_its_stretch_and_no_longer(house, zone):
    times = pd.date_range("2025-02-03", periods=12, freq="h", tz=zone)
    table = pd.concat(
        dsse.simulate(house, seed=k).readings.assign(time=t) for k, t in enumerate(times)
    )
    is_hit = (table.element == "bus.h") & table.time.between(times[4], times[7])
    table.loc[is_hit.to_numpy(), "value"] += 20
    name = ChannelName("bus.h", "vm", "1", 1, False)
    fault = KnownFault(
        name, "offset", "reads 20 V too high", "2025-02-03T04:00", "2025-02-03T07:00"
    )
    estimator = dsse.Estimator(house, calibration=knowing(house, MeterErrors(faults=[fault])))
    series = estimator.solve(table)
    residuals = series.residuals.query("element == 'bus.h'")
    assert residuals.time[residuals.residual.isna()].tolist() == times[4:8].tolist()
    assert series.voltages.vm_pu.max() < 1.01
    assert series.meter_health.query("left_out").evidence.tolist() == [fault.evidence]
    assert "left out" in " ".join(series.findings)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """A street with two wrong phases, whose voltages are samples."""
    record = tmp_path_factory.mktemp("sampled") / "record.dss"
    record.write_text(real_meters.street_script())
    rng = np.random.default_rng(1)
    truth = real_meters.run(record, ["edit load.h4 bus1=h4.3", "edit load.h17 bus1=h17.1"], rng)
    readings = truth.read(rng, real_meters.Habits(voltage_minutes=10)).table
    network = dsse.read_network(record)
    return network, readings, dsse.calibrate(network, readings, progress=False)


@pytest.mark.filterwarnings("ignore:.* snapshots have readings that do not fit")
def test_a_saved_and_streamed_calibration_gives_what_one_in_memory_does(day, tmp_path):
    network, readings, calibration = day
    assert "look like samples" in " ".join(calibration.summary["meter_errors"])
    calibration.save(tmp_path / "cal", report=True)
    assert "look like samples" in (tmp_path / "cal/report.html").read_text()
    want = dsse.Estimator(network, calibration=calibration).solve(readings).voltages
    estimator = dsse.Estimator(network, calibration=tmp_path / "cal")
    dsse.stream(estimator, readings, out=tmp_path / "out", tables=["voltages"], progress=False)
    got = pd.read_csv(tmp_path / "out/voltages.csv")
    assert got.vm_pu.tolist() == pytest.approx(want.vm_pu.tolist(), abs=1e-6)
    assert got.vm_sigma_pu.tolist() == pytest.approx(want.vm_sigma_pu.tolist(), rel=0.02)


def test_the_check_of_itself_comes_first(day, tmp_path):
    calibration = day[2]
    check = calibration.summary["self_check"]
    assert 0.3 < check["calibration_v"] < check["record_v"] / 1.5
    assert f"{check['calibration_v']:.3g} V" in calibration.summary["findings"][0]
    calibration.save(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["self_check"] == check


def test_the_record_is_kept_if_the_calibration_predicts_no_better(day):
    """The held-out snapshots come from the street as it is on record, so the record wins there."""
    network, readings, _ = day
    judged = calibrating.held_out(48)[1]
    rng = np.random.default_rng(1)
    as_recorded = (
        real_meters.run(network.grid.files[0], [], rng).read(rng, real_meters.Habits()).table
    )
    times = readings.time.unique()[judged]
    mixed = pd.concat(
        [readings[~readings.time.isin(times)], as_recorded[as_recorded.time.isin(times)]]
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the corrected network still does not fit")
        calibration = dsse.calibrate(network, mixed, only=["phases", "impedances"], progress=False)
    table = calibration.corrections
    assert calibration.summary["self_check"]["record_is_kept"]
    assert "no better" in calibration.summary["findings"][0]
    assert table.estimated.equals(table.recorded)
    assert not table.changed.any()
    assert {"load.h4", "load.h17"} <= set(table.element[table.verdict == "suspect"])
    assert dsse.power_flow(calibration.network).voltages.vm_pu.tolist() == pytest.approx(
        dsse.power_flow(network).voltages.vm_pu.tolist(), abs=1e-9
    )


def test_a_part_that_never_settles_is_left_as_recorded_and_the_rest_is_kept(day, monkeypatch):
    network, readings, _ = day
    one_pass = procedure.Procedure._pass

    def restless(self, *arguments):
        """One cable type is thrown from side to side for as long as it is free to move."""
        found = one_pass(self, *arguments)
        target = found.target.copy()
        target[0] += (-1) ** self.passes * 0.8 * (not self.unsettled[0])
        return replace(found, target=target)

    monkeypatch.setattr(procedure.Procedure, "_pass", restless)
    monkeypatch.setattr(procedure, "_PATIENCE", 5)
    with pytest.warns(dsse.DsseWarning, match="did not settle, so they are left as recorded"):
        table = dsse.calibrate(network, readings, progress=False).corrections
    cable = table.query("parameter == 'impedance'").iloc[0]
    assert (cable.estimated, cable.verdict) == (pytest.approx(1), "unknown")
    assert set(table.element[table.changed]) == {"load.h4", "load.h17"}
