import csv
from collections import Counter
from datetime import datetime

import pytest

from pmu.offline import truth
from pmu.offline.dataset import write_dataset
from pmu.settings import load_fleet
from protocol.errors import PhasornetError
from protocol.formats.styles import CsvLayout
from tests.kit import wire
from tests.kit.processes import run

START = 1_800_000_000
FAULTY = """
source = { noise = 0.001, events = { kind = "step", at = 1, angle = 30 } }
[[pmu]]
id = 1
[[pmu]]
id = 2
rate = 30
format = "integer"
faults = { clock_offset = 30, unlock_at = 2, unlock_for = 0.5 }
[[pmu]]
id = 3
faults = { seed = 4, loss = 0.1, duplicates = 0.1, corruption = 0.1, delay = 0.2, jitter = 0.05 }
"""


def write(folder, name, settings=FAULTY, duration=4, layout=None, start=str(START)):
    (folder / "fleet.toml").write_text(settings)
    write_dataset(load_fleet(folder / "fleet.toml"), folder / name, duration, start, layout)
    return folder / name


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def events(path):
    return rows(path.with_name(f"{path.name}.events.csv"))


def slot(time):
    return round((datetime.fromisoformat(time).timestamp() - START) * 60)


def befallen(path, kind):
    return {slot(row["time"]) for row in events(path) if row["kind"] == kind}


def read_capture(path, count):
    """The sound data frames, and how many are damaged. Only PMUs with the first's size of frame may be damaged."""
    data, configs, frames, damaged = path.read_bytes(), {}, [], 0
    while data:
        size = int.from_bytes(data[2:4])
        if len(configs) < count:
            configs[int.from_bytes(data[4:6])] = wire.parse_cfg2(data[:size])
        elif size > 200 or size < 16 or wire.crc(data[:size]):
            size, damaged = 90, damaged + 1
        else:
            frames.append(configs[int.from_bytes(data[4:6])].parse(data[:size]))
        data = data[size:]
    return frames, damaged


def test_a_capture_has_the_faults_as_on_the_wire_and_the_events_tell_each(tmp_path):
    frames, damaged = read_capture(path := write(tmp_path, "run.c37"), 3)
    slots = {n: [f.slot - START * f.config.rate for f in frames if f.idcode == n] for n in (1, 2, 3)}
    assert slots[1] == list(range(240)) and slots[2] == list(range(900, 1020))
    lost, corrupted, doubled = (befallen(path, kind) for kind in ("lost", "corrupted", "duplicated"))
    assert min(map(len, (lost, corrupted, doubled))) > 10 and damaged == len(corrupted) + len(corrupted & doubled)
    assert Counter(slots[3]) == {n: 1 + (n in doubled) for n in set(range(240)) - lost - corrupted}
    assert slots[3] != sorted(slots[3])
    newest = 0
    for frame in frames:
        newest = frame.slot if frame.idcode == 1 else newest
        assert frame.idcode != 3 or newest == START * 60 + 239 or 11 <= newest - frame.slot <= 15
    assert [f.slot - START * 30 for f in frames if f.blocks[0].stat & 0x2000] == list(range(960, 975))
    planned = [list(row.values()) for row in events(path) if not row["details"].startswith("stamp")]
    assert planned == [
        ["2027-01-15T08:00:00.000000Z", "0", "", "faults", "faults", "3", planned[0][-1]],
        ["2027-01-15T08:00:00.000000Z", "0", "", "faults", "faults", "2", "clock_offset=30"],
        ["2027-01-15T08:00:01.000000Z", "1", "", "signal", "step", "1-3", "angle=30"],
        ["2027-01-15T08:00:02.000000Z", "2", "0.5", "faults", "unlock", "2", ""],
    ]
    assert planned[0][-1] == "delay=0.2 jitter=0.05 loss=0.1 duplicates=0.1 corruption=0.1"
    assert (times := [row["time"] for row in events(path)]) == sorted(times)


