"""Events across restarts, kills, full disks and damage."""

import asyncio
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from pdc.events import lasting, writer
from pdc.events.event import Event
from pdc.events.lasting import lasting_log
from pdc.events.settings import EventSettings
from protocol.errors import InputError

T0 = 1_769_860_800 * 10**9  # 2026-01-31T12:00:00Z
LOW = Event(T0 + 1, "voltage", True, "SÜD VA", "low", 7, "SÜD", 6400.5, 6480.0, key="7/VA", level=7200.25)


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr(lasting, "WRITE_EVERY", 0.005)
    monkeypatch.setattr(lasting, "RETRY_EVERY", 0.005)
    monkeypatch.setattr(writer, "_LOCK_PATIENCE", 0)


def opened(folder, **settings):
    return lasting_log(folder, lambda: EventSettings(**settings))


def blips(count):
    return [Event(T0 + n, "trigger", n % 2 == 0, "NORTH", "x" * 100, 1, "NORTH") for n in range(count)]


def sql(folder, statement="SELECT number FROM events"):
    with closing(sqlite3.connect(folder / "events.sqlite")) as database, database:
        return [row[0] for row in database.execute(statement)]


async def until(condition):
    async with asyncio.timeout(20):
        while True:
            try:
                if result := condition():
                    return result
            except sqlite3.OperationalError:  # The table is not made yet.
                pass
            await asyncio.sleep(0.005)


def of_state(log):
    return [event for event in log.latest if event.kind == "state"]


async def test_a_restart_restores_every_field_and_goes_on_numbering(tmp_path):
    async with opened(tmp_path / "new") as log:
        log.post([LOW._replace(pmu=np.uint16(7), value=np.float32(6400.5))], "the monitor")
        log.post(blips(10_002))
    async with opened(tmp_path / "new") as log:
        assert (
            list(log.active.values()) == log.raised_by("the monitor") == [LOW._replace(number=1, owner="the monitor")]
        )
        assert [event.number for event in log.latest] == list(range(4, 10_004))
        log.post([LOW.ended(T0, "over")._replace(subject="renamed")])
        assert log.latest[-1].number == 10_004
    async with opened(tmp_path / "new") as log:
        assert not log.active


async def test_a_second_pdc_is_refused(tmp_path):
    async with opened(tmp_path):
        before = (tmp_path / "events.number").read_bytes()
        with pytest.raises(InputError, match="another PDC"):
            async with opened(tmp_path):
                pass
        assert (tmp_path / "events.number").read_bytes() == before
