"""A calibration does no harm with the habits of real meters, or with faults that it cannot name."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pytest

import dsse_opt as dsse
from tests import real_meters
from tests.real_meters import Habits
from tests.warned import with_warnings

LEAST_COVERAGE = 0.88
WITHOUT_WIRING = ["phases", "impedances", "taps", "switches", "meters"]
WRONG_PHASES = {"load.h4": 3, "load.h10": 1, "load.h17": 1, "load.h25": 3}
MISFIT = re.compile("not fit|not settle|misfit")


@dataclass(frozen=True)
class Case:
    """The meters, and how the real street differs from its record. `faults` are commands."""

    habits: Habits = field(default_factory=Habits)
    has_wrong_phases: bool = True
    recorded_neutral_factor: float = 1.0
    wires: int = 3
    faults: tuple = ()
    are_cables_wrong: bool = False


LASTING, SAMPLED = Habits(lasting_share=0.9), Habits(voltage_minutes=10)
MODELLED = {
    "lasting errors": Case(LASTING),
    "sampled voltages": Case(SAMPLED),
    "wrong clocks": Case(Habits(has_wrong_clocks=True)),
    "uncounted export": Case(Habits(counts_export=False)),
    "whole volts": Case(Habits(voltage_resolution_v=1)),
    "a few voltmeters": Case(Habits(metered_share=0.4, reads_power=False, voltage_resolution_v=1)),
    "no neutral on record": Case(recorded_neutral_factor=0, are_cables_wrong=True),
    "right records": Case(
        Habits(lasting_share=0.9, voltage_minutes=10, voltage_resolution_v=1),
        has_wrong_phases=False,
    ),
}


def corroded_neutral(ohm):
    """Put a resistance into the neutral of `line.m5`, which is 15 m long and feeds nine houses."""
    phase_ohm, neutral_ohm = real_meters.CABLES["trunk"]
    return (
        real_meters.cable_script("corroded", phase_ohm, neutral_ohm + ohm / 0.015, wires=4),
        "edit line.m5 linecode=corroded length=15 units=m",
        *(f"new reactor.rod{k} phases=1 bus1=j{k}.4 r=45 x=0" for k in (3, 8, 13, 20, 27)),
    )


NOT_LOOKED_FOR = {
    "a corroded neutral": Case(wires=4, faults=corroded_neutral(0.2), are_cables_wrong=True),
    "a load with no record": Case(
        faults=("new load.workshop phases=1 bus1=j9.2 kv=0.24 kw=5 pf=0.9",)
    ),
    "houses on the other feeder": Case(
        faults=("edit line.s8 bus1=j23", "edit line.s12 bus1=j19", "edit line.s26 bus1=j11")
    ),
}


class Day:
    """One day of a case. Its calibration and its estimates are made when a test first asks."""

    def __init__(self, case, folder, only=None):
        self.case, self.only = case, only
        record, real = folder / "record.dss", folder / "real.dss"
        record.write_text(real_meters.street_script(neutral_factor=case.recorded_neutral_factor))
        real.write_text(real_meters.street_script(wires=case.wires))
        back = ".4" if case.wires == 4 else ""
        moves = [
            f"edit {name} bus1={name.removeprefix('load.')}.{phase}{back}"
            for name, phase in (WRONG_PHASES if case.has_wrong_phases else {}).items()
        ]
        rng = np.random.default_rng(0)
        self.truth = real_meters.run(record, [*moves, *case.faults], rng, real=real)
        self.readings = self.truth.read(rng, case.habits).table
        self.network = dsse.read_network(record)

    @cached_property
    def calibrated(self):
        options = {"only": self.only, "progress": False}
        return with_warnings(dsse.calibrate, self.network, self.readings, **options)

    @cached_property
    def estimated(self):
        estimator = dsse.Estimator(self.network, calibration=self.calibrated[0])
        return with_warnings(estimator.solve, self.readings)

    @cached_property
    def uncalibrated(self):
        return with_warnings(dsse.Estimator(self.network, pseudo=True).solve, self.readings)

    @property
    def changed(self):
        return self.calibrated[0].corrections.query("changed")

    def innocent_changes(self):
        """List the changes to records that were right, and those to another wrong phase."""
        return [
            (row.element, row.parameter, row.estimated)
            for row in self.changed.itertuples()
            if not (self.case.are_cables_wrong and row.element.startswith("linecode."))
            and (row.parameter, row.estimated)
            != ("phase", self.truth.wrong_phases.get(row.element))
        ]


@pytest.fixture(scope="module", params=MODELLED)
def modelled(request, tmp_path_factory):
    return Day(MODELLED[request.param], tmp_path_factory.mktemp("modelled"))


@pytest.fixture(scope="module", params=NOT_LOOKED_FOR)
def not_looked_for(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("not_looked_for")
    return Day(NOT_LOOKED_FOR[request.param], folder, only=WITHOUT_WIRING)


@pytest.mark.parametrize("wires", [3, 4])
def test_with_ideal_meters_and_right_records_a_plain_estimate_matches_the_truth(tmp_path, wires):
    """This checks the simulator, on which all the other tests here rely."""
    day = Day(Case(has_wrong_phases=False, wires=wires), tmp_path)
    scores = day.truth.scores(day.uncalibrated[0])
    assert scores.rmse < real_meters.VOLTS / 2
    assert scores.coverage >= LEAST_COVERAGE
    assert day.uncalibrated[1] == []


def test_every_wrong_phase_of_a_house_with_a_meter_is_put_right(modelled):
    metered = set(modelled.readings.element)
    wrong = {name: phase for name, phase in modelled.truth.wrong_phases.items() if name in metered}
    assert bool(wrong) == modelled.case.has_wrong_phases
    rows = modelled.changed[modelled.changed.element.isin(metered)].query("parameter == 'phase'")
    assert dict(zip(rows.element, rows.estimated, strict=True)) == wrong


def test_no_innocent_record_is_changed(modelled):
    assert modelled.innocent_changes() == []


def test_a_change_has_that_verdict_its_evidence_and_its_meters_serial_number(modelled):
    table = modelled.calibrated[0].corrections
    assert set(table.verdict) <= {"right", "changed", "suspect", "unknown"}
    assert table.changed.tolist() == (table.verdict == "changed").tolist()
    serials = modelled.readings.groupby("element").id.first()
    for row in modelled.changed.itertuples():
        assert isinstance(row.evidence, str) and row.evidence
        assert row.element not in serials or row.meter == serials[row.element]


def test_the_band_holds_the_truth_and_is_not_far_too_wide(modelled):
    scores = modelled.truth.scores(modelled.estimated[0])
    assert scores.coverage >= LEAST_COVERAGE, scores
    assert scores.rms_sigma < 3 * scores.rmse, scores


def test_the_estimate_is_nearer_to_the_truth_than_without_the_calibration(modelled):
    after = modelled.truth.scores(modelled.estimated[0])
    before = modelled.truth.scores(modelled.uncalibrated[0])
    assert after.rmse < before.rmse


def test_no_meter_is_blamed(modelled):
    blamed = modelled.estimated[0].meter_health.query("verdict != 'ok'")
    assert blamed.empty, blamed.to_string()


def test_no_warning_says_that_what_the_model_describes_does_not_fit(modelled):
    """Loads are spiky, so one snapshot of an estimate may still fail its own fit test."""
    assert [text for text in modelled.calibrated[1] if MISFIT.search(text)] == []
    assert [text for text in modelled.estimated[1] if "fit test fails" in text] == []


def test_a_fault_that_is_not_looked_for_convicts_no_innocent_record(not_looked_for):
    assert not_looked_for.innocent_changes() == []


def test_a_fault_that_is_not_looked_for_is_warned_of_or_within_the_band(not_looked_for):
    calibration, said = not_looked_for.calibrated
    assert set(calibration.summary["warnings"]) <= set(said)
    scores = not_looked_for.truth.scores(not_looked_for.estimated[0])
    assert calibration.summary["warnings"] or scores.coverage >= LEAST_COVERAGE, scores


def test_with_no_calibration_sampled_voltages_are_warned_of_and_widen_the_wide_band(tmp_path):
    day = Day(Case(SAMPLED, has_wrong_phases=False), tmp_path)
    series, said = day.uncalibrated
    assert any("shared" in text for text in said), said
    assert day.truth.scores(series).wide_coverage >= LEAST_COVERAGE


def test_with_no_calibration_lasting_errors_are_warned_of(tmp_path):
    said = Day(Case(LASTING, has_wrong_phases=False), tmp_path).uncalibrated[1]
    assert any(re.search(r"\blast", text) for text in said), said
