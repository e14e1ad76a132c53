"""Each kind of source, through a PMU and a concentrator, against a stand-in for its device."""

import json
import os
import pty
import socket
import subprocess
import sys
import tty
from contextlib import ExitStack, closing
from itertools import islice

import numpy as np
import pytest

import pdc
from pmu.fleet import warm_up
from pmu.settings import load_fleet
from tests.kit.peers import PATIENCE
from tests.kit.processes import command_line, program, run
from tests.pmu.live import stand_ins
from tests.pmu.live.stand_ins import FREQUENCY, counts
from tests.pmu.wave_kit import cff, comtrade_files, sv_frame, three_phases, timed_pcap

WIRING = "channels = [{name='VA', ratio=%g}, {name='VB', ratio=%g}, {name='VC', ratio=%g}]"


@pytest.fixture(scope="module", autouse=True)
def _meters_compiled():
    """For one phase and for three, before any test waits on a process."""
    warm_up(load_fleet(source={"kind": "openpmu"}))


def fleet(*sources):
    tables = (
        f"[[pmu]]\nid = {n}\nstation = '{name}'\nsource = {{ {keys} }}\n" for n, (name, keys) in enumerate(sources, 1)
    )
    return "nominal = 50\n" + "".join(tables)


def readings(url, wanted, count=20):
    """So many of each station's readings that satisfy its condition."""
    found = {station: [] for station in wanted}
    with closing(iter(pdc.subscribe(url))) as frames:
        for frame in islice(frames, int(50 * PATIENCE)):
            for station in set(frame.stations) & set(wanted):
                if wanted[station](frame[station]):
                    found[station].append(frame[station])
            if min(map(len, found.values())) >= count:
                return found
    raise AssertionError({station: len(each) for station, each in found.items()})


def is_valid(reading):
    return reading.valid


def angle_error(time, phasor):
    seconds = int(time.astype(np.int64)) % 10**10 / 1e9
    return np.angle(phasor * np.exp(-1j * (2 * np.pi * (FREQUENCY - 50) * seconds + np.radians(30))), deg=True)


def check_balanced(found, first=0):
    """Medians, because a busy machine can disturb the timing of a report."""
    phasors = np.array([reading.phasors[first : first + 3] for reading in found])
    assert np.median(abs(phasors), axis=0) == pytest.approx([100] * 3, rel=2e-3)
    assert np.median(np.angle(phasors[:, 1:] / phasors[:, :1], deg=True), axis=0) == pytest.approx(
        [-120, 120], abs=0.05
    )


RAW = f"kind='raw', inputs=3, {WIRING % (0.01, 0.01, 0.01)}"


def start(processes, sources, **options):
    """A few to a process, since each PMU takes a good part of a slow core."""
    settings = processes.settings(fleet(*sources.items()))
    return processes.start("pmu", "run", settings, "--serve", "tcp://127.0.0.1:0", **options)


def concentrated(processes, pmu, sources):
    return f"tcp://127.0.0.1:{processes.pdc(f'tcp://127.0.0.1:{pmu.port}/1-{len(sources)}').port}/1"


def check_sources(found):
    for station, each in found.items():
        check_balanced(each)
        stamped = station in ("iio", "openpmu", "recording", "capture")
        assert np.median([r.frequency for r in each]) == pytest.approx(FREQUENCY, abs=0.001 if stamped else 0.2)
        if station != "iio":  # That one depends on this machine's clock.
            assert all(bool(r.stat & 0x2000) == (station not in ("openpmu", "capture")) for r in each), station


@pytest.mark.unhurried
def test_iio_a_pipe_and_openpmu_reach_the_concentrator_and_recover(processes, tmp_path):
    os.mkfifo(pipe := tmp_path / "samples")
    folder, iio = stand_ins.iio_tree(tmp_path)
    sources = {
        "iio": "kind='iio', device='test-adc', root='.', sample_rate=4000, "
        "elements=['voltage0', 'voltage1', 'voltage2']",
        "pipe": f"{RAW}, url='samples', format='s16le', sample_rate=4800",
        "openpmu": "kind='openpmu', url='udp-listen://127.0.0.2:0', clock_error=1e-6",
    }
    pmu = start(processes, sources)
    with stand_ins.openpmu(int(pmu.says(r"udp-listen://127.0.0.2:(\d+): waiting")[1])):
        url = concentrated(processes, pmu, sources)
        with iio, stand_ins.into_fifo(pipe, 4800, lambda _, volts: counts(volts)):
            found = readings(url, dict.fromkeys(sources, is_valid))
            state = [(folder / name).read_text().strip() for name in ("sampling_frequency", "current_timestamp_clock")]
            assert state == ["4000", "realtime"] and (folder / "buffer/enable").read_text() == "1\n"
        check_sources(found)
        for station in ("iio", "openpmu"):
            assert abs(np.median([angle_error(r.time, r.phasors[0]) for r in found[station]])) < 0.05
        assert found["openpmu"][0].phasor_names == ("Bus_Va", "Bus_Vb", "Bus_Vc", "V1")

        # Two devices have gone. Their PMUs say so, the other goes on, and all recover.
        gone = dict.fromkeys(("iio", "pipe"), lambda reading: reading.stat & 0xE000 == 0xE000)
        assert np.isnan(readings(url, gone | {"openpmu": is_valid}, 5)["iio"][0].magnitude).all()
        with stand_ins.iio_device(tmp_path), stand_ins.into_fifo(pipe, 4800, lambda _, volts: counts(volts)):
            for each in readings(url, dict.fromkeys(gone, is_valid), 5).values():
                check_balanced(each)
        pmu.stop()
        assert (folder / "buffer/enable").read_text() == "0\n"


