"""What field data has, and simple simulations lack, is not turned into wrong corrections.

The site is a hospital's private network, solved by OpenDSS. Its loads are steady, and it has few
meters, so a small lasting misfit could be explained by a large change of almost any parameter.
"""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from tests import real_meters, spoiled
from tests.warned import with_warnings

INTAKE = "vsource.source"
# Each building has its transformer's kVA, its usual kW, and its cable's length in metres.
BUILDINGS = {
    "wards": (1250, 420, 180),
    "laundry": (630, 150, 420),
    "theatres": (800, 260, 260),
    "offices": (400, 70, 650),
}
WRONG_TAPS = {"transformer.laundry": 0.975, "transformer.theatres": 1.025}
ANGLE_SIGMA_DEG = 0.1


def site_script():
    """A 20 kV intake feeds a 6.6 kV bus, and that feeds each building's own transformer."""
    lines = [
        "new circuit.hospital bus1=intake basekv=20 pu=1.01 mvasc3=350 mvasc1=300",
        "new transformer.main buses=[intake ring] conns=[delta wye] kvs=[20 6.6] "
        "kvas=[4000 4000] xhl=8 %loadloss=0.8",
        "new linecode.xlpe nphases=3 r1=0.32 x1=0.11 r0=1.1 x0=0.35 c1=0 c0=0 units=km",
    ]
    for name, (kva, kw, metres) in BUILDINGS.items():
        lines += [
            f"new line.{name} bus1=ring bus2={name}_hv linecode=xlpe length={metres} units=m",
            f"new transformer.{name} buses=[{name}_hv {name}] conns=[delta wye] kvs=[6.6 0.42] "
            f"kvas=[{kva} {kva}] xhl=5 %loadloss=1.2",
            f"new load.{name} bus1={name} kv=0.42 kw={kw} pf=0.92 vminpu=0.5 vmaxpu=1.5",
        ]
    return "\n".join([*lines, "set voltagebases=[20 6.6 0.42]", "calcvoltagebases", ""])


def exact_readings(master, commands, rng, snapshots):
    """Return every quantity on each phase of the intake and of the buildings, with no error."""
    dss, rows = spoiled.engine_of(master, commands), []
    source_pu = dss.Vsources.PU() + rng.normal(0, 0.003, snapshots)
    for step, time in enumerate(pd.date_range("2025-09-08", periods=snapshots, freq="20min")):
        dss.Vsources.PU(source_pu[step])
        for load, (_, kw, _) in zip(dss.Loads, BUILDINGS.values(), strict=True):
            load.kW(kw * rng.normal(1, 0.05))
            load.kvar(kw * rng.normal(0.42, 0.02))
        dss.Solution.Solve()
        for element in (INTAKE, *(f"load.{name}" for name in BUILDINGS)):
            dss.Circuit.SetActiveElement(element)
            volts = np.array(dss.CktElement.Voltages()).view(complex)[:3]
            amps = np.array(dss.CktElement.Currents()).view(complex)[:3]
            amps *= -1 if element == INTAKE else 1  # A source counts what it produces.
            kva = volts * amps.conj() / 1e3
            values = {"vm": abs(volts), "va": np.angle(volts, deg=True), "p": kva.real}
            values |= {"cm": abs(amps), "ca": np.angle(amps, deg=True), "q": kva.imag}
            for quantity, numbers in values.items():
                rows += [(time, element, quantity, k + 1, numbers[k]) for k in range(3)]
    return pd.DataFrame(rows, columns=["time", "element", "quantity", "phase", "value"])


def with_errors(exact, rng, lasting_share):
    """Add errors within the meters' class, of whose variance a share lasts in each channel."""
    share = np.where(exact.quantity == "vm", spoiled.VOLTS, spoiled.POWERS)
    sigma = np.where(exact.quantity.isin(["va", "ca"]), ANGLE_SIGMA_DEG, share * exact.value.abs())
    channels = exact.groupby(["element", "quantity", "phase"])
    lasting = rng.normal(size=channels.ngroups).clip(-3, 3)[channels.ngroup()]
    errors = np.sqrt(lasting_share) * lasting
    errors += np.sqrt(1 - lasting_share) * rng.normal(size=len(exact))
    return exact.assign(value=exact.value + sigma * errors, sigma=sigma)


