"""``pmu.publish``, as a second codec reads it from a socket."""

import asyncio
import cmath
import math
import socket
import threading
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from time import time_ns

import numpy as np
import pytest

import pdc
import pmu
from pmu.publishing.instants import Instants
from pmu.publishing.settings import Publication
from protocol import InputError, NetworkError, PhasornetError
from tests.kit import wire
from tests.kit.peers import Client, free_port

ANY = "tcp://127.0.0.1:0"
SOC = 1_800_000_000


def port_of(device):
    return int(device.url.split(":")[2].split("/")[0])


async def test_the_values_are_on_the_wire_and_none_is_held():
    bits = [f"B{n}" for n in range(17)]
    channels = {"phasors": ["VA", "IA"], "analogs": ["P"], "digitals": bits}
    async with (
        pmu.publish(ANY, id=7, station="NORTH", rate=25, nominal=50, **channels) as device,
        Client(port_of(device), 7) as client,
    ):
        await client.start()
        device.send([3 + 4j, -2j], frequency=50.25, rocof=-0.5, analogs=[1.5], digitals=[5, 1], time=SOC + 0.041)
        device.send([np.nan, np.inf], digitals=[0, 1] + [0] * 14 + [True], stat=0x2000, time_quality=6, time=SOC + 0.2)
        device.send(np.ma.array([1, 2], mask=[1, 0]), analogs=[None], digitals=[0, 0], time=SOC + 0.24)
        first, second, third = await client.take(3)
        assert (device.status()["sent"], device.status()["skipped"], device.status()["clients"]) == (3, 3, 1)
    assert client.config == wire.Config(7, [wire.Pmu(7, "NORTH", ("VA", "IA"), ("P",), 2, nominal=50)], 25)
    assert [(each.soc, each.fraction) for each in (first, second)] == [(SOC, 40_000), (SOC, 200_000)]
    phasors = [pytest.approx((5, math.atan2(4, 3))), pytest.approx((2, -math.pi / 2))]
    assert first.blocks == [wire.Block(phasors, 50.25, -0.5, [1.5], [5, 1], 0)]
    (block,) = second.blocks
    assert np.isnan([*block.phasors[0], *block.phasors[1], block.frequency, block.rocof, *block.analogs]).all()
    assert (block.digitals, block.stat, second.quality) == ([2, 1], 0x2000, 6)
    (block,) = third.blocks
    assert np.isnan([*block.phasors[0], *block.analogs]).all() and block.phasors[1] == (2, 0)
    assert (block.stat, third.quality) == (0, 0)


async def test_rows_follow_the_ids_as_they_were_given():
    async with pmu.publish(
        ANY, id=np.array([9, 2, 3]), station=("X", "Y", "Z"), phasors=["VA", "VB"], digitals=1
    ) as devices:
        assert devices.url.endswith("/9,2-3")
        async with Client(port_of(devices), 2) as client:
            await client.start()
            array = np.array([[1, 2], [3, 4j], [5, 6]])
            devices.send(array, frequency=[59, 60.5, 61], stat=[0, 0x800, 0], digitals=[1, 0xF00F, 3])
            array[:] = 0
            (block,) = (await client.data()).blocks
    assert client.config.pmus[0].station == "Y" and (block.frequency, block.stat) == (60.5, 0x800)
    assert block.digitals == [0xF00F]
    assert [block.complex(0), block.complex(1)] == pytest.approx([3, 4j], abs=1e-6)


async def test_every_kind_of_time_gives_its_instant():
    start = datetime.fromtimestamp(SOC, UTC)
    times = [
        np.datetime64(SOC, "s"),
        np.datetime64(SOC * 10**9 + 99_999_999, "ns"),
        (start + timedelta(seconds=0.2)).astimezone(timezone(timedelta(hours=-5))),
        start.replace(tzinfo=None, microsecond=300_000),
        "2027-01-15T08:00:00.4Z",
        np.float64(SOC + 0.5),
    ]
    async with pmu.publish(ANY, rate=10) as device, Client(port_of(device)) as client:
        await client.start()
        for time in times:
            device.send(time=time)
        assert [frame.slot - 10 * SOC for frame in await client.take(6)] == list(range(6))


