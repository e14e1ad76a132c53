import asyncio
import time
from contextlib import asynccontextmanager

import pytest

from pmu.replay.player import Replay
from protocol import InputError
from protocol.transport.address import parse_output
from protocol.transport.tasks import background
from tests.kit import wire
from tests.kit.peers import Client, consecutive, free_port, now_slot, until

CONFIG = wire.single(60, 50, 16777215, id=61)
FIRST = 1_217_607_002 * 50 + 7
SLOTS = [FIRST + n for n in (0, 1, 2, 5, 6, 7)]
HEADER = wire.frame(wire.HEADER, 0, b"the device")
CAPTURE = HEADER + CONFIG.cfg2() + b"".join(map(CONFIG.data, SLOTS))


@asynccontextmanager
async def replaying(tmp_path, content=CAPTURE, loop=False, restamp=False):
    (tmp_path / "capture.bin").write_bytes(content)
    player, port = Replay(tmp_path / "capture.bin", loop=loop, restamp=restamp), free_port()
    async with (
        player.served([parse_output(f"tcp://127.0.0.1:{port}")]),
        background(player.play()),
        Client(port, 60) as client,
    ):
        await client.ask(wire.SEND_CFG2, wire.CFG2)
        client.send(wire.ON)
        yield client, player


async def test_the_devices_own_bytes_come_back(tmp_path):
    async with replaying(tmp_path) as (client, _):
        await client.take(len(SLOTS))
        assert b"".join(client.raw) == CAPTURE.removeprefix(HEADER)
        assert await client.ask(wire.SEND_HEADER, wire.HEADER) == HEADER


async def test_restamping_keeps_the_grid_the_holes_and_the_values_lap_after_lap(tmp_path):
    before = now_slot(50)
    async with replaying(tmp_path, loop=True, restamp=True) as (client, _):
        frames = await client.take(3 * len(SLOTS))
    assert before <= frames[0].slot and frames[-1].slot <= time.time() * 50 + 0.01
    assert [f.slot - frames[0].slot for f in frames] == [8 * lap + slot - FIRST for lap in range(3) for slot in SLOTS]
    assert all(abs(f.fraction - f.slot % 50 * 16777215 / 50) <= 0.5 for f in frames)
    assert [f.blocks[0].phasors[0][0] for f in frames] == [wire.mark(61, slot) for slot in SLOTS] * 3


async def test_a_wild_stamp_and_a_change_of_layout(tmp_path):
    new = wire.single(60, 50, phasors=("VA", "VB"))
    content = CONFIG.cfg2() + CONFIG.data(FIRST) + CONFIG.data(FIRST + 10**6) + new.cfg2() + new.data(5)
    async with replaying(tmp_path, content, loop=True, restamp=True) as (client, _):
        frames = await client.take(6)
    assert consecutive(f.slot for f in frames) and [len(f.blocks[0].phasors) for f in frames] == [1, 1, 2] * 2


async def test_it_rewinds_when_the_last_client_leaves(tmp_path):
    content = CONFIG.cfg2() + b"".join(CONFIG.data(FIRST + n) for n in range(2000))
    async with replaying(tmp_path, content) as (client, player):
        await client.take(3)
        client.send(wire.OFF)
        await client.ask(wire.SEND_HEADER, wire.HEADER)
        await until(lambda: not player._demand.is_set())
        await asyncio.sleep(0)
        client.send(wire.ON)
        assert (await client.data()).slot == FIRST


async def test_an_idcode_that_the_capture_lacks(tmp_path):
    (tmp_path / "capture.bin").write_bytes(CAPTURE)
    with pytest.raises(InputError, match="capture's IDCODE is 60"):
        await (
            Replay(tmp_path / "capture.bin", loop=False, restamp=False)
            .served([parse_output("tcp://127.0.0.1:0/1")])
            .__aenter__()
        )
