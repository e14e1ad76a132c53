"""The web port's cores, with planted values: the judge, the bases, a moment, and the bounds of a download."""

import asyncio
import json
from contextlib import AsyncExitStack

import numpy as np
import pytest
from aiohttp import web

from pdc.charts.bases import Bases
from pdc.charts.feeds import Feed
from pdc.charts.frames import Frames
from pdc.charts.measurements import Measurements
from pdc.charts.moment import Moment
from pdc.charts.signals import Signal, Signals
from pdc.events.event import Event
from pdc.printing.reports import status_tables
from pdc.web import errands
from pdc.web.bases import FILE, kept_bases
from pdc.web.moments import active_at
from pdc.web.trouble import Judge, PmuFacts
from pdc.web.turns import Turns
from protocol import InputError
from protocol.batches.shapes import absent_batch, rows_of
from protocol.c37118.config import PhasorChannel, PmuConfig, StreamConfig
from tests.kit.past import build_past

START, TENTH = 1_800_000_000 * 10**9, 10**8
CONFIG = StreamConfig(1, 10, tuple(PmuConfig(idcode, "A", phasors=(PhasorChannel("V1"),)) for idcode in (1, 2)))
V1 = Signal("1", "magnitude", "V1")
WELL = PmuFacts(1, "A", {"state": "streaming", "reason": None}, True, 0, False, 1.0)
ABSENT = WELL._replace(stat=None, complete=0.0)


def event(kind, key="", pmu=1, station="A"):
    return Event(START, kind, True, "A", "text", pmu, station, key=key)


def steady(count, first=0):
    batch = absent_batch(CONFIG, START + TENTH * np.arange(first, first + count))
    batch.values.stat[:], batch.values.frequency[:], batch.values.polar[:] = 0, 60, (1000, 0)
    return batch


@pytest.mark.parametrize(
    ("seen", "events", "verdict", "words"),
    [
        (WELL, [], "fine", []),
        (WELL, [event("clock", "offset 0 tcp://a")], "trouble", ["clock off"]),
        (ABSENT, [], "trouble", ["absent"]),
        (ABSENT, [event("source", "late 0 tcp://a")], "trouble", ["late"]),
        (ABSENT._replace(source={"state": "down", "reason": "refused"}), [], "trouble", ["lost"]),
        (WELL._replace(stat=0x4000, complete=0.7), [event("rocof")], "trouble", ["error", "rocof", "gaps"]),
        (WELL._replace(stat=0x0010), [], "trouble", ["lock lost"]),
        (WELL._replace(stat=0x3000), [], "fine", []),
        (WELL, [event("voltage", station="NAMESAKE")], "fine", []),
        (PmuFacts(1, "A", {"state": "connecting", "reason": None}), [], "unknown", []),
    ],
)
def test_each_cause_is_named_once_and_the_worst_first(seen, events, verdict, words):
    record = Judge(events, ()).pmu(seen, {"NAMESAKE"}).record()
    assert (record["verdict"], [each["word"] for each in record["troubles"]]) == (verdict, words)


def test_the_fleet_is_fine_only_if_all_is_known_to_be():
    def verdict(events=(), ignored=(), doubt="", seen=WELL):
        judge = Judge(events, ignored, doubt)
        return judge.fleet([judge.pmu(seen)])["verdict"]

    assert verdict(doubt="no frame has come for 9 s") == Judge([], ()).fleet([])["verdict"] == "unknown"
    assert verdict([event("archive", pmu=None)]) == "trouble"
    assert verdict([event("clock", "followed 0 tcp://a", None)]) == "fine"
    assert verdict(ignored=["unlocked"], seen=WELL._replace(stat=0x2000)) == "fine"


def test_a_time_of_which_no_events_are_kept_is_in_doubt():
    log = [(begun := event("voltage"))._replace(number=1), begun.ended(START + 5 * TENTH, "back")._replace(number=2)]
    assert [len(active_at(START + at * TENTH, log, None, 0)[0]) for at in (-1, 0, 4, 5)] == [0, 1, 1, 0]
    assert not active_at(START - TENTH, log, None, 0)[1] and active_at(START - TENTH, log, None, START)[1]
    assert active_at(START, log[1:], None, 0)[1] and active_at(START, [], None, None)[1]


