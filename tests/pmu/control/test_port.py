import http.client
import socket
import sys
from contextlib import ExitStack, closing
from datetime import datetime

import pytest

import pmu
from pmu.control.client import send_event
from protocol.errors import InputError, NetworkError, PhasornetError
from protocol.transport.address import parse_endpoint
from tests.kit import wire
from tests.kit.peers import PATIENCE
from tests.kit.processes import run

LOCAL = {"serve": "tcp://127.0.0.1:0", "control": "127.0.0.1:0"}
JSON = {"Content-Type": "application/json"}
TOKEN = "a-token-for-this-test"


def post(fleet, body, headers, method="POST"):
    with closing(http.client.HTTPConnection(fleet.control, timeout=PATIENCE)) as connection:
        connection.request(method, "/api/event", body, headers)
        return connection.getresponse().status


def test_only_a_program_can_give_an_event():
    body = '{"event": "step angle=1"}'
    with pmu.start(**LOCAL) as fleet:
        for origin in ("http://elsewhere.example", f"http://{fleet.control}", "null"):
            assert post(fleet, body, JSON | {"Origin": origin}) == 403
        assert post(fleet, body, JSON | {"Host": "rebound.example"}) == 403
        assert post(fleet, body, {"Content-Type": "text/plain"}) == 415
        assert [post(fleet, body, JSON, method) for method in ("GET", "OPTIONS")] == [405, 405]
        for bad in ("", "[]", "{}", '{"event": 7}', "[" * 30_000, b"\xff"):
            assert post(fleet, bad, JSON) == 400
        assert post(fleet, " " * 40_000 + body, JSON) == 413
        assert fleet.status()["events"] == 0
        assert post(fleet, body, JSON) == 200 and fleet.status()["events"] == 1


def test_the_token_is_asked_for_and_is_required_beyond_loopback(tmp_path, monkeypatch):
    monkeypatch.delenv("PHASORNET_TOKEN", raising=False)
    with pytest.raises(InputError, match=r"needs a token.*control_token_file"):
        pmu.start(serve=LOCAL["serve"], control="0.0.0.0:0")
    (tmp_path / "token").write_text(TOKEN)
    with pmu.start(**LOCAL, control_token_file=tmp_path / "token") as fleet:
        address = parse_endpoint(fleet.control)
        with pytest.raises(PhasornetError, match="needs its token"):
            send_event(address, "unlock")
        monkeypatch.setenv("PHASORNET_TOKEN", TOKEN)
        assert send_event(address, "unlock").endswith("00000Z")
        with pytest.raises(InputError, match="event 'unlock pmu=2': the fleet has no PMU 2"):
            send_event(address, "unlock pmu=2")
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        with pytest.raises(NetworkError, match="start it with --control"):
            send_event(parse_endpoint(unheard.getsockname()[1]), "unlock")


def frames_from(sock):
    with sock.makefile("rb") as file:
        while True:
            head = file.read(4)
            yield head + file.read(int.from_bytes(head[2:]) - 4)


@pytest.mark.skipif(sys.platform != "linux", reason="workers need Linux")
def test_every_worker_trips_the_line_at_the_same_instant(processes):
    with socket.create_server(("127.0.0.1", 0)) as listener, ExitStack() as stack:
        # Pushed streams are divided among the workers, so each of these two PMUs is another process's.
        settings = f"""
            serve = "tcp-push://127.0.0.1:{listener.getsockname()[1]}?repeat=600"
            count = 2
            source = {{ kind = "grid", case = "kundur", bus = 7, branch = "7-8:2", events = "ambient" }}
        """
        fleet = processes.start("pmu", "run", processes.settings(settings), "--workers", 2, "--control", "127.0.0.1:0")
        control = fleet.says(r"(\S+): taking events")[1]
        listener.settimeout(PATIENCE)
        streams = [frames_from(stack.enter_context(listener.accept()[0])) for _ in range(2)]
        configs = [wire.parse_cfg2(next(stream)) for stream in streams]
        with pytest.raises(InputError, match="no bus '99'"):
            send_event(parse_endpoint(control), "load bus=99 mw=1")
        printed = run("pmu", "event", "trip", "branch=7-8:1", "--control", control).out
        slot = round(datetime.fromisoformat(printed.strip()).timestamp() * 60)
        currents = []
        for config, stream in zip(configs, streams, strict=True):
            frames = (config.parse(raw) for raw in stream if raw[1] == wire.DATA)
            frames = (frame for frame in frames if frame.slot >= slot - 2)
            currents.append([next(frames).blocks[0].complex(7) for _ in range(30)])
        fleet.stop()
    assert currents[0] == pytest.approx(currents[1], rel=1e-5)
    assert abs(currents[0][4]) > 1.2 * abs(currents[0][0])
