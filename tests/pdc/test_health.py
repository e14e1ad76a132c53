"""The health of PMUs and sources, from scripted devices, with the looks at times that the test chooses."""

import json
import re
import subprocess
import tomllib
from itertools import count
from pathlib import Path

import pytest

from pdc.core.conditions import Conditions, Finding, Gone
from pdc.events.event import Event
from pdc.events.log import EventLog
from tests.kit import wire
from tests.kit.peers import free_port, until
from tests.kit.processes import program

SECOND = 10**9
ALERTS = Path(__file__).parents[2] / "deploy" / "alerts.yml"


class Looks:
    """Each look is a few real frames after the last, and as many seconds as the test says."""

    def __init__(self, net):
        self.net, self.log, self.now = net, EventLog(), 0

    async def __call__(self, *steps):
        pdc = self.net.pdc
        for seconds in steps:
            before = pdc.store.sources["received"].copy()
            streaming = [source.index for source in pdc.roster.sources if source.connected]
            await until(lambda b=before, s=streaming: (pdc.store.sources["received"][s] >= b[s] + 6).all())
            self.now += seconds * SECOND
            self.log.post(pdc.health.review(pdc.settings.health, pdc.aligned, self.now, self.now))
        return sorted((each["id"], each["cause"]) for each in self.net.status()["troubles"])


async def test_each_pmu_of_a_stream_has_its_own_troubles_and_they_end(net):
    config = wire.Config(9, [wire.Pmu(idcode, f"S{idcode}") for idcode in range(1, 7)])
    stats, turns = {2: 0x2000, 3: 0x4000, 4: 0x8000}, count()

    def report(slot):
        # The fifth is stuck. The sixth is a slow PMU, which is absent between its frames.
        blocks = [wire.marked(pmu, slot, stats.get(pmu.id, 0)) for pmu in config.pmus]
        blocks[4] = wire.marked(config.pmus[4], 0 if stats else slot)
        blocks[5].stat = 0x8000 * (next(turns) % 3 > 0)
        device.report(slot, blocks=blocks, quality=8)

    device, look = await net.device(config), Looks(net)
    device.tick(report)
    await net.start(device)
    await until(lambda: net.source()["flat_lined"])
    assert await look(0) == [(2, "unlocked"), (3, "error")]
    assert await look(10) == [(2, "unlocked"), (3, "error"), (4, "absent"), (5, "flat")]
    assert [(event.kind, event.station, event.time) for event in look.log.latest] == [
        ("clock", "S2", 0),
        ("status", "S3", 0),
        ("status", "S4", 0),
        ("measurement", "S5", 0),
    ]
    assert look.log.latest[0].message.startswith("S2 (PMU 2) clock: lock lost (not synchronised)")
    stats.clear()
    assert len(await look(1, 1)) == 4
    assert await look(10) == [] and not look.log.active and len(look.log.latest) == 8


async def test_the_time_quality_a_steady_offset_and_lateness(net):
    devices = [await net.device(wire.single(idcode)) for idcode in range(1, 6)]
    for device, shift, quality in zip(devices, (0, 0, 0, 12, -30), (0, 4, 8, 0, 0), strict=True):
        device.tick(lambda slot, d=device, shift=shift, quality=quality: d.report(slot + shift, quality=quality))
    await net.start(*devices, top="wait = 0.25\nhealth = { ahead = 0.1, behind = 5 }")
    await until(lambda: net.source(4)["late"])
    look = Looks(net)
    assert await look(0, 0) == [(3, "unlocked")]
    assert await look(10) == [(3, "unlocked"), (4, "offset"), (5, "late")]
    assert next(event.value for event in look.log.latest if event.pmu == 4) == pytest.approx(0.2, abs=0.1)
    await net.pdc.reload(net.settings(*devices[:4], top='wait = 0.25\nhealth.ignore = "offset"'))
    assert await look(0) == [(3, "unlocked")]


async def test_inputs_that_never_answer_or_are_lost(net):
    renamed, removed = [await net.device(wire.single(idcode), ticking=True) for idcode in (1, 2)]
    dead, port = f"tcp://127.0.0.1:{free_port()}/3", f"tcp-listen://127.0.0.1:{free_port()}"
    await net.start(renamed, removed, dead, port)
    await net.client(pmus=2)
    look = Looks(net)
    await look(0, 4)
    assert not look.log.latest
    await look(1)
    assert [event.message.split(": ")[:2] for event in look.log.latest] == [[dead, "no data"], [port, "no data"]]

    await removed.__aexit__()
    renamed.config = wire.single(1, station="NEW")
    renamed.hang_up()
    await until(lambda: net.source()["reconnections"] and net.source(1)["state"] == "down")
    await look(1, 1)
    assert [event.pmu for event in look.log.active.values()] == [None, None, 2]
    assert [event.text for event in look.log.latest if event.pmu == 1][-1] == "back"
    await net.pdc.reload(net.settings(renamed))
    await look(1)
    assert not look.log.active


@pytest.mark.parametrize(("hold", "period", "events"), [(10, 4, 2), (0, 4, 4), (10, 100, 4), (10, 400, 8)])
def test_a_cause_that_flaps_for_a_day_gives_a_few_events(hold, period, events):
    conditions, log = Conditions(), EventLog()
    finding = Finding(0, hold * SECOND, lambda: Event(0, "clock", True, "it", "lock lost"))
    for second in range(0, 87_400, 2):
        found = {"key": finding} if second < 86_400 and second % period == 0 else {}
        log.post(conditions.update(found, lambda key: Gone("locked"), second * SECOND, second * SECOND))
    assert len(log.latest) <= events + 2 and not log.active
    assert sum(
        int((event.text.split()[4:] or ["1"])[0].replace(",", "")) for event in log.latest if not event.active
    ) == (86_400 // period)


def test_promtool_accepts_the_alert_rules_and_they_fire(tmp_path):
    series = 'phasornet_pmu_trouble{id="7",station="NORTH",source="s",cause="unlocked"}'
    labels = {"severity": "critical", "id": "7", "station": "NORTH", "source": "s", "cause": "unlocked"}
    fired = {"exp_labels": labels, "exp_annotations": {"summary": "The angles of NORTH (PMU 7) are in doubt: unlocked"}}
    case = {
        "interval": "1m",
        "input_series": [{"series": series, "values": "1 1 1 1"}],
        "alert_rule_test": [
            {"eval_time": "3m", "alertname": "PmuClock", "exp_alerts": [fired]},
            {"eval_time": "3m", "alertname": "PmuTrouble", "exp_alerts": []},
        ],
    }
    (path := tmp_path / "test.yml").write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": [case]}))
    for arguments in (["check", "rules", ALERTS], ["test", "rules", path]):
        result = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr


def test_the_rules_use_only_metrics_that_are_recorded():
    recorded = tomllib.loads((ALERTS.parents[1] / "tests" / "interface.toml").read_text())["routes"]["/metrics"]
    used = set(re.findall(r"phasornet_(\w+)", ALERTS.read_text()))
    assert used and used <= set(recorded)