@pytest.fixture(scope="module")
def pair():
    with pmu.publish(ANY, id=[1, 2], rate=10, phasors=["VA", "VB", "VC"]) as devices:
        devices.send(time=SOC)
        yield devices


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"phasors": np.ones((3, 2))}, r"shape \(3, 2\), but should have \(2, 3\): a row for each .* VA, VB, VC"),
        ({"phasors": [1, 2, 3]}, r"should have \(2, 3\)"),
        ({"phasors": np.ones((2, 3, 2))}, "one complex number"),
        ({"phasors": [[1, 2, 3], [1]]}, "rows of one length"),
        ({"frequency": [60] * 3}, "one for each of the 2 PMUs"),
        ({"frequency": 60j}, "real numbers"),
        ({"frequency": "60"}, "real numbers"),
        ({"analogs": [1]}, "there are none"),
        ({"digitals": [1]}, "there are none"),
        ({"stat": 65536}, "0 to 65535"),
        ({"stat": np.nan}, "0 to 65535"),
        ({"time_quality": 256}, "0 to 127"),
        ({"time": SOC - 1}, "goes back, from 2027-01-15T08:00:00.0"),
        ({"time": SOC + 0.04}, "does not advance"),
        ({"time": SOC * 10**9}, "Unix seconds"),
        ({"time": np.datetime64("NaT")}, "should be a datetime64"),
        ({"time": np.timedelta64(1, "s")}, "should be a datetime64"),
        ({"time": math.nan}, "should be a datetime64"),
    ],
)
def test_a_wrong_call_says_why_and_sends_nothing(pair, arguments, message):
    with pytest.raises(InputError, match=message):
        pair.send(**{"time": SOC + 1} | arguments)
    assert pair.status()["sent"] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"id": [1, 1]}, "two PMUs have id 1"),
        ({"id": 0}, "not an IDCODE"),
        ({"id": []}, "from 1 to 20,000"),
        ({"id": [1, 2], "station": "A"}, "a name for each id"),
        ({"url": f"{ANY}/8", "id": 7}, "no PMU 8"),
        ({"url": "mqtt://127.0.0.1"}, "not an output"),
        ({"rate": 0}, "not 0"),
        ({"rate": 29.97}, "rate"),
        ({"nominal": 55}, "50 or 60"),
        ({"phasors": ["VA"], "currents": ["IA"]}, "not among the phasors"),
        ({"phasors": ["IA"], "format": "integer", "max_voltage": 100}, "set max_current"),
        ({"phasors": ["é" * 200]}, "255 bytes"),
        ({"analogs": ["A"] * 4000}, "do not fit"),
    ],
)
def test_a_wrong_setting_says_why(arguments, message):
    with pytest.raises(InputError, match=message):
        pmu.publish(**{"url": ANY} | arguments)


def test_currents_are_known_by_their_names():
    currents = ["I", "IA", "ib", "I1", "IL2", "IAWPM", "LINE 2 IA", "I_A", "feeder current"]
    voltages = ["VA", "U1", "INTERTIE VA", "ISLAND", "BUS I VA", "IOWA"]
    (config,) = Publication(url=ANY, phasors=currents + voltages).configs()
    assert [phasor.name for phasor in config.pmus[0].phasors if phasor.is_current] == currents


def test_with_no_time_it_is_the_nearest_instant_once(monkeypatch):
    with pmu.publish(ANY, rate=10, phasors="VA") as device, pdc.subscribe(device.url) as frames:
        device.wait_for_clients()
        for milliseconds in (60, 140, 260):
            monkeypatch.setattr("pmu.publishing.publisher.time_ns", lambda ms=milliseconds: SOC * 10**9 + ms * 10**6)
            device.send(milliseconds)
        seen = [(str(frame.time)[17:21], frame.magnitude[0]) for frame in (next(frames), next(frames))]
        assert seen == [("00.1", 60), ("00.3", 260)] and device.status()["repeated"] == 1


