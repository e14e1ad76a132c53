"""The dashboard after a restart, on an archive of three days. The steps share one test, for its PDC and browser."""

import csv
import re
import zipfile
from datetime import UTC, datetime
from urllib.parse import unquote

import pytest
from playwright.sync_api import expect

from tests.kit.browser import chart, check_contrast, chromium, drawn, tab, until, values, visit
from tests.kit.past import ODD_NAME, build_past
from tests.kit.peers import free_port

RESTARTED = """
rate = 30
faults = { clock_offset = 30 }
source = { voltage = 119511, noise = 0.0001 }
count = 7
pmu = [{ id = 6, source = { voltage = 1 } }]
"""


def iso(seconds):
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S.%f}"[:-3] + "Z"


def shown(seconds):
    return iso(seconds).replace("T", " ")[:-1]


def row(page, key):
    return page.locator(f'#fleet-table tr[data-key="{key}"]')


@pytest.mark.long
def test_an_archive_with_its_sources_down_and_then_back(processes, tmp_path):
    past, port = build_past(tmp_path / "archive"), free_port()
    pdc = processes.pdc(f"tcp://127.0.0.1:{port}/1-7", flags=["--archive", past.folder])
    pdc.api("fleet")
    with chromium() as browser:
        with tab(browser, pdc.http, size=(1280, 720)) as page:
            _has_the_archives_pmus_and_band(page, past)
            _opens_an_incident_by_keyboard_alone(page, past)
            _takes_a_typed_time(page, past)
            _finds_a_frame_between_milliseconds(page, past)
            _gives_least_mean_and_greatest(page, past)
            _draws_angles_steadily(page, past)
            _charts_any_channel_and_downloads_it(page, past)
            _maps_trouble(page, past)
            _counts_availability(page, past)
            _explains_the_analyses(page, past)
            processes.start("pmu", "run", processes.settings(RESTARTED), "--serve", f"tcp://127.0.0.1:{port}")
            _says_whose_clock_and_keeps_old_voltages(page, past)
        with tab(browser, pdc.http, f"#?at={iso(past.calm)}", (390, 800), has_touch=True, is_mobile=True) as page:
            _suits_a_phone(page)


def _has_the_archives_pmus_and_band(page, past):
    expect(page.locator("#banner")).to_have_text("No source is sending.")
    expect(page.locator("#fleet-table tbody tr")).to_have_count(20)
    assert page.locator(".good").count() == 0

    held = []
    page.route("**/api/history*", lambda route: held.append(route))
    visit(page, f"#?at={iso(past.dip + 10)}&span=30")
    expect(chart(page, "Voltage")).to_contain_text(re.compile("per unit.*Loading"))
    page.unroute("**/api/history*")
    until(page, lambda: min(drawn(page, "Voltage")["band"] or [1]) == pytest.approx(0.386, abs=2e-3))
    assert "PMU 7" not in drawn(page, "Voltage")["lines"]
    expect(chart(page, "Voltage").locator("time")).to_have_text(f"from {iso(past.first)[:10]}")


def _opens_an_incident_by_keyboard_alone(page, past):
    def tab_to(locator):
        expect(locator).to_be_visible()
        target = locator.element_handle()
        for _ in range(80):
            page.keyboard.press("Tab")
            if target.evaluate("node => node === document.activeElement"):
                return
        raise AssertionError(f"Tab never reached {locator}")

    incident = page.locator(".incident > a")
    tab_to(incident)
    page.keyboard.press("Enter")
    expect(page.locator(".incident li")).to_have_text([re.compile("51,257 V is below"), re.compile("as usual again")])
    expect(incident).to_be_focused()
    until(page, lambda: list(drawn(page, "Voltage")["lines"]) == ["PMU 7"])
    expect(row(page, 7)).to_contain_text(re.compile(r"voltage60.000 Hz51.26 kV\+18.00°"))
    assert page.input_value("#clock").startswith(shown(past.dip)[:-1])

    tab_to(heading := page.locator("th button", has_text="Angle"))
    for direction in ("ascending", "descending"):
        page.keyboard.press("Space")
        expect(page.locator(f"th[aria-sort={direction}] button")).to_be_focused()
    expect(heading).to_be_focused()
    tab_to(swatch := page.get_by_role("button", name="Chart PMU 20", exact=True))
    page.keyboard.press("Space")
    expect(swatch).to_have_attribute("aria-pressed", "true")
    expect(swatch).to_be_focused()

    row(page, 7).get_by_role("link").press("Enter")
    expect(page.locator("#now-voltage")).to_have_text("51.26")
    expect(page.locator("#channel-table")).to_contain_text(re.compile(r"V151.26 kV.*BREAKER0"))
    assert min(values(page, "Voltage", "PMU 7 V1")) == pytest.approx(51_257, abs=1)
    check_contrast(page)


