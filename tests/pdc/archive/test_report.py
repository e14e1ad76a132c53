"""`pdc report` gives the counts that were planted."""

import asyncio
import csv
import json
import math
import random
import shutil
from itertools import groupby
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from pdc.archive import compaction, parquet
from pdc.archive import completeness as counting
from pdc.archive.completeness import completeness
from pdc.archive.folder import Folder, Retention
from pdc.archive.recorder import Recorder
from pdc.archive.stations import Stations
from pdc.printing import completeness as printing
from protocol.errors import InputError
from protocol.formats.styles import CountStyle
from protocol.formats.times import parse_span
from tests.kit import wire
from tests.kit.archives import FIRST, entries, write
from tests.kit.processes import program, run

T0 = FIRST // 60  # 2027-01-15T08:00:00Z
MIDNIGHT, HOUR = T0 - 8 * 3600, 3600
ABSENT, ERROR, TEST_MODE, UNLOCKED, BY_ARRIVAL = None, 0x4000, 0x8000, 0x2000, 0x1000


def stream(rate, *pmus, idcode=1):
    return wire.Config(idcode, [wire.Pmu(number, station, ()) for number, station in pmus], rate)


def frames(config, start, end, stat=lambda pmu, second: 0, origin=""):
    """From one second up to another. ``stat`` gives each PMU's STAT, or ABSENT."""
    rate = config.rate if config.rate > 0 else 1 / -config.rate

    def block(word):
        return wire.Block([], math.nan, math.nan, stat=0x8000) if word is ABSENT else wire.Block([], stat=word)

    slots = range(round(start * rate), round(end * rate))
    raw = [config.data(slot, [block(stat(pmu.station, slot / rate)) for pmu in config.pmus]) for slot in slots]
    return entries(raw, config, origin)


def report(path, start=None, end=None):
    return printing.record(completeness(path, *parse_span(start, end)))


def counts(result):
    return [(pmu["station"], *(pmu[key] for key in (*printing.COUNTS, "gaps"))) for pmu in result["pmus"]]


PLANTED = [
    ("NORTH", 1 * HOUR - 20, 1 * HOUR + 40, ABSENT),
    ("NORTH", 5 * HOUR, 5 * HOUR + 10, ABSENT),
    ("NORTH", 6 * HOUR, 6 * HOUR + 30, ERROR),
    ("NORTH", 7 * HOUR, 7 * HOUR + 20, TEST_MODE),
    ("SOUTH", 9 * HOUR, 9 * HOUR + 150, UNLOCKED),
    ("SOUTH", 10 * HOUR, 10 * HOUR + 10, BY_ARRIVAL),
    ("=<b>EAST", 11 * HOUR, 14 * HOUR, ABSENT),
]


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """The PDC is down from 12:00 to 12:30. Its second run is still in the journal."""
    folder = Folder(tmp_path_factory.mktemp("day"))
    fleet = stream(-10, (1, "NORTH"), (2, "SOUTH")), stream(-30, (3, "=<b>EAST"), (4, "WEST"))

    def stat(pmu, second):
        return next((word for name, a, b, word in PLANTED if name == pmu and a <= second - MIDNIGHT < b), 0)

    async def record(start, end, compact):
        recorder = Recorder(folder, Retention(), print)
        for config in fleet:
            recorder.add(frames(config, MIDNIGHT + start, MIDNIGHT + end, stat))
        await recorder.close(compact=compact)

    with folder.lock(), pytest.MonkeyPatch.context() as patch:
        patch.setattr("pdc.archive.recorder._give_way", None)  # On a busy machine, its low priority takes minutes.
        asyncio.run(record(-60, 12 * HOUR, compact=True))
        asyncio.run(record(12.5 * HOUR, 24 * HOUR + 60, compact=False))
    return folder.path


DAY = "2027-01-15", "2027-01-16"
DAY_COUNTS = [
    ("=<b>EAST", 2820, 2820 - 300, 2520, 2520, 1),
    ("SOUTH", 8460, 8460, 8460, 8460 - 16, 0),
    ("NORTH", 8460, 8460 - 7, 8453 - 5, 8448, 2),
    ("WEST", 2820, 2820, 2820, 2820, 0),
]


