"""Location in a running PDC. Only the first test waits in real time, so it checks all that it can."""

import asyncio
import time
from datetime import datetime

import numpy as np
import pytest

from pdc.analyses.location.settings import Location
from pdc.analyses.location.watch import LiveLocator
from pdc.workers.host import Host
from pdc.workers.pipe import WHOLE, Layout
from protocol.c37118.config import PhasorChannel, PmuConfig, StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.layout import Values
from protocol.transport.tasks import background
from tests.kit.grids import EPOCH
from tests.kit.peers import free_port
from tests.kit.processes import wait_for

FLEET = """
count = 13
rate = 30
pmu = [
    { id = 1, faults = { unlock_at = 0, unlock_for = 999 } },
    { id = 3, rate = 10 },
    { id = 4, faults = { loss = 0.05 } },
]
[source]
kind = "grid"
case = "ieee39"
place = 1
noise = 0.001
events = ["ambient level=0.002", "forced generator=34 frequency=0.86 mw=20"]
"""
REVERSED = '[[input]]\nadjust = [{ pmu = 9, channel = "I1 TO 19:1", angle = 180 }]'


@pytest.mark.long
def test_a_forced_machine_and_a_reversed_ct_are_named_within_a_minute(processes, tmp_path):
    """The machine is forced from before the PDC starts, so nothing is ever unusual."""
    settings, port = tmp_path / "pdc.toml", free_port()
    arguments = processes.settings(FLEET), "--serve", f"tcp://127.0.0.1:{port}", "--devices", settings
    assert processes.start("pmu", "run", *arguments).port == port
    pdc = processes.pdc(settings=settings.read_text().replace("[[input]]", REVERSED))
    wait_for(lambda: pdc.api("config")["pmus"])
    began, quiet = time.time(), pdc.api("location")

    def events(kind):
        return [each for each in pdc.api("events")["events"] if each["kind"] == kind]

    while not (named := [each for each in events("oscillation") if "source" in each]):
        assert time.time() < began + 120, (pdc.api("location"), pdc.api("modes"))
        time.sleep(0.5)
    assert (quiet["state"], quiet["sources"]) == ("quiet", [])
    assert datetime.fromisoformat(named[0]["time"]).timestamp() < began + 60
    # Whether the first, short window leaves a doubt depends on the ambient noise that it happens to cover.
    verb = "is" if named[0]["source"]["certain"] else "may be"
    assert named[0]["source"]["buses"] == [34] and f"its source {verb} at bus 34 (G34)" in named[0]["message"]
    assert "a sustained oscillation" in named[0]["message"]
    assert {each["number"] for each in events("oscillation")} & {*pdc.api("events")["active"]} == {named[0]["number"]}

    miswired = wait_for(lambda: events("measurement"))[0]
    assert miswired["id"] == 9 and "I1 TO 19:1" in miswired["message"] and "reversed" in miswired["message"]
    assert datetime.fromisoformat(miswired["time"]).timestamp() < began + 60

    location, modes = pdc.api("location"), pdc.api("modes")
    (source,) = location["sources"]
    assert (location["state"], round(source["frequency"], 2), source["buses"]) == ("located", 0.86, [34])
    assert "unlocked): BUS 2 (PMU 1)" in source["left_out"][0] and "reversed CT" in source["left_out"][1]
    assert {3, 4} <= {each["id"] for each in source["branches"]}
    assert modes["alarms"][0]["source"]["buses"] == [34]
    assert abs(modes["modes"][0]["trend"][-1]["damping"]) < 0.5
    assert ["BUS 20", "BUS 19"] in (modes["modes"][0]["swing"][side] for side in ("with", "against"))
    pdc.says(rf"its source {verb} at bus 34 \(G34\)")


def swinging(config, second, size):
    """One second of a line whose power swings at 1 Hz."""
    time = np.arange(30) / 30
    turn = 2 * np.pi * time
    polar = np.stack([1e5 + 0 * time, size * np.sin(turn), 1000 + 1e4 * size * np.cos(turn), 0 * time], axis=1)
    values = Values(np.zeros((30, 1), np.uint16), polar.reshape(30, 2, 2), *np.full((4, 30, 1), 60.0))
    return Batch(config, (EPOCH + second) * 10**9 + (time * 1e9).astype(int), np.zeros(30, np.uint8), values)


async def test_it_sleeps_until_the_mode_monitor_sees_something_and_again_afterwards(monkeypatch):
    async def at_once(function, *arguments):
        return function(*arguments)

    monkeypatch.setattr(asyncio, "to_thread", at_once)
    config = StreamConfig(1, 30, (PmuConfig(7, "NORTH", phasors=(PhasorChannel("V"), PhasorChannel("I", True))),))
    host, states = Host(), []
    host.config, host.report = lambda feed: config, host.reports.__setitem__
    watch = LiveLocator(Location(window=25), host)
    host.on_layouts[0]({WHOLE: Layout((config,), (30,), (None,))})
    async with background(watch.run()):
        for second in range(130):
            host.reports["modes"] = {"state": "disturbed" if second == 30 else "quiet"}
            for listener in host.on_batches:
                listener(WHOLE, swinging(config, second, 0.01 * (second < 65)))
            await asyncio.sleep(0)
            states.append(host.reports["location"]["state"])
    assert [states[second] for second in (29, 35, 60, 95, 129)] == [
        "quiet",
        "listening",
        "located",
        "listening",
        "quiet",
    ]
