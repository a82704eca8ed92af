import os
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.ingest import spool
from dsse_opt.ingest.channel_labels import channel_of
from dsse_opt.io import tables
from tests.ingest.conftest import HALF, METERS, assert_holds, known, plain
from tests.warned import GAPS, expects

SERIAL = pd.Timestamp("1899-12-30")


@pytest.mark.parametrize(
    "names",
    [
        "Import (kWh)|Export (kWh)|Avg Voltage (V)",
        "KWH_DEL|KWH_REC|VRMS",
        "activeImportKWh|activeExportKWh|voltageL1",
        "kWh delivered|kWh received|Volts",
        "A+ [kWh]|A- [kWh]|U [V]",
        "Energy from grid in kWh|Energy delivered to grid in kWh|Mean voltage in V",
        "Consumption kWh|Feed-in kWh|V_avg",
        "1-0:1.29.0 (kWh)|1.0.2.29.0.255 kWh|32.7.0",
        "Bezug kWh|Einspeisung kWh|Spannung",
        "Import K Wh|Export k-Wh|Voltage",
        "importkwh|exportkwh|avgvoltage",
        "kWh+|kWh-|V",
        "E1 kWh|B1 kWh|Phase A voltage",
    ],
)
def test_a_column_for_each_channel_in_any_words(read, truth, names):
    table = plain(truth).set_axis(["Serial No", "interval_start", *names.split("|")], axis=1)
    assert_holds(read(table.iloc[::-1, ::-1]), truth)


@pytest.mark.parametrize(
    ("label", "meaning"),
    [
        ("1-0:3.8.0 [kvarh]", ("q", 1, "", True)),
        ("4.8.0 varh", ("q", -1, "", True)),
        ("1-0:42.7.0 kW", ("p", -1, "2", False)),
        ("1-0:16.7.0*255 W", ("p", 0, "", False)),
        ("1-0:72.24.0", ("vm", None, "3", None)),
        ("1-0:31.7.0 (A)", ("cm", None, "1", None)),
        ("Net Power (kW)", ("p", 0, "", None)),
        ("kVArh lagging", ("q", 1, "", None)),
        ("ReactiveExport_kVARh", ("q", -1, "", None)),
        ("Cumulative import Wh", ("p", 1, "", True)),
        ("Current L2 (A)", ("cm", None, "2", None)),
        ("Voltage L1-L2", ("vm", None, "1-2", None)),
        ("Vb", ("vm", None, "2", None)),
        *((label, None) for label in ("Max Voltage", "kVAh", "1.6.0 kW", "Power factor")),
    ],
)
def test_what_a_channel_is(label, meaning):
    found = channel_of(label)
    assert (found and (found.quantity, found.sign, found.phase, found.is_total)) == meaning


