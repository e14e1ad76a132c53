"""Captures at rest: ``pdc decode`` of interleaved streams, and ``pdc.read`` of a large pcap."""

import json
import re
import resource
import shutil
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from pyarrow import csv

import pdc
from benchmarks import release, workload
from benchmarks.harness import ROUNDS
from benchmarks.workload import FRAME, RATE
from pdc.batches.choice import Choice
from pdc.printing.captures import print_capture
from protocol.formats.styles import CsvLayout

STREAMS = 20
VALUES = 21
"""In a frame: 8 magnitudes and angles, the frequency, ROCOF, 2 analogs and a digital word."""
MINUTE = 60 * RATE
CHECKED_SLOTS = 150
"""Those whose values are compared with tshark's. All are compared with what was sent."""
FIRST = 1_750_000_000 * RATE
# The file's name, the layout, and the seconds of 20 streams. A table is written by plain Python, so it gets fewer.
OUTPUTS = {
    "JSON Lines": ("out.jsonl", None, 180),
    "long CSV": ("out.csv", CsvLayout.LONG, 180),
    "wide CSV": ("out.csv", CsvLayout.WIDE, 180),
    "Parquet": ("out.parquet", None, 180),
    "COMTRADE": ("out.cfg", None, 180),
    "table": ("out.txt", None, 4),
}
_CHILD = """
import json, pathlib, sys, time
import pdc
def status(name):
    return next(int(line.split()[1]) * 1024 for line in open("/proc/self/status") if line.startswith(name))
"""
_DECODE = """
from pdc.batches.choice import Choice
from pdc.printing.captures import print_capture
print_capture(pathlib.Path(sys.argv[1]), Choice(), "jsonl", pathlib.Path("/dev/null"))
print(status("VmHWM"))
"""
_READ = """
pdc.read(sys.argv[1])
before, seconds = status("VmRSS"), []
for _ in range(int(sys.argv[3])):
    started = time.process_time()
    frames = len(pdc.read(sys.argv[2]))
    seconds.append(time.process_time() - started)
print(json.dumps([frames, min(seconds), status("VmHWM") - before]))
"""


def _minutes(streams, slots):
    """The frames of each minute, shaped (slots, streams). Measured values take all of a float's digits."""
    for first in range(0, slots, MINUTE):
        own = FIRST + np.arange(first, min(first + MINUTE, slots))[:, None]
        # With a generator for each quantity, a short file is the start of a long one.
        magnitudes, angles, frequencies, analogs = np.random.default_rng(first).spawn(4)
        frames = np.zeros((len(own), streams), FRAME)
        frames["head"], frames["idcode"] = (0xAA01, FRAME.itemsize), np.arange(1, streams + 1)
        frames["stamp"][..., 0], frames["stamp"][..., 1] = own // RATE, np.rint(own % RATE * 1e6 / RATE)
        blocks = frames["block"]
        blocks["phasors"][..., 0] = magnitudes.normal(132_000, 500, (*frames.shape, 8))
        blocks["phasors"][..., 1] = angles.uniform(-3.14, 3.14, (*frames.shape, 8))
        blocks["frequency"] = frequencies.normal((60, 0), 0.01, (*frames.shape, 2))
        blocks["analogs"], blocks["digital"] = analogs.normal(0, 100, (*frames.shape, 2)), frames["idcode"]
        workload.add_crcs(frames.ravel().view(np.uint8))
        yield frames


def _records(payloads, sent):
    """A record of Ethernet, IPv4 and TCP for each payload, shaped (slots, streams, bytes). ``sent`` came before."""
    slots, streams, size = payloads.shape
    records = np.zeros((slots, streams, 70 + size), np.uint8)
    for n in range(streams):
        ip = struct.pack(">BBHHHBBH8B", 0x45, 0, 40 + size, 0, 0x4000, 64, 6, 0, 192, 0, 2, 10 + n, 192, 0, 2, 1)
        tcp = struct.pack(">HHIIBBHHH", 4712, 50000 + n, 0, 1, 0x50, 0x18, 1000, 0, 0)
        records[:, n, :70] = list(struct.pack("<4I", 0, 0, 54 + size, 54 + size) + bytes(12) + b"\x08\0" + ip + tcp)
    records[..., 54:58] = (sent + size * np.arange(slots)).astype(">u4").view(np.uint8).reshape(-1, 1, 4)
    records[..., 70:] = payloads
    return records


