"""The dashboard in headless Chromium."""

import re

import pytest
from playwright.sync_api import expect

from tests.kit.browser import dashboard
from tests.kit.processes import wait_for

HOSTILE = '<b>#/+"=1'
FLEET = f"""
count = 14
source = {{ frequency = 60.037, voltage = 132800 }}
[[pmu]]
id = 2
station = '{HOSTILE}'
source = {{ angle = -25, voltage = 7200 }}
[[pmu]]
id = 3
station = "LOSSY"
faults = {{ loss = 0.2 }}
[[pmu]]
id = 13
source = {{ frequency = 60.5 }}
"""


def traces(page, chart):
    return page.evaluate(f"document.querySelectorAll('.plot')[{chart}].data ?? []")


def lines(page, chart):
    return {trace["hovertemplate"].partition("<br>")[0]: trace for trace in traces(page, chart) if "text" in trace}


def last(trace):
    return [value for value in trace["y"] if value is not None][-1]


def test_it_shows_the_fleets_values_and_obeys_its_controls(processes):
    pdc = processes.pdc(f"tcp://127.0.0.1:{processes.pmu(settings=FLEET).port}/1-14")
    wait_for(lambda: len(pdc.api("config")["pmus"]) == 14)
    with dashboard(pdc.http) as page:
        rows = page.locator("#fleet-table tbody tr")
        expect(page.locator("#now-frequency")).to_have_text("60.037")
        expect(rows.filter(has_text=HOSTILE)).to_contain_text(
            re.compile(r"streaming60.037 Hz7(199\.\d|200\.\d) V-25.00°100.0 %")
        )
        expect(rows.first).to_contain_text("LOSSY")
        expect(page.locator("#event-list")).to_contain_text("PMU 13 frequency: 60.500 Hz is above 60.200 Hz")
        assert page.locator("td b, option b, #polar b").count() == 0

        # PMU 13 has no line of its own, and yet the band reaches it.
        wait_for(lambda: lines(page, 3))
        assert "PMU 13 " not in lines(page, 0) and last(lines(page, 0)["PMU 1 "]) == pytest.approx(60.037, abs=1e-3)
        assert max(filter(None, traces(page, 0)[0]["y"])) == pytest.approx(60.5, abs=1e-3)

        for station in (HOSTILE, "lossy"):
            page.fill("#search", station)
            expect(rows).to_have_count(1)
            rows.locator(".swatch").click()
        page.select_option("#reference", label=HOSTILE)
        page.click("text=10 s")
        wait_for(lambda: round(last(lines(page, 2)["PMU 1 V1"])) == 25)
        wait_for(lambda: lines(page, 0).get("LOSSY ", {"y": []})["y"].count(None) > 5)
        assert lines(page, 0)["PMU 1 "]["y"].count(None) == 1 and traces(page, 0)[-1]["x"]
        assert '&#60;b&#62;#/+"=1 ' in lines(page, 0)

        box = page.locator(".plot").first.bounding_box()
        page.mouse.move(box["x"] + 0.8 * box["width"], box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.9 * box["width"], box["y"] + 50, steps=4)
        page.mouse.up()
        expect(page.locator("#link")).to_have_text("Paused")
        wait_for(lambda: 1 < page.evaluate("document.querySelectorAll('.plot')[3].layout.xaxis.range[1]") < 1.3)
        paused = page.inner_text("#clock")
        page.click("text=Go live")
        expect(page.locator("#clock")).not_to_have_text(paused)

        page.click("#theme")
        expect(page.locator("body")).to_have_css("background-color", "rgb(238, 241, 245)")
        page.fill("#search", "<b>")
        rows.locator("a").click()
        expect(page.locator("#place")).to_have_text(f"/ {HOSTILE}, id 2")
        expect(page.locator("#channel-table")).to_contain_text(re.compile(r"VB7\d+\.\d V-120.00°"))

        assert not page.errors
        pdc.stop()
        expect(page.locator("#banner")).to_contain_text("Connection to the PDC lost")
        page.close()
        page.errors.clear()
