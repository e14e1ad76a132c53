"""Devices in real time, at the operating system's edge. Each gives 100 V RMS at 50.1 Hz and 30 degrees, by UTC.

As a program, this sends sampled values on the interface that it is given.
"""

import fcntl
import os
import socket
import struct
import sys
import threading
import time
from contextlib import suppress

import numpy as np

from tests.pmu.wave_kit import openpmu_datagram, sv_frame, three_phases

FREQUENCY = 50.1


def paced(rate, size, stop):
    """The number of each block's first sample since 1970, and its three voltages, as soon as it is complete."""
    first = int(time.time() * rate) // size * size
    while not stop.wait(max((first + size) / rate - time.time(), 0)):
        yield first, three_phases((first % (10 * rate) + np.arange(size)) / rate, FREQUENCY)
        first += size


class StandIn:
    """Runs ``send(stop)`` in a thread, again whenever its reader goes away."""

    def __init__(self, send):
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, args=[send], daemon=True)

    def _run(self, send):
        while not self._stop.wait(0.02):
            with suppress(OSError):
                send(self._stop)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join(0.5)


def counts(volts, code="<i2"):
    return np.rint(100 * volts.T).astype(code).tobytes()


def into_fifo(path, rate, encode):
    def send(stop):
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_NONBLOCK), "wb", 0) as fifo:
            os.set_blocking(fifo.fileno(), True)
            for first, volts in paced(rate, rate // 50, stop):
                fifo.write(encode(first, volts))

    return StandIn(send)


def iio_tree(root):
    """Three 14-bit inputs with junk in their spare bits, one that is left off, and a stamp that needs padding."""
    files = {"name": "test-adc", "sampling_frequency": 1000, "current_timestamp_clock": "monotonic"}
    files |= {"in_voltage_scale": 20, "in_voltage2_scale": 40, "in_voltage1_offset": -8192}
    files |= {f"buffer/{name}": 0 for name in ("enable", "length", "watermark")}
    types = {"voltage0": "be:s14/16>>2", "voltage1": "le:u14/16>>0", "voltage2": "le:s14/32>>4"}
    for index, (name, kind) in enumerate((types | {"voltage10": "le:s16/16>>0", "timestamp": "le:s64/64>>0"}).items()):
        files |= {
            f"scan_elements/in_{name}_{key}": value for key, value in (("en", 0), ("index", index), ("type", kind))
        }
    folder = root / "sys/bus/iio/devices/iio:device3"
    for name, value in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{value}\n")
    (root / "dev").mkdir()
    os.mkfifo(root / "dev/iio:device3")
    return folder, iio_device(root)


def iio_device(root):
    def encode(first, volts):
        return b"".join(
            struct.pack(">h", round(50 * a) << 2 | 3)
            + struct.pack("<Hiq", round(50 * b) + 8192 | 0xC000, (round(25 * c) & 0x3FFF) << 4 | 0x500005, n * 250_000)
            for n, (a, b, c) in enumerate(volts.T, first)
        )

    return into_fifo(root / "dev/iio:device3", 4000, encode)


def into_terminal(descriptor):
    def send(stop):
        os.write(descriptor, b"booting\r\n\x01")
        for _, volts in paced(1000, 20, stop):
            os.write(descriptor, b"".join(b"\xa5\x5a" + counts(row, ">i2") for row in volts.T))

    return StandIn(send)


def sound_card(home):
    """ALSA's file plug-in reads a file as fast as it can, and copies it to a FIFO. Draining that sets the pace."""
    ten_seconds = (three_phases(np.arange(240_000) / 24_000, FREQUENCY).T / 200).astype("<f4").tobytes()
    (home / "card.raw").write_bytes(ten_seconds * 12)
    os.mkfifo(home / "copy")
    plug_in = f'type file; slave.pcm null; format raw; infile "{home}/card.raw"; file "{home}/copy"'
    (home / ".asoundrc").write_text(f"pcm.standin {{ {plug_in} }}")

    def drain(stop):
        with os.fdopen(os.open(home / "copy", os.O_RDWR), "rb") as copy:
            fcntl.fcntl(copy, fcntl.F_SETPIPE_SZ, 4096)
            copy.read(1)
            for _ in paced(24_000, 240, stop):
                copy.read(240 * 12)

    return StandIn(drain)


def to_port(port, kind, rate, size, encode, host="127.0.0.1"):
    def send(stop):
        with socket.socket(type=kind) as sock:
            sock.connect((host, port))
            for first, volts in paced(rate, size, stop):
                sock.sendall(encode(first, volts))

    return StandIn(send)


def openpmu(port):
    def encode(first, volts):
        return openpmu_datagram(first // 12800, first % 12800 // 128, volts)

    return to_port(port, socket.SOCK_DGRAM, 12800, 128, encode, "127.0.0.2")


if __name__ == "__main__":
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as link:
        link.bind((sys.argv[1], 0))
        for number, block in paced(4000, 80, threading.Event()):
            if time.time() - number / 4000 > 0.2:  # A real unit is never so late that its second is in doubt.
                continue
            for n, row in enumerate(block.T, number):
                link.send(sv_frame([(n % 4000, row)]))
            link.send(sv_frame([(0, [1, 2, 3])], stream="OTHER"))
