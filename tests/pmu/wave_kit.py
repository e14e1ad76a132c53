"""Waveforms, and the files and datagrams that carry them, written without the product's code."""

import base64
import struct
from datetime import UTC, datetime

import numpy as np
import pytest

from pmu.offline.job import EstimationJob
from pmu.waveforms import open_recording
from pmu.waveforms.selection import Selection
from tests.kit.processes import SHARED

WAVEFORMS = SHARED / "waveforms"


def reference(name):
    if not (WAVEFORMS / name).exists():
        pytest.skip(f"the recording {name} is not in ../shared/data/waveforms")
    return WAVEFORMS / name


def three_phases(times, frequency=50.0, rms=100.0, degrees=30.0):
    angles = 2 * np.pi * frequency * np.asarray(times) + np.radians(degrees - np.array([[0], [120], [240]]))
    return np.sqrt(2) * rms * np.cos(angles)


class Result:
    """All the reports of a file. ``seconds`` count from the whole second of the first."""

    def __init__(self, path, channels=None, estimator=None, rate=None, nominal=None, **options):
        self.recording = open_recording(path, **options)
        job = EstimationJob(Selection(self.recording, channels, nominal), estimator, rate)
        batches = list(job.batches())
        self.names, self.nominal = [phasor.name for phasor in job.config.pmus[0].phasors], job.selection.nominal
        self.time = np.concatenate([batch.time for batch in batches])
        self.seconds = (self.time - self.time[0] // 10**9 * 10**9) / 1e9
        polar = np.concatenate([batch.values.polar for batch in batches])
        self.phasors = polar[..., 0] * np.exp(1j * polar[..., 1])
        self.stat = np.concatenate([batch.values.stat[:, 0] for batch in batches])
        self.frequency = np.concatenate([batch.values.frequency[:, 0] for batch in batches])

    @staticmethod
    def job(path):
        return EstimationJob(Selection(open_recording(path)), None, None)

    def tve(self, frequency=50.0, rms=100.0, degrees=30.0, column=0):
        true = rms * np.exp(1j * (2 * np.pi * (frequency - self.nominal) * self.seconds + np.radians(degrees)))
        return abs(self.phasors[:, column] / true - 1)


def comtrade_files(raw, rates, kind="BINARY", stamps=None, revision=1999, start="31/01/2024,13:05:09.000000", tail=()):
    """The text of a .cfg and the bytes of its .dat: three voltages at 0.01 V a count, and one status channel."""
    ratios = "" if revision == 1991 else ",11000,110,S"
    lines = ["BAY,relay" + ("" if revision == 1991 else f",{revision}"), "4,3A,1D"]
    lines += [f"{n},V{phase},{phase},,V,0.01,0,0,-32767,32767{ratios}" for n, phase in enumerate("ABC", 1)]
    lines += ["1,Trip,0" if revision == 1991 else "1,Trip,,,0", "50", str(len(rates) if rates[0][0] else 0)]
    lines += [f"{rate},{end}" for rate, end in rates] + [start, start, kind] + ["1"] * (revision > 1991) + list(tail)
    stamps = np.arange(raw.shape[1]) * 1e6 / rates[0][0] if stamps is None else stamps
    rows = [
        (n, round(stamp), *map(round, values), 0)
        for n, (stamp, values) in enumerate(zip(stamps, raw.T, strict=True), 1)
    ]
    if kind == "ASCII":
        data = "".join(",".join(map(str, row)) + "\n" for row in rows).encode()
    else:
        code = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}[kind]
        data = b"".join(struct.pack(f"<II3{code}H", *row) for row in rows)
    return "\n".join(lines) + "\n", data


def cff(config, data, kind):
    marker = "DAT ASCII" if kind == "ASCII" else f"DAT {kind}: {len(data)}"
    return f"--- file type: CFG ---\n{config}--- file type: HDR ---\n--- file type: {marker} ---\n".encode() + data


def _ber(tag, body):
    size = bytes([len(body)]) if len(body) < 128 else b"\x82" + len(body).to_bytes(2)
    return bytes([tag]) + size + body


def sv_frame(samples, stream="MU01", synch=2, quality=0, vlan=True):
    """``samples`` has a (smpCnt, three volts) for each ASDU. Each current is a tenth of its voltage."""
    asdus = b""
    for count, volts in samples:
        values = [*(round(100 * v) for v in volts), 0] * 2
        data = b"".join(struct.pack(">iI", value, quality) for value in values)
        fields = (0x80, stream.encode()), (0x82, count.to_bytes(2)), (0x83, b"\0\0\0\1"), (0x85, bytes([synch]))
        asdus += _ber(0x30, b"".join(_ber(*field) for field in (*fields, (0x87, data))))
    pdu = _ber(0x60, _ber(0x80, bytes([len(samples)])) + _ber(0xA2, asdus))
    head = bytes.fromhex("010ccd040001 020000000001" + "81008001" * vlan + "88ba 4000")
    return head + (len(pdu) + 8).to_bytes(2) + bytes(4) + pdu


def timed_pcap(packets):
    records = (
        struct.pack("<IIII", *divmod(time // 1000, 10**6), len(data), len(data)) + data for time, data in packets
    )
    return struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(records)


def openpmu_datagram(second, frame, volts, rate=12800, span=200):
    count = volts.shape[1]
    when = datetime.fromtimestamp(second, UTC)
    text = f"<OpenPMU>\n<Format>Samples</Format><Date>{when:%Y-%m-%d}</Date>"
    text += f"<Time>{when:%H:%M:%S}.{1000 * frame * count // rate:03}</Time><Frame>{frame}</Frame>"
    text += f"<Fs>{rate}</Fs><n>{count}</n><bits>16</bits><Channels>{len(volts)}</Channels>"
    for n, row in enumerate(volts):
        payload = base64.b64encode(np.rint(row * 32768 / span).clip(-32768, 32767).astype(">i2").tobytes()).decode()
        text += f"<Channel_{n}><Name>Bus_V{'abc'[n]}</Name><Type>V</Type><Phase>{'abc'[n]}</Phase>"
        text += f"<Range>{span}</Range><Payload>{payload}\n</Payload></Channel_{n}>"
    return (text + "</OpenPMU>").encode()