@pytest.mark.parametrize(
    "times",
    [
        lambda t: {"Date": t.dt.strftime("%d/%m/%Y"), "Start Time": t.dt.strftime("%H:%M")},
        lambda t: {"Day": t.dt.strftime("%b %d, %Y"), "Time": t.dt.strftime("%I:%M %p")},
        lambda t: {"Date": t.dt.date, "From": t.dt.time, "To": (t + HALF).dt.time},
        lambda t: {
            "Date": t.dt.date,
            "End": (t + HALF).dt.strftime("%H:%M").replace("00:00", "24:00"),
        },
        lambda t: {"Period": t.dt.strftime("%Y-%m-%d %H:%M-") + (t + HALF).dt.strftime("%H:%M")},
        lambda t: {"When": t.astype(str) + " - " + (t + HALF).astype(str)},
        lambda t: {"Read At": t + HALF, "Created": "2026-02-01 09:00"},
        lambda t: {"Interval Ending": t + HALF + pd.to_timedelta(np.arange(len(t)) % 77 - 40, "s")},
        lambda t: {"Timestamp": ((t - SERIAL) / pd.Timedelta("1D")).round(5)},
        lambda t: {"Date": (t - SERIAL).dt.days, "Time": (t.dt.hour + t.dt.minute / 60) / 24},
        lambda t: {"Date": t.dt.date, "Settlement Period": 2 * t.dt.hour + t.dt.minute // 30 + 1},
        lambda t: {"Date": t.dt.date, "End": (t + HALF).dt.time},
        lambda t: {"Date": (t + HALF).dt.date, "End": (t + HALF).dt.time},
        lambda t: {"start": t.dt.strftime("%Y%m%d%H%M")},
    ],
)
def test_times_in_any_spelling(read, truth, times):
    table = plain(truth).drop(columns="Start").assign(**times(truth.time))
    assert_holds(read(table), truth)


def test_units_separators_encodings_and_small_pieces(read, truth, monkeypatch):
    monkeypatch.setattr(tables, "_CELLS_PER_PIECE", 200)
    monkeypatch.setattr(spool, "_HELD", 100)
    table = plain(truth).assign(**{"Import kWh": truth.taken * 1e3, "Voltage": truth.volts / 1e3})
    table = table.set_axis(["Zähler", "Start", "Import Wh", "Export kWh", "Voltage kV"], axis=1)
    saved = {"sep": ";", "decimal": ",", "encoding": "utf-16"}
    assert_holds(read(table.sample(frac=1, random_state=0), saved=saved), truth)


def by_value(truth):
    rows = plain(truth).melt(["Meter", "Start"], var_name="Channel", value_name="Reading")
    unit = np.where(rows.Channel == "Voltage", "V", "kWh")
    return rows.assign(Channel=rows.Channel.str.removesuffix(" kWh"), UOM=unit, Status="A")


def test_a_row_for_each_value_and_what_is_no_reading(read, truth):
    rows = by_value(truth).astype({"Reading": object})
    assert_holds(read(rows), truth)
    assert_holds(read(rows.rename(columns={"Channel": "Reading Type"})), truth)
    rows.loc[[3, 4], ["Reading", "Status"]] = [[0, "Estimated"], [9, "S14"]]
    rows.loc[[len(truth) + 5, len(truth) + 6], "Reading"] = ["NULL", "-"]
    with pytest.warns(dsse.DsseWarning, match="2 estimated.*2 empty"):
        assert_holds(read(rows), truth.drop([3, 4, 5, 6]), ["p"])


def test_words_that_are_not_known_are_named_with_the_line_that_settles_them(read, truth, write):
    rows = by_value(truth).replace({"Voltage": "Kanal 7", "V": "", "A": "7"})
    with pytest.raises(dsse.MeasurementError, match=r"row 2: the Status '7'.*: 7,actual"):
        read(rows)
    with pytest.warns(dsse.DsseWarning, match="'Kanal 7' is not recognised.*: Kanal 7,"):
        read(rows, columns=write("map.csv", "column,means\n7,actual\n"))
    assert_holds(
        read(rows, columns=write("map.csv", "column,means\n7,actual\nKanal 7,voltage")), truth
    )
    for name, cause in (
        ("Export", "has no unit"),
        ("Usage kWh", "both seem to be"),
        ("Abgabe kWh", "the word 'abgabe'"),
    ):
        with pytest.raises(dsse.MeasurementError, match=cause):
            read(plain(truth).rename(columns={"Export kWh": name}))


@pytest.mark.parametrize("header", ["Start (UTC)", "start_utc", "Start (GMT+2)"])
def test_a_header_that_gives_the_zone(read, truth, header):
    zone = "Etc/GMT-2" if "+" in header else "UTC"
    found = read(plain(truth).rename(columns={"Start": header}), timezone="Europe/Paris")
    assert_holds(found, truth.assign(time=truth.time.dt.tz_localize(zone)))


def test_an_end_beside_the_start_sets_the_interval(read, truth):
    truth = truth[::2]
    assert_holds(read(plain(truth).assign(End=truth.time + HALF - pd.Timedelta("1s"))), truth)


def test_tariffs_that_take_turns_and_quadrants(read, truth):
    is_day = truth.time.dt.hour > 6
    table = plain(truth).drop(columns="Import kWh").assign(**{"Q1 (kvarh)": 0.3, "Q4 (kvarh)": 0.1})
    table["Import T1 kWh"], table["Import T2 kWh"] = truth.taken[is_day], truth.taken[~is_day]
    with pytest.warns(dsse.DsseWarning, match="empty"):
        assert_holds(found := read(table), truth)
    np.testing.assert_allclose(found[found.quantity == "q"].value, 0.4)


def test_codes_for_no_value_and_parts_of_a_unit(read, truth):
    table = plain(truth)
    table.loc[4, ["Import kWh", "Voltage"]] = -9999, 65535
    with pytest.warns(dsse.DsseWarning, match="2 codes for no value"):
        assert_holds(read(table), truth.drop(4))
    with pytest.raises(dsse.MeasurementError, match="in parts of a unit"):
        read(table.rename(columns={"Voltage": "Voltage (0.1 V)"}))


def test_no_column_is_passed_over(read, truth):
    with pytest.raises(dsse.MeasurementError, match=r"row 2: Export kWh: '0\.\d+ kWh' is not a"):
        read(plain(truth).assign(**{"Export kWh": truth.given.astype(str) + " kWh"}))
    with pytest.raises(dsse.MeasurementError, match="no column holds a date"):
        read(plain(truth).assign(Start=truth.time.dt.time))


@expects(GAPS)
@pytest.mark.parametrize("names", [("1.8.0 kWh", "2.8.0 kWh"), ("Import kWh", "Export kWh")])
def test_running_totals_with_a_rollover_a_reset_and_a_gap(read, truth, names):
    opening = truth.groupby("meter").head(1).assign(taken=0.0, given=0.0, volts=np.nan)
    rows = pd.concat([opening, truth.assign(time=truth.time + HALF)]).sort_values(
        ["meter", "time"], ignore_index=True
    )
    totals = rows.groupby("meter")[["taken", "given"]].cumsum() + np.array([9990, 512])
    totals.loc[150:193, "taken"] -= totals.taken[150]
    rows[["taken", "given"]] = (totals % 10_000).round(3)
    table = plain(rows).set_axis(["Meter", "Timestamp", *names, "Voltage"], axis=1).drop(230)
    found = read(table)
    assert_holds(found, truth.drop([148, 227, 228]), ["p"])
    assert_holds(found, truth.drop(227), ["vm"])
    assert "1 at a reset" in found.attrs["account"]


def by_day(truth, name):
    """`name` is of a period, from its number in the day and its start."""
    rows = by_value(truth).assign(Date=lambda frame: frame.Start.dt.date)
    rows["k"] = rows.groupby(["Meter", "Channel", "Date"]).cumcount()
    wide = rows.pivot(index=["Meter", "Channel", "UOM", "Date"], columns="k", values="Reading")
    starts = pd.Timestamp(0) + HALF * wide.columns
    return wide.set_axis(list(map(name, wide.columns, starts)), axis=1).reset_index()


@pytest.mark.parametrize(
    "name",
    [
        lambda k, start: f"{start:%H:%M}",
        lambda k, start: f"{start + HALF:%H:%M:%S}",
        lambda k, start: f"{start:%H:%M} - {start + HALF:%H:%M}",
        lambda k, start: f"{start + HALF:%H%M}",
        lambda k, start: k + 1,
        lambda k, start: f"HH{k + 1:02}",
        lambda k, start: f"hh_{k}",
    ],
)
def test_a_row_for_each_day(read, truth, name):
    assert_holds(read(table := by_day(truth, name)), truth)
    assert_holds(read(table.iloc[:, ::-1]), truth)


@expects(GAPS)
@pytest.mark.parametrize("day", ["2026-03-28", "2026-10-24"])
@pytest.mark.parametrize("shape", ["numbered", "starts", "ends", "offsets"])
def test_days_on_which_clocks_change(read, day, shape):
    ends = pd.date_range(day, periods=2, freq="3D", tz="Europe/London")
    truth = known(pd.date_range(*ends, freq=HALF, inclusive="left"))
    table = {
        "numbered": by_day(truth, lambda k, _: f"P{k + 1}"),
        "starts": plain(truth).assign(Start=truth.time.dt.tz_localize(None)),
        "ends": plain(truth)
        .drop(columns="Start")
        .assign(End=(truth.time + HALF).dt.tz_localize(None)),
        "offsets": plain(truth),
    }[shape]
    assert_holds(read(table, timezone="Europe/London"), truth)
    if shape == "offsets":
        assert_holds(read(table), truth)
    elif shape == "numbered" or "-10-" in day:
        with pytest.raises(dsse.MeasurementError, match=r"export\.csv, row \d+: .*timezone"):
            read(table)


@expects(GAPS)
def test_named_periods_on_the_day_of_23_hours(read):
    wall = known(pd.date_range("2026-03-29", periods=48, freq=HALF))
    wall.loc[wall.time.dt.hour == 1, ["taken", "given", "volts"]] = np.nan
    truth = wall.dropna().assign(time=lambda frame: frame.time.dt.tz_localize("Europe/London"))
    table = by_day(wall, lambda _, start: f"{start + HALF:%H:%M}")
    assert_holds(read(table, timezone="Europe/London"), truth)


def test_a_folder_of_files_at_two_rates_that_overlap_and_a_stray_row(tmp_path, truth, write):
    register = write("in/meters.csv", "meter,element\n" + "\n".join(map(",".join, METERS.items())))
    table = plain(truth).drop(columns="Voltage")
    table[table.Start <= "2026-01-14"].to_csv(tmp_path / "in/1.csv", index=False)
    stray = table[60:61].assign(Start=table.Start[60] + HALF / 2)
    pd.concat([table[table.Start >= "2026-01-14"], stray]).to_csv(
        tmp_path / "in/2.csv", index=False
    )
    thirds = [
        truth.assign(time=truth.time + k * HALF / 3, volts=truth.volts + k - 1) for k in range(3)
    ]
    plain(pd.concat(thirds))[["Meter", "Start", "Voltage"]].to_parquet(
        tmp_path / "in/v.parquet", index=False
    )
    with pytest.warns(dsse.DsseWarning, match="6 repeated; 2 between a meter's usual times"):
        assert_holds(dsse.read_measurements(tmp_path / "in", meters=register), truth)


def test_a_meter_that_changes_its_interval(read, truth):
    late = truth[(truth.meter == "X9") & (truth.time >= "2026-01-14")]
    halves = late.assign(taken=late.taken / 2, given=late.given / 2)
    rows = pd.concat([truth.drop(late.index), halves, halves.assign(time=late.time + HALF / 2)])
    assert_holds(read(plain(rows)), truth)


def test_leading_zeros_in_a_workbook(tmp_path, truth):
    book, register = (
        openpyxl.Workbook(),
        {"meter": ["00417", "417", "X9"], "element": list(METERS.values())},
    )
    book.active.append(["Half-hourly data"])
    book.active.append(list(plain(truth)))
    for row in plain(truth).to_numpy().tolist():
        book.active.append([417 if row[0] != "X9" else "x9", *row[1:]])
        book.active.cell(book.active.max_row, 1).number_format = (
            "00000" if row[0] == "00417" else "General"
        )
    book.save(tmp_path / "export.xlsx")
    found = dsse.read_measurements(tmp_path / "export.xlsx", meters=pd.DataFrame(register))
    assert_holds(found.replace({"id": {"417": "00418"}}), truth)


NEM12 = ["actual_interval", "different_interval_length", "month_solar", "multiple_meters"]
NEM12 += ["multiple_quality", "substituted_interval", "upper_case_units"]


@expects(GAPS)
@pytest.mark.parametrize("name", NEM12)
def test_nem12_gives_the_energies_of_nemreader(name):
    path = Path(os.environ.get("DSSE_OPT_DATA", "-"), "nem12", f"Example_NEM12_{name}.csv")
    if not path.is_file():
        pytest.skip("DSSE_OPT_DATA has no folder nem12")
    import nemreader

    with warnings.catch_warnings(action="ignore"), path.open() as file:
        streams = nemreader.NEMFile(path).parse_nem_file(file).readings
    rows = [
        (
            nmi,
            "pq"[suffix[0] in "QK"],
            one.t_start,
            one.quality_method == "A",
            (-1) ** (suffix[0] in "BK") * one.read_value / (1 if one.uom[0] in "kK" else 1e3),
            (one.t_end - one.t_start).seconds,
        )
        for nmi, part in streams.items()
        for suffix, readings in part.items()
        for one in readings
        if suffix[0] != "V"
    ]
    theirs = pd.DataFrame(rows, columns=["id", "quantity", "time", "actual", "energy", "seconds"])
    register = pd.DataFrame({"meter": list(streams), "element": [f"bus.{n}" for n in streams]})
    if not theirs.actual.any():
        with pytest.raises(dsse.MeasurementError, match="substituted"):
            dsse.read_measurements(path, meters=register)
        return
    found = dsse.read_measurements(path, meters=register, timezone="Australia/Brisbane")
    step = found.time.drop_duplicates().diff().min()
    want = theirs[theirs.actual].assign(time=theirs.time.dt.floor(step))
    want = want.groupby(["id", "quantity", "time"]).energy.sum()
    ours = found[found.quantity != "vm"].assign(time=lambda part: part.time.dt.tz_localize(None))
    ours = ours.groupby(["id", "quantity", "time"]).value.sum() * step.seconds / 3600
    assert ours.to_dict() == pytest.approx(want.to_dict())


@pytest.mark.parametrize(
    ("record", "cause"),
    [("300,20260113,1,2,A", "needs 24 values"), ("400,1,2,A", "cannot stand"), ("250,1", "NEM13")],
)
def test_a_broken_nem12_file(write, record, cause):
    path = write("n.csv", f"100,NEM12,,,\n200,N123456789,E1,1,E1,,7,kWh,60,\n{record}\n900\n")
    with pytest.raises(dsse.MeasurementError, match=rf"n\.csv, row 3: .*{cause}"):
        dsse.read_measurements(path, meters=write("m.csv", "meter,element\n7,load.a\n"))
