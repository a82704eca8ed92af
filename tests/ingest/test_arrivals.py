"""Files as they arrive: one for each meter, packed, of a whole town, or from a historian."""

import gzip
import io
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsse_opt as dsse
from dsse_opt.ingest import archives
from dsse_opt.io import tables
from tests.ingest.conftest import HALF, METERS, assert_holds, known, plain
from tests.ingest.test_headers import REGISTER
from tests.ingest.test_shapes import by_day, by_value


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def test_one_file_for_each_meter(tmp_path, truth):
    titles = {
        "00417": "Name,Address,Service,From date,To date\nA B,1 High St,00417,1/1/26,1/2/26\n\n"
    }
    names = {"00417": "a.csv", "00418": "usage_00418_2026-01.csv", "X9": "X9.csv"}
    for meter, rows in plain(truth).groupby("Meter"):
        text = rows.drop(columns="Meter").to_csv(index=False)
        (tmp_path / names[meter]).write_text(titles.get(meter, "") + text)
    assert_holds(dsse.read_measurements(tmp_path, meters=REGISTER), truth)
    (tmp_path / "70009999.csv").write_text(text)
    with pytest.warns(dsse.DsseWarning, match=r"70009999\.csv holds a meter.*left out"):
        assert_holds(dsse.read_measurements(tmp_path, meters=REGISTER), truth)
    (tmp_path / "70009999.csv").rename(tmp_path / "00417 and 00418.csv")
    with pytest.raises(dsse.MeasurementError, match="has the meters 00417, 00418"):
        dsse.read_measurements(tmp_path, meters=REGISTER)


def test_a_column_for_each_meter(read, truth):
    table = truth.pivot(index="time", columns="meter", values="kw").drop(columns="X9")
    register = {"meter": ["00417", "00418"], "element": ["load.a", "load.b"]}
    found = read(table.add_suffix(" net kW").reset_index(), register)
    assert_holds(found, truth[truth.meter != "X9"], ["p"])


def test_a_file_with_no_header_is_read_by_a_map(read, truth, write):
    means = ["meter", "start", "import kWh", "export kWh", "voltage"]
    lines = [f"column {k},{words}" for k, words in enumerate(means, 1)]
    columns = write("map.csv", "\n".join(["column,means", *lines]))
    assert_holds(read(plain(truth), saved={"header": False}, columns=columns), truth)


def test_a_towns_export_whose_first_pieces_hold_none_of_our_meters(read, truth, monkeypatch):
    monkeypatch.setattr(tables, "_CELLS_PER_PIECE", 300)
    ours = plain(truth).rename(columns={"Meter": "Aansluiting"})
    others = ours.assign(Aansluiting="9" + ours.Aansluiting)
    table = pd.concat([others, ours]).assign(**{"Meter type ID": "smart"})
    with pytest.warns(dsse.DsseWarning, match="meters are not in"):
        assert_holds(read(table), truth)


def test_archives_in_a_folder_and_in_each_other(tmp_path, truth):
    a, b, c = (rows.to_csv(index=False) for _, rows in plain(truth).groupby("Meter"))
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(a.encode("utf-16")))
    members = {"../b.csv": b, "in/c.zip": zipped({"c.csv": c}), "__MACOSX/._b.csv": "\0"}
    (tmp_path / "rest.zip").write_bytes(zipped(members))
    (tmp_path / "model.xml").write_text("<rdf/>")
    assert_holds(dsse.read_measurements(tmp_path, meters=REGISTER), truth)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zipped({"a.csv": "Meter,Start,Import kWh\nX9,2026-01-13 00:00,x1\n"}), r"zip/a\.csv"),
        (zipped({"a.csv": "0" * 5000}), "more than the limit"),
        (gzip.compress(b"0" * 5000), "more than the limit"),
        (gzip.compress(b"0" * 600) * 9, "more than the limit"),
        (zipped({"a.csv": "a,b\n1,2\n"})[:-30], "archive cannot be read"),
        (gzip.compress(b"a,b\n1,2\n")[:-9], "archive cannot be read"),
        (zipped({"a.pdf": "%PDF"}), "holds no file of readings"),
        (zipped({"a.zip": zipped({"b.zip": zipped({"c.csv": ""})})}), "inside two others"),
    ],
    ids=range(8),
)
def test_a_bad_archive_is_refused_by_name(tmp_path, monkeypatch, content, cause):
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 4000)
    (path := tmp_path / "data.zip").write_bytes(content)
    with pytest.raises(dsse.MeasurementError, match=cause):
        dsse.read_measurements(path, meters=REGISTER)


@pytest.mark.parametrize(
    "times",
    [
        lambda t: {"Fecha": t.dt.strftime("%d/%m/%Y"), "Hora": t.dt.hour + 1},
        lambda t: {"Date": t.dt.date, "Time": t.dt.hour + 1},
        lambda t: {"Slutpunkt2": t + 2 * HALF, "Xyz": t},
        lambda t: {"Start": t, "Interval": "60min"},
        lambda t: {"Start": t, "Resolution": "PT1H"},
        lambda t: {"Start": t, "Duration": 3600},
    ],
)
def test_hours_by_number_by_both_ends_and_by_length(read, times):
    truth = known(pd.date_range("2026-01-13", periods=48, freq="h"))
    table = plain(truth).drop(columns="Start").assign(**times(truth.time))
    assert_holds(read(table), truth.assign(kw=truth.kw / 2))


