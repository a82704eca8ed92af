from html.parser import HTMLParser

import pytest

import dsse_opt as dsse
from dsse_opt.cli import main
from tests.warned import BAD_DATA, expects


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@expects(BAD_DATA)
def test_the_verdict_comes_first_and_names_stay_text(tmp_path):
    evil = "<script>alert(1)</script>$\\x$"
    builder = dsse.NetworkBuilder(evil).source("s", "a", kv=0.4).line("l", "a", evil, z_ohm=0.01)
    network = builder.load(evil, evil, kw=30).load("b", "a", kw=9).build()
    readings = dsse.simulate(
        network, [dsse.SubstationMeters(), dsse.SmartMeters(), dsse.PMUs()]
    ).readings
    readings.loc[readings.index[readings.element == f"bus.{evil}"][0], "value"] *= 1.1
    dsse.Estimator(network).solve(readings.assign(id=evil)).report(tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert "script" not in page.tags
    assert page.text.count(evil) >= 5
    assert [source[:11] for source in page.sources] == ["data:image/"] * 2
    parts = ["Some readings are wrong", "Voltage profile", "Feeder map", "Suspect readings"]
    assert sorted(parts, key=page.text.index) == parts


@pytest.mark.parametrize(("rows", "verdict"), [(57, "The readings agree"), (9, "do not determine")])
def test_the_command_line(tmp_path, readings, rows, verdict):
    readings[:rows].to_csv(tmp_path / "m.csv", index=False)
    words = f"estimate ieee13 {tmp_path}/m.csv --out {tmp_path} --limits 0.95 1.05 --report"
    assert main(words.split()) == 0
    assert verdict in Page(tmp_path / "report.html").text
    assert "p_outside" in (tmp_path / "voltages.csv").read_text()
