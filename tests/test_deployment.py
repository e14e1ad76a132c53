"""The compose file's commands and settings, as plain processes: names become loopback, and ports free ones."""

import configparser
import json
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from urllib.error import URLError
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml

import pdc
from tests.kit.brokers import Outsider, as_this_user
from tests.kit.peers import free_port
from tests.kit.processes import command_line, program, records, wait_for

ROOT = Path(__file__).parents[1]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DOCKERFILE = (ROOT / "deploy" / "Dockerfile").read_text()


class Compose(ExitStack):
    def __init__(self, folder, processes, profile=None):
        super().__init__()
        self.ports, self.started = {}, {}
        self._folder, self._processes = folder, processes
        self._services = {
            name: each
            for name, each in SERVICES.items()
            if each.get("profiles", [None]) == [profile] or name == "fleet"
        }
        (folder / "token").write_text("0123456789abcdef")

    def port(self, service, number):
        return self.ports.setdefault((service, number), free_port())

    def local(self, service, text):
        """Text as it must be outside a container."""
        hosts = "|".join(map(re.escape, [*SERVICES, "0.0.0.0", "127.0.0.1"]))
        text = re.sub(
            rf"\b({hosts}):(\d+)",
            lambda m: f"127.0.0.1:{self.port(m[1] if m[1] in SERVICES else service, int(m[2]))}",
            text,
        )
        text = re.sub(r"""(listener |127\.0\.0\.1', )(\d+)""", lambda m: f"{m[1]}{self.port(service, int(m[2]))}", text)
        for volume in SERVICES[service].get("volumes", ()):
            source, target = volume.split(":")[:2]
            text = re.sub(
                rf"(?<![\w/]){re.escape(target)}(?![\w.])", str(self._folder / f"{service}-{Path(source).name}"), text
            )
        return text.replace("/run/secrets/token", str(self._folder / "token")).replace(" 0.0.0.0", " 127.0.0.1")

    def up(self):
        for name, service in self._services.items():
            for source in (volume.split(":")[0] for volume in service.get("volumes", ()) if volume.startswith("./")):
                text = as_this_user() * (name == "mosquitto") + self.local(name, (ROOT / source).read_text())
                (self._folder / f"{name}-{Path(source).name}").write_text(text)
            arguments = [self.local(name, str(each)) for each in service["command"]]
            if "build" in service:
                self.started[name] = self._processes.start(*arguments)
            else:
                named = arguments if name == "mosquitto" else ["nats-server" if "nats" in name else name, *arguments]
                self.started[name] = self.enter_context(Outsider(named, self._folder / f"{name}.log"))
        return self

    def is_healthy(self, name):
        default = json.loads(re.search(r"HEALTHCHECK.*?CMD (\[.*?\])\n", DOCKERFILE, re.DOTALL)[1])
        first, *rest = SERVICES[name].get("healthcheck", {"test": ["CMD", *default]})["test"][1:]
        rest = [str(self.port(name, 1883)) if each == "1883" else self.local(name, each) for each in rest]
        return (
            subprocess.run(
                [sys.executable if first == "python" else program(first), *rest], capture_output=True
            ).returncode
            == 0
        )


def test_the_stack_runs_and_prometheus_scrapes_it(tmp_path, processes):
    with Compose(tmp_path, processes) as compose:
        compose.up()
        for name in ("fleet", "pdc", "mosquitto"):
            wait_for(lambda name=name: compose.is_healthy(name))

        def sources_up():
            url = f"http://127.0.0.1:{compose.port('prometheus', 9090)}/api/v1/query?query=sum(phasornet_source_up)"
            try:
                return [
                    each["value"][1] for each in json.load(build_opener(ProxyHandler({})).open(url))["data"]["result"]
                ]
            except URLError:
                return None

        wait_for(lambda: sources_up() == ["20"])
        frames = records(
            "pdc", "subscribe", f"mqtt://127.0.0.1:{compose.port('mosquitto', 1883)}/phasornet", "--duration", 1.5
        )
        assert [pmu["station"] for pmu in frames[-1]["pmus"][:3]] == ["NORTH", "SOUTH", "PMU 3"]
        compose.started["pdc"].stop()
        assert not compose.is_healthy("pdc")


def test_the_cluster_profile_archives_the_fleet(tmp_path, processes):
    with Compose(tmp_path, processes, "cluster") as compose:
        compose.up()
        for name in ("edge1", "edge2"):
            compose.started[name].says("publishing")
        central = compose.started["central"]
        central.says("20 PMUs at 60")
        wait_for(lambda: compose.is_healthy("edge1") and compose.is_healthy("central"))
        central.stop()
    assert pdc.read(tmp_path / "central-archive" / "archive")[-1].stations[:2] == ("NORTH", "SOUTH")


def test_ports_are_published_on_loopback_and_the_image_is_not_root():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert ports and all(port.startswith(("127.0.0.1:", "${BIND:-127.0.0.1}:")) for port in ports)
    assert re.findall(r"^USER (\S+)", DOCKERFILE, re.MULTILINE) == ["10001"]


@pytest.mark.parametrize("path", sorted((ROOT / "deploy" / "systemd").iterdir()), ids=lambda path: path.name)
def test_a_unit_names_a_real_command_and_a_shipped_file(path):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(path)
    executable, subcommand, settings = unit["Service"]["ExecStart"].split()
    assert (ROOT / "deploy" / Path(settings).name).is_file()
    assert b"FILE.toml" in subprocess.check_output(command_line([Path(executable).name, subcommand, "--help"]))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("angle_difference", "-30.00 degrees, from 60 frames"),
        ("dataframe", "count"),
        ("frequency_watch", "60.000 Hz, from 2 of 2"),
    ],
)
def test_the_examples_run(processes, name, expected):
    fleet = processes.pmu("--count", 2, settings="[[pmu]]\nid = 2\nsource = { angle = 30 }")
    arguments = [sys.executable, "-u", ROOT / "examples" / f"{name}.py", f"tcp://127.0.0.1:{fleet.port}/1-2"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as script:
        line = script.stdout.readline()
        script.kill()
    assert expected in line
