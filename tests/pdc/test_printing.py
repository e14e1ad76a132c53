import csv
import io
import json
import math

import pytest
from rich.console import Console

from pdc.batches.choice import Choice
from pdc.printing import table
from pdc.printing.captures import print_capture
from protocol import InputError
from protocol.c37118.config_frames import unpack_config
from protocol.c37118.decoder import Decoder
from protocol.c37118.frames import FrameType
from protocol.formats.styles import ExportStyle
from protocol.formats.writers import open_writer
from tests.kit import wire

NEW_YEAR = 1_767_225_600 * 60
NASTY = '=1,"%s\x1b[2J[red]'
CONFIG = wire.Config(1, [wire.Pmu(7, "NORTH", ("VA",), ("P",), 1), wire.Pmu(8, NASTY, ("@V", "@V"), (), 1)])
BLOCKS = [
    wire.Block([(7200.1, math.radians(30.1))], 60.02, 0.0, [1.5], [0]),
    wire.Block([(math.nan, math.nan)] * 2, math.nan, math.nan, [], [0], stat=0x8000),
]


def batch(config, *frames):
    return Decoder(unpack_config(FrameType.CFG2, config.idcode, config.cfg2()[14:-2])).decode(b"".join(frames))


def printed(tmp_path, name, content=CONFIG.cfg2() + CONFIG.data(NEW_YEAR + 1, BLOCKS), **choice):  # noqa: B008
    (tmp_path / "in.bin").write_bytes(content)
    print_capture(tmp_path / "in.bin", Choice(**choice), None, tmp_path / name)
    return (tmp_path / name).read_text()


def test_the_record_is_the_designs(tmp_path):
    record = json.loads(printed(tmp_path, "out.jsonl"))
    north = {"id": 7, "station": "NORTH", "stat": 0, "valid": True, "frequency": 60.02, "rocof": 0.0}
    north |= {"phasors": [{"name": "VA", "magnitude": 7200.1, "angle": pytest.approx(30.1, abs=1e-5)}]}
    north |= {"analogs": [{"name": "P", "value": 1.5}], "digitals": [0]}
    absent = {"id": 8, "station": NASTY, "stat": 0x8000, "valid": False, "frequency": None, "rocof": None}
    absent |= {"phasors": [{"name": "@V", "magnitude": None, "angle": None}] * 2, "analogs": [], "digitals": [None]}
    assert record == {"time": "2026-01-01T00:00:00.016667Z", "stream": 1, "time_quality": 0, "pmus": [north, absent]}


def test_decoding_shows_what_was_sent_whatever_stat_says(tmp_path):
    config = wire.single(1, digitals=1)
    content = config.cfg2() + config.data(0, [wire.Block([(math.inf, 4.0)], 59.0, digitals=[3], stat=0x8000)])
    (pmu,) = json.loads(printed(tmp_path, "out.jsonl", content))["pmus"]
    assert (pmu["valid"], pmu["frequency"], pmu["digitals"], pmu["phasors"][0]["magnitude"]) == (False, 59, [3], None)
    assert pmu["phasors"][0]["angle"] == pytest.approx(math.degrees(4) - 360)


def test_csv_keeps_text_as_text_and_absent_as_empty(tmp_path):
    north, absent = csv.DictReader(io.StringIO(printed(tmp_path, "OUT.CSV")))
    assert (north["time"], north["id"], north["VA magnitude"], north["P value"]) == (
        "2026-01-01T00:00:00.016667Z",
        "7",
        "7200.1",
        "1.5",
    )
    assert absent["station"] == "'=1,\"%s\\x1b[2J[red]"
    assert [absent[name] for name in ("valid", "frequency", "'@V angle", "'@V (2) angle", "digital 1")] == [
        "false",
        "",
        "",
        "",
        "",
    ]


def test_a_captures_csv_has_one_header_whatever_changes(tmp_path):
    old, new = wire.single(1), wire.single(1, phasors=("IA", "VA"))
    rows = list(
        csv.DictReader(io.StringIO(printed(tmp_path, "o.csv", old.cfg2() + old.data(0) + new.cfg2() + new.data(1))))
    )
    assert [(float(row["VA magnitude"]), row["IA magnitude"]) for row in rows] == [
        (wire.mark(1, 0), ""),
        (wire.mark(1, 1, 1), "100032.0"),
    ]


def test_pmus_and_channels_are_chosen_from_a_capture(tmp_path):
    header, row = printed(tmp_path, "o.csv", pmus="north", channels="v*").splitlines()
    assert header.endswith("rocof,VA magnitude,VA angle") and ",7,NORTH,0,true,60.02,0.0,7200.1,30.1" in row
    with pytest.raises(InputError, match="no PMU 'SOUTH' among 7 'NORTH'"):
        printed(tmp_path, "none.csv", pmus="SOUTH")
    with pytest.raises(InputError, match="no channel 'VB' among 'VA'"):
        printed(tmp_path, "o.csv", channels="VB")
    assert not (tmp_path / "none.csv").exists()


def test_a_live_csv_goes_on_in_a_new_file_and_overwrites_none(tmp_path):
    (tmp_path / "live-2.csv").write_text("precious")
    with open_writer(tmp_path / "live.csv") as writer:
        for config in (wire.single(1), wire.single(1, phasors=("IA", "VA"))):
            writer.write(batch(config, config.data(0)))
    assert (tmp_path / "live-2.csv").read_text() == "precious"
    for name, columns in (("live.csv", 11), ("live-3.csv", 13)):
        assert [len(row) for row in csv.reader((tmp_path / name).read_text().splitlines())] == [columns] * 2


def test_the_plain_table(tmp_path):
    _, north, absent = printed(tmp_path, "out.txt").splitlines()
    assert north.split()[:9] == [
        "2026-01-01T00:00:00.016667Z",
        "7",
        "NORTH",
        "60.0200",
        "0.000",
        "ok",
        "VA",
        "7200.1",
        "@",
    ]
    assert "absent" in absent and "\x1b" not in absent and "digital" not in absent


def test_the_live_table_blanks_a_stream_that_has_stopped(monkeypatch):
    def screen():
        Console(file=(text := io.StringIO()), width=120).print(live.render())
        return text.getvalue()

    monkeypatch.setattr(table.time, "monotonic", lambda: now)
    live, now = table.LiveTable("title"), 0.0
    live.update(batch(CONFIG, CONFIG.data(NEW_YEAR, BLOCKS)))
    assert all(text in screen() for text in ("7,200.1 V", "30.10°", "[red]", "absent", "1 of 2 PMUs valid"))
    now = 3.0
    assert "no data for 3 s" in screen() and "7,200" not in screen() and "0 of 2" in screen()


@pytest.mark.parametrize(
    ("style", "name", "cause"),
    [
        (None, "out.xlsx", "name the file .txt, .jsonl"),
        (ExportStyle.CSV, "out.jsonl", "does not agree"),
        (ExportStyle.CSV, "in.bin", "the input itself"),
        (None, "no/out.csv", "cannot write"),
    ],
)
def test_a_wrong_output_file(tmp_path, style, name, cause):
    (tmp_path / "in.bin").write_bytes(CONFIG.cfg2() + CONFIG.data(0))
    with pytest.raises(InputError, match=cause):
        print_capture(tmp_path / "in.bin", Choice(), style, tmp_path / name)