def test_tables_have_the_true_values_and_a_gap_for_each_bad_frame(tmp_path):
    long, wide = write(tmp_path, "long.csv"), write(tmp_path, "wide.csv", layout=CsvLayout.WIDE)
    kept = sorted(set(range(240)) - befallen(long, "lost") - befallen(long, "corrupted"))
    assert [slot(row["time"]) for row in rows(long) if row["id"] == "3"] == kept
    table = rows(wide)
    assert [slot(row["time"]) for row in table if row["PMU 3:frequency"]] == kept
    assert [slot(row["time"]) for row in table if row["PMU 2:frequency"]] == list(range(1800, 2040, 2))
    assert [float(table[n]["PMU 1:V1 angle"]) for n in (57, 60, 63)] == pytest.approx([0, 15, 30], abs=0.5)


@pytest.mark.parametrize("name", ["run.bin", "run.parquet", "run.cfg", "run.jsonl"])
def test_the_same_seed_and_start_give_the_same_bytes(tmp_path, name):
    def files(folder, settings):
        folder.mkdir()
        write(folder, name, settings, duration=1)
        return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix != ".toml"}

    first = files(tmp_path / "a", FAULTY)
    assert first == files(tmp_path / "b", FAULTY) != files(tmp_path / "c", FAULTY.replace("seed = 4", "seed = 5"))
    assert set(first) - {"run.dat"} == {name, f"{name}.events.csv"}


def test_power_quality_is_marked(tmp_path):
    settings = """quality = true
        [source]
        harmonics = { order = 5, level = 0.04 }
        events = { kind = "fault", at = 1, duration = 0.1 }"""
    table = rows(write(tmp_path, "run.csv", settings, duration=1.5))
    assert float(table[50]["THD_VA value"]) == pytest.approx(4, abs=0.05)
    assert [int(table[n]["stat"]) & 0x80F == 0x801 for n in (58, 64, 80)] == [False, True, False]


def test_the_command_writes_a_grid_with_its_repeats_and_restarts(tmp_path):
    path, event = tmp_path / "run.csv", "fault bus=3 at=1 duration=0.4 every=3"
    result = run("pmu", "run", "--grid", "radial", "--event", event, "--duration", 6, "--output", path)
    assert "synchronism is lost" in result.err and len(rows(path)) == 3 * 360
    found = [(row["kind"], int(float(row["seconds"])), row["pmus"]) for row in events(path)]
    assert found == [("fault", 1, "1-3"), ("restart", 1, "1-3"), ("fault", 4, "1-3"), ("restart", 4, "1-3")]
    assert events(path)[0]["time"] == "2026-01-01T00:00:01.000000Z"


@pytest.mark.parametrize("name", ["run.c37", "run.cfg"])
def test_a_run_that_is_interrupted_leaves_the_older_file_and_nothing_else(tmp_path, monkeypatch, name):
    def interrupt(run):
        raise KeyboardInterrupt

    (tmp_path / name).write_text("older")
    monkeypatch.setattr(truth, "lines", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, name, duration=1)
    assert {path.name for path in tmp_path.iterdir()} == {"fleet.toml", name}
    assert (tmp_path / name).read_text() == "older"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "run.wav"}, "name the file .c37"),
        ({"name": "none/run.c37"}, "there is no folder"),
        ({"layout": CsvLayout.WIDE}, "--layout shapes a CSV"),
        ({"duration": 1e7}, "over the limit"),
        ({"start": "2026-01-01T00:00:00.5"}, "whole second"),
        ({"start": "soon"}, "--start: 'soon' is not a time"),
        ({"start": "0", "settings": "faults = { clock_offset = -1 }"}, "PMU 1: .* between 1970 and 2106"),
        ({"settings": "count = 1000\nfaults = { delay = 60 }", "duration": 60}, "3,600,000 frames, over the limit"),
        ({"settings": 'source = { kind = "openpmu" }'}, "PMU 1: a source of kind 'openpmu'"),
        ({"name": "run.csv", "settings": "faults = { loss = 1 }"}, "no frame is left"),
    ],
)
def test_what_cannot_be_written_is_named(tmp_path, arguments, message):
    with pytest.raises(PhasornetError, match=message):
        write(tmp_path, **{"name": "run.c37"} | arguments)
    assert [path.name for path in tmp_path.iterdir()] == ["fleet.toml"]
