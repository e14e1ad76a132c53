"""Calculated channels from real devices' frames, as Wireshark reads them; and through a whole PDC."""

import asyncio
import math
import signal

import numpy as np
import pytest

from pdc import read
from protocol.c37118.config_frames import pack_config
from protocol.c37118.frames import FrameType, Stamp
from tests.kit import wire
from tests.kit.calculating import Calculating, at, block
from tests.kit.peers import Client, Device
from tests.kit.processes import shared, wait_for
from tests.kit.tshark import dissect

COUNT = 50
SINGLE = 2.0**-23  # the spacing of floats, relative


def capture(name):
    frames = wire.split(shared(name).read_bytes())
    return next(each for each in frames if each[1] == wire.CFG2), [each for each in frames if each[1] == wire.DATA][
        :COUNT
    ]


def with_a_current(cfg2, position):
    """The captures have only voltages. This calls one of the first PMU's a current, by its PHUNIT."""
    pmu = wire.parse_cfg2(cfg2).pmus[0]
    unit = 46 + 16 * (len(pmu.phasors) + len(pmu.analogs) + 16 * pmu.digitals) + 4 * position
    body = cfg2[:unit] + b"\1" + cfg2[unit + 1 : -2]
    return body + wire.crc(body).to_bytes(2)


def play(text, cfg2, frames):
    config = wire.parse_cfg2(cfg2)
    config.cfg2 = lambda: cfg2
    config.data = lambda slot, *_: wire.frame(
        wire.DATA, config.idcode, frames[slot % COUNT][14:-2], *config.stamp(slot)
    )
    run, raw = Calculating(text, [config]), []
    run.output.taps = [lambda configs, frame: raw.append(frame)]
    run.run(range(0, 300, 6), lambda *_: True)
    assert len(raw) == COUNT and not any("not calculated" in problem for problem in run.problems)
    return run.output.streams[1].config, raw


def own_floats(cfg2, frames):
    """The first PMU's phasors, a row for each frame."""
    config = wire.parse_cfg2(cfg2)
    first, second = np.moveaxis([config.parse(frame).blocks[0].phasors for frame in frames], -1, 0)
    return first * np.exp(1j * second) if config.pmus[0].format & 1 else first + 1j * second


def packed(kind, config):
    (frame,) = pack_config(FrameType[kind], config, Stamp(0))
    return frame


@pytest.mark.parametrize("name", ["1PMU_TCP.241", "1PMU_UDP.60", "4in1PMU_TCP.60"])
def test_power_agrees_with_numpy_and_wireshark_reads_it(name, tmp_path):
    cfg2, frames = capture(f"C37.118_{name}.bin")
    names = wire.parse_cfg2(cfg2).pmus[0].phasors
    cfg2 = with_a_current(cfg2, last := len(names) - 1)
    text = f'[[calculate]]\nkind = "power"\nname = "LINE"\nvoltage = "{names[0]}"\ncurrent = "{names[last]}"'
    config, raw = play(text, cfg2, frames)
    theirs = dissect([cfg2, *frames, ours := packed("CFG2", config), *raw], tmp_path)
    got = np.array([complex(*wire.parse_cfg2(ours).parse(frame).blocks[0].analogs) for frame in raw])

    exact = own_floats(cfg2, frames)
    truth = 3e-6 * exact[:, 0] * exact[:, last].conj()
    assert abs(truth.real).min() > 0.01
    assert got.real == pytest.approx(truth.real, rel=SINGLE, abs=0) and got.imag == pytest.approx(
        truth.imag, rel=SINGLE, abs=0
    )

    # Wireshark prints three decimals, so each magnitude is within 0.0005 and each angle within 0.0005 degrees.
    seen = np.array([[at(*phasor[1:]) for phasor in each.phasors[: len(names)]] for each in theirs[1 : COUNT + 1]])
    bound = 0.0005 / abs(seen[:, 0]) + 0.0005 / abs(seen[:, last]) + math.radians(0.001) + SINGLE
    assert (abs(got - 3e-6 * seen[:, 0] * seen[:, last].conj()) <= bound * abs(got)).all()

    for each, power in zip(theirs[COUNT + 2 :], got, strict=True):
        shown = [label.split('"')[1:] for label in each.labels("analog_value")[:2]]
        assert each.crc_is_good and [name.strip() for name, _ in shown] == ["LINE MW", "LINE Mvar"]
        assert [float(value.strip(", ")) for _, value in shown] == pytest.approx([power.real, power.imag], abs=5.1e-4)


