"""On the bundled street, the calibration and the estimate name only the faults that it has."""

import re
from functools import cache, cached_property

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from tests import real_meters
from tests.warned import with_warnings

STUCK, JUMPED, LONG_SERVICE = "load.c17", "load.c41", "line.s33"
JUMP_V = 6
FAULTY_CHANNELS = {(STUCK, "vm"), (JUMPED, "vm")}


def blamed(series):
    rows = series.meter_health.query("verdict != 'ok'")
    return set(zip(rows.element, rows.quantity, strict=True))


class Street:
    """Some days of the story. Its calibration and its estimate are made when a test first asks."""

    def __init__(self, folder, days):
        story = dsse.cases.street_exports(folder, days=days)
        self.network = story.network
        self.readings = dsse.read_measurements(story.exports, meters=story.meters)
        self.serials = pd.read_csv(story.meters, dtype=str).set_index("element").meter
        moves = re.findall(r"load\.c(\d+) is on phase (\d)", " ".join(story.wrong))
        self.wrong_phases = {f"load.c{number}": int(phase) for number, phase in moves}
        # The panels on a roof are on the same phase as the house below.
        panels = {f"generator.pv{number}": int(phase) for number, phase in moves}
        self.wrong_phases |= {name: panels[name] for name in panels.keys() & self.network.elements}

    @cached_property
    def calibrated(self):
        return with_warnings(dsse.calibrate, self.network, self.readings, progress=False)

    @cached_property
    def estimated(self):
        estimator = dsse.Estimator(self.network, calibration=self.calibrated[0])
        return with_warnings(estimator.solve, self.readings)

    @property
    def corrections(self):
        return self.calibrated[0].corrections

    @property
    def series(self):
        return self.estimated[0]


@pytest.fixture(scope="module")
def street_of(tmp_path_factory):
    return cache(lambda days: Street(tmp_path_factory.mktemp("story"), days))


@pytest.fixture(
    params=[1, *(pytest.param(days, marks=pytest.mark.long) for days in (2, 14))],
    ids="{} days".format,
)
def story(request, street_of):
    return street_of(request.param)


def test_a_generator_with_no_meter_has_no_gain(story):
    gains = story.corrections[story.corrections.parameter.str.endswith("_gain")]
    assert gains.element[gains.element.str.startswith("generator.")].tolist() == []


def test_exactly_the_wrong_phases_are_changed(story):
    rows = story.corrections.query("changed and parameter == 'phase'")
    assert dict(zip(rows.element, rows.estimated, strict=True)) == story.wrong_phases


def test_only_the_storys_faults_are_changed_or_suspect(story):
    faults = {(name, "phase") for name in story.wrong_phases} | {(LONG_SERVICE, "impedance")}
    faults |= {(STUCK, "voltage_gain"), (JUMPED, "voltage_gain")}
    # A service that is too long and one with a bad joint look alike, and call for the same visit.
    faults.add((LONG_SERVICE, "joint"))
    named = story.corrections.query("verdict in ['changed', 'suspect']")
    assert set(zip(named.element, named.parameter, strict=True)) - faults == set()


def test_exactly_the_two_faulty_meters_are_blamed(story):
    assert blamed(story.series) == FAULTY_CHANNELS


def test_no_overload_is_invented(story):
    """Each service carries what its house's meter reads, and the first main what the head's does.

    That main really is overloaded on some evenings.
    """
    read = story.readings.astype({"element": str, "phase": str}).pivot_table(
        index=["element", "phase", "time"], columns="quantity", values="value"
    )
    peak_a = (1e3 * np.hypot(read.p, read.q) / read.vm).groupby("element").max()
    loading = story.series.loading.set_index("element")
    estimated_a = loading.peak_percent / 100 * loading.rating_a
    for house in story.serials.index:
        service = house.replace("load.c", "line.s")
        assert estimated_a[service] == pytest.approx(peak_a[house], rel=0.1), service
    assert estimated_a.filter(like="line.m").max() < 1.03 * peak_a["transformer.t1"]


def test_the_jump_of_a_voltmeter_is_told_at_its_size(story):
    health = story.series.meter_health.set_index(["element", "quantity"])
    evidence = health.evidence[JUMPED, "vm"]
    sizes_v = [float(size) for size in re.findall(r"(\d+(?:\.\d+)?) V\b", evidence)]
    assert pytest.approx(JUMP_V, abs=0.6) in sizes_v, evidence


@pytest.mark.parametrize("name", [STUCK, JUMPED])
def test_a_faulty_meter_has_its_serial_number_in_both_tables(story, name):
    for table in (story.series.meter_health, story.corrections):
        assert set(table.meter[table.element == name]) == {story.serials[name]}


def test_the_findings_say_that_faulty_stretches_are_left_out(story):
    findings = " ".join(story.series.findings)
    assert "left out" in findings
    assert "include their readings" not in findings


def test_no_misfit_puts_the_answers_in_doubt(story):
    """A customer who may have been outside the limits is the only cause of doubt allowed here."""
    summary = story.series.answers.summary
    is_near_a_limit = any("may have been outside" in text for text in summary["findings"])
    assert not summary["is_in_doubt"] or is_near_a_limit, summary["findings"]
    assert [text for text in summary["findings"] if re.search("not fit|in doubt", text)] == []
    assert summary["misfit_without_faults"] < 2


def test_no_warning_says_that_the_calibrated_street_does_not_fit(story):
    said = story.calibrated[1] + story.estimated[1]
    assert [text for text in said if re.search("not fit|not settle|fit test fails", text)] == []


def test_a_calibrated_estimate_does_not_advise_a_calibration(story):
    said = story.series.findings + story.estimated[1]
    assert [text for text in said if re.search(r"\bcalibrate\b", text)] == []


@pytest.mark.parametrize("days", [1, 2])
def test_with_no_calibration_wrong_phases_convict_no_sound_meter(street_of, days):
    story = street_of(days)
    series, said = with_warnings(dsse.Estimator(story.network, pseudo=True).solve, story.readings)
    assert blamed(series) <= FAULTY_CHANNELS
    assert any("calibrate" in text for text in said + series.findings)


def test_a_reversed_meter_at_the_head_changes_no_record(tmp_path):
    """Every record of this street is right. Only the head's own gain may be found wrong."""
    master, rng = tmp_path / "street.dss", np.random.default_rng(0)
    master.write_text(real_meters.street_script())
    truth = real_meters.run(master, [], rng)
    table = truth.read(rng).table
    table.loc[(table.element == truth.head) & (table.quantity != "vm"), "value"] *= -1
    network = dsse.read_network(master)
    calibration, said = with_warnings(dsse.calibrate, network, table, progress=False)
    changed = calibration.corrections.query("changed")
    places = set(zip(changed.element, changed.parameter, strict=True))
    assert places <= {(truth.head, "power_gain")}
    assert any(truth.head in text for text in said + calibration.summary["findings"]), said