def _takes_a_typed_time(page, past):
    visit(page, "#?span=10&lines=1")
    for text, moment in ((shown(past.unlocked), past.unlocked), (f"{iso(past.first)[:10]} 03:00", past.first - 32400)):
        page.fill("#clock", text)
        page.press("#clock", "Enter")
        expect(page).to_have_url(re.compile(f"at={iso(moment)}"))
        if moment == past.unlocked:
            expect(page.locator("#fleet-table tbody tr").first).to_contain_text("PMU 55lock lost")
    expect(chart(page, "Frequency")).to_contain_text(f"{iso(past.first)[:10]}")
    expect(chart(page, "Frequency").locator(".cover")).to_have_text("No data in this span")
    expect(page.locator("#readouts")).not_to_contain_text("Hz")
    for button, moment in (("#later", past.first - 32395), ("#earlier", past.first - 32400)):
        page.click(button)
        expect(page.locator("#clock")).to_have_value(shown(moment))
    page.click("#download >> text=CSV")
    expect(page.locator("#message")).to_contain_text("No download: ")
    page.fill("#clock", "teatime")
    page.press("#clock", "Enter")
    expect(page.locator("#message")).to_contain_text("teatime")


def _finds_a_frame_between_milliseconds(page, past):
    with page.expect_response(re.compile(r"api/fleet.*time=[^&]*\.033")) as asked:
        visit(page, f"#?at={iso(past.dip + 1 / 30)}&span=10&lines=7")
    assert asked.value.json()["time"] == pytest.approx(past.dip + 1 / 30, abs=1e-4)


def _gives_least_mean_and_greatest(page, past):
    visit(page, f"#?at={iso(past.dip + 300)}&span=600&lines=7")
    until(page, lambda: drawn(page, "Voltage")["x"] == [0, 600])
    box = chart(page, "Voltage").locator(".nsewdrag").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 0.6 * box["height"], steps=2)
    expect(page.locator(".hovertext")).to_contain_text(re.compile(r"greatest 1\.00.*mean 0\.69.*least 0\.386"))
    assert iso(past.dip)[:10] in chart(page, "Voltage").locator(".xtick").all_text_contents()
    page.mouse.move(0, 0)


def _draws_angles_steadily(page, past):
    for span in (8, 60):
        visit(page, f"#?at={iso(past.calm)}&span={span}&lines=4")
        until(page, lambda span=span: drawn(page, "Angle")["x"] == [0, span])
        assert all(179 < angle < 181 for angle in values(page, "Angle", "PMU 4"))
    spread = page.inner_text("#now-spread")
    visit(page, f"#?at={iso(past.dead)}&span=4&lines=2,3")
    expect(row(page, 3)).to_contain_text(re.compile(r"no voltage.* V\u2013"))
    assert float(page.inner_text("#now-spread")) == pytest.approx(float(spread), abs=1)
    assert values(page, "Angle", ODD_NAME) and not any(drawn(page, "Angle")["lines"]["PMU 3"])


