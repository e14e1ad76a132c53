"""The fuzzer's targets among waveform files and sample datagrams. Only a ``PhasornetError`` may come out."""

import struct
import tempfile
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from pmu.live.reporter import MeterReporter
from pmu.offline.job import EstimationJob
from pmu.settings import Pmu
from pmu.sources.openpmu import DatagramStream
from pmu.sources.raw import Framer
from pmu.waveforms import Block, open_recording
from pmu.waveforms.merging import MergingUnit
from pmu.waveforms.selection import Selection
from protocol import PhasornetError
from protocol.formats.openpmu import parse_datagram
from protocol.formats.record import RecordFormat
from tests.pmu import wave_kit as kit

BETWEEN = b"\n====\n"
SECOND = 1_800_000_000
PMUS = {kind: Pmu(id=1, nominal=50, sample_rate=800, source={"kind": kind}) for kind in ("openpmu", "sv")}


def estimate(files):
    with tempfile.TemporaryDirectory() as folder, suppress(PhasornetError):
        for name, data in files.items():
            (path := Path(folder, name)).write_bytes(data)
        job = EstimationJob(Selection(open_recording(path)), "P", None)
        for batch in islice(job.batches(), 3):
            RecordFormat(job.config).lines(batch)


def comtrade(data):
    """A .cfg and a .dat with BETWEEN between them, or else a .cff."""
    config, apart, rows = data.partition(BETWEEN)
    estimate({"a.dat": rows, "a.cfg": config} if apart else {"a.cff": data})


def waveform(data):
    """CSV, WAV or a capture, as its first bytes say."""
    estimate({"a.csv": data})


def datagrams(data):
    """Pieces with BETWEEN between them go to OpenPMU's parser, to that of sampled values, and to the framer."""
    pieces, joiner, framer = data.split(BETWEEN)[:50], DatagramStream(0, 1e-6), Framer(6, b"\xa5\x5a")
    unit = MergingUnit(None, 4000 if len(data) % 2 else None, len)
    deliveries = {"openpmu": [], "sv": unit.feed([(SECOND * 10**9, piece) for piece in pieces], last=True)}
    for piece in pieces:
        assert all(len(frames) % 6 == 0 for frames, _ in framer.feed(piece))
        with suppress(PhasornetError):
            deliveries["openpmu"] += joiner.feed(parse_datagram(piece))
    for kind, pmu in PMUS.items():
        if deliveries[kind]:
            reporter = MeterReporter(pmu, pmu.source)
            for delivery in deliveries[kind]:
                (reporter.feed if isinstance(delivery, Block) else reporter.connect)(delivery)


def seeds(target):
    volts = kit.three_phases(np.arange(48) / 400)
    if target is comtrade:
        stamps = np.arange(48) * 2500 + 10_000 * (np.arange(48) > 40)
        records = [
            ("ASCII", [(400, 48)], {"revision": 1991, "start": "01/31/24,13:05:09.0"}),
            ("BINARY", [(400, 36), (50, 40), (400, 48)], {}),
            ("BINARY32", [(0, 48)], {"stamps": stamps}),
            ("FLOAT32", [(400, 48)], {"stamps": stamps, "revision": 2013, "tail": ["-5h30,0", "B,3"]}),
        ]
        files = [(kind, *kit.comtrade_files(100 * volts, rates, kind, **more)) for kind, rates, more in records]
        pairs = [config.replace("BAY", "Ячейка").encode("cp1251") + BETWEEN + rows for _, config, rows in files]
        return pairs + [kit.cff(config, rows, kind) for kind, config, rows in files[:2]]
    frames = [kit.sv_frame([((3980 + 2 * n + k) % 4000, volts[:, n]) for k in (0, 1)]) for n in range(14)]
    if target is datagrams:
        xml = [kit.openpmu_datagram(SECOND, n, volts[:, 16 * n : 16 * n + 16], rate=400) for n in range(3)]
        return [BETWEEN.join(xml), xml[0], BETWEEN.join(frames), frames[0], (b"\xa5\x5a" + bytes(6)) * 9]
    rows = "".join(f"{2.5 * n},{a:.1f},{b:.1f}\n" for n, (a, b, _) in enumerate(volts.T))
    dated = "".join(f"31.01.2024;13:05:09,{25 * n:04};{a:.0f}\n" for n, a in enumerate(volts[0]))
    wav = struct.pack("<4sI8sIHHIIHH4sI", b"RIFF", 0, b"WAVEfmt ", 16, 1, 1, 400, 800, 2, 16, b"data", 96)
    texts = [
        f"Title\ntime (ms),VA [kV],IA\n{rows}",
        f"Datum;Zeit;U1\n{dated}",
        f"X,CH1,CH2,Start,Increment\nSequence,Volt,Volt,-1,1e-3\n{rows}",
    ]
    capture = kit.timed_pcap((SECOND * 10**9 + n * 500_000, frame) for n, frame in enumerate(frames))
    return [*map(str.encode, texts), wav + volts[0].astype("<i2").tobytes(), capture]
