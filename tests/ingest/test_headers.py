"""A header is used only if all of its words are understood, and no other column is passed over."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsse_opt as dsse
from dsse_opt.ingest.channel_labels import channel_of, clues_in
from tests.ingest.conftest import HALF, METERS, assert_holds, known, plain
from tests.ingest.test_shapes import by_value

REGISTER = pd.DataFrame({"meter": list(METERS), "element": list(METERS.values())})


@pytest.mark.parametrize(
    "names",
    [
        "Zählpunkt|Von|Netzbezug Wirkarbeit (kWh)|Netzeinspeisung (kWh)|Spannung Mittelwert (V)",
        "Meternummer|Van|Levering (kWh)|Teruglevering (kWh)|Gemiddelde spanning",
        "Identifiant PRM|Début|Énergie active soutirée (kWh)|Énergie injectée kWh|Tension moyenne",
        "CUPS|Desde|AE_kWh|AS_kWh|Tensión (V)",
        "MPAN|From|AI kWh|AE kWh|Avg 10 min Voltage (V)",
        "POD|Inizio|Energia attiva prelevata kWh|Energia immessa kWh|Tensione",
        "Målepunkts-ID|Fra dato|Forbrugt fra net kWh|Leveret til net kWh|Spænding",
        "Mätare|Från|Elförbrukning kWh|Inmatning kWh|Spänning",
        "Käyttöpaikka|Alkuaika|Kulutus (kWh)|Tuotanto (kWh)|Jännite",
    ],
)
def test_the_usual_words_of_each_language(read, truth, names):
    assert_holds(read(plain(truth).set_axis(names.split("|"), axis=1)), truth)


@pytest.mark.parametrize(
    ("label", "others", "meaning"),
    [
        ("Q3 (kvar)", ["P2 (kW)"], ("q", None, "3")),
        ("kVARh Q3 int", ["kVARh Q4 int"], ("q", -1, "")),
        ("Q2 kvarh", ["E1 kWh"], ("q", 1, "")),
        ("R4_kVArh", [], ("q", -1, "")),
        ("Voltage A-B (V)", [], ("vm", None, "1-2")),
        ("U23 [V]", [], ("vm", None, "2-3")),
        ("Active energy Wh (A)", [], ("p", None, "1")),
        ("I1 (A)", [], ("cm", None, "1")),
        ("Current B (A)", [], ("cm", None, "2")),
        ("USAGE_KWH | Surplus Generation", [], ("p", -1, "")),
        ("Irms_N_avg", [], None),
        ("Voltage unbalance (%)", [], None),
        ("6-0:1.8.0 kWh", [], None),
        ("1-0:1.8.0*03 kWh", [], None),
    ],
)
def test_a_label_beside_others(label, others, meaning):
    found = channel_of(label, clues_in([label, *others]))
    assert (found and (found.quantity, found.sign, found.phase)) == meaning


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("Q3 kvar", "phase L3 or quadrant 3"),
        ("AE kWh", "the word 'ae'"),
        ("Forecast export kWh", "the word 'forecast'"),
        ("Reactive export kWh", "says reactive, but is in kwh"),
    ],
)
def test_a_power_in_doubt_is_refused_and_points_to_inspect(read, truth, name, cause):
    with pytest.raises(dsse.MeasurementError, match=f"{cause}.*dsse-opt inspect"):
        read(plain(truth).rename(columns={"Export kWh": name}))


def test_a_voltage_between_unnamed_phases_is_left_out_with_a_warning(read, truth):
    with pytest.warns(dsse.DsseWarning, match="'Voltage L-L Avg' is between phases"):
        found = read(plain(truth).rename(columns={"Voltage": "Voltage L-L Avg"}))
    assert set(found.quantity) == {"p"}


def test_a_multiplier_is_asked_about_and_a_power_of_ten_applied(read, truth, write):
    rows = by_value(truth)
    assert_holds(read(rows.assign(Multiplier=1)), truth)
    scaled = rows.assign(Reading=(rows.Reading * 1000).round(), powerOfTenMultiplier=-3, Cost=0.07)
    assert_holds(read(scaled), truth)
    table = plain(truth).assign(**{"CT ratio": 40})
    with pytest.raises(dsse.MeasurementError, match="row 2: the multiplier 'CT ratio' is 40"):
        read(table)
    for means, factor in (("multiply", 40), ("ignore", 1)):
        found = read(table, columns=write("map.csv", f"column,means\nCT ratio,{means}"))
        assert_holds(found, truth.assign(kw=factor * truth.kw))


def test_other_numbers_beside_a_value_are_named(read, truth):
    with pytest.warns(dsse.DsseWarning, match="'Loss code', with cells such as '1.04', is not"):
        assert_holds(read(by_value(truth).assign(**{"Loss code": 1.04})), truth)
    with pytest.raises(dsse.MeasurementError, match="either 'Reading' or 'Amount'"):
        read(by_value(truth).assign(Amount=3.5))


def test_a_type_that_is_not_understood_is_named_unless_it_is_the_meters(read, truth):
    assert_holds(read(by_value(truth).assign(**{"Meter type": "Digital"})), truth)
    with pytest.warns(dsse.DsseWarning, match="'Type', with cells such as 'Forecast'"):
        read(by_value(truth).assign(Type="Forecast"))


def test_serial_numbers_that_begin_with_a_letter_of_quality_are_meters(truth):
    names = dict(zip(METERS, ["E001", "M002", "S003"], strict=True))
    truth, register = truth.replace({"meter": names}), REGISTER.replace({"meter": names})
    assert_holds(dsse.read_measurements(plain(truth), meters=register), truth)


def test_a_quality_and_a_direction_are_known_by_their_cells(read, truth):
    rows = by_value(truth).query("Channel != 'Voltage'").drop(columns=["UOM", "Status"])
    rows = rows.replace({"Import": "Consumption", "Export": "Surplus Generation"})
    rows = rows.set_axis(["ESIID", "USAGE_START", "Xyz", "USAGE_KWH"], axis=1).assign(Origen="Real")
    rows.loc[5, "Origen"] = "Estimada"
    with pytest.warns(dsse.DsseWarning, match="1 estimated"):
        assert_holds(read(rows), truth.drop(5), ["p"])


def test_day_and_night_registers_that_share_the_interval_of_the_change(read, truth):
    rows = by_value(truth).query("Channel != 'Voltage'").replace({"Import": "Offtake"})
    is_change = rows.Start.dt.strftime("%H:%M") == "07:00"
    rows.loc[is_change, "Reading"] /= 2
    day, night = rows[rows.Start.dt.hour >= 7], rows[(rows.Start.dt.hour < 7) | is_change]
    rows = pd.concat(
        [day.assign(Channel=day.Channel + " Day"), night.assign(Channel=night.Channel + " Night")]
    )
    assert_holds(read(rows), truth, ["p"])


def test_a_voltage_that_its_place_cannot_have_is_a_reason_to_stop():
    network = dsse.cases.lv_feeder(5)
    register = pd.DataFrame({"meter": ["A100"], "element": ["load.c1"]})
    times = pd.date_range("2026-01-13", periods=4, freq=HALF)
    table = pd.DataFrame({"Meter": "A100", "Start": times, "Import kWh": 0.5, "Voltage": 399.6})
    readings = dsse.read_measurements(table, meters=register)
    with pytest.raises(dsse.MeasurementError, match=r"A100 reads 400 V, where 2\d\d V is nominal"):
        dsse.Estimator(network, pseudo=True).solve(readings)


@pytest.mark.parametrize(
    ("header", "night_kwh", "cause"),
    [("Export kWh", 0, None), ("Export kWh", 0.4, "even at night"), ("Import kWh", 0, "draws")],
)
def test_a_roof_produces_by_day_alone(header, night_kwh, cause):
    times = pd.date_range("2026-06-13", periods=96, freq=HALF)
    kwh = np.maximum(np.sin((times.hour - 6) / 12 * np.pi), night_kwh).round(3)
    table = pd.DataFrame({"Meter": "A100", "Start": times, header: kwh})
    register = pd.DataFrame({"meter": ["A100"], "element": ["pvsystem.roof"]})
    if cause:
        with pytest.raises(dsse.MeasurementError, match=cause):
            dsse.read_measurements(table, meters=register)
    else:
        np.testing.assert_allclose(dsse.read_measurements(table, meters=register).value, -2 * kwh)


HEADER = [
    "Meter",
    "Start",
    "Active import energy kWh",
    "Active export energy kWh",
    "Mean voltage V",
]
# Words that a real header may have, and that change what its values are.
OTHER_WORDS = ["forecast", "billed", "max", "apparent", "reactive", "lost", "self", "cumul", "x10"]
OTHER_WORDS += ["neutral", "unbalance", "yesterday", "kVAh", "pulses", "percent", "L-L", "gas"]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    column=st.integers(2, 4),
    place=st.integers(0, 3),
    word=st.sampled_from(OTHER_WORDS) | st.text("bcdfghjkpqxz", min_size=3, max_size=8),
)
def test_one_changed_word_gives_the_same_values_or_is_named(column, place, word):
    truth, header = known(pd.date_range("2026-01-13", periods=6, freq=HALF)), list(HEADER)
    words = header[column].split()
    words[place % len(words)] = word
    header[column] = " ".join(words)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dsse.DsseWarning)
        try:
            found = dsse.read_measurements(plain(truth).set_axis(header, axis=1), meters=REGISTER)
        except dsse.MeasurementError as refusal:
            said, found = str(refusal), None
        else:
            said = " ".join(str(item.message) for item in caught)
    if header[column] not in said:
        assert_holds(found, truth)
