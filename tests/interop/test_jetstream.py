"""Sharding, redundancy and catching up, on a real nats-server."""

import base64
import json
import os
import signal
import time
from contextlib import ExitStack

import pytest

import pdc
from tests.kit import wire
from tests.kit.archives import slots_of
from tests.kit.brokers import Nats, ask_jetstream, certificates
from tests.kit.peers import consecutive, free_port
from tests.kit.processes import children_of, records, run, wait_for

SMALL = "size=100"


def edge(processes, source, url):
    return processes.start("pdc", "run", "--connect", source, "--serve", url, "--wait", 2)


def archived_until(concentrator):
    return concentrator.status()["workers"][0].get("synced_until") or 0


def test_shards_are_joined_live_and_a_consumer_that_was_down_catches_up(processes, tmp_path):
    fleet, folder = (
        f"tcp://127.0.0.1:{processes.pmu('--count', 4, settings='source = { frequency = 60.1 }').port}",
        tmp_path / "archive",
    )
    with Nats(tmp_path / "nats") as server:
        east, west = f"{server.url}/grid.east", f"{server.url}/grid.west"
        central = processes.pdc(east, west, flags=["--archive", folder])
        central.says("no PDC has published to grid.east yet")
        edges = [edge(processes, f"{fleet}/{ids}", f"{url}?{SMALL}") for ids, url in (("1-2", east), ("3-4", west))]
        central.says("4 PMUs at 60")
        with pdc.subscribe(f"tcp://127.0.0.1:{central.port}/1") as live, pdc.subscribe([east, west]) as joined:
            for frames in (live, joined):
                frame = next(frame for frame in frames if frame.valid.tolist() == [True] * 4)
                assert frame.ids == (1, 2, 3, 4) and frame.angle[::8] == pytest.approx([frame.angle[0]] * 4, abs=1e-3)

        message = ask_jetstream(server.port, "STREAM.MSG.GET.phasornet~grid~east", b'{"last_by_subj": "grid.east"}')[
            "message"
        ]
        raw = base64.b64decode(message["data"])
        stamp = f"{int.from_bytes(raw[6:10])}.{int.from_bytes(raw[11:14]):06d}"
        assert wire.crc(raw) == 0 and f"Nats-Msg-Id: grid.east/1/{stamp}\r\n".encode() in base64.b64decode(
            message["hdrs"]
        )

        # It is away for longer than the clock tolerance, so that the aligner would take the backlog for a slow clock.
        for pid in (*children_of(central.pid), central.pid):
            os.kill(pid, signal.SIGKILL)
        back = time.time() + 6
        durable = [records("pdc", "subscribe", f"{east}?durable=notebook", "--duration", 1.5) for _ in range(2)]
        assert all(durable) and consecutive(slots_of([each["time"][:-1] for part in durable for each in part]))
        wait_for(lambda: time.time() > back)
        central = processes.pdc(east, west, flags=["--archive", folder])
        wait_for(lambda: archived_until(central) > back + 2)
        assert "is followed as the time reference" not in central.log
        for each in edges:
            each.stop()
        ended = time.time()
        central.stop()
        recording = pdc.read(folder, start=frame.time, end=back + 1)
        assert (
            consecutive(slots_of([each.time for each in recording]))
            and recording[-1].time.astype(int) / 1e9 > back < ended
        )
        assert all(each.ids == (1, 2, 3, 4) and each.valid.all() for each in recording)
        assert ask_jetstream(server.port, "CONSUMER.NAMES.phasornet~grid~west")["total"] >= 1


@pytest.mark.long
def test_killing_one_pdc_of_a_pair_and_then_the_leader_leaves_every_slot_exactly_once(processes, tmp_path):
    fleet, folder = f"tcp://127.0.0.1:{processes.pmu('--count', 2).port}/1-2", tmp_path / "archive"
    routes = [f"nats://127.0.0.1:{free_port()}" for _ in range(3)]
    with ExitStack() as stack:
        cluster = "--cluster_name", "grid", "--routes", ",".join(routes)
        servers = {
            f"n{n}": stack.enter_context(Nats(tmp_path / f"n{n}", "-n", f"n{n}", "--cluster", route, *cluster))
            for n, route in enumerate(routes)
        }
        url = f"nats://{','.join(f'127.0.0.1:{server.port}' for server in servers.values())}/grid"
        pair = [edge(processes, fleet, f"{url}?{SMALL}&hold=0.2")]
        consumer = processes.pdc(url, flags=["--archive", folder])
        subscriber = processes.start("pdc", "subscribe", f"{url}?durable=reader", "--format", "jsonl", "--timeout", 120)

        def flows():
            now = time.time()
            wait_for(lambda: min(archived_until(consumer), subscribed_until()) > now + 1)

        def subscribed():
            return slots_of(
                [json.loads(line)["time"][:-1] for line in subscriber.out_path.read_text().split("\n")[:-1]]
            )

        def subscribed_until():
            time.sleep(0.1)
            return max(subscribed(), default=0) / 60

        flows()  # Two that start together may add their earliest slots out of order.
        pair.append(edge(processes, fleet, f"{url}?{SMALL}&hold=0.2"))
        pair[1].says("publishing")
        flows()
        settled = max(subscribed())
        for pid in (*children_of(pair[0].pid), pair[0].pid):
            os.kill(pid, signal.SIGKILL)
        flows()
        info = ask_jetstream(servers["n0"].port, "STREAM.INFO.phasornet~grid")
        assert info["config"]["num_replicas"] == 3
        servers[info["cluster"]["leader"]].kill()
        flows()
        for each in (consumer, subscriber):
            each.stop()
    slots = subscribed()
    assert consecutive(sorted(slots)) and consecutive(slots[slots.index(settled) :]) and "gap" not in subscriber.log
    assert consecutive(slots_of(pdc.read(folder).pmu(2).time))


def test_tls_and_a_login_that_is_never_logged(processes, tmp_path, caplog):
    certificates(tmp_path)
    (tmp_path / "login").write_text("pdc\ns3cret\n")
    guards = (
        "--tls",
        "--tlscert",
        tmp_path / "server.pem",
        "--tlskey",
        tmp_path / "server.key",
        "--user",
        "pdc",
        "--pass",
        "s3cret",
    )
    with Nats(tmp_path / "nats", *guards) as server, Nats(tmp_path / "plain") as plain:
        trusting = f"{server.url}/grid?ca={tmp_path}/server.pem"
        url = f"{trusting}&credentials={tmp_path}/login"
        publisher = edge(processes, f"tcp://127.0.0.1:{processes.pmu().port}/1", f"{url}&{SMALL}")
        publisher.says("publishing")
        with pdc.subscribe(url) as frames:
            assert next(frames).ids == (1,) and "s3cret" not in publisher.log
        causes = {
            trusting: "refused the login",
            f"{server.url}/grid": "not trusted",
            url.replace(server.url, plain.url): "not offer TLS",
        }
        for address, cause in causes.items():
            with pytest.raises(ConnectionError, match=cause):
                next(pdc.subscribe(address, timeout=1))
    assert "eof_received" not in caplog.text
    refusal = run("pdc", "subscribe", "nats://pdc:s3/cret@127.0.0.1/grid", status=2).err
    assert "?credentials=FILE" in refusal and "cret@" not in refusal
