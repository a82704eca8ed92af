"""Each fault of wiring is named, and nothing else is. OpenDSS makes the truth."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pytest

import dsse_opt as dsse
from tests import real_meters, wiring_faults
from tests.calibration.edits import opendss_error
from tests.warned import SOME_DO_NOT_FIT, expects, with_warnings
from tests.wiring_faults import Fault

LEAST_COVERAGE = 0.88


def other_feeder_and_phase(_, rng):
    fault = wiring_faults.other_feeder(None, rng)
    (name,) = fault.elements
    k = int(name.removeprefix("load.h"))
    return replace(fault, commands=(*fault.commands, f"edit {name} bus1=h{k}.{(k + 1) % 3 + 1}.4"))


# Each case has its fault, its size, and the words that its evidence must hold.
CASES = {
    "neutral": (wiring_faults.neutral_joint, 0.25, "in the neutral"),
    "neutral of four wires on record": (wiring_faults.neutral_joint, 0.25, "in the neutral"),
    "phase": (wiring_faults.phase_joint, 0.25, "in phase"),
    "load": (wiring_faults.unrecorded_load, 3, "A load with no record"),
    "generator": (wiring_faults.unrecorded_load, -3, "A generator with no record"),
    "further along": (wiring_faults.further_along, 9, "It is connected"),
    "other feeder and phase": (other_feeder_and_phase, None, "It is connected"),
    "rotation": (wiring_faults.rotated_meter, None, "are really phases"),
    "foreign meter": (wiring_faults.foreign_meter, None, "not to be on this network"),
}


class Street:
    """With one fault. Its calibration is saved in `folder`."""

    def __init__(self, fault, folder, rng, *, days=1, wires=3, **options):
        self.fault, self.folder = fault, folder / "calibration"
        self.master, self.truth, self.readings = wiring_faults.street_with(
            fault, folder, rng, days, wires
        )
        self.network = dsse.read_network(self.master)
        self.calibration, self.said = with_warnings(
            dsse.calibrate, self.network, self.readings, progress=False, **options
        )
        self.calibration.save(self.folder)
        rows = self.calibration.corrections
        self.findings = rows[rows.verdict.isin(["changed", "suspect"])]

    @property
    def finding(self):
        (row,) = self.findings[self.fault.names_it(self.findings)].itertuples()
        return row

    @cached_property
    def series(self):
        estimator = dsse.Estimator(self.network, calibration=self.folder)
        return estimator.solve(self.readings)

    def scores(self):
        """Each customer's voltage is taken at the bus that the estimate gives for it."""
        buses = self.series.customers.set_index("element").bus
        return replace(self.truth, customers=self.truth.customers.assign(bus=buses)).scores(
            self.series
        )

    def innocent_changes(self):
        wrong = self.truth.wrong_phases
        return [
            (row.element, row.parameter)
            for row in self.findings[~self.fault.names_it(self.findings)].itertuples()
            if row.changed and (row.parameter, row.estimated) != ("phase", wrong.get(row.element))
        ]


@expects(SOME_DO_NOT_FIT)
@pytest.mark.parametrize("name", CASES)
def test_a_fault_is_named_and_used_in_estimates_and_in_opendss(name, tmp_path):
    (make, size, words), rng = CASES[name], np.random.default_rng(0)
    street = Street(make(size, rng), tmp_path, rng, wires=4 if "four wires" in name else 3)
    assert words in street.finding.evidence
    assert street.innocent_changes() == []
    if street.fault.parameter in ("joint", "unrecorded_load"):
        assert street.finding.estimated == pytest.approx(size, rel=0.15)
    assert opendss_error(street.master, street.folder, street.calibration) < 1e-5
    if "four wires" not in name:  # there, the truth is to the neutral and the table is to earth
        scores = street.scores()
        assert scores.rmse < real_meters.VOLTS / 2, scores
        assert scores.coverage >= LEAST_COVERAGE, scores


def test_two_meters_that_are_bypassed_in_the_same_hours_are_both_suspect(street):
    names, (master, days) = {"load.h4", "load.h13"}, street(steps=192)
    readings = days.readings
    is_hidden = readings.time.dt.hour.between(*wiring_faults.EVENING)
    is_hidden &= readings.element.isin(names) & (readings.quantity != "vm")
    readings = readings.assign(value=readings.value.mask(is_hidden, 0.1 * readings.value))
    with pytest.warns(dsse.DsseWarning, match="left out while they are faulty"):
        rows = dsse.calibrate(dsse.read_network(master), readings, progress=False).corrections
    found = rows[rows.verdict.isin(["changed", "suspect"])]
    assert set(found.element) == names
    # The hours are as wide as the readings allow, since they show nothing where little flows.
    hours = found.evidence.str.extract(r"only 10% of the truth from (\S+) to (\S+) each day")
    assert hours[0].between("16:30", "17:00").all() and hours[1].between("23:00", "23:30").all()
    assert not found.evidence.str.contains("theft").any()


