"""The device table: reading it, what it makes of a configuration, and writing one to start from."""

import math
from dataclasses import replace

import pytest

from pdc.client.samples import sample
from pdc.devices.draft import as_csv, as_toml, drafts_of
from pdc.devices.frames import Trimmer
from pdc.devices.settings import DeviceSettings
from protocol import phases
from protocol.c37118.config import PhasorChannel, PmuConfig, StreamConfig
from protocol.c37118.config_frames import config_body, unpack_config
from protocol.c37118.frames import FrameType
from protocol.errors import InputError
from protocol.formats.settings import load
from tests.kit import wire
from tests.kit.archives import entries
from tests.kit.processes import shared

TOML = """
[[pmu]]
id = 161
station = "SÜD"
kv = 13.8
bus = 7
channels = [{ name = "VAYPM", rename = "VA", phase = 1 }, { name = "IAWPM", rename = "NA", branch = "7-8:1" }]
[[pmu]]
id = 162
drop = true
"""
CSV = """id,station,kv,bus,channel,rename,phase,branch,drop
161,SÜD,13.8,7,,,,,
161,,,,VAYPM,VA,1,,
161,,,,IAWPM,NA,,7-8:1,
162,,,,,,,,true
"""


def read(folder, content, name="devices.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(DeviceSettings, None, {"devices": folder / name}).device_table


def table_of(*pmus):
    return DeviceSettings(pmu=list(pmus)).device_table


def voltages(*names, component=None):
    return PmuConfig(7, "S", phasors=tuple(PhasorChannel(name, name[:1] == "I", component=component) for name in names))


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        CSV.replace(",", ";").replace("13.8", "13,8").replace("\n", "\r\n").encode("utf-16"),
        "Our devices, 2027\n\n" + CSV.replace("id,station,kv", "ID,Station,kV (line to line)").replace("true", "X"),
        CSV.replace("161,,,,", "161,SÜD,13.8 kV,7.0,").replace(",1,,", ",1.0,-,no"),
        CSV.replace("161,,,,", ",,,,").rstrip(),
    ],
)
def test_csv_as_people_save_it_says_what_the_toml_does(tmp_path, content):
    table = read(tmp_path, content)
    assert table == read(tmp_path, TOML, "devices.toml")
    assert (table.entries[161].kv, table.entries[161].channels[1].branch) == (13.8, (7, 8, "1"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("13.8", "13800", "line 2, column 'kv': 13800 looks like volts"),
        ("VA,1", "VA,R", "line 3, column 'phase': should be one of A, B, C"),
        ("7-8:1", "07-Aug", "line 4, column 'branch': should be two buses"),
        ("7-8:1", "8-9", "line 4: branch 8-9 of channel 'IAWPM' does not end at the PMU's bus, 7"),
        ("NA,", "VA,", "line 4: two channels are renamed 'VA'"),
        ("IAWPM", "VAYPM", "line 4: channel 'VAYPM' is listed twice"),
        ("IAWPM", "", "line 4: there is a rename, but no channel"),
        ("161,,,,IA", "161,NORD,,,IA", "line 4, column 'station': 'NORD' is not the 'SÜD'"),
        ("162", "", "line 5: there is no id"),
        ("162", "70000", "line 5, column 'id': should be less than or equal to 65535"),
        ("true", "maybe", "line 5, column 'drop': 'maybe' should be true or false"),
    ],
)
def test_a_mistake_names_the_file_the_row_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(InputError) as caught:
        read(tmp_path, CSV.replace(old, new))
    assert f"devices.csv, {message}" in str(caught.value)


def test_an_id_has_one_entry():
    with pytest.raises(ValueError, match=r"pmu\[2\]: PMU 7 has an entry already, at pmu\[1\]"):
        table_of({"id": 7}, {"id": 7})


def test_channels_are_found_by_name_turn_position_or_pattern():
    channels = [{"name": "I*", "drop": True}, {"name": "ia"}, {"name": "V (2)", "rename": "W"}, {"name": "VX"}]
    block = table_of({"id": 7, "channels": [*channels, {"name": "#3", "rename": "U"}]}).apply(
        voltages("V", "V", "", "IA", "IB")
    )
    assert (block.pmu.channel_names, block.whole.channel_names[-1]) == (["V", "W", "U", "IA"], "IB")
    assert block.problems == ("has no channel 'VX'; it has 'V', 'V (2)', 'IA', 'IB'",)


