"""Other kinds of file, wide tables, energies and times."""

from datetime import datetime

import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dsse_opt as dsse
from dsse_opt.cli import main
from dsse_opt.io import tables, text
from dsse_opt.network import assembly
from tests.opendss import COLUMNS, OWN

HEADER = "time,element,quantity,phase,value,sigma\n"


def times(write, *spelled, **options):
    rows = "".join(f'"{time}",bus.a,vm,1,230,1\n' for time in spelled)
    return dsse.read_measurements(write("m.csv", HEADER + rows), **options).time.tolist()


def test_xlsx_and_parquet_give_the_csvs_result(tmp_path, ieee13, readings):
    want = dsse.Estimator(ieee13).solve(readings).objective
    readings.to_parquet(tmp_path / "m.parquet")
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet()
    for row in (["Meter export"], [], [name.title() for name in COLUMNS]):
        sheet.append(row)
    for row in readings.itertuples(index=False):
        sheet.append(
            [*row[:2], int(row[2]) if row[2].isdigit() else row[2], row[3], row[4] / abs(row[3])]
        )
        sheet.cell(sheet.max_row, 5).number_format = "0.00%"
    book.save(tmp_path / "m.xlsx")
    for name in ("m.parquet", "m.xlsx"):
        assert dsse.Estimator(ieee13).solve(tmp_path / name).objective == pytest.approx(want)
    sheet["C6"] = datetime(2024, 3, 2)
    book.save(tmp_path / "m.xlsx")
    with pytest.raises(dsse.MeasurementError, match=r"m\.xlsx, row 6: .*spreadsheet"):
        dsse.read_measurements(tmp_path / "m.xlsx")


