"""The sources' own formats and settings, with no device."""

import math
import struct
import time
from contextlib import nullcontext
from itertools import islice
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import wavfile

from pmu.fleet import warm_up
from pmu.live.feed import gathered, measuring, reporters_for
from pmu.settings import load_fleet
from pmu.sources.iio import Element, laid_out
from pmu.sources.measured import numbered_inputs
from pmu.sources.openpmu import DatagramStream
from pmu.sources.playback import play
from pmu.sources.raw import Framer
from pmu.waveforms import Block, open_recording
from pmu.waveforms.merging import MergingUnit
from pmu.waveforms.pcm import SampleFormat
from protocol.errors import FrameError, InputError
from protocol.formats.openpmu import parse_datagram
from tests.kit.peers import until
from tests.pmu.wave_kit import cff, comtrade_files, openpmu_datagram, sv_frame, three_phases, timed_pcap

SECOND = 1_800_000_000
RAW = "kind='raw', url='-', format='s16le', inputs=2, sample_rate=4800"


@pytest.mark.parametrize(
    ("name", "data", "values"),
    [
        ("S16_LE", "0080 ff7f", [-32768, 32767]),
        ("s24be", "fffffe 010000", [-2, 65536]),
        ("S24_3LE", "feffff 000001", [-2, 65536]),
        ("u24le", "feffff 000001", [0xFFFFFE, 65536]),
        ("u8", "00 ff", [0, 255]),
        ("f32be", "3fc00000 7f800000", [1.5, math.nan]),
    ],
)
def test_sample_formats(name, data, values):
    np.testing.assert_array_equal(SampleFormat.named(name).decode(bytes.fromhex(data), 2)[:, 0], values)


def test_alsas_padded_24_bits_are_not_taken_for_packed_ones():
    with pytest.raises(ValueError, match="s32le with bits = 24"):
        SampleFormat.named("S24_LE")


@pytest.mark.parametrize("size", [1, 5, 1000])
def test_a_marker_finds_the_frames_again_after_a_lost_byte(size):
    frames = [b"\xa5\x5a" + (b"\xa5\x5a" if n == 1 else n.to_bytes(2)) for n in range(30)]
    line = b"\x5a\xa5" + b"".join(frames[:15]) + frames[15][:3] + b"".join(frames[16:])
    framer = Framer(2, b"\xa5\x5a")
    runs = [run for at in range(0, len(line), size) for run in framer.feed(line[at : at + size])]
    assert b"".join(data for data, _ in runs) == b"".join(frame[2:] for frame in frames[:15] + frames[16:29])
    assert [data[:2] for data, lost in runs if lost] == [b"\0\x10"]


def test_iio_scans_are_laid_out_as_the_kernel_does():
    """The first type is the example in the kernel's documentation."""
    types = ["le:s12/16>>4", "be:u24/32>>0", "le:s16/16X4>>0", "le:u8/8>>0"]
    elements, size = laid_out([Element.parse("x", text) for text in types])
    assert ([element.offset for element in elements], size) == ([0, 4, 8, 16], 24)
    scans = np.frombuffer(struct.pack("<H2x4s16x", 0xFFE7, b"\xff\x80\0\1"), np.uint8).reshape(1, 24)
    assert [element.values(scans)[0] for element in elements[:2]] == [-2, 0x800001]
    with pytest.raises(InputError, match="cannot be read"):
        Element.parse("x", "le:s16/16>>4")


def test_openpmu_is_timed_by_its_frame_count_and_survives_loss_and_copies():
    volts = np.array([[100.0, -300.0] * 64])
    joiner = DatagramStream(3600 * 10**9, math.inf)
    frames = [118, 119, 119, 120, 122, 121, 123]
    datagrams = [openpmu_datagram(SECOND + n // 120, n % 120, volts, rate=15360) for n in frames]
    inputs, *blocks = [each for data in datagrams for each in joiner.feed(parse_datagram(data))]
    assert [(c.name, c.quantity, c.phase) for c in inputs] == [("Bus_Va", "voltage", "A")]
    starts = [block.second - SECOND + 3600 + block.times[0] for block in blocks]
    assert starts == pytest.approx(np.array([118, 119, 120, 122, 123]) / 120, abs=1e-8)
    assert [block.follows for block in blocks] == [False, True, True, False, True]
    assert blocks[0].samples[0, :2].tolist() == [100, -200] and blocks[0].suspect[0, :2].tolist() == [False, True]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"<OpenPMU>", b'<!DOCTYPE a [<!ENTITY b "c">]><OpenPMU>', "not plain XML"),
        (b"</OpenPMU>", b"", "not XML"),
        (b"Samples", b"Phasors", "not an OpenPMU datagram of samples"),
        (b"<n>4", b"<n>999999999", "its n is"),
        (b"<n>4", b"<n>5", "8 bytes for 5 samples"),
        (b"<Range>200", b"<Range>nan", "Range of nan"),
        (b"<Date>2027", b"<Date>1027", "no readable Date"),
    ],
)
def test_bad_datagrams_are_refused_with_the_cause(old, new, message):
    with pytest.raises(FrameError, match=message):
        parse_datagram(openpmu_datagram(SECOND, 0, np.ones((1, 4))).replace(old, new))