def test_the_table_beats_cfg3_and_a_neutral_counts_though_cfg3_cannot_say_so():
    table = table_of({"id": 7, "channels": [{"name": "V1", "phase": "n"}]})
    pmu = table.apply(voltages("V1", "VB", "I1", component=0)).pmu  # The device leaves the field blank.
    assert [verdict[:2] for verdict in phases.identify(pmu)] == [("neutral", True), ("B", False), ("positive", False)]
    assert (phases.main_voltage(pmu), phases.power_pairs(pmu)) == (1, [])
    sent = unpack_config(FrameType.CFG3, 1, config_body(FrameType.CFG3, StreamConfig(1, 30, (pmu,))))
    assert sent.pmus[0].phasors[0] == replace(pmu.phasors[0], component=None)


def test_a_rename_that_hides_a_phase_is_reported():
    block = table_of({"id": 7, "channels": [{"name": "VAB", "rename": "BUS"}]}).apply(voltages("VAB"))
    assert block.problems == ("has no phase for 'BUS', whose own name showed it (line to line); state it",)


def test_kv_is_line_to_line():
    channels = [{"name": "VX", "phase": "AB"}, {"name": "LV", "kv": 13.8}]
    block = table_of({"id": 7, "kv": 230, "channels": channels}).apply(voltages("VA", "V1", "VBC", "VX", "LV", "IA"))
    expected = [132_790.6, 132_790.6, 230_000, 230_000, 7967.4, math.nan]
    assert block.device.nominal_volts(block.pmu) == pytest.approx(expected, abs=0.1, nan_ok=True)


@pytest.mark.parametrize("form", [0, 0xF])
def test_a_frame_loses_exactly_the_dropped_bytes(form):
    whole = wire.Pmu(7, phasors=("VA", "VB"), analogs=("P", "Q"), digitals=2, format=form)
    config = wire.Config(1, [wire.Pmu(6), whole])
    frame = config.data(5, [wire.Block([(1, 2)]), wire.Block([(3, 4), (5, 6)], 7, 8, [9, 10], [11, 12])])
    names = ["VA", "Q", "D?", "D1[0-6]"]
    table = table_of({"id": 6, "drop": True}, {"id": 7, "channels": [{"name": each, "drop": True} for each in names]})
    trimmer = Trimmer(entries([0], config, blocks=config.parse(frame).blocks)[0].config, table)
    rest = wire.Config(1, [replace(whole, phasors=("VB",), analogs=("P",), digitals=1)])
    assert trimmer.trim(frame) == rest.data(5, [wire.Block([(5, 6)], 7, 8, [9], [12])])
    (word,) = trimmer.config.pmus[0].digitals
    assert (word.names[:2], word.valid) == (("", "D17"), 0xFFFE)


def test_the_table_written_for_real_devices_is_read_back(tmp_path):
    names = ("C37.118_1PMU_TCP.pcap", "C37.118_1PMU_UDP.pcap", "C37.118_4in1PMU_TCP.pcap", "strongrid_cfg3.900.bin")
    samples = sample([str(shared(name)) for name in names], 1)
    drafts = drafts_of(samples)
    table = read(tmp_path, as_toml(drafts), "devices.toml")
    assert table == read(tmp_path, as_csv(drafts))
    assert [idcode for idcode, entry in table.entries.items() if entry.drop] == [62, 63, 64]
    assert [table.entries[idcode].kv for idcode in (241, 161, 901, 902)] == [173, 0.173, 230, 400]
    assert [channel.phase for channel in table.entries[241].channels] == ["1", "A", "B", "C"]
    assert "id = 161  # guess: its own id, 61, clashes" in as_toml(drafts) and "?remap=61:161" in as_csv(drafts)
    for pmu in (pmu for each in samples for pmu in each.batch.config.pmus):
        block = table.apply(pmu)
        assert (block.whole.station, block.whole.channel_names, block.problems) == (pmu.station, pmu.channel_names, ())


def test_odd_names_survive_the_written_table(tmp_path):
    names = ("=1+1", "none", "'V", 'V,"x"', "V\\*[", "V\x1b", "", "-")
    config = wire.Config(1, [wire.Pmu(7, "@A;B", names)])
    (tmp_path / "odd.bin").write_bytes(config.cfg2() + config.data(10**11))
    (only,) = sample([str(tmp_path / "odd.bin")], 1)
    table = read(tmp_path, as_csv(drafts_of([only])))
    assert table == read(tmp_path, as_toml(drafts_of([only])), "devices.toml")
    assert not table.apply(only.batch.config.pmus[0]).problems and ",=" not in as_csv(drafts_of([only]))