@pytest.mark.parametrize("start", [b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"])
def test_a_damaged_file_is_a_message(tmp_path, start):
    (tmp_path / "m").write_bytes(start + b"\x00" * 50)
    with pytest.raises(dsse.MeasurementError, match=r"cannot be read|save it as"):
        dsse.read_measurements(tmp_path / "m")


def test_names_stay_as_typed(write, tmp_path):
    lines = "".join(
        f"new line.{bus} bus1=sourcebus bus2={bus}\n" for bus in ("001", "1", "1e3", "NA", '"=x"')
    )
    network = write("n.dss", "new circuit.c basekv=0.4\n" + lines.replace('line."=x"', "line.x"))
    rows = "".join(f"bus.{bus},vm,{k},231,1\n" for k, bus in enumerate(["001", "1E3", "NA"], 1))
    assert (
        main(
            ["estimate", str(network), str(write("m.csv", HEADER[5:] + rows)), f"--out={tmp_path}"]
        )
        == 0
    )
    buses = pd.read_csv(tmp_path / "voltages.csv", dtype=str, keep_default_na=False).bus.unique()
    assert buses.tolist() == ["sourcebus", "001", "1", "1e3", "na", "'=x"]


def test_a_wide_table_of_energies_gives_the_long_tables_result(write, ieee13, readings):
    stamps = ["13.06.2024 10:00", "13.06.2024 10:15", "13.06.2024 10:30"]
    hours = readings.quantity.map({"vm": 1, "p": 0.25, "q": 0.25})
    mapping = readings.assign(
        column=[f"M{k:03}" for k in readings.index],
        sigma=readings.sigma * hours,
        unit=readings.quantity.map({"vm": "V", "p": "kWh", "q": "kvarh"}),
    )
    wide = pd.DataFrame([readings.value * hours] * 3, pd.Index(stamps, name="Zeit")).set_axis(
        mapping.column, axis=1
    )
    wide.iloc[1, 0] = None
    path = write(
        "w.csv", "Export\n" + wide.assign(Notiz="é").to_csv(sep=";", decimal=","), "cp1252"
    )
    columns = write("map.csv", mapping.drop(columns="value").to_csv(index=False))
    with pytest.warns(dsse.DsseWarning, match="leaves out the columns Notiz"):
        table = dsse.read_measurements(path, columns=columns)
    with pytest.warns(dsse.DsseWarning, match="1 readings have an empty value"):
        series = dsse.Estimator(ieee13).solve(table)
    want = dsse.Estimator(ieee13).solve(readings).voltages.vm_pu
    assert series.vm_pu.loc["2024-06-13 10:30"].tolist() == pytest.approx(want.tolist(), abs=1e-7)
    with pytest.raises(dsse.MeasurementError, match=r"map\.csv, row 3.*'m001' is not in"):
        dsse.read_measurements(wide.drop(columns="M001"), columns=columns)
    wide = wide.astype(object).reset_index()
    wide.loc[2, "M005"] = "broken"
    with pytest.raises(dsse.MeasurementError, match="row 2, column 'M005': value 'broken'"):
        dsse.read_measurements(wide, columns=columns)


def test_an_energy_needs_its_interval():
    table = pd.DataFrame(
        [["load.a", "p", 1, 0, "1%", "Wh", 5]], columns=[*COLUMNS, "unit", "sigma_floor"]
    )
    with pytest.raises(dsse.MeasurementError, match="--interval"):
        dsse.read_measurements(table)
    assert dsse.read_measurements(table, interval_min=30)[
        ["sigma", "interval_min"]
    ].to_numpy().tolist() == [[5, 30]]


@pytest.mark.parametrize(
    "spelled",
    [
        *("2024-03-14 15:30", "2024-03-14T15:30:00.000", "2024/03/14 15:30", "20240314T1530"),
        *(
            "14/03/2024 15:30",
            "3/14/2024 3:30 PM",
            "14.03.2024 15:30:00",
            "14.3.24 15.30",
            "14-03-2024 15:30",
        ),
        *(
            "14 Mar 2024 15:30",
            "March 14, 2024 3:30pm",
            "14-MAR-2024 15:30",
            "Thu, 14 Mar 2024 15:30:00",
        ),
    ],
)
def test_date_spellings(write, spelled):
    assert times(write, spelled) == [pd.Timestamp("2024-03-14 15:30")]


def test_a_day_and_month_that_could_be_either_way_round(write):
    with pytest.raises(dsse.MeasurementError, match=r"row 2: .*--dayfirst or --monthfirst"):
        times(write, "01/02/2024 24:00")
    assert times(write, "01/02/2024 24:00", dayfirst=True) == [pd.Timestamp("2024-02-02")]
    assert times(write, "01/02/2024", dayfirst=False) == [pd.Timestamp("2024-01-02")]
    assert times(write, "01/02/2024", "13/02/2024")[0] == pd.Timestamp("2024-02-01")


@pytest.mark.parametrize(
    ("spelled", "options", "cause"),
    [
        (["2024-01-01", ""], {}, "row 3: the time is missing"),
        (["noon"], {}, "not a date and time"),
        (["March 2024"], {}, "not a date and time"),
        (["2024-01-01 10:00 XYZ"], {}, "not a date and time"),
        (["13/01/2024", "01/13/2024"], {}, "its day first"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], {}, "row 3: .*no offset"),
        (["2024-03-31 02:30"], {"timezone": "Europe/Berlin"}, "clocks went forward"),
        (["2024-10-27 02:30"], {"timezone": "Europe/Berlin"}, "comes twice"),
        (["2024-10-27 02:30", "2024-10-27 02:30", "2024-10-27 04:00"], {}, "give the timezone"),
        (["2024-01-01"], {"timezone": "Mars/Olympus"}, "unknown time zone"),
    ],
)
def test_a_time_in_doubt_is_a_message(write, spelled, options, cause):
    with pytest.raises(dsse.InputError, match=cause):
        times(write, *spelled, **options)


def test_the_hour_that_comes_twice(write):
    want = pd.date_range("2024-10-26 23:00", periods=4, freq="h", tz="UTC").tolist()
    clock = [f"2024-10-27 0{hour}:00" for hour in (1, 2, 2, 3)]
    assert times(write, *clock, timezone="Europe/Berlin") == want
    assert times(write, *(f"{time}+0{k}:00" for time, k in zip(clock, "2211", strict=True))) == want
    local = pd.DataFrame([["bus.a", "vm", 1, 230, 1]] * 4, columns=COLUMNS)
    local["Timestamp"] = pd.DatetimeIndex(want).tz_convert("Europe/Berlin")
    assert dsse.read_measurements(local).time.tolist() == want


def test_a_date_and_a_time_in_two_columns(write):
    path = write("m.csv", f"Date,{HEADER}14/03/2024,15:30,bus.a,vm,1,230,1\n")
    assert dsse.read_measurements(path).time.tolist() == [pd.Timestamp("2024-03-14 15:30")]


def test_limits(write, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 2)
    with pytest.raises(dsse.MeasurementError, match="limit of 2 rows"):
        times(write, 1, 2, 3)
    monkeypatch.setattr(assembly, "MAX_NODES", 20)
    with pytest.raises(dsse.NetworkError, match="limit of 20 nodes"):
        dsse.read_network(OWN["mesh"])
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 100)
    with pytest.raises(dsse.NetworkError, match="larger than the limit"):
        dsse.read_network(OWN["mesh"])