def _write(path, streams, slots):
    """A connection for each stream and a segment for each frame; or, unless it is named .pcap, the frames alone.

    In a pcap each stream sends its configuration once a minute, so files of as many frames have as many of those.
    A raw file has them once: each sends 64 KiB through Python, which would slow one stream more than twenty.
    """
    configs = np.array([[list(workload.cfg2(n + 1)) for n in range(streams)]], np.uint8)
    is_pcap, sent = path.suffix == ".pcap", 1
    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, 1) * is_pcap)
        for frames in _minutes(streams, slots):
            for payloads in [configs] * (is_pcap or sent == 1) + [frames[..., None].view(np.uint8)]:
                file.write(_records(payloads, sent) if is_pcap else payloads)
                sent += payloads[:, 0].size
    return path


def _sent(streams, slots):
    return np.concatenate([frames["block"] for frames in _minutes(streams, slots)])


def _check_recording(recording, sent):
    for n in range(sent.shape[1]):
        pmu, own = recording.pmu(n + 1), sent[:, n]
        assert np.array_equal(np.float32(pmu.magnitude), own["phasors"][..., 0]), "a magnitude is wrong"
        assert np.allclose(np.radians(pmu.angle), own["phasors"][..., 1], 0, 1e-6), "an angle is wrong"
        assert np.array_equal(np.float32(pmu.frequency), own["frequency"][:, 0]), "a frequency is wrong"
        assert np.array_equal(np.float32(pmu.analogs), own["analogs"]), "an analog is wrong"


def _check_output(name, path, sent):
    """A format with a line for each frame must have them in the capture's order."""
    if name == "JSON Lines":
        found = re.findall(rb'"V7", "magnitude": ([\d.]+)', path.read_bytes())
    elif name == "long CSV":
        found = csv.read_csv(path)["V7 magnitude"].to_numpy()
    elif name == "table":
        found = re.findall(rb"V7 ([\d.]+) @", path.read_bytes())
    else:
        _check_recording(pdc.read(path), sent)
        return
    assert np.allclose(np.array(found).astype(float), sent["phasors"][..., 7, 0].ravel(), 1e-6), f"{name} is wrong"


def _decode(capture, output, layout):
    started = time.process_time()
    print_capture(capture, Choice(), None, output, layout)
    return time.process_time() - started


def _in_child(script, *arguments, code=Path(__file__).parents[1]):
    line = [sys.executable, "-c", _CHILD + script, *map(str, arguments)]
    return json.loads(subprocess.check_output(line, **release.options(code)))


def _compare(figures, folder, kind, name, scale=1, rounds=ROUNDS):
    """Gives the microseconds for a frame of the 20 streams."""
    file, layout, seconds = OUTPUTS[name]
    slots, output = scale * seconds * RATE, Path(folder, file)
    one = _write(Path(folder, f"one.{kind}"), 1, STREAMS * slots)
    many = _write(Path(folder, f"many.{kind}"), STREAMS, slots)
    _decode(_write(Path(folder, f"short.{kind}"), 2, 1500), output, layout)  # It loads the kernels.
    costs = [[_decode(each, output, layout) for each in (one, many)] for _ in range(rounds)]
    _check_output(name, output, _sent(STREAMS, slots))
    alone, together = np.min(costs, axis=0) * 1e6 / (STREAMS * slots)
    note = f"({together:.2f} us a frame, against {alone:.2f})"
    figures.add(f"{STREAMS * slots:,} frames, {kind} to {name}", together / alone, "times", at_most=1.3, note=note)
    return together


def interleaved(figures):
    """`pdc decode` of 20 interleaved streams, against one stream of as many frames. CPU time, without the start-up."""
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("raw", "pcap"):
            for name in OUTPUTS:
                _compare(figures, folder, kind, name)


