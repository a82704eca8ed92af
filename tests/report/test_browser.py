"""The pages in a real browser: Chromium or Chrome from the PATH, driven by Playwright."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import dsse_opt as dsse
from dsse_opt.cli import main
from tests import moving
from tests.fleets import write_utility

EVIL = "</script><script>alert('x')</script><b>&lt;%{y}"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@pytest.fixture
def visit():
    """Opens a file. No page may have an error, or ask for anything but itself."""
    path = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if path is None:
        (pytest.fail if os.environ.get("DSSE_OPT_CI") else pytest.skip)("no chromium on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=QUIET)
        page, trouble = browser.new_context(offline=True).new_page(), []
        page.set_default_timeout(90_000)
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("console", lambda said: said.type == "error" and trouble.append(said.text))
        page.on(
            "request",
            lambda request: (
                request.url.startswith(("file:", "data:")) or trouble.append(request.url)
            ),
        )

        def visit(file):
            page.goto(file.as_uri())
            if page.locator(".plot").count():
                page.wait_for_selector("body.drawn")
            return page

        yield visit
        browser.close()
    assert trouble == []


def hovered(page, plot, x=0.5, y=0.5):
    area = page.locator(f"#{plot} .nsewdrag")
    area.scroll_into_view_if_needed()
    box = area.bounding_box()
    place = box["x"] + x * box["width"], box["y"] + y * box["height"]
    page.mouse.move(*place, steps=3)
    page.wait_for_selector(f"#{plot} .hoverlayer text")
    return page.locator(f"#{plot} .hoverlayer").text_content(), place


@pytest.fixture
def hostile():
    builder = dsse.NetworkBuilder(EVIL).source("s", "a", kv=0.4)
    builder.line(EVIL, "a", EVIL, z_ohm=0.2, amps=20).load(EVIL, f"{EVIL}.1", kw=9)
    network = builder.load("b", "a.2", kw=2).build()
    times = pd.date_range("2025-03-29 18:00", periods=30, freq="30min", tz="Europe/London")
    loaded = (network.with_powers({f"load.{EVIL}": 3 + k / 4}) for k in range(len(times)))
    parts = (
        dsse.simulate(scaled, seed=k).readings.assign(time=times[k])
        for k, scaled in enumerate(loaded)
    )
    return network, pd.concat(parts)


def test_names_stay_text_and_values_show_under_the_pointer(hostile, visit, tmp_path):
    network, readings = hostile
    series = dsse.Estimator(network).solve(readings).with_limits(0.97, 1.05)
    series.report(tmp_path / "series.html")
    page, name = visit(tmp_path / "series.html"), f"load.{EVIL}".lower()
    assert page.title() == f"Estimates of {network.name}"
    assert page.locator("script").count() == 2
    assert page.locator("b").count() == 0
    assert page.locator("#verdict li").all_text_contents() == series.findings
    assert name in series.findings[0]
    first = series.vm_pu[EVIL.lower(), 1].iloc[0]
    text, _ = hovered(page, "course", x=0.001)
    assert name in text
    assert f"{first:.4f}" in text
    assert name in hovered(page, "heat", y=0.25)[0]
    assert f"line.{EVIL}".lower() in hovered(page, "loading")[0]
    page.mouse.click(*hovered(page, "heat", y=0.75)[1])
    page.wait_for_function("() => document.getElementById('customer').value == 1")
    assert "load.b" in page.locator("#course .legend").text_content()

    series.at(readings.time.iloc[-1]).report(tmp_path / "one.html", lower_pu=0.97)
    page = visit(tmp_path / "one.html")
    assert page.locator("script").count() == 0
    assert f"line.{EVIL}".lower() in page.locator("#verdict").text_content()


def test_the_story_runs_from_exports_to_pages(visit, tmp_path, capsys):
    assert main(["story", "--days", "3", "--out", str(tmp_path)]) == 0
    wrong = (tmp_path / "what_is_wrong.txt").read_text()
    changed = pd.read_csv(tmp_path / "cal/corrections.csv").query(
        "changed and parameter == 'phase'"
    )
    homes = changed[changed.element.str.startswith("load")]
    said = [f"{row.element} is on phase {row.estimated:.0f}" for row in homes.itertuples()]
    assert said == [line for line in wrong.splitlines() if "phase" in line]
    health = pd.read_csv(tmp_path / "week/meter_health.csv").query("verdict != 'ok'")
    assert health[["element", "verdict"]].to_numpy().tolist() == [
        ["load.c17", "stuck"],
        ["load.c41", "offset"],
    ]
    assert "records are wrong" in visit(tmp_path / "cal/report.html").text_content("#verdict")
    assert visit(tmp_path / "week/report.html").locator(".plot .main-svg").count() >= 4
    (tmp_path / "what_is_wrong.txt").unlink()
    assert main(["story", "--out", str(tmp_path)]) == 2
    assert "holds other files" in capsys.readouterr().err


@pytest.mark.long
def test_the_largest_page_stays_under_ten_megabytes(visit, tmp_path):
    """A page keeps at most 730 points for each of 250 customers. A year takes 365; these all."""
    network, rng = dsse.cases.lv_feeder(260), np.random.default_rng(0)
    one = dsse.simulate(network).readings
    table = pd.concat([one] * 1460, ignore_index=True)
    table["time"] = pd.date_range("2025-01-01", periods=1460, freq="2h").repeat(len(one))
    level = np.where(table.quantity == "vm", rng.normal(1, 0.03, 1460).repeat(len(one)), 1)
    table["value"] = rng.normal(table.value * level, table.sigma)
    dsse.Estimator(network).solve(table).report(tmp_path / "long.html")
    assert (tmp_path / "long.html").stat().st_size < 10e6
    assert "lowest" in hovered(visit(tmp_path / "long.html"), "course")[0]


def test_a_fleet_s_page_sorts_links_and_keeps_names_as_text(visit, tmp_path, monkeypatch):
    monkeypatch.setattr("dsse_opt.batch.fleet.find_spec", lambda name: name == "plotly" or None)
    monkeypatch.setattr("dsse_opt.batch.feeder_task.find_spec", lambda name: None)
    write_utility(tmp_path, ["quiet", EVIL])
    options = {"meters": tmp_path / "register.csv", "tables": [], "limits": (0.97, 1.1)}
    dsse.run_fleet(tmp_path / "list.csv", tmp_path / "day1", out=tmp_path / "out", **options)
    page = visit(tmp_path / "out/report.html")
    names = page.locator("#feeders tbody td:first-child")
    assert "1 of 2 feeders has customers outside" in page.locator("#verdict h2").inner_text()
    assert names.all_inner_texts() == [EVIL, "quiet"]
    assert EVIL in page.locator("#findings tbody td:first-child").all_inner_texts()
    page.get_by_role("button", name="Lowest voltage").click()
    assert names.all_inner_texts() == ["quiet", EVIL]
    page.get_by_role("button", name="Lowest voltage").click()
    assert names.all_inner_texts() == [EVIL, "quiet"]
    names.first.locator("a").click()
    page.wait_for_selector("body.drawn")
    assert page.title() == "Estimates of street"


def test_a_series_page_shows_the_taps_and_counts_their_operations(visit, tmp_path, write):
    master = write("rural.dss", moving.script())
    days = moving.day(master, lambda k: [*moving.tap(k // 8), *moving.bank(k < 12)])
    taps = moving.log(days, "transformer.reg", "tap", {8: 1, 16: 2}, unit="step")
    readings = pd.concat(
        [days.readings, taps, moving.log(days, "capacitor.bank", "closed", {12: 0})]
    )
    dsse.Estimator(dsse.read_network(master)).solve(readings).report(tmp_path / "day.html")
    page = visit(tmp_path / "day.html")
    taps, marks = page.evaluate("document.getElementById('events').data")
    assert (taps["name"], taps["y"]) == ("transformer.reg", [0, 1, 2, 2])
    assert marks["y"] == ["transformer.reg", "capacitor.bank", "transformer.reg"]
    assert page.get_by_role("row", name="transformer.reg 2 0", exact=True).count() == 1
