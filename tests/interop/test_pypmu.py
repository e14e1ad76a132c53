import json
import math
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.kit.peers import free_port
from tests.kit.processes import records

PEER = [sys.executable, Path(__file__).parents[1] / "kit" / "pypmu_peer.py"]


def test_its_client_reads_our_pmu(processes):
    """It refuses the standard's absolute float FREQ and misreads integer polar angles, which leaves this format."""
    fleet = processes.pmu(
        settings='format = "integer"\ncoordinates = "rectangular"\n'
        '[[pmu]]\nid = 7\nstation = "NORTH"\nsource = { frequency = 60.25, angle = 30 }'
    )
    seen = json.loads(
        subprocess.run([*PEER, "client", str(fleet.port), "7"], capture_output=True, check=True, timeout=60).stdout
    )
    assert seen["station"].strip() == "NORTH" and "phasornet" in seen["header"] and len(seen["frames"]) == 10
    for frame in seen["frames"]:
        (pmu,) = frame["measurements"]
        magnitude, angle = pmu["phasors"][0]
        assert (pmu["stat"], pmu["frequency"], magnitude) == ("ok", 60.25, pytest.approx(7200, rel=1e-4))
        assert abs(math.remainder(angle - math.radians(30) - math.tau * (frame["time"] % 4) / 4, math.tau)) < 1e-3


def test_our_pdc_reads_its_server(processes):
    port = free_port()
    server = subprocess.Popen([*PEER, "server", str(port), "7"], start_new_session=True, stdout=subprocess.DEVNULL)
    try:
        pdc = processes.pdc(f"tcp://127.0.0.1:{port}/7", wait=0.2)
        pdc.says("1 PMU at 30")
        received = records("pdc", "subscribe", f"tcp://127.0.0.1:{pdc.port}/1", "--duration", 2)
    finally:
        os.killpg(server.pid, signal.SIGKILL)  # It forks for each connection.
        server.wait()
    valid = [record["pmus"][0] for record in received if record["pmus"][0]["valid"]]
    assert len(valid) > 20
    for pmu in valid:
        assert (pmu["station"], pmu["frequency"], pmu["rocof"], pmu["digitals"]) == ("PEER", 59.988, 0.25, [5])
        assert pmu["phasors"][1] == {"name": "IA", "magnitude": 100, "angle": pytest.approx(math.degrees(-0.25))}
    assert "off the reporting grid" in pdc.log