def merged(numbers, rate=4000, delay=0.001, each=1, **options):
    notes = []
    unit = MergingUnit(None, None, notes.append)
    frames = [
        (
            SECOND * 10**9 + round((n / rate + delay) * 1e9),
            sv_frame([((n + k) % rate, [1, 2, 3]) for k in range(each)], **options),
        )
        for n in numbers
    ]
    return [block for frame in frames for block in unit.feed([frame])], notes


def test_sampled_values_across_the_second_with_a_loss_and_a_copy():
    blocks, _ = merged([3997, 3998, 4000, 4001, 4001, 4002])
    assert [(b.second - SECOND, round(4000 * b.times[0]), len(b.times), b.follows) for b in blocks] == [
        (0, 3997, 2, False),
        (1, 0, 1, False),
        (1, 1, 1, True),
        (1, 2, 1, True),
    ]
    assert blocks[0].samples[:, 0] == pytest.approx([0.1, 0.2, 0.3, 0, 1, 2, 3, 0])
    (block,), _ = merged([12792, 12800], rate=12800, each=8, vlan=False)
    assert (block.rate, len(block.times), block.time_error) == (12800, 16, 4e-6)


def test_sampled_values_pass_on_their_flags():
    def block(**options):
        return merged([3999, 4000], **options)[0][0]

    assert block(synch=0).time_error == block(synch=1).time_error == math.inf and block(delay=0.3).time_error == 1
    assert np.isnan(block(quality=1).samples).all() and not block(quality=0x2000).suspect.any()
    assert block(quality=3).suspect.all() and block(quality=0x800).suspect.all()