def interleaved_large(figures):
    """As `interleaved`, with ten times the frames: from a pcap, to a format of each kind."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("COMTRADE", "Parquet", "long CSV"):
            usual, large = _compare(figures, folder, "pcap", name), _compare(figures, folder, "pcap", name, 10, 2)
            figures.add(f"time for a frame of {name}, against the usual size", large / usual, "times", at_most=1.3)
        usual = _in_child(_DECODE, _write(Path(folder, "usual.pcap"), STREAMS, 3 * MINUTE))
        large = _in_child(_DECODE, Path(folder, "many.pcap"))
        note = f"({large / 1e6:.0f} MB)"
        figures.add("peak memory for JSON Lines, against the usual size", large / usual, "times", 1.2, note=note)


def _read(path, warm, rounds=ROUNDS, **options):
    """In a fresh process: frames a second of CPU time, and the bytes of memory for each frame at the peak."""
    frames, seconds, memory = _in_child(_READ, warm, path, rounds, **options)
    return frames / seconds, memory / frames


def _tshark(path, *options):
    """Its CPU time, and what it printed."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    run = subprocess.run(["tshark", "-n", "-r", path, *options], capture_output=True, check=True, encoding="utf-8")
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, run.stdout


def _tshark_speed(path, empty):
    """Frames a second, without its start-up, in its quickest form: that works out each phasor, but prints its name."""
    fields = "soc fracsec_raw phasor actual_frequency_value rate_change_frequency analog_value digital_status_word"
    options = "-Tfields", *(f"-esynphasor.{field}" for field in fields.split())
    (seconds, text), (start_up, _) = _tshark(path, *options), _tshark(empty, *options)
    return text.count("V7") / (seconds - start_up)


def _check_with_tshark(recording, path):
    """``path`` is the start of the recording's file. tshark prints three decimals, or six digits."""
    text = _tshark(path, "-O", "synphasor", "-Y", "synphasor.frtype == 0")[1]
    patterns = {
        "magnitude": r"([\d.]+)V ∠",
        "angle": r"∠ *([-\d.]+)°",
        "analogs": r'Analog value #.*", *([-\d.]+)',
        "frequency": r"Actual frequency value: ([\d.]+)",
        "rocof": r"Rate of change of frequency: ([-\d.e]+)",
    }
    for name, pattern in patterns.items():
        ours = np.stack([getattr(recording.pmu(n + 1), name)[:CHECKED_SLOTS] for n in range(STREAMS)], 1).ravel()
        tolerances = (1e-5, 0) if name in ("frequency", "rocof") else (0, 1e-3)
        assert np.allclose(np.array(re.findall(pattern, text), float), ours, *tolerances), f"tshark's {name} differs"


def pcap(figures):
    """`pdc.read` of a 200 MB pcap of 20 TCP streams. tshark and the release, being slow, read only its first minute."""
    slots = 17 * MINUTE
    with tempfile.TemporaryDirectory() as folder:
        sizes = {"whole.pcap": slots, "whole.raw": slots, "tenth.pcap": slots // 10}
        sizes |= {"start.pcap": MINUTE, "warm.pcap": CHECKED_SLOTS, "empty.pcap": 1}
        whole, raw, tenth, start, warm, empty = (_write(Path(folder, name), STREAMS, n) for name, n in sizes.items())
        recording = pdc.read(whole)
        _check_recording(recording, _sent(STREAMS, slots))
        (speed, memory), (small_speed, small_memory) = _read(whole, warm), _read(tenth, warm)
        size = f"({whole.stat().st_size / 1e6:.0f} MB in {len(recording) / speed:.2f} s)"
        figures.add("million values a second", speed * VALUES / 1e6, note=size)
        figures.add("speed, against the same frames as raw bytes", speed / _read(raw, warm)[0], "times")
        figures.add("time for a frame, against a tenth of the file", small_speed / speed, "times", at_most=1.5)
        note = f"({memory:.0f} bytes)"
        figures.add("memory for a frame, against a tenth of the file", memory / small_memory, "times", 1.1, note=note)
        if old := release.folder():
            before = _read(start, empty, 1, code=old)[0]
            note = f"({before * VALUES / 1e6:.2f} million values a second)"
            figures.add("speed, against release 930fac6", speed / before, "times", at_least=10, note=note)
        if not shutil.which("tshark"):
            print("  skipped the comparison with tshark, which is not installed")
            return
        _check_with_tshark(recording, warm)
        theirs = _tshark_speed(start, empty)
        note = f"({theirs * VALUES / 1e6:.2f} million values a second, without its start-up)"
        figures.add("speed, against tshark", speed / theirs, "times", at_least=20, note=note)
