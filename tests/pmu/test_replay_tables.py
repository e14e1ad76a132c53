"""Real tables as ``pmu replay`` sends them: read by the csv module on one side, and the tests' codec on the other."""

import csv
from datetime import UTC, datetime

import numpy as np
import pytest

from pmu.replay.player import Replay
from pmu.replay.tabled import load_file
from protocol.c37118.frames import FrameType
from protocol.formats.readers.base import Hints
from protocol.transport.address import parse_output
from protocol.transport.tasks import background
from tests.kit import wire
from tests.kit.grids import shared_data
from tests.kit.peers import Client, free_port

SAGS = [f"networks/voltage-sags/{name}.csv" for name in ("2017-01-10T232917", "2017-01-25T172719", "2017-02-08T015853")]


def rows_of(name, headers=1):
    with shared_data(name).open(encoding="utf-8-sig", newline="") as file:
        return np.array(list(csv.reader(file))[headers:], object)


def sent(name, rate=None):
    (stream,) = load_file(shared_data(name), Hints(rate))
    config = wire.parse_cfg2(stream.takes[0].setup.frames[FrameType.CFG2][0])
    frames = [config.parse(take.frame) for take in stream.takes]
    played = np.array([take.time for take in stream.takes])
    assert np.diff(played) / 1e9 == pytest.approx(np.diff([frame.slot for frame in frames]) / config.rate, abs=2e-6)
    return frames


def assert_sent(frames, rate, seconds, frequency, magnitude=None, degrees=None):
    def field(name):
        return np.array([[getattr(block, name) for block in frame.blocks] for frame in frames])

    assert frames[0].config.rate == rate
    assert [frame.slot for frame in frames] == [round(rate * each) for each in seconds]
    np.testing.assert_allclose(field("frequency"), frequency.astype(float), rtol=1e-7)
    assert not field("stat").any()
    if magnitude is None:
        assert not field("phasors").size
        return
    polar, angle = field("phasors").reshape(len(frames), -1, 2), np.radians(degrees.astype(float))
    np.testing.assert_allclose(polar[..., 0], magnitude, rtol=1e-7)
    np.testing.assert_allclose(np.exp(1j * polar[..., 1]), np.exp(1j * angle), atol=3e-7)


def test_four_header_rows_with_kilovolts_and_dropouts():
    rows = rows_of(name := "oscillations/isone_case3_sub1-5_12.csv", 4).astype(float)
    pmus = rows[:, 1:].reshape(len(rows), 17, 5)
    magnitude, angle = (pmus[..., [1, 3]] * [1000, 1]).reshape(-1, 34), pmus[..., [2, 4]].reshape(-1, 34)
    assert_sent(sent(name), 30, rows[:, 0], pmus[..., 0], magnitude, angle)


def test_a_simulation_in_per_unit():
    rows = rows_of(name := "oscillations/kundur_two_area_ringdown.csv").astype(float)
    assert_sent(sent(name), 30, rows[:, 0], rows[:, 1::3], rows[:, 2::3], rows[:, 3::3])


def test_one_pmu_with_gaps():
    rows = rows_of(name := "oscillations/single_pmu_2010-10-30_gaps.csv")
    seconds = [datetime.fromisoformat(cell).replace(tzinfo=UTC).timestamp() for cell in rows[:, 0]]
    assert_sent(frames := sent(name), 30, seconds, rows[:, 7:8], rows[:, [3, 5]].astype(float), rows[:, [4, 6]])
    assert (np.diff([frame.slot for frame in frames]) > 1).sum() == 14
    np.testing.assert_allclose([frame.blocks[0].rocof for frame in frames], rows[:, 8].astype(float), rtol=1e-7)


def test_only_frequencies_and_no_time():
    rows = rows_of(name := "oscillations/wide_area_frequency_line_and_gen_trip.csv")
    assert_sent(sent(name, 10), 10, np.arange(len(rows)) / 10, rows)


def assert_sag(frames, rows):
    seconds, no_frequency = [int(cell) / 1e9 for cell in rows[:, 0]], np.full((len(rows), 1), np.nan)
    assert_sent(frames, 120, seconds, no_frequency, rows[:, 2:13:2].astype(float), rows[:, 1:13:2])
    np.testing.assert_allclose([frame.blocks[0].analogs for frame in frames], rows[:, 13:22].astype(float), rtol=1e-7)
    assert [frame.blocks[0].digitals for frame in frames] == [
        [(a == "True") + 2 * (b == "True")] for a, b in rows[:, 22:]
    ]


@pytest.mark.parametrize("name", SAGS)
def test_a_micro_pmu_with_no_frequency(name):
    assert_sag(sent(name), rows_of(name))


async def test_a_table_through_a_socket():
    player, port, rows = Replay(shared_data(SAGS[1]), loop=False, restamp=False), free_port(), rows_of(SAGS[1])
    async with (
        player.served([parse_output(f"tcp://127.0.0.1:{port}")]),
        background(player.play()),
        Client(port, 1) as client,
    ):
        await client.ask(wire.SEND_CFG2, wire.CFG2)
        client.send(wire.ON)
        assert_sag(await client.take(len(rows)), rows)
