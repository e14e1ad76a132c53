"""Real devices' and other programs' bytes, against what Wireshark read in them."""

import json
import math
import subprocess
from collections import Counter

import numpy as np
import pytest

import pdc
from protocol.c37118.config_frames import pack_config
from protocol.c37118.decoder import Decoder
from protocol.c37118.encoder import Encoder
from protocol.c37118.frames import Command, FrameType, unpack, unpack_command
from protocol.c37118.receiver import ConfigFrame, DataFrame
from protocol.formats.capture import Capture
from tests.kit import wire
from tests.kit.processes import program, records, shared

DEVICES = ["C37.118_1PMU_TCP.241", "C37.118_1PMU_UDP.60", "C37.118_4in1PMU_TCP.60"]
STREAMS = [*DEVICES, "annex_d.7734", "pypmu_two_pmus.7734", "pypmu_float_deviation.7", "strongrid_cfg3.900"]
FILES = [(name, f"{name}.bin") for name in STREAMS] + [(name, name.rpartition(".")[0] + ".pcap") for name in DEVICES]


def expected(name):
    return json.loads(shared(f"{name}.expected.json").read_text())


def printed(value):
    return pytest.approx(value, abs=1e-3 + 1e-6 * abs(value))


@pytest.mark.parametrize(("name", "file"), FILES)
def test_pdc_decode_prints_the_expected_values(name, file):
    truth, decoded = expected(name), records("pdc", "decode", shared(file))
    assert len(decoded) == truth["frame_counts"]["data"]
    for frame in truth["data"]:
        record, config = decoded[frame["index"]], truth["config"]
        microseconds = frame["soc"] * 10**6 + round(frame["fraction"] * 10**6 / config["time_base"])
        assert record["time"] == f"{np.datetime64(microseconds, 'us')}Z"
        assert (record["stream"], record["time_quality"]) == (truth["idcode"], frame["time_quality"])
        for ours, theirs, described in zip(record["pmus"], frame["pmus"], config["pmus"], strict=True):
            assert (ours["id"], ours["station"]) == (described["idcode"], described["station"])
            assert (ours["stat"], ours["valid"], ours["digitals"]) == (theirs["stat"], True, theirs["digitals"])
            tolerance = {"rel": 1e-5} if described["format"]["freq_float"] else {"abs": 1e-6}
            assert [ours["frequency"], ours["rocof"]] == pytest.approx(
                [theirs["freq_hz"], theirs["rocof"]], **tolerance
            )
            assert [analog["value"] for analog in ours["analogs"]] == list(map(printed, theirs["analogs"]))
            assert [analog["name"] for analog in ours["analogs"]] == described["analog_names"]
            assert [phasor["name"] for phasor in ours["phasors"]] == described["phasor_names"]
            for phasor, (magnitude, angle) in zip(ours["phasors"], theirs["phasors"], strict=True):
                assert phasor["magnitude"] == printed(magnitude)
                assert abs(math.remainder(math.radians(phasor["angle"]) - angle, math.tau)) < 1e-5


@pytest.mark.parametrize(("name", "file"), FILES)
def test_the_configuration_and_the_counts(name, file):
    truth, capture = expected(name), Capture(shared(file))
    events = [event for _, event in capture]
    counts = Counter(
        {"HeaderFrame": "header", "DataFrame": "data"}.get(type(e).__name__) or e.type.name.lower() for e in events
    )
    assert counts == Counter(truth["frame_counts"]) + Counter(header=truth["empty_header_frames_skipped_by_tshark"])
    assert not capture.problems()
    config = next(event.config for event in events if isinstance(event, DataFrame))
    assert (config.time_base, config.rate) == (truth["config"]["time_base"], truth["config"]["data_rate"])
    for pmu, theirs in zip(config.pmus, truth["config"]["pmus"], strict=True):
        assert [bool(pmu.format >> bit & 1) for bit in range(4)] == list(theirs["format"].values())
        assert (pmu.nominal, pmu.cfgcnt) == (theirs["nominal_hz"], theirs["cfgcnt"])
        assert ["A" if phasor.is_current else "V" for phasor in pmu.phasors] == theirs["phasor_units"]
        assert [name for word in pmu.digitals for name in word.names] == theirs["digital_names"]
        assert [[word.normal, word.valid] for word in pmu.digitals] == theirs["digital_masks"]
        if "phasor_factors" in theirs:
            factors = [p.unused_factor if pmu.format & 2 else round(p.scale * 1e5) for p in pmu.phasors]
            assert factors == theirs["phasor_factors"]
            continue
        ours = (
            [p.scale for p in pmu.phasors] + [p.angle_offset for p in pmu.phasors] + [p.component for p in pmu.phasors]
        )
        ours += [a.scale for a in pmu.analogs] + [a.offset for a in pmu.analogs]
        keys = "phasor_scales", "phasor_angle_offsets", "phasor_components", "analog_scales", "analog_offsets"
        assert ours == pytest.approx([value for key in keys for value in theirs[key]], rel=1e-5)
        position = [float(theirs[key]) for key in ("latitude", "longitude", "elevation")]
        assert [pmu.latitude, pmu.longitude, pmu.elevation] == pytest.approx(position, rel=1e-5)
        assert (pmu.global_id.hex(), pmu.service_class) == (theirs["g_pmu_id"], theirs["service_class"])
        assert (pmu.window_us, pmu.group_delay_us) == (theirs["window_us"], theirs["group_delay_us"])


@pytest.mark.parametrize("name", STREAMS)
def test_encoding_gives_back_the_devices_own_bytes(name):
    for _, event in list(Capture(shared(f"{name}.bin")))[:200]:
        if isinstance(event, DataFrame):
            values = Decoder(event.config).decode(event.raw).values
            assert Encoder([event.config]).encode(unpack(event.raw).stamp, values) == event.raw
        elif isinstance(event, ConfigFrame):
            assert pack_config(event.type, event.config, unpack(event.raw[0]).stamp) == event.raw


def test_the_standards_command():
    envelope = unpack(shared("annex_d_command.bin").read_bytes())
    assert (envelope.type, envelope.idcode, unpack_command(envelope.body)[0]) == (
        FrameType.COMMAND,
        7734,
        Command.DATA_ON,
    )


@pytest.mark.parametrize("name", DEVICES)
def test_pcap_pcapng_and_raw_bytes_agree_in_every_frame(name, tmp_path):
    pcap = shared(name.rpartition(".")[0] + ".pcap")
    subprocess.run([program("editcap"), "-F", "pcapng", pcap, tmp_path / "c.pcapng"], check=True)
    sent = [frame for frame in wire.split(shared(f"{name}.bin").read_bytes()) if frame[1] == wire.DATA]
    for path in (pcap, tmp_path / "c.pcapng"):
        assert [event.raw for _, event in Capture(path) if isinstance(event, DataFrame)] == sent
    assert len(pdc.read(tmp_path / "c.pcapng")) == len(sent)