def _charts_any_channel_and_downloads_it(page, past):
    visit(page, f"#channels?at={iso(past.midnight + 5)}&span=10")
    assert set(values(page, "Current", "PMU 1 I1")) == {400}
    page.click("#legend >> text=Clear")
    expect(page.locator("#trends")).to_be_hidden()
    page.fill("#channel-search", ODD_NAME)
    for channel in ("LINE MW", "I1", "V1 angle"):
        page.get_by_role("button", name=f"{ODD_NAME} {channel}", exact=True).click()
    assert set(values(page, "Active power", f"{ODD_NAME} LINE MW")) == {102}
    assert set(values(page, "Current", f"{ODD_NAME} I1")) == {400}
    assert values(page, "Angle", f"{ODD_NAME} V1 angle")[0] == pytest.approx(3)
    chart(page, "Current").locator(".nsewdrag").hover(force=True)
    expect(page.locator(".hovertext")).to_contain_text(f"{ODD_NAME} I1")
    page.mouse.move(0, 0)
    assert "<" not in page.url and page.locator("b").filter(has_text="#/").count() == 0

    def download(button):
        with page.expect_download() as started:
            page.click(f"#download >> text={button}")
        assert re.fullmatch(r"phasornet-\w+\.(csv|zip)", started.value.suggested_filename)
        return started.value.path()

    head, *lines = csv.reader(download("CSV").read_text("utf-8-sig").splitlines())
    assert len(lines) == 300 and lines[0][0].startswith(iso(past.midnight - 5)[:19])
    assert any(ODD_NAME in name for name in head) and not any("PMU 1" in name for name in head)
    with zipfile.ZipFile(download("COMTRADE")) as files:
        config = files.read(next(name for name in files.namelist() if name.endswith(".cfg"))).decode()
    assert unquote(config.split(",")[0]) == ODD_NAME


def _maps_trouble(page, past):
    visit(page, f"#map?at={iso(past.dip + 0.1)}&colour=voltage")
    expect(page.locator("#map-picture a:has(.trouble):has(.incident) title")).to_contain_text("PMU 7: 0.386 pu")
    expect(page.locator("#map-picture text", has_text=ODD_NAME)).to_be_visible()
    # PMU 1 is at 45 N 5 E, and PMU 7 at 51 N 13 E.
    first, seventh = (page.locator(f'#map-picture [data-key="{key}"] .node').bounding_box() for key in (1, 7))
    assert (seventh["x"] - first["x"]) / (first["y"] - seventh["y"]) == pytest.approx(8 * 0.67 / 6, abs=0.03)
    check_contrast(page)


def _counts_availability(page, past):
    visit(page, f"#quality?at={iso(past.last)}&span=259200")
    worst = page.locator("#availability tbody tr").first
    expect(worst).to_contain_text("PMU 591.6 %")
    expect(page.locator("#availability td a", has_text=ODD_NAME)).to_be_visible()
    check_contrast(page)
    worst.get_by_role("link", name="12:00: 75.0 %").click()
    expect(page.locator("#place")).to_contain_text("PMU 5")