def test_instants_catch_up_but_not_for_ever(caplog):
    now = SOC * 10**9 + 1
    instants = Instants("it", 30, 4, lambda: True, lambda: -1, lambda: now)
    assert instants.step() == pytest.approx(1 / 30)
    now += 70_000_000
    assert [str(instants.step())[17:] for _ in range(2)] == ["00.033333000", "00.066667000"]
    assert instants.step() == pytest.approx(0.03)
    now += 3 * 10**9
    assert str(instants.step())[17:] == "03.066667000" and "89 instants missed" in caplog.text
    now += 10**9
    assert len(list(instants)) == 120 - 92


async def test_instants_come_in_time_to_both_kinds_of_loop_and_end_with_the_publisher():
    async with pmu.publish(ANY, rate=100) as device:
        for times in (list(device.instants(0.05)), [time async for time in device.instants(0.05)]):
            assert times[0].dtype == "datetime64[ns]" and times[-1].astype(int) <= time_ns()
            assert np.diff(times).astype(int).tolist() == [10**7] * 4
        async for _ in device.instants():
            await device.aclose()
    with pytest.raises(PhasornetError, match="is closed"):
        device.send()


@pytest.mark.parametrize(
    "url", ["udp://127.0.0.1:0", "udp-push://{}?repeat=0.5", "tcp-push://{}", ANY + "?data=udp://{}"]
)
def test_its_url_reads_any_address(url):
    url = url.format(f"127.0.0.1:{free_port()}")
    done = threading.Event()

    def send():
        for time in device.instants():
            if done.is_set():
                return
            device.send([cmath.rect(100, 1)], time=time)

    with pmu.publish(url, id=7, phasors=["VA"]) as device, pdc.subscribe(device.url) as frames:
        (thread := threading.Thread(target=send)).start()
        try:
            assert next(frames).pmu(7)["VA"] == pytest.approx(cmath.rect(100, 1))
        finally:
            done.set()
            thread.join()


async def test_a_client_that_stops_reading_holds_up_nobody_and_a_burst_is_whole_after_closing():
    count, names = 2500, [f"A{n}" for n in range(1000)]  # 10 MB, which is more than the kernel holds
    async with pmu.publish(ANY, rate=1, analogs=names) as device:
        with socket.socket() as stuck:
            stuck.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            stuck.connect(("127.0.0.1", port_of(device)))
            stuck.sendall(wire.command(1, wire.ON))
            device.wait_for_clients()
            for second in range(count):
                device.send(analogs=np.zeros(1000), time=SOC + second)
            assert device.status()["cut_off"] == 1
        async with Client(port_of(device)) as client:
            await client.start()
            for second in range(200):
                device.send(analogs=np.zeros(1000), time=SOC + count + second)
            received, _ = await asyncio.gather(client.reader.read(), device.aclose())
    assert [int.from_bytes(raw[6:10]) - SOC - count for raw in wire.split(received)] == list(range(200))


async def test_threads_may_send_at_once():
    seconds, sent = iter(range(600)), []

    def send():
        for second in seconds:
            with suppress(InputError):  # Another thread has overtaken this one.
                device.send([second] * 50, time=SOC + second)
                sent.append(second)

    async with pmu.publish(ANY, rate=1, phasors=["V"] * 50) as device, Client(port_of(device)) as client:
        await client.start()
        await asyncio.gather(*(asyncio.to_thread(send) for _ in range(4)))
        frames = await client.take(len(sent))
    assert [frame.soc - SOC for frame in frames] == sorted(sent)
    assert all(frame.blocks[0].phasors == [(frame.soc - SOC, 0)] * 50 for frame in frames)


def test_waiting_for_clients_gives_up(pair):
    with pytest.raises(NetworkError, match="not every PMU has a client"):
        pair.wait_for_clients(0.01)