def follow(bases, batch):
    measurements = Measurements()
    measurements.on_layout.append(lambda feeds, levels: bases.arrange(feeds[0].signals, levels))
    measurements.on_table.append(lambda feed, batch, table: bases.follow(int(batch.time[0])))
    for row in range(len(batch.time)):
        measurements.add(rows_of(batch, slice(row, row + 1)))


def test_a_base_outlasts_a_dip_and_a_new_one_leaves_the_past_alone():
    bases, first, second = Bases(), steady(700), steady(700, 1000)
    first.values.polar[20:30, 0, 0], second.values.polar[:, 0, 0] = 600, 800
    follow(bases, first)
    follow(bases := Bases(json.loads(json.dumps(bases.record()))), second)
    times = START + TENTH * np.array([-1, 0, 25, 699, 1500, 1699])
    assert bases.scale([V1])(times)[:, 0] == pytest.approx([np.nan, 1000, 1000, 1000, 1000, 800], nan_ok=True)


def test_noise_never_becomes_a_base():
    bases, batch = Bases(), steady(600)
    batch.values.polar[:, 0, 0] = np.random.default_rng(1).rayleigh(1, 600)
    follow(bases, batch)
    assert list(bases.record()["bases"]) == ["2/V1"]


async def test_the_bases_of_format_1_are_read_and_a_damaged_or_later_file_is_not_lost(tmp_path):
    stored = '{"format": 1, "began": 5, "bases": {"1/VP": [[5, 230.5, false]]}, "own_names": {"1/V1": "1/VP"}}'
    for text, volts, files in (
        (stored, 230.5, [FILE]),
        (stored.replace(": 1,", ": 2,"), np.nan, [FILE]),
        (stored[:50], np.nan, ["bases.damaged"]),
    ):
        (tmp_path / FILE).write_text(text)
        async with kept_bases(tmp_path) as bases:
            assert bases.at(V1, 6).volts == pytest.approx(volts, nan_ok=True)
        assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, text) for name in files]


def test_a_slow_pmu_holds_its_last_frame_until_the_next_is_due():
    feed, batch = Feed(Signals(CONFIG), [10, 1]), steady(35)
    absent = (np.arange(35) % 10 > 0) | (np.arange(35) == 30)
    batch.values.stat[absent, 1], batch.values.frequency[absent, 1] = 0x8000, np.nan
    frames = Frames.of(feed, batch, feed.signals.table(batch))
    held, missed = (Moment([frames.rows(slice(row + 1))], START + row * TENTH) for row in (29, 34))
    assert {key: (each.time - START) // TENTH for key, each in held.readings.items()} == {"1": 29, "2": 20}
    assert held.complete == {"1": 1, "2": 1} and list(missed.readings) == ["1"]
    assert Moment([frames], START + 50 * TENTH).time is None


def test_a_download_over_the_limit_is_refused_before_anything_is_written(tmp_path, monkeypatch):
    past = build_past(tmp_path / "archive", 7, events=False)
    monkeypatch.setattr(errands, "MAX_VALUES", 10_000)
    download = errands.Download(past.folder, past.first * 10**9, (past.first + 10) * 10**9, None, None, "csv", "x")
    with pytest.raises(InputError, match=r"that is 16,\d\d\d values, and the limit is 10,000"):
        download.run(iter(()), tmp_path / "result")
    assert not list((tmp_path / "files").iterdir())


async def test_a_request_that_would_wait_behind_too_many_is_refused():
    turns = Turns("downloads", at_once=1, most=2)
    async with AsyncExitStack() as stack:
        async with turns.take():
            waiting = asyncio.create_task(stack.enter_async_context(turns.take()))
            await asyncio.sleep(0)
            with pytest.raises(web.HTTPServiceUnavailable):
                await stack.enter_async_context(turns.take())
            assert not waiting.done()
        await waiting


def test_the_status_names_a_lost_input_that_has_no_row():
    lost = {"id": None, "station": None, "url": None, "cause": "lost", "message": "sttp://a:7165: no data"}
    report = {key: [] for key in ("sources", "outputs", "ports", "workers")} | {"troubles": [lost]}
    report |= {"time_reference": "host", "uptime": 9, "suggested_wait": None}
    assert "! sttp://a:7165: no data" in map(str, status_tables(report))