def _explains_the_analyses(page, past):
    """These analyses need minutes of a running grid, so their reports are given to the page as the routes give them."""
    shape = [{"station": ODD_NAME, "amplitude": 1, "angle": 0}, {"station": "PMU 7", "amplitude": 0.5, "angle": 178}]
    trend = [
        {"time": iso(past.calm + 20 * at), "frequency": 0.7, "damping": 4 - at, "confident": True} for at in range(3)
    ]
    mode = {"frequency": 0.7, "damping": 2, "confident": True, "trend": trend}
    mode |= {"swing": {"with": [ODD_NAME], "against": ["PMU 7"], "shape": shape}}
    weak = {"frequency": 1.3, "damping": 13.6, "confident": False, "signal": "PMU 7 P", "swing": None, "trend": []}
    flow = {"station": ODD_NAME, "channel": "I1", "bus": 3, "branch": "3-4:1", "far_bus": 4, "direction": "out"}
    source = {"frequency": 0.7, "end": iso(past.calm), "buses": [3], "certain": True, "doubts": [], "place": "bus 3"}
    buses = [{"bus": 3, "x": 0, "y": 0}, {"bus": 4, "x": 1, "y": 1}]
    suspect = {"id": 2, "station": ODD_NAME, "channel": "I1", "kind": "polarity", "message": "it is reversed"}
    reports = {
        "modes": {"modes": [mode, weak], "kind": "ambient", "time": iso(past.calm), "damping_limit": 3},
        "location": {"sources": [source | {"message": "driven from bus 3", "branches": [flow | {"share": 1}]}]},
        "network": {"buses": buses, "branches": [{"branch": "3-4:1", "from": 3, "to": 4}]},
        "estimation": {"state": "estimating", "suspects": [suspect], "channels": 9}
        | {name: [] for name in ("buses", "open_branches", "unchecked", "notes")},
    }
    routes = re.compile(f"/api/({'|'.join(reports)})")
    page.route(routes, lambda route: route.fulfill(json=reports[routes.search(route.request.url)[1]]))
    visit(page, f"#oscillations?at={iso(past.last)}&span=259200")
    page.reload()
    swing = page.locator("#modes tbody tr").first
    expect(swing).to_have_text(f"0.700 Hz2.0 %confident{ODD_NAME} against PMU 7")
    expect(swing.locator("td").last).to_be_in_viewport(ratio=1)
    expect(page.locator("#modes")).to_contain_text(re.compile(r"13.6 %uncertain.*An uncertain mode is too weak"))
    expect(page.locator("#shape tr:has(.against)")).to_have_text("PMU 70.50178°")
    expect(page.locator("#located-text")).to_contain_text(f"{ODD_NAME} I1out to bus 4")
    expect(page.locator("#located-picture g[data-key]:has(.source)")).to_have_text("bus 3")
    assert page.evaluate("document.getElementById('damping-plot').data[0].y") == [4, 3, 2]
    check_contrast(page)
    page.click("text=Data quality")
    expect(page.locator("#suspects tbody tr")).to_have_text(f"{ODD_NAME}I1polarityit is reversed")


def _says_whose_clock_and_keeps_old_voltages(page, past):
    visit(page, "#")
    expect(page.locator("#notices")).to_contain_text(re.compile(r"follows the clock of PMU \d, which is 30.0 s ahead"))
    expect(row(page, 7)).to_contain_text("119.5")
    expect(row(page, 6)).to_contain_text("no voltage")
    assert "locked" not in page.inner_text("#readouts")
    visit(page, f"#?at={iso(past.calm)}&span=5&lines=6,7,20")
    expect(row(page, 7)).to_contain_text("132.79 kV")
    for name in ("PMU 6", "PMU 7", "PMU 20"):
        assert values(page, "Voltage", name) == pytest.approx([1] * 151, abs=1e-3)


def _suits_a_phone(page):
    values(page, "Frequency", "PMU 1")
    chart(page, "Frequency").scroll_into_view_if_needed()
    box, address, before = chart(page, "Frequency").bounding_box(), page.url, page.evaluate("scrollY")
    touch, x, y = page.context.new_cdp_session(page), box["x"] + 200, box["y"] + 150
    for kind, at in (("touchStart", 0), *(("touchMove", at) for at in range(1, 7)), ("touchEnd", None)):
        points = [] if at is None else [{"x": x + 4 * at, "y": y - 20 * at}]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    until(page, lambda: page.evaluate("scrollY") > before + 50)
    assert page.url == address

    link = row(page, 20).get_by_role("link")
    link.scroll_into_view_if_needed()
    expect(page.locator("#verdict")).to_be_in_viewport()
    link.tap()
    expect(page.locator("#place")).to_be_in_viewport()
    width = "selector => Math.max(...[...document.querySelectorAll(selector)].map((each) => each.scrollWidth))"
    assert page.evaluate(width, "html, #detail .scroll") <= 390

    page.context.set_offline(True)
    page.locator("#channel-table").scroll_into_view_if_needed()
    expect(page.locator("#banner")).to_be_in_viewport()