WORDS = ["bus.632", "vm", "p", "ca", "1", "3", "2-3", "total", "0", "-1", "1,5", "1.234"]
WORDS += ["1e400", "nan", "0.5%", "%", "kWh", "pu", "01/02/2024", "9999-99-99", '"', "é", "٣", "²"]
CELLS = st.sampled_from(["", *WORDS]) | st.text(max_size=5)
GOOD = {
    "element": "load.611",
    "quantity": "p",
    "phase": "3",
    "value": "9",
    "sigma": "1",
    "time": "2024-10-27 02:30",
}
NAMES = [
    *GOOD,
    "side",
    "unit",
    "criterion",
    "distribution",
    "sigma_floor",
    "interval_min",
    "date",
    "x",
]


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    rows=st.lists(st.dictionaries(st.sampled_from(NAMES), CELLS, max_size=2), max_size=3),
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    noise=st.binary(max_size=3),
    place=st.integers(0, 400),
)
@pytest.mark.filterwarnings("ignore:.*looks like time, but no meter is read twice")
def test_any_file_ends_in_a_table_or_our_own_error(
    tmp_path, rows, separator, encoding, noise, place
):
    names = list(dict.fromkeys([*GOOD, *(name for row in rows for name in row)]))
    lines = [names, *([(GOOD | row).get(name, "") for name in names] for row in rows)]
    data = "\n".join(separator.join(line) for line in lines).encode(encoding, "replace")
    (tmp_path / "m.csv").write_bytes(
        data[:place] + noise + data[place:] if place < len(data) else data
    )
    try:
        table = dsse.read_measurements(tmp_path / "m.csv")
    except dsse.MeasurementError as error:
        assert "m.csv" in str(error)
    else:
        assert (table.sigma[table.value.notna()] > 0).all()


@given(
    st.dictionaries(
        st.sampled_from(NAMES), CELLS | st.floats() | st.none() | st.integers() | st.datetimes()
    )
)
def test_any_dataframe_ends_in_a_table_or_our_own_error(row):
    try:
        assert len(dsse.read_measurements(pd.DataFrame([GOOD | row]))) == 1
    except dsse.MeasurementError as error:
        assert str(error).startswith("readings")


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        *((word, f"value '{word}' is not a number") for word in ("inf", "True", "1_0", "0x1")),
        ("1e400", "the value is not a finite number"),
        ('"1,5"', "value '1,5' does not agree with '0.5'"),
        ("1,5", "7 cells under a header of 6"),
        ('"1', "a quotation mark opens here"),
    ],
)
@pytest.mark.parametrize("rows_in_a_piece", [1, 2, 3, 100])
def test_a_bad_cell_in_a_later_piece_names_its_line(
    write, monkeypatch, rows_in_a_piece, cell, cause
):
    monkeypatch.setattr(tables, "_CELLS_PER_PIECE", 6 * rows_in_a_piece)
    good = "1,bus.a,vm,1,0.5,1\n"
    before = f'Title\n{HEADER}{good}\n{HEADER}1,"bus.a\n",vm,1,,1\n{good}'
    assert dsse.read_measurements(write("m.csv", before)).index.tolist() == [3, 6, 8]
    with pytest.raises(dsse.MeasurementError, match=f"row 9: {cause}"):
        dsse.read_measurements(write("m.csv", f"{before}1,bus.a,vm,1,{cell},1\n{good}"))


def test_numbers_are_those_that_python_reads(write, monkeypatch):
    monkeypatch.setattr(tables, "_CELLS_PER_PIECE", 600)
    cells = [f"{k / 7e3:.{15 + k % 9}g}" for k in range(1, 2000)]
    path = write("m.csv", HEADER + "".join(f"1,bus.a,p,1,{cell},1\n" for cell in cells))
    assert dsse.read_measurements(path).value.tolist() == [float(cell) for cell in cells]