def test_the_positive_sequence_is_the_one_that_a_relay_works_out_itself(tmp_path):
    cfg2, frames = capture("C37.118_1PMU_TCP.241.bin")
    config, raw = play('[[calculate]]\nkind = "sequence"\nname = "U"\nphasors = ["VA*", "VB*", "VC*"]', cfg2, frames)
    described, *data = dissect([packed("CFG3", config), *raw], tmp_path)
    assert [int(each, 0) for each in described.shown("conf.phasor_component")[4:]] == [1, 2, 0]
    assert described.shown("conf.phasor_mod.pseudo_phasor") == ["0"] * 4 + ["1"] * 3
    for each, relays in zip(data, own_floats(cfg2, frames)[:, 0], strict=True):
        name, magnitude, degrees = each.phasors[4]
        assert (name, at(magnitude, degrees)) == ("U1", pytest.approx(relays, rel=2e-5))


SETTINGS = """
notice = 0.1
limit = [{ quantity = "value", channel = "TIE", high = 30 }, { quantity = "current", high = 400 }]
[[calculate]]
kind = "angle"
name = "TIE"
pmus = 2
channel = "V1"
reference = "1/V1"
"""
MORE = '[[calculate]]\nkind = "power"\nname = "LINE"\nvoltage = "V1"\ncurrent = "I1"\n'


async def test_they_reach_clients_limits_charts_and_the_archive_of_a_mixed_fleet(processes, tmp_path):
    def report(device, slot):
        angle = 360 * (slot % device.config.rate) / device.config.rate + 40 * (idcode := device.config.idcode)
        device.report(slot, blocks=[block(at(100_000, angle), at(250 * idcode, angle - 60))])

    channels = {"phasors": ("V1", "I1")}
    async with Device(wire.single(1, **channels)) as fast, Device(wire.single(2, 50, **channels)) as slow:
        for device in (fast, slow):
            device.tick(lambda slot, device=device: report(device, slot))
        path = processes.settings(SETTINGS)
        pdc = processes.pdc(fast.url, slow.url, flags=[path, "--archive", tmp_path / "archive"])
        port = await asyncio.to_thread(lambda: pdc.says("2 PMUs at") and pdc.port)

        def events():
            found = {each["kind"]: each["message"] for each in pdc.api("events")["events"]}
            return {"value", "current"} <= found.keys() and found

        found = await asyncio.to_thread(wait_for, events)
        async with Client(port) as client:
            await client.start()
            path.write_text(SETTINGS + MORE)
            pdc.send_signal(signal.SIGHUP)
            *_, notice, first = await client.take_until(lambda frame: len(frame.pmu(1).analogs) == 2)
            await client.take(70)
        chart = await asyncio.to_thread(pdc.api, "history?quantity=value&pmus=2&channels=TIE&seconds=60&points=1")
        await asyncio.to_thread(pdc.stop)
    assert found["value"] == "S2 (PMU 2) TIE: 40 is above 30"
    assert found["current"] == "S2 (PMU 2) I1 current: 500.0 A is above 400.0 A"
    assert notice.pmu(1).stat == 0x0400 and first.pmu(1).analogs[0] == pytest.approx(37.5)
    assert [(each["channel"], each["mean"]) for each in chart["series"]] == [("TIE", [pytest.approx(40, abs=1e-3)])]
    recording = read(tmp_path / "archive", pmus=2)
    times, angles = recording["S2"].time.astype("M8[ms]").astype(int), recording["S2", "TIE"]
    assert set(np.diff(times)) == {20}  # Each of its own frames is there once.
    assert angles[50:] == pytest.approx(np.where(times % 100, np.nan, 40)[50:], abs=1e-3, nan_ok=True)
    assert recording["S2", "LINE MW"][-1] == pytest.approx(75)