def test_a_scripted_day_gives_the_planted_counts_from_the_tallies_alone(day, monkeypatch):
    monkeypatch.setattr(parquet, "_opened", None)
    result = report(day, *DAY)
    assert counts(result) == DAY_COUNTS and not any(pmu["unlisted_seconds"] for pmu in result["pmus"])
    noon = {"start": "2027-01-15T12:00:00.000000Z", "end": "2027-01-15T12:30:00.000000Z", "seconds": 1800}
    assert result["pdc_down"] == [noon]
    assert result["pmus"][0]["longest_gaps"] == [
        {"start": "2027-01-15T11:00:00.000000Z", "end": "2027-01-15T14:00:00.000000Z", "frames": 300, "seconds": 9000}
    ]
    assert [gap["frames"] for gap in result["pmus"][2]["longest_gaps"]] == [6, 1]


def test_tallies_that_are_missing_or_damaged_change_nothing(day, tmp_path):
    first, second, *rest = sorted(shutil.copytree(day, tmp_path / "a").rglob("*.tallies"))[1:]
    raw = first.read_bytes()
    first.write_bytes(raw[:32] + bytes([raw[32] ^ 1]) + raw[33:])
    second.write_bytes(rest[0].read_bytes())
    rest[0].write_bytes(raw[:10])
    for path in rest[1:]:
        path.unlink()
    assert report(tmp_path / "a", *DAY) == report(day, *DAY)


def test_a_span_is_cut_to_the_archive_and_may_begin_or_lie_in_downtime(day):
    wide = report(day, "2027-01-14", "2027-01-17")
    assert (wide["before_archive_seconds"], wide["after_archive_seconds"]) == (86340, 86340)
    assert wide["pdc_down_seconds"] == 1800 and counts(wide)[-1] == ("WEST", 2824, 2824, 2824, 2824, 0)
    assert report(day, "2027-01-15 12:20", "13:00")["pdc_down_seconds"] == 600
    within = report(day, "2027-01-15 12:10", "12:20")
    assert (within["pdc_down_seconds"], within["pmus"]) == (600, [])
    between = report(day, "2027-01-15 02:59:55", "03:00:15")
    assert between["pdc_down"] == [] and [each[1] for each in counts(between)] == [2, 2, 1, 1]
    with pytest.raises(InputError, match="it runs from 2027-01-14T23:59:00"):
        report(day, "2028-01-01")


def test_retention_takes_the_tallies_too_and_what_it_took_is_not_downtime(tmp_path):
    for start in (T0, T0 + 100):
        write(tmp_path, frames(stream(1, (1, "A")), start, start + 100))
    stored = [path for kind in ("parquet", "summary", "tallies") for path in tmp_path.rglob(f"*.{kind}")]
    compaction.retain(Folder(tmp_path), None, sum(path.stat().st_size for path in stored) - 1)
    result = report(tmp_path, T0)
    assert (result["before_archive_seconds"], result["pdc_down"], result["pmus"][0]["expected"]) == (100, [], 100)
    assert len(list(tmp_path.rglob("*.tallies"))) == 1


def test_the_command_takes_a_time_that_begins_with_a_dash(tmp_path):
    write(tmp_path, frames(stream(10, (1, "OLD")), 1_600_000_000, 1_600_000_002))
    out = run("pdc", "report", tmp_path, "--start", "-2000w", "--end", "-2h", "--format", "json").out
    assert counts(json.loads(out)) == [("OLD", 20, 20, 20, 20, 0)]


def test_each_form_has_the_counts_and_a_name_stays_text(day, tmp_path):
    counted = completeness(day, *parse_span(*DAY))
    for style in CountStyle:
        printing.write(counted, style, tmp_path / f"report.{style}")
    row = next(csv.DictReader((tmp_path / "report.csv").read_text().splitlines()))
    assert (row["station"], row["expected"], row["received"], row["gaps"]) == ("'=<b>EAST", "2820", "2520", "1")
    assert "3 =<b>EAST 89.361 % 2,820 2,520 2,520 2,520 1" in " ".join((tmp_path / "report.table").read_text().split())
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program("chromium")).new_page(offline=True)
        page.goto((tmp_path / "report.html").as_uri())
        east = page.locator(".heat").nth(1).locator("tbody tr").first
        assert east.locator("th").text_content() == "3 =<b>EAST" and not page.locator("b, script").count()
        titles = [east.locator("td").nth(hour).get_attribute("title") for hour in (10, 12)]
    assert titles == [
        "2027-01-15 10:00 UTC: 100 %, 120 of 120 frames",
        "2027-01-15 12:00 UTC: 0.000 %, 0 of 60 frames; PDC down for 1800.0 s",
    ]


