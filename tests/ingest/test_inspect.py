"""`dsse-opt inspect` needs no network, and its map can be corrected and passed back."""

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
