"""NEM12's revised days and changing streams, and Green Button XML."""

import pandas as pd
import pytest

import dsse_opt as dsse

METER = "4102000123"
REGISTER = pd.DataFrame({"meter": [METER], "element": ["load.a"]})


def powers(found):
    return found[found.quantity == "p"].value.dropna().tolist()


def nem12_day(suffix, kwh, *, date=20260302, has="E1", quality="A", updated=20260304, unit="kWh"):
    values = ",".join([str(kwh)] * 24)
    opening = f"200,{METER},{has},1,{suffix},,S1,{unit},60,"
    return f"{opening}\n300,{date},{values},{quality},,,{updated}020000,"


@pytest.fixture
def read_nem12(write):
    def read(*days, end="900"):
        text = "\n".join(["100,NEM12,202603200200,A,B", *days, end])
        return dsse.read_measurements(write("data.csv", text), meters=REGISTER)

    return read


def test_the_later_version_of_a_day_counts_even_if_it_is_a_substitute(read_nem12):
    days = (
        nem12_day("E1", 2, updated=20260310),
        nem12_day("E1", 9),
        nem12_day("E1", 9, date=20260303),
    )
    withdrawn = nem12_day("E1", 1, date=20260303, quality="F14", updated=20260311)
    with pytest.warns(dsse.DsseWarning, match="48 replaced by a later version"):
        assert powers(read_nem12(*days, withdrawn)) == pytest.approx([2] * 24)


def test_a_stream_counts_only_on_the_days_on_which_the_site_has_it(read_nem12):
    second, third = {"date": 20260303, "has": "E1B1"}, {"date": 20260304, "has": "D2B2"}
    days = [nem12_day("E1", 1), nem12_day("E1", 1, **second), nem12_day("B1", 0.25, **second)]
    days += [nem12_day("D2", 3, **third), nem12_day("B2", 1, **third)]
    assert powers(read_nem12(*days)) == pytest.approx([1] * 24 + [0.75] * 24 + [2] * 24)


def test_a_file_that_is_cut_short_is_named_with_the_stream_that_it_lacks(read_nem12):
    with pytest.warns(dsse.DsseWarning) as caught:
        read_nem12(nem12_day("E1", 1, has="E1B1"), end="")
    first, second = (str(item.message) for item in caught)
    assert "no 900 record" in first
    assert f"B1 of {METER}" in second


@pytest.mark.parametrize(("unit", "quantities"), [("V", {"vm"}), ("A", {"cm"}), ("V2h", set())])
def test_the_unit_says_what_a_v_stream_is(read_nem12, unit, quantities):
    found = read_nem12(nem12_day("E1", 1), nem12_day("V1", 231, unit=unit))
    assert set(found.quantity) == {"p", *quantities}


def test_a_customer_with_only_an_export_is_refused_for_that(read_nem12):
    with pytest.raises(dsse.MeasurementError, match="an export but no import"):
        read_nem12(nem12_day("B1", 1, has="B1"))


START = pd.Timestamp("2026-03-02 05:00", tz="UTC")


def entry(content, address, *related, title=""):
    links = "".join(f'<link rel="related" href="{href}"/>' for href in related)
    head = f'<link rel="self" href="{address}"/>{links}<title>{title}</title>'
    return f"<entry>{head}<content>{content}</content></entry>"


def channel(point, number, values, *, doubted=(), **codes):
    """The entries of one MeterReading of quarter hours."""
    reading, kind = f"{point}/MeterReading/{number}", f"ReadingType/{point[-1]}{number}"
    codes = "".join(f"<e:{name}>{code}</e:{name}>" for name, code in ({"uom": 72} | codes).items())
    rows = "\n".join(
        "<e:IntervalReading><e:cost>7</e:cost>"
        f"<e:ReadingQuality><e:quality>{8 if k in doubted else 17}</e:quality></e:ReadingQuality>"
        f"<e:timePeriod><e:duration>900</e:duration><e:start>{int(START.timestamp()) + 900 * k}"
        f"</e:start></e:timePeriod><e:value>{value}</e:value></e:IntervalReading>"
        for k, value in enumerate(values)
    )
    span = "<e:interval><e:duration>86400</e:duration><e:start>0</e:start></e:interval>"
    return [
        entry(f"<e:IntervalBlock>{span}{rows}</e:IntervalBlock>", f"{reading}/IntervalBlock/1"),
        entry("<e:MeterReading/>", reading, f"{reading}/IntervalBlock", kind),
        entry(f"<e:ReadingType>{codes}</e:ReadingType>", kind),
    ]


def usage_point(address, title, kind=0):
    category = f"<e:ServiceCategory><e:kind>{kind}</e:kind></e:ServiceCategory>"
    return entry(f"<e:UsagePoint>{category}</e:UsagePoint>", address, title=title)


def feed(*entries):
    opening = '<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">'
    return "\n".join(['<?xml version="1.0" encoding="UTF-8"?>', opening, *entries, "</feed>"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_green_button_with_its_power_of_ten_direction_and_quality(tmp_path, encoding):
    ours, gas = "Customer/5/UsagePoint/1", "Customer/5/UsagePoint/2"
    text = feed(
        *channel(ours, 1, [500, 750, 9, 250], flowDirection=1, doubted=[2]),
        *channel(ours, 2, [100_000] * 4, flowDirection=19, powerOfTenMultiplier=-3),
        *channel(ours, 3, [2405] * 4, uom=29, powerOfTenMultiplier=-1),
        *channel(gas, 1, [7000] * 4, flowDirection=1),
        usage_point(ours, f"Meter {METER}"),
        usage_point(gas, f"Gas at {METER}", kind=1),
    )
    (tmp_path / "usage.xml").write_text(text, encoding)
    with pytest.warns(dsse.DsseWarning, match="1 estimated"):
        found = dsse.read_measurements(tmp_path, meters=REGISTER)
    assert powers(found) == pytest.approx([1.6, 2.6, 0.6])
    volts = found[found.quantity == "vm"]
    assert volts.value.tolist() == pytest.approx([240.5] * 4)
    assert volts.time.tolist() == pd.date_range(START, periods=4, freq="15min").tolist()


def test_a_green_button_file_may_be_named_after_its_meter(write):
    text = feed(usage_point("UsagePoint/1", "Home"), *channel("UsagePoint/1", 1, [500, 250]))
    found = dsse.read_measurements(write(f"{METER}.xml", text), meters=REGISTER)
    assert powers(found) == pytest.approx([2, 1])
    columns = write("map.csv", "column,means\nuom 72,net kWh")
    found = dsse.read_measurements(write(f"{METER}.xml", text), meters=REGISTER, columns=columns)
    assert powers(found) == pytest.approx([2000, 1000])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"),
        ("<rdf><line/></rdf>", "no Green Button file"),
        (feed(*channel("U/1", 1, [5]))[:-9], "damaged"),
        (feed(*channel("U/1", 1, [5])[:2]), "no ReadingType"),
        (feed(*channel("U/1", 1, ["five"])), "row 3: the value 'five' is not a number"),
        (feed(*channel("U/1", 1, [5], flowDirection=20)), "neither an import"),
    ],
    ids=range(6),
)
def test_bad_xml_is_refused_with_its_cause(write, text, cause):
    with pytest.raises(dsse.MeasurementError, match=cause):
        dsse.read_measurements(write(f"{METER}.xml", text), meters=REGISTER)