def test_a_rename_with_a_change_of_rate_is_one_pmu_though_two_streams_list_it(tmp_path):
    before, after = (
        frames(stream(60, (1, "OLD")), T0, T0 + 22, lambda _, t: 0 if t < T0 + 20 else ABSENT),
        stream(50, (1, "NEW")),
    )
    after = frames(after, T0 + 19, T0 + 40, lambda _, t: 0 if t >= T0 + 20 else ABSENT)
    write(tmp_path, before, after)
    stations = Stations(Folder(tmp_path))
    for each in (before, after):
        stations.learn("", [each[0].config])
    stations.save()
    result = report(tmp_path)
    assert counts(result) == [("NEW", 2200, 2200, 2200, 2200, 0)]
    assert (result["pmus"][0]["earlier_stations"], result["pmus"][0]["rate"]) == (["OLD"], 50)


def test_pmus_that_share_an_id_and_even_a_name_are_counted_apart(tmp_path):
    fast = frames(stream(10, (1, "A"), (1, "B"), (1, "A")), T0, T0 + 20, lambda pmu, _: ERROR * (pmu == "B"))
    write(tmp_path, fast, frames(stream(5, (1, "A")), T0, T0 + 20, lambda *_: UNLOCKED))
    whole = ("A", 200, 200, 200, 200, 0)
    assert counts(report(tmp_path)) == [("A", 100, 100, 100, 0, 0), ("B", 200, 200, 0, 0, 0), whole, whole]


def test_a_pmu_that_the_pdc_did_not_list_is_not_expected_and_that_is_said(tmp_path):
    write(tmp_path, frames(stream(1, (1, "A")), T0, T0 + 60), frames(stream(1, (1, "A"), (2, "B")), T0 + 60, T0 + 90))
    assert [(pmu["expected"], pmu["unlisted_seconds"]) for pmu in report(tmp_path)["pmus"]] == [(90, 0), (30, 60)]


def test_a_hole_in_a_nats_subject_is_its_gap_and_not_downtime(tmp_path):
    local, far = stream(1, (1, "LOCAL")), stream(1, (1, "FAR"))
    write(tmp_path, *(frames(far, T0 + a, T0 + b, origin="grid") for a, b in [(0, 100), (110, 300)]))
    write(tmp_path, frames(far, T0 + 600, T0 + 700, origin="grid"))
    write(tmp_path, frames(local, T0, T0 + 200), frames(local, T0 + 250, T0 + 1000))
    Folder(tmp_path).write_note("_positions.json", {"grid": 390})
    result = report(tmp_path)
    assert counts(result) == [("FAR", 1000, 390, 390, 390, 3), ("LOCAL", 950, 950, 950, 950, 0)]
    assert [pmu["pdc_down_seconds"] for pmu in result["pmus"]] == [0, 50]
    assert counts(report(tmp_path, T0 + 500, T0 + 650))[0] == ("FAR", 150, 50, 50, 50, 1)
    assert counts(report(tmp_path, T0 + 900))[0] == ("FAR", 100, 0, 0, 0, 1)


@pytest.mark.parametrize("seed", range(5))
def test_random_takes_of_the_same_instants_agree_with_counting_one_by_one(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(counting, "_MAX_WAITING", 20)
    chance, best, grades = random.Random(seed), {"A": {}, "B": {}}, [ABSENT, ERROR, UNLOCKED, 0]

    def stat(pmu, second):
        grade, slot = chance.choice([0, 0, 0, 1, 2, 3]), round(second * 30)
        best[pmu][slot] = max(grade, best[pmu].get(slot, 0))
        return grades[grade]

    for _ in range(3):
        starts = [T0 + chance.randrange(-12, 12) for _ in range(3)]
        write(tmp_path, *(frames(stream(30, (1, "A"), (2, "B")), t, t + 3, stat) for t in starts), compact=seed % 2)
    for station, *found in counts(report(tmp_path)):
        own = [grade for _, grade in sorted(best.pop(station).items())]
        gaps = sum(not is_there for is_there, _ in groupby(own, bool))
        assert found == [*(sum(grade >= least for grade in own) for least in range(4)), gaps]
    assert not best


@pytest.mark.parametrize(
    ("version", "stations", "each"), [(1, ["NORD", "SOUTH", "SHARD"], 20), (2, ["NORD", "SOUTH"], 10)]
)
def test_archives_of_each_format_are_counted(tmp_path, version, stations, each):
    path = shutil.copytree(Path(__file__).with_name(f"format{version}"), tmp_path / "a")
    assert counts(report(path)) == [(station, each, each, each, each, 0) for station in stations]