@pytest.mark.unhurried
def test_a_serial_line_and_sockets_reach_the_concentrator(processes):
    with ExitStack() as stack:
        master, terminal = pty.openpty()
        tty.setraw(terminal)
        os.set_blocking(master, False)
        stack.callback(os.close, master), stack.callback(os.close, terminal)
        sources = {
            "serial": f"{RAW}, url='serial://{os.ttyname(terminal)}', format='s16be', sample_rate=1000, marker='A55A'",
            "udp": f"{RAW}, url='udp-listen://127.0.0.1:0', format='s32le', sample_rate=3200",
            "tcp": f"{RAW}, url='tcp-listen://127.0.0.1:0', format='f32le', sample_rate=2000",
        }
        pmu = start(processes, sources)
        udp, tcp = (int(pmu.says(rf"{kind}-listen://127.0.0.1:(\d+): waiting")[1]) for kind in ("udp", "tcp"))
        for device in (
            stand_ins.into_terminal(master),
            stand_ins.to_port(udp, socket.SOCK_DGRAM, 3200, 64, lambda _, volts: counts(volts, "<i4")),
            stand_ins.to_port(tcp, socket.SOCK_STREAM, 2000, 40, lambda _, volts: counts(volts, "<f4")),
        ):
            stack.enter_context(device)
        check_sources(readings(concentrated(processes, pmu, sources), dict.fromkeys(sources, is_valid)))


@pytest.mark.unhurried
def test_a_sound_card_and_recordings_reach_the_concentrator(processes, tmp_path):
    volts = three_phases(np.arange(4000) / 4000, FREQUENCY)
    (tmp_path / "a.cff").write_bytes(cff(*comtrade_files(100 * volts, [(4000, 4000)]), "BINARY"))
    frames = ((10**18 + n * 250_000 + 10**6, sv_frame([(n, volts[:, n])])) for n in range(4000))
    (tmp_path / "a.pcap").write_bytes(timed_pcap(frames))
    sources = {
        "sound": f"kind='sound', device='standin', inputs=3, sample_rate=24000, {WIRING % (200, 200, 200)}",
        "recording": "kind='recording', file='a.cff', values='secondary'",
        "capture": "kind='sv', file='a.pcap', channels=['Va', 'Vb', 'Vc']",
    }
    try:
        import sounddevice  # noqa: F401
    except (ImportError, OSError):
        assert not os.environ.get("CI"), "PortAudio is not installed"
        del sources["sound"]
    with stand_ins.sound_card(tmp_path):
        pmu = start(processes, sources, env=os.environ | {"HOME": str(tmp_path)})
        url = concentrated(processes, pmu, sources)
        # The first reports of a sound card are timed by only a few arrivals.
        readings(url, dict.fromkeys(sources, is_valid), 100)
        check_sources(readings(url, dict.fromkeys(sources, is_valid)))


@pytest.mark.unhurried
def test_sampled_values_over_a_veth_pair(tmp_path):
    """In namespaces of its own, so that nothing reaches a real network and every process ends with the shell."""
    isolated = [program("unshare"), "--map-root-user", "--net", "--pid", "--fork", "--kill-child"]
    if subprocess.run([*isolated, program("ip"), "link", "add", "type", "veth"], capture_output=True).returncode:
        pytest.skip("this machine allows no network namespace with a veth pair")
    (tmp_path / "pmu.toml").write_text(fleet(("bay", "kind='sv', interface='bus1', sv_id='MU01'")))
    (pmu,), (concentrator,) = command_line(["pmu"]), command_line(["pdc"])
    script = f"""
        ip link set lo up && ip link add bus0 type veth peer name bus1 && ip link set bus0 up && ip link set bus1 up
        {sys.executable} -m tests.pmu.live.stand_ins bus0 &
        {pmu} run {tmp_path}/pmu.toml &
        {concentrator} run --connect tcp://127.0.0.1:4712/1 --wait 2 &
        {concentrator} subscribe tcp://127.0.0.1:4714/1 --format jsonl | grep -m 20 '"valid": true'
    """
    result = subprocess.run([*isolated, "sh", "-c", script], capture_output=True, text=True, timeout=2 * PATIENCE)
    records = [json.loads(line) for line in result.stdout.splitlines()]
    assert len(records) == 20 and "Traceback" not in result.stderr, result.stderr
    for record in records:
        (reading,) = record["pmus"]
        phasors = {
            each["name"]: each["magnitude"] * np.exp(1j * np.radians(each["angle"])) for each in reading["phasors"]
        }
        assert [abs(phasors[name]) for name in ("Va", "V1", "Ib")] == pytest.approx([100, 100, 10], rel=1e-3)
        assert abs(angle_error(np.datetime64(record["time"][:-1], "ns"), phasors["V1"])) < 0.05
        assert reading["frequency"] == pytest.approx(FREQUENCY, abs=0.001)
    assert any(not record["pmus"][0]["stat"] & 0x2000 for record in records)


def test_a_mistake_that_shows_only_when_the_device_opens_ends_the_run(tmp_path):
    stand_ins.iio_tree(tmp_path)
    (path := tmp_path / "pmu.toml").write_text(
        "source = { kind='iio', device='test-adc', root='.', elements='voltag1' }"
    )
    result = run("pmu", "run", path, "--serve", "tcp://127.0.0.1:0", status=2)
    assert "test-adc: it has no scan element 'voltag1': did you mean 'voltage1'?" in result.err