def test_stamps_with_an_offset_from_after_midnight_to_midnight_are_ends(read, truth):
    truth = truth.assign(time=truth.time.dt.tz_localize("Etc/GMT-1"))
    table = plain(truth).drop(columns="Start").assign(Horodate=truth.time + HALF)
    assert_holds(read(table), truth)


def test_a_later_version_of_a_row_replaces_the_earlier_one(read, truth):
    table = plain(truth).assign(Updated="2026-02-01T09:00:00")
    stale = table[:3].assign(Updated="2026-01-20T09:00:00", **{"Import kWh": 9.0})
    with pytest.warns(dsse.DsseWarning, match="9 replaced by a later version"):
        assert_holds(read(pd.concat([table, stale])), truth)


def test_a_historians_values_hold_until_the_next():
    rng = np.random.default_rng(0)
    seconds, kw = np.cumsum(np.append(0, rng.integers(3, 400, 199))), rng.uniform(5, 9, 200)
    stamps = pd.Timestamp("2026-01-13") + pd.to_timedelta(seconds, "s")
    table = pd.DataFrame({"Tag": "X9", "Timestamp": stamps, "Value": kw, "UOM": "kW"})
    found = dsse.read_measurements(table, meters=REGISTER[2:]).dropna(subset="value")
    each_second = kw[:-1].repeat(np.diff(seconds))[: 900 * (seconds[-1] // 900)]
    want = each_second.reshape(-1, 900).mean(axis=1)
    np.testing.assert_allclose(found.value[: len(want)], want)
    with pytest.raises(dsse.MeasurementError, match="irregular"):
        dsse.read_measurements(table.assign(UOM="kWh"), meters=REGISTER[2:])


def test_a_tables_hourly_energy_covers_both_half_hours_of_the_exports(truth):
    place = {"element": "load.d", "quantity": "p", "phase": 1, "unit": "kWh"}
    hours = pd.DataFrame({"time": truth.time[:96:2], **place, "value": 8.0, "sigma": 0.1})
    rows = dsse.read_measurements([plain(truth), hours], meters=REGISTER).query("id == ''")
    assert rows.time.tolist() == truth.time[:96].tolist()
    assert set(rows.interval_min) == {60}
    np.testing.assert_allclose(rows.sigma, np.hypot(0.1, 4))


def as_totals(truth):
    opening = truth.groupby("meter").head(1).assign(taken=0.0, given=0.0, volts=np.nan)
    rows = pd.concat([opening, truth.assign(time=truth.time + HALF)]).sort_values(["meter", "time"])
    totals = (rows.groupby("meter")[["taken", "given"]].cumsum() + 5000).round(3)
    names = ["Meter", "End", "1-0:1.8.0 kWh", "1-0:2.8.0 kWh", "32.7.0"]
    return plain(rows.assign(**totals, volts=rows.volts.bfill())).set_axis(names, axis=1)


LAYOUTS = {
    "columns": plain,
    "ends": lambda truth: plain(truth.assign(time=truth.time + HALF)).rename(
        columns={"Start": "End"}
    ),
    "rows": by_value,
    "days": lambda truth: by_day(truth, lambda k, _: f"P{k + 1}"),
    "totals": as_totals,
}


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    layout=st.sampled_from(list(LAYOUTS)),
    zone=st.sampled_from(["UTC", "Europe/Berlin", "America/Chicago", "Australia/Sydney"]),
    day=st.sampled_from(["2026-03-07", "2026-03-28", "2026-04-04", "2026-10-24", "2026-10-31"]),
    has_offsets=st.booleans(),
    saved=st.sampled_from([{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "encoding": "utf-16"}]),
    packing=st.sampled_from(["csv", "csv.gz", "zip"]),
    seed=st.integers(0, 1000),
)
@pytest.mark.filterwarnings("ignore:some values are not readings.* empty$")
def test_random_readings_come_back_from_any_layout(
    layout, zone, day, has_offsets, saved, packing, seed
):
    span = pd.DatetimeIndex([day, pd.Timestamp(day) + pd.Timedelta(days=3)], tz=zone)
    truth = known(pd.date_range(*span, freq=HALF, inclusive="left"), seed)
    table, rng = LAYOUTS[layout](truth), np.random.default_rng(seed)
    if has_offsets or layout == "days":
        table = table.sample(frac=1, random_state=seed)
    else:  # only the order of a meter's rows tells the two turns of a repeated hour apart
        name = "End" if "End" in table else "Start"
        table = table.sort_values(name, ascending=bool(seed % 2), kind="stable")
        table[name] = table[name].dt.tz_localize(None)
    table = table if layout == "days" else table.iloc[:, rng.permutation(table.shape[1])]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"export.{packing}")
        table.to_csv(path, index=False, **saved)
        found = dsse.read_measurements(path, meters=REGISTER, timezone=zone)
    assert_holds(found[found.time >= span[0]], truth)
    assert set(found.element) == set(METERS.values())