@dataclass(frozen=True)
class Case:
    has_wrong_taps: bool = False
    has_core_losses: bool = False  # The record gives no magnetising current or no-load loss.
    lasting_share: float = 0.0
    quantities: tuple = ("vm", "p", "q")
    snapshots: int = 40
    seed: int = 0


PHASORS = ("vm", "va", "cm", "ca")
CASES = {
    "wrong taps": Case(has_wrong_taps=True),
    "wrong taps and core losses": Case(has_wrong_taps=True, has_core_losses=True),
    **{f"lasting errors, draw {k}": Case(lasting_share=0.98, seed=k) for k in range(3)},
    "PMUs with lasting errors": Case(lasting_share=0.98, quantities=PHASORS),
    "PMUs, wrong taps and core losses": Case(True, True, lasting_share=0.98, quantities=PHASORS),
    "six snapshots": Case(True, True, lasting_share=0.98, snapshots=6),
}


class Site:
    """The record and the readings of a case. It is calibrated when a test first asks."""

    def __init__(self, case, folder):
        master, rng = folder / "hospital.dss", np.random.default_rng(case.seed)
        master.write_text(site_script())
        self.case, self.taps = case, WRONG_TAPS if case.has_wrong_taps else {}
        commands = [f"edit {name} wdg=2 tap={tap}" for name, tap in self.taps.items()]
        if case.has_core_losses:
            commands.append("batchedit transformer..* %imag=1.3 %noloadloss=0.2")
        self.exact = exact_readings(master, commands, rng, case.snapshots)
        read = self.exact[self.exact.quantity.isin(case.quantities)]
        self.readings = with_errors(read, rng, case.lasting_share)
        self.network = dsse.read_network(master)

    @cached_property
    def calibrated(self):
        return with_warnings(dsse.calibrate, self.network, self.readings, progress=False)

    @cached_property
    def estimated(self):
        estimator = dsse.Estimator(self.network, calibration=self.calibrated[0])
        return with_warnings(estimator.solve, self.readings)

    def is_justified(self, row):
        """Say whether a row of the corrections is of a wrong record, and nearer to the truth."""
        if row.parameter == "tap":
            true = self.taps.get(row.element, row.recorded)
        elif self.case.has_core_losses:
            true = {"magnetising": 1.3, "no_load_loss": 0.2}.get(row.parameter, row.recorded)
        else:
            return False
        return abs(row.estimated - true) < abs(row.recorded - true)

    def worst_error(self, series):
        """Return the largest error of a building's voltage, as a share of the truth."""
        true = self.exact.query("quantity == 'vm' and element != @INTAKE")
        places = [true.time, true.element.str.removeprefix("load."), true.phase]
        table = series.voltages.astype({"bus": str, "phase": int})
        found = table.set_index(["time", "bus", "phase"]).vm_v[pd.MultiIndex.from_arrays(places)]
        return abs(found.to_numpy() / true.value.to_numpy() - 1).max()


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    return {name: Site(case, tmp_path_factory.mktemp("site")) for name, case in CASES.items()}


@pytest.fixture(params=CASES)
def site(request, sites):
    return sites[request.param]


@pytest.mark.parametrize("quantities", [("vm", "p", "q"), PHASORS])
def test_with_ideal_meters_and_right_records_a_plain_estimate_fits(tmp_path, quantities):
    """This checks the site's readings, on which the other tests rely."""
    site = Site(Case(quantities=quantities), tmp_path)
    series = dsse.Estimator(site.network).solve(site.readings)
    assert site.worst_error(series) < 2 * spoiled.VOLTS
    assert series.answers.summary["misfit"] == pytest.approx(1, abs=0.2)


