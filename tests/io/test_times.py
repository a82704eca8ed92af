"""The times of a table of readings."""

import pandas as pd
import pytest

import dsse_opt as dsse

HEADER, READING = "element,quantity,phase,value,sigma,unit", "load.611,p,3,85,1,kWh"
STARTS = [f"2026-03-02 {clock}" for clock in ("10:00", "10:30", "11:00")]


@pytest.fixture
def read(write):
    def read(header, cells):
        rows = (f"{cell},{READING}" for cell in cells)
        return dsse.read_measurements(write("m.csv", "\n".join([f"{header},{HEADER}", *rows])))

    return read


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Date,Start Time", [start.replace(" ", ",") for start in STARTS]),
        ("Uhrzeit,Tag", [f"{start[11:]},2 Mar 2026" for start in STARTS]),
        ("Date,Time", ["46083,0.416667", "46083,0.4375", "46083,0.458333"]),
        ("Sampled", STARTS),
        ("Interval End", [*STARTS[1:], "2026-03-02 11:30"]),
        ("time", ["46083.4167", "46083.4375", "46083.4583"]),
        *(
            ("time", [f"{a}{dash}{b}" for a, b in zip(STARTS, ends, strict=True)])
            for dash in ("-", " - ", " to ")
            for ends in (["10:30", "11:00", "11:30"], [*STARTS[1:], "2026-03-02 11:30"])
        ),
    ],
)
def test_every_spelling_gives_the_intervals_starts(read, header, cells):
    table = read(header, cells)
    assert table.time.tolist() == pd.to_datetime(STARTS).tolist()
    assert table.interval_min.tolist() == [30] * 3


def test_an_offset_is_no_range_and_steps_are_no_dates(read, write):
    times = read("time", [f"2026-03-02 0{hour}:00-05:00" for hour in (2, 3, 4)]).time
    assert times.dt.strftime("%H%z").tolist() == ["07+0000", "08+0000", "09+0000"]
    steps = write("s.csv", f"time,{HEADER}\n46083,bus.632,vm,1,1,1,\n")
    assert dsse.read_measurements(steps).time.tolist() == [46083]


def test_a_column_that_looks_like_time_is_never_ignored(read):
    with pytest.raises(dsse.MeasurementError, match="'Period' tells times apart"):
        read("Date,Period", ["2026-03-02,1", "2026-03-02,2"])
    with pytest.raises(dsse.MeasurementError, match="both 'A' and 'B' look like the time"):
        read("A,B", [f"{start},{start}" for start in STARTS])


def test_a_stamp_on_the_readings_of_one_moment_leaves_them_one(ieee13, readings):
    with pytest.warns(dsse.DsseWarning, match="'polled' looks like time"):
        result = dsse.Estimator(ieee13).solve(readings.assign(polled=STARTS[0]))
    assert isinstance(result, dsse.Result)


@pytest.mark.parametrize("stray", ["10:45", "10:31", "13:10"])
def test_a_stray_row_does_not_change_the_interval(read, stray):
    times = [*pd.date_range(STARTS[0], periods=7, freq="30min"), f"2026-03-02 {stray}"]
    with pytest.warns(dsse.DsseWarning, match="sooner than their meter's usual interval"):
        assert set(read("time", times).interval_min) == {30}


def test_an_interval_that_changes_is_refused(read):
    days = (pd.date_range(f"2026-03-0{k}", periods=24 * k, freq=f"{60 // k}min") for k in (1, 2))
    with pytest.raises(dsse.MeasurementError, match="or several"):
        read("time", [time for day in days for time in day])


def test_clocks_that_are_seconds_apart_make_one_snapshot_but_a_burst_does_not(readings):
    off, rounds = pd.to_timedelta(readings.index % 9 - 4, "s"), pd.to_datetime(STARTS)
    with pytest.warns(dsse.DsseWarning, match="clocks are up to 4 seconds off"):
        table = dsse.read_measurements(pd.concat(readings.assign(time=at + off) for at in rounds))
    assert table.time.unique().tolist() == rounds.tolist()
    bursts = [at + pd.Timedelta(seconds=k) for at in rounds for k in range(2)]
    table = dsse.read_measurements(pd.concat(readings.assign(time=at) for at in bursts))
    assert table.time.unique().tolist() == bursts


@pytest.mark.parametrize("word", ["NULL", "n/a", "#N/A", "-", "NaN", "NA"])
def test_a_word_for_no_value_is_an_empty_cell(write, word):
    path = write("m.csv", f"{HEADER}\nbus.632,vm,1,{word},{word},\nbus.632,vm,2,2400.5,1,\n")
    assert dsse.read_measurements(path).value.isna().tolist() == [True, False]


def wall_clock_autumn(**columns):
    times = pd.date_range("2025-10-25", periods=96, freq="30min", tz="Europe/London")
    place = {"element": "load.611", "quantity": "p", "phase": 3, "sigma": 2}
    return pd.DataFrame({"time": times.tz_localize(None), "value": range(96)} | place | columns)


def test_a_repeated_hour_is_noticed_across_files_and_beside_a_doubled_row(tmp_path):
    table = wall_clock_autumn()
    cut = table.time.duplicated().argmax()
    table[:cut].to_csv(tmp_path / "a.csv", index=False)
    pd.concat([table[cut:], table[-1:]]).to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(dsse.MeasurementError, match=r"a\.csv, row 52: .*timezone"):
        dsse.read_measurements(tmp_path)


@pytest.mark.parametrize("ids", [["main", "check"], [range(96)]], ids=["of meters", "of rows"])
def test_ids_keep_two_meters_on_one_place_apart_but_not_one_meters_rows(ids):
    both = pd.concat(wall_clock_autumn(id=meter_id) for meter_id in ids)
    found = dsse.read_measurements(both, timezone="Europe/London")
    assert found.groupby("time").size().tolist() == [len(ids)] * 96