def test_a_loop_keeps_the_recorded_angle_and_never_runs_ahead(tmp_path):
    volts = three_phases(0.0123 + np.arange(530) / 4000)
    files = comtrade_files(100 * volts, [(4000, 530)], start="31/01/2024,13:05:09.012300")
    (tmp_path / "a.cff").write_bytes(cff(*files, "BINARY"))
    clock = SimpleNamespace(now=SECOND * 10**9 + 777_777_777, is_set=lambda: False)
    clock.wait = lambda seconds: setattr(clock, "now", clock.now + round(seconds * 1e9))
    player = play(open_recording(tmp_path / "a.cff", "stored"), 50, clock, in_sync=False, now=lambda: clock.now)
    joints = 0
    for block in filter(lambda each: isinstance(each, Block), islice(player, 43)):
        assert block.samples == pytest.approx(three_phases(block.times), abs=0.01)
        assert block.times[-1] == pytest.approx((clock.now - block.second * 10**9) / 1e9, abs=1e-6)
        joints += not block.follows
    assert joints == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source.kind = 'soundcard'", "there is no kind 'soundcard': did you mean 'sound'"),
        ("source = { kind = 'raw', url = '-' }", "a raw source needs format, inputs, sample_rate"),
        (f"source = {{ {RAW}, pps = 2 }}", "PMU 1: standard input: it has no input 2: they are numbered from 0 to 1"),
        (f"source = {{ {RAW}, pps = 1, channels = ['VA', 'IA'] }}", "2 channels are listed, but it has 1 input"),
        (f"source = {{ {RAW}, channels = {{ name = 'VA', ratio = 0 }} }}", r"source.channels\[1\].ratio: cannot be 0"),
        (f"source = {{ {RAW.replace('4800', '400')} }}", "at least 480, for 8 samples per cycle"),
        (f"source = {{ {RAW.replace('-', 'pmu.toml')} }}", 'a file is played by kind = "recording"'),
        (f"workers = 2\nsource = {{ {RAW} }}", "cannot be shared among workers"),
        (f"format = 'integer'\nsource = {{ {RAW} }}", "give both"),
        (f"faults.loss = 0.1\nsource = {{ {RAW} }}", "faults are for simulated PMUs"),
        (f"count = 2\nsource = {{ {RAW} }}\n[[pmu]]\nid = 2\nsource.pps = 1", "PMUs 1 and 2 both read standard input"),
        (f"count = 101\nsource = {{ {RAW} }}", "over the limit of 100"),
        ("source = { kind = 'sv' }", "either source.interface or source.file"),
        ("source = { kind = 'sv', interface = 'lo', channels = 'Vx' }", "has no channel 'Vx'"),
        ("source = { kind = 'recording', file = 'none.cfg' }", "cannot read .*none.cfg: no such file"),
        ("source = { kind = 'openpmu', url = 'tcp://127.0.0.1:1' }", "come by UDP"),
    ],
)
def test_mistakes_in_the_settings(tmp_path, text, message):
    (tmp_path / "pmu.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        warm_up(load_fleet(tmp_path / "pmu.toml"))


def test_a_pmu_inherits_a_measured_source_key_by_key(tmp_path):
    text = f"source = {{ {RAW} }}\n[[pmu]]\nid = 1\nsource.channels = 'VB'\n[[pmu]]\nid = 2\nsource.kind = 'signal'"
    (tmp_path / "pmu.toml").write_text(text)
    first, second = load_fleet(tmp_path / "pmu.toml").pmus
    assert (first.source.inputs, first.source.channels[0].name, second.source.voltage) == (2, "VB", 7200)


@pytest.mark.parametrize(("stated", "true"), [(4000, 4800), (4800, 4000), (4000, 4000)])
def test_a_stated_rate_that_the_count_contradicts_is_not_believed(stated, true, tmp_path):
    notes, numbers = [], range(true - 900, 2 * true - 900)
    frames = [(SECOND * 10**9 + n * 10**9 // true, sv_frame([(n % true, [1, 2, 3])])) for n in numbers]
    unit = MergingUnit(None, stated, notes.append)
    blocks = [block for at in range(0, true, 100) for block in unit.feed(frames[at : at + 100])]
    assert {block.suspect.all() for block in blocks[10:]} == {stated != true} == {"correct sample_rate" in str(notes)}

    (path := tmp_path / "a.pcap").write_bytes(timed_pcap(frames))
    with nullcontext() if stated == true else pytest.raises(InputError, match=f"does not count {stated:,} samples"):
        assert sum(len(block.times) for block in open_recording(path, sample_rate=stated).blocks()) == true


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("source = { kind = 'recording' }", "^fleet.toml: PMU 1: a recording needs source.file"),
        ("source = { kind = 'grid' }", "^fleet.toml: a source of kind grid needs a case"),
        (
            "[[pmu]]\nid = 3\nsource = { kind = 'grid', case = 'kundur', bus = 99 }",
            "^fleet.toml: PMU 3: there is",
        ),
        (f"source = {{ {RAW} }}\nquality = true", "^PMU 1: its source has no rated voltage"),
    ],
)
def test_a_mistake_names_its_file_and_its_pmu_once(settings, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fleet.toml").write_text(settings)
    with pytest.raises(InputError, match=message):
        warm_up(load_fleet(Path("fleet.toml")))


def test_blocks_that_pile_up_are_joined_but_never_across_a_gap_or_a_change_of_inputs():
    def blocks(first, last, follows=True):
        times = [np.arange(48 * n, 48 * n + 48) / 4800 for n in range(first, last)]
        return [Block(SECOND, t, t[None], 4800, follows or t is not times[0]) for t in times]

    inputs, found = numbered_inputs(1), []
    for each in gathered([*blocks(0, 30), *blocks(31, 33, follows=False), inputs, *blocks(33, 34)]):
        found.append(each if each is inputs else (round(100 * each.times[0]), each.samples.shape[1], each.follows))
    assert found == [(0, 1200, True), (25, 240, True), (31, 96, False), inputs, (33, 48, True)]


async def test_reports_that_a_stalled_loop_holds_up_are_counted_as_late(tmp_path, caplog):
    wavfile.write(path := tmp_path / "a.wav", 4000, three_phases(np.arange(240_000) / 4000)[0].astype(np.float32))
    warm_up(fleet := load_fleet(source={"kind": "recording", "file": path}))
    (reporter,) = reporters = reporters_for(fleet.pmus)
    async with measuring(reporters):
        await until(lambda: reporter.sent)
        late, sent = reporter.late, reporter.sent
        time.sleep(0.6)
        await until(lambda: reporter.late - late >= 15)
    assert reporter.late - late <= reporter.sent - sent and "PMU 1 is falling behind" in caplog.text