def test_ratios_stay_physical(site):
    """No tap is more than one step off, and every meter is within its class."""
    table = site.calibrated[0].corrections
    for parameter, limit in (("tap", 0.05), ("voltage_gain", 0.01), ("power_gain", 0.02)):
        rows = table[table.parameter == parameter]
        assert rows.estimated.between(1 - limit, 1 + limit).all(), rows.to_string()
    factors = table[table.parameter.isin(["impedance", "zero_sequence", "reactance"])]
    assert factors.estimated.between(0.4, 2.5).all(), factors.to_string()


def test_no_innocent_record_is_changed(site):
    rows = site.calibrated[0].corrections.query("changed").itertuples()
    innocent = [row for row in rows if not site.is_justified(row)]
    assert [(row.element, row.parameter, row.estimated) for row in innocent] == []


def test_the_estimate_is_as_near_to_the_truth_as_the_voltmeters_class(site):
    assert site.worst_error(site.estimated[0]) < 3 * spoiled.VOLTS


def test_no_meter_is_blamed_after_a_calibration(site):
    blamed = site.estimated[0].meter_health.query("verdict != 'ok'")
    assert blamed.empty, blamed.to_string()


def test_the_calibration_settles_and_fits(site):
    calibration, said = site.calibrated
    assert [text for text in said if re.search("not fit|not settle|misfit", text)] == []
    assert calibration.summary["fit_after"]["misfit"] < 2


def test_taps_that_are_one_step_off_behind_a_shared_transformer_are_reported(sites):
    """The readings show the differences between the taps, though hardly their common level."""
    calibration = sites["wrong taps"].calibrated[0]
    taps = calibration.corrections.query("parameter == 'tap'").set_index("element")
    for name, true in WRONG_TAPS.items():
        ratio = taps.estimated[name] / taps.estimated["transformer.wards"]
        assert ratio == pytest.approx(true, abs=0.006)
        assert taps.verdict[name] in ("changed", "suspect")
    assert "nothing wrong" not in " ".join(calibration.summary["findings"])


def test_with_no_calibration_core_losses_that_are_not_on_record_convict_no_meter(tmp_path):
    site = Site(Case(has_core_losses=True), tmp_path)
    series, said = with_warnings(dsse.Estimator(site.network).solve, site.readings)
    blamed = series.meter_health.query("verdict != 'ok'")
    assert blamed.empty, blamed.to_string()
    assert said, "The readings do not fit the record, and a warning should say so."


@pytest.mark.parametrize("end", ["min", "max"])
def test_one_garbage_sample_at_an_end_of_the_series_is_not_taken_for_a_wrong_clock(tmp_path, end):
    """A shift in time would push that sample out of the series, and so seem to explain it."""
    site = Site(Case(), tmp_path)
    table = site.readings
    is_garbage = (table.time == table.time.agg(end)) & (table.element == INTAKE)
    table.loc[is_garbage & table.quantity.isin(["p", "q"]), "value"] *= -0.7
    series, said = with_warnings(dsse.Estimator(site.network).solve, table)
    assert "shifted" not in set(series.meter_health.verdict)
    assert [text for text in said if re.search("clock|shifted", text)] == []


@pytest.fixture(scope="module", params=range(2))
def overstated_neutral(request, tmp_path_factory):
    """Calibrate a street whose record has Z0 near 4 Z1, though it really equals Z1."""
    folder, rng = tmp_path_factory.mktemp("street"), np.random.default_rng(request.param)
    record, real = folder / "record.dss", folder / "real.dss"
    record.write_text(real_meters.street_script())
    real.write_text(real_meters.street_script(neutral_factor=0))
    readings = real_meters.run(record, [], rng, real=real).read(rng).table
    return with_warnings(dsse.calibrate, dsse.read_network(record), readings, progress=False)


def test_a_wrong_zero_sequence_impedance_changes_nothing_but_cable_types(overstated_neutral):
    changed = overstated_neutral[0].corrections.query("changed")
    innocent = changed[~changed.element.str.startswith("linecode.")]
    assert innocent.empty, innocent.to_string()


def test_a_calibration_settles_and_fits_despite_a_wrong_zero_sequence_impedance(overstated_neutral):
    calibration, said = overstated_neutral
    assert [text for text in said if re.search("not fit|not settle|misfit", text)] == []
    assert calibration.summary["fit_after"]["misfit"] < 2
