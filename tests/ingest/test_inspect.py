"""`dsse-opt inspect` needs no network, and its map can be corrected and passed back."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.cli import main
from tests.ingest.conftest import HALF, assert_holds, plain
from tests.ingest.test_arrivals import LAYOUTS
from tests.ingest.test_headers import REGISTER
from tests.ingest.test_market_formats import nem12_day


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_shows_the_columns_the_span_and_the_first_values(truth, capsys):
    plain(truth).to_csv("export.csv", index=False)
    assert main(["inspect", "export.csv"]) == 0
    said = capsys.readouterr().out
    first = f"{truth.kw[0]:.3f}"
    for words in (
        "'Export kWh': active export in kwh",
        "96 of 30 minutes",
        "00417",
        "Zone:",
        first,
    ):
        assert words in said


@pytest.mark.parametrize("layout", [*LAYOUTS, "apart"])
def test_its_map_changes_nothing_if_it_is_passed_back_as_it_is(truth, layout):
    times = {
        "Day": truth.time.dt.date,
        "From": truth.time.dt.time,
        "To": (truth.time + HALF).dt.time,
    }
    table = LAYOUTS[layout](truth) if layout in LAYOUTS else plain(truth).assign(**times)
    table.drop(columns=["Start"] * (layout == "apart")).to_csv("export.csv", index=False)
    assert main(["inspect", "export.csv"]) == 0
    found = dsse.read_measurements("export.csv", meters=REGISTER, columns="columns.csv")
    assert_holds(found[found.time >= truth.time[0]], truth)


def test_a_refused_file_is_read_with_the_corrected_map(truth, capsys, tmp_path):
    names = ["Kennung", "Wann", "=Zufluss", "Abfluss kWh", "U"]
    plain(truth).set_axis(names, axis=1).to_csv("export.csv", index=False)
    assert main(["inspect", "export.csv"]) == 2
    assert "Refused:" in capsys.readouterr().out
    columns = pd.read_csv("columns.csv", index_col="column")
    columns.loc[["Kennung", "'=Zufluss", "Abfluss kWh"], "means"] = (
        "meter",
        "import kWh",
        "export kWh",
    )
    columns.to_csv("columns.csv")
    corrected = (tmp_path / "columns.csv").read_text()
    assert_holds(dsse.read_measurements(".", meters=REGISTER, columns="columns.csv"), truth)
    assert main(["inspect", "export.csv", "--columns", "columns.csv"]) == 0
    assert (tmp_path / "columns.csv").read_text() == corrected
    assert main(["inspect", "export.csv", "--out", "export.csv"]) == 2


def test_it_names_the_format_of_each_file(write, capsys):
    write("in/a.csv", "\n".join(["100,NEM12,1,A,B", nem12_day("E1", 1.5), "900"]))
    write("in/b.csv", "time,element,quantity,phase,value,sigma\n2026-01-13 10:00,bus.a,vm,1,231,1")
    assert main(["inspect", "in"]) == 0
    said = capsys.readouterr().out
    assert said.index("Format: NEM12") < said.index("1.5") < said.index("a table of readings")


def in_polish(truth):
    """A row for each value, with words that the reader does not know."""
    kinds = {"taken": "Energia pobrana", "given": "Energia oddana", "volts": "Napięcie średnie"}
    rows = truth.melt(["meter", "time"], list(kinds))
    columns = {
        "Meter": rows.meter,
        "Start": rows.time,
        "Rodzaj": rows.variable.map(kinds),
        "Value": rows.value,
        "Unit": rows.variable.map({"volts": "V"}).fillna("kWh"),
        "Status": np.where(rows.index == 5, "Szacowany", "Rzeczywisty"),
    }
    return pd.DataFrame(columns)


def map_of(**means):
    return pd.DataFrame({"column": list(means), "means": list(means.values())})


def test_a_column_that_tells_rows_apart_is_named_and_not_only_the_clocks(read, truth):
    with pytest.raises(dsse.InputError, match=r"ignored tells them apart \(Rodzaj\).*,channel"):
        read(in_polish(truth).drop(columns="Status"))


def test_every_unknown_word_is_listed_at_once_with_all_that_it_could_mean(truth, capsys):
    in_polish(truth).to_csv("export.csv", index=False)
    map_of(Rodzaj="channel", Inna="ignore").to_csv("mine.csv", index=False)
    assert main(["inspect", "export.csv", "--columns", "mine.csv"]) == 2
    assert "kWh,import kWh  or  Energia pobrana | kWh,export kWh" in capsys.readouterr().out
    written = pd.read_csv("columns.csv").set_index("column").means
    assert written["inna"] == "ignore"
    assert set(written.index[written.isna()]) == {
        "Energia pobrana | kWh",
        "Energia oddana | kWh",
        "Napięcie średnie | V",
        "Rzeczywisty",
        "Szacowany",
    }


@pytest.mark.parametrize("encoding", ["utf-8", "cp1250"])
def test_a_map_matches_a_file_in_another_code_page(read, truth, encoding):
    words = {"Energia pobrana": "import", "Energia oddana": "export", "Napięcie średnie": "voltage"}
    words = {unicodedata.normalize("NFD", text): means for text, means in words.items()}  # as macOS
    table = in_polish(truth).drop(columns="Status")
    found = read(table, saved={"encoding": encoding}, columns=map_of(Rodzaj="channel", **words))
    assert_holds(found, truth)


def test_a_misspelt_line_of_the_map_is_named(read, truth):
    with pytest.warns(dsse.DsseWarning) as caught:
        read(plain(truth).rename(columns={"Voltage": "Zzz"}), columns=map_of(Zz="voltage V"))
    assert "match no header and no cell: zz" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("name", "good", "bad"), [("STS", "A", "E"), ("STS", "", "E"), ("Flag", "A", "S")]
)
def test_a_row_for_each_day_may_have_a_status_beside_each_value(read, truth, name, good, bad):
    days = truth.iloc[::48]
    table = {"Meter": days.meter.tolist(), "Date": days.time.dt.date.tolist(), "UOM": "KWH_DEL"}
    for number, values in enumerate(truth.taken.to_numpy().reshape(-1, 48).T, 1):
        table |= {f"INT{number:02}": values, f"{name}{number:02}": [good] * len(days)}
    table[f"{name}03"][0] = bad
    want = truth.assign(kw=2 * truth.taken).drop(2)
    with pytest.warns(dsse.DsseWarning, match="leave gaps: 1 estimated"):
        assert_holds(read(pd.DataFrame(table)), want, ["p"])
    assert main(["inspect", "export.csv"]) == 0
    with pytest.warns(dsse.DsseWarning, match="leave gaps: 1 estimated"):
        assert_holds(read(pd.DataFrame(table), columns="columns.csv"), want, ["p"])
