"""`pmu run --output`: an hour of a small fleet, written with no clock, and checked against its signals' formulas."""

import os
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from benchmarks.harness import process
from tests.kit import wire

PMUS, RATE, START = 10, 60, 1_800_000_000
SECONDS = int(os.environ.get("BENCHMARK_DATASET_SECONDS", 3600))
FRAME = np.dtype(
    [
        *[(name, ">u2") for name in ("sync", "size", "id")],
        *[(name, ">u4") for name in ("soc", "fraction")],
        ("stat", ">u2"),
        ("phasors", ">f4", (8, 2)),
        *[(name, ">f4") for name in ("frequency", "rocof")],
        ("crc", ">u2"),
    ]
)
NAMES = "VA", "VB", "VC", "IA", "IB", "IC", "V1", "I1"
PHASES = np.exp(-2j * np.pi / 3 * np.arange(3))
CURRENT = 100 * np.exp(-1j * np.radians(20))
PHASORS = np.array([*(7200 * PHASES), *(CURRENT * PHASES), 7200, CURRENT])


def deviation(idcode):
    """Hertz. Each makes whole turns by START, so PMU n's angle there is n degrees."""
    return idcode / 100


def settings():
    return "".join(
        f"[[pmu]]\nid = {n}\nsource = {{ frequency = {60 + deviation(n):.2f}, angle = {n}, noise = 0.0001 }}\n"
        for n in range(1, PMUS + 1)
    )


def wrong(idcode, microseconds, phasors, frequency):
    """How many of a PMU's reports are missing, or off by over 0.1 % TVE or 5 mHz."""
    seconds = np.arange(SECONDS * RATE) / RATE
    if len(microseconds) != len(seconds):
        return len(seconds)
    truth = PHASORS * np.exp(1j * (2 * np.pi * deviation(idcode) * seconds + np.radians(idcode)))[:, None]
    is_right = (abs(phasors / truth - 1) < 1e-3).all(axis=1) & (abs(frequency - 60 - deviation(idcode)) < 5e-3)
    return int((~(is_right & (microseconds == START * 10**6 + np.rint(seconds * 1e6).astype(int)))).sum())


def wrong_in_capture(path):
    with path.open("rb") as file:
        head = file.read(4096)
    frames = np.fromfile(path, FRAME, offset=PMUS * int.from_bytes(head[2:4]))
    count = sum(wire.crc(frames[at : at + 1].tobytes()) != 0 for at in range(0, len(frames), 1001))
    count += int((frames["stat"] != 0).sum())
    for idcode in range(1, PMUS + 1):
        own = frames[frames["id"] == idcode]
        phasors = own["phasors"][..., 0] * np.exp(1j * own["phasors"][..., 1])
        count += wrong(idcode, own["soc"].astype(int) * 10**6 + own["fraction"], phasors, own["frequency"])
    return count


def wrong_in_table(path):
    import pyarrow.csv

    table, count = pyarrow.csv.read_csv(path), 0
    is_long = "id" in table.column_names
    for idcode in range(1, PMUS + 1):
        own, prefix = (table.filter(table["id"].to_numpy() == idcode), "") if is_long else (table, f"PMU {idcode}:")
        magnitudes, angles = (
            np.column_stack([own[f"{prefix}{name} {part}"] for name in NAMES]) for part in ("magnitude", "angle")
        )
        times = own["time"].to_numpy().astype("datetime64[us]").astype(int)
        count += wrong(
            idcode, times, magnitudes * np.exp(1j * np.radians(angles)), own[f"{prefix}frequency"].to_numpy()
        )
    return count


def write(path, seconds, *flags):
    """The whole command's seconds by the clock, and what else it cost."""
    started, before, peak = time.monotonic(), os.times(), 0
    arguments = path.with_name("fleet.toml"), "--output", path, "--duration", seconds, "--start", START, *flags
    with process("pmu", "run", *arguments) as command:
        while command.poll() is None:
            with suppress(OSError, StopIteration):  # It has just ended.
                peak = command.megabytes("VmHWM")
            time.sleep(0.02)
        assert command.returncode == 0
    elapsed, busy = time.monotonic() - started, sum(os.times()[2:4]) - sum(before[2:4])
    return elapsed, f"({busy:.1f} s of a core, {peak:.0f} MB at its peak, a file of {path.stat().st_size / 1e6:.0f} MB)"


def hour(figures):
    """an hour of 10 noisy PMUs at 60 frames/s, each at its own frequency, written to a file"""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "fleet.toml").write_text(settings())
        for name, file, flags, check in (
            ("a capture", "hour.c37", [], wrong_in_capture),
            ("a long CSV", "hour.csv", [], wrong_in_table),
            ("a wide CSV", "hour.csv", ["--layout", "wide"], wrong_in_table),
        ):
            write(path := Path(folder, file), 1, *flags)  # So that no kernel is compiled in the measured run.
            seconds, cost = write(path, SECONDS, *flags)
            figures.add(f"{name}, against real time", SECONDS / seconds, "times", at_least=100, note=cost)
            figures.add("reports missing or wrong", check(path), at_most=0)
            path.unlink()