def test_the_page_puts_a_joint_before_a_wrong_phase_and_names_both_on_the_map(tmp_path):
    from dsse_opt.calibration.sentences import in_order
    from dsse_opt.report.calibration import changes_map

    rng = np.random.default_rng(0)
    fault = wiring_faults.neutral_joint(0.25, rng)
    fault = replace(fault, commands=(*fault.commands, "edit load.h4 bus1=h4.3.4"))
    street = Street(fault, tmp_path, rng)
    street.calibration.report(tmp_path / "report.html")
    page, line = (tmp_path / "report.html").read_text("utf-8"), street.finding.element
    assert page.index("risk of fire or shock") < page.index(line) < page.index("load.h4")
    rows = street.calibration.corrections
    only_suspect = rows.assign(changed=rows.changed & (rows.parameter != "joint"))
    (ax,) = changes_map(street.calibration.network, in_order(only_suspect)).axes
    assert sorted(text.get_text() for text in ax.texts) == [f"1. {line}", "2. load.h4"]


class Leaks(dsse.FaultKind):
    name = "leak"

    def candidates(self, network):
        for line in ("line.m2", "line.m12", "line.m26"):
            for phase, row in enumerate(np.eye(3), 1):
                what = f"a leak from phase {phase}"
                yield dsse.PossibleFault(line, what, shunt_siemens=np.diag(row), size_sigma=0.05)


class SeriesReactors(dsse.FaultKind):
    name = "series_reactor"

    def candidates(self, network):
        for line in ("line.m0", "line.m14"):
            yield dsse.PossibleFault(line, "a reactor of 0.1 ohm", series_ohm=0.1j * np.eye(3))


def test_a_users_own_shunt_fault_is_found_with_its_size(tmp_path):
    command = "new reactor.leak phases=1 bus1=j12.2 bus2=j12.4 r=20 x=0"
    fault, kinds = Fault("leak", frozenset(["line.m12"]), (command,)), [Leaks(), SeriesReactors()]
    only = ["phases", "impedances", "taps", "meters"]
    street = Street(fault, tmp_path, np.random.default_rng(0), fault_kinds=kinds, only=only)
    assert "a leak from phase 2" in street.finding.evidence
    assert street.finding.estimated == pytest.approx(1 / 20, rel=0.05)
    assert street.findings.query("changed").element.tolist() == ["line.m12"]
    assert opendss_error(street.master, street.folder, street.calibration) < 1e-5
    assert street.scores().rmse < real_meters.VOLTS / 2
    street.calibration.report(tmp_path / "report.html")
    assert "a leak from phase 2" in (tmp_path / "report.html").read_text("utf-8")


def test_a_users_own_series_fault_beats_the_stock_kinds(tmp_path):
    commands = (
        "new reactor.choke phases=3 bus1=lv.1.2.3 bus2=choked.1.2.3 r=0 x=0.1",
        "edit line.m14 bus1=choked.1.2.3.0",
    )
    fault = Fault("series_reactor", frozenset(["line.m14"]), commands)
    street = Street(fault, tmp_path, np.random.default_rng(0), fault_kinds=[SeriesReactors()])
    assert street.finding.estimated == 1
    assert street.innocent_changes() == []
    assert opendss_error(street.master, street.folder, street.calibration) < 1e-5


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("joint", {"series_ohm": np.eye(3)}, "that no stock parameter has"),
        ("own", {"line": "line.nowhere", "series_ohm": np.eye(3)}, "no such line"),
        ("own", {"series_ohm": np.eye(2)}, "symmetric matrix of 3 by 3"),
        ("own", {}, "changes nothing"),
        ("own", {"series_ohm": np.eye(3), "size_sigma": 0}, "above zero"),
        ("own", {"series_ohm": np.eye(3), "probability": 1}, "between 0 and 1"),
    ],
)
def test_a_faulty_kind_is_refused_before_any_reading_is_opened(tmp_path, name, options, message):
    class Own(dsse.FaultKind):
        def candidates(self, network):
            yield dsse.PossibleFault(**{"line": "line.m1", "what": "a fault"} | options)

    Own.name, master = name, tmp_path / "master.dss"
    master.write_text(real_meters.street_script())
    with pytest.raises(dsse.InputError, match=message):
        dsse.calibrate(dsse.read_network(master), tmp_path / "absent.csv", fault_kinds=[Own()])
