"""A published PMU, as Wireshark and pypmu read it."""

import cmath
import json
import subprocess

import pytest

import pmu
from tests.interop.test_pypmu import PEER
from tests.kit import tshark
from tests.kit.peers import Client, free_port

NORTH = {"id": 7, "station": "NORTH", "rate": 30, "phasors": ["VA", "IA"], "analogs": ["P"], "digitals": ["BREAKER"]}
INTEGER = {"format": "integer", "coordinates": "rectangular", "max_voltage": 10_000, "max_current": 200}
PHASORS = [cmath.rect(7200, 0.5), cmath.rect(100, -2)]
VALUES = {"frequency": 60.25, "rocof": 0.5, "analogs": [1.5], "digitals": [1]}


@pytest.mark.parametrize("form", [{}, INTEGER])
async def test_tshark_reads_it(form, tmp_path):
    port = free_port()
    async with pmu.publish(f"tcp://127.0.0.1:{port}", **NORTH, **form) as device, Client(port, 7) as client:
        await client.start()
        device.send(PHASORS, **VALUES, time="2027-01-15T08:00:00.1")
        await client.data()
    config, _, data = tshark.dissect(client.raw, tmp_path)
    assert config.crc_is_good and data.crc_is_good and data.frequencies == [60.25]
    assert [number for phasor in data.phasors for number in phasor[1:]] == pytest.approx(
        [7200, 28.648, 100, -114.592], rel=2e-4
    )
    assert [label.split("∠")[0].strip()[-1] for label in data.labels("phasor")] == ["V", "A"]
    assert data.shown("fracsec_raw") == ["100000"] and "1.5" in data.labels("analog_value")[0]


def test_pypmu_reads_it():
    port = free_port()
    with (
        pmu.publish(f"tcp://127.0.0.1:{port}", **NORTH, **INTEGER, header="Hello") as device,
        subprocess.Popen([*PEER, "client", str(port), "7"], stdout=subprocess.PIPE) as client,
    ):
        for time in device.instants(60):
            device.send(PHASORS, **VALUES, time=time)
            if client.poll() is not None:
                break
        client.kill()
        seen = json.load(client.stdout)
    assert (seen["station"].strip(), len(seen["frames"])) == ("NORTH", 10) and "Hello" in seen["header"]
    for frame in seen["frames"]:
        (north,) = frame["measurements"]
        assert (north["stat"], north["frequency"], north["analog"], north["digital"]) == ("ok", 60.25, [1.5], [1])
        assert [cmath.rect(*phasor) for phasor in north["phasors"]] == pytest.approx(PHASORS, rel=2e-4)
