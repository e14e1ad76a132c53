"""Whatever phasornet writes, it reads back to the same values."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import pdc
from pdc.cli import app
from pmu.replay.tabled import load_file
from protocol.batches.shapes import absent_batch
from protocol.c37118.config import AnalogChannel, DigitalWord, PhasorChannel, PmuConfig, StreamConfig
from protocol.c37118.decoder import Decoder
from protocol.c37118.slots import slot_times
from protocol.formats.styles import CsvLayout
from protocol.formats.writers import open_writer

SOC = 1_800_000_000
VA, IA = PhasorChannel("VA"), PhasorChannel("IA", is_current=True)
WORD = DigitalWord(tuple(f"BREAKER {n}" for n in range(16)))
ANALOGS = tuple(map(AnalogChannel, ("P", "P", "time", "=frequency")))
CONFIGS = [
    StreamConfig(
        3,
        30,
        (
            PmuConfig(7, "NORTH", phasors=(VA, VA, IA), analogs=ANALOGS, digitals=(WORD, DigitalWord())),
            PmuConfig(8, "NORTH", phasors=(IA,)),
        ),
    ),
    StreamConfig(4, 50, (PmuConfig(9, "-A:B, Süd", 50, phasors=(PhasorChannel("BUS:1"), VA), digitals=(WORD,)),)),
    StreamConfig(5, 60, (PmuConfig(10, "12"),)),
]
FORMS = [("a.csv", None), ("a.csv", CsvLayout.WIDE), ("a.jsonl", None), ("a.parquet", None), ("a.cfg", None)]


def batch_of(config):
    """Two seconds, with a gap that all streams share, and with the first PMU absent for a while."""
    random, slots = np.random.default_rng(config.idcode), np.arange(2 * config.rate)
    slots = slots[(slots < config.rate) | (slots >= 1.2 * config.rate)]
    batch = absent_batch(config, slot_times(SOC * config.rate + slots, config.rate))
    values, rows = batch.values, np.r_[0:5, 9 : len(slots)]
    present = values.rows(rows)
    present.stat[:] = random.choice([0, 0x2000, 0x0804, 0x4000, 0x8000], present.stat.shape)
    present.frequency[:] = config.pmus[0].nominal + random.normal(0, 0.01, present.stat.shape)
    present.digitals[:] = random.integers(0, 2**16, present.digitals.shape)
    for array in (present.rocof, present.analogs, present.polar[..., 1]):
        array[:] = random.uniform(-3, 3, array.shape)
    present.polar[..., 0] = random.uniform(1, 1e5, present.polar.shape[:2])
    for target, array in zip(values, present, strict=True):
        target[rows] = array.astype(np.float32)
    values.stat[5:9, 1:], values.frequency[5:9, 1:] = 0, 60
    batch.time_quality[20:25] = 6
    return batch


def written(tmp_path, name, layout):
    with open_writer(tmp_path / name, layout=layout) as writer:
        for config in CONFIGS:
            writer.declare(config)
        for config in CONFIGS:
            writer.write(batch_of(config))
    return tmp_path / name


def assert_same(batches, is_long=False):
    """In a long CSV the PMUs share their columns, so each one's channels come in the order of the header."""
    by_rate = {batch.config.rate: batch for batch in batches}
    assert sorted(by_rate) == [30, 50, 60]

    def names(config):
        return [
            (p.idcode, p.station, p.nominal, [(x.name, x.is_current) for x in p.phasors], p.analogs, len(p.digitals))
            for p in config.pmus
        ]

    for config in CONFIGS:
        truth, found = batch_of(config), by_rate[config.rate]
        if is_long and config.rate == 50:
            config = replace(config, pmus=(replace(config.pmus[0], phasors=config.pmus[0].phasors[::-1]),))
            truth.values.polar[:] = truth.values.polar[:, ::-1].copy()
        assert names(found.config) == names(config)
        assert found.time.tolist() == truth.time.tolist()
        assert found.time_quality.tolist() == truth.time_quality.tolist()
        for field, own, true in zip(truth.values._fields, found.values, truth.values, strict=True):
            np.testing.assert_allclose(own, true, rtol=2e-7, err_msg=field)


@pytest.mark.parametrize(("name", "layout"), FORMS)
def test_each_format_reads_and_replays_as_it_was_written(tmp_path, name, layout):
    path = written(tmp_path, name, layout)
    recording, is_long = pdc.read(path), (name, layout) == FORMS[0]
    assert_same([batch for _, batch in recording._parts], is_long)
    assert not recording.notes and (np.diff([frame.time for frame in recording]) >= np.timedelta64(0)).all()
    takes = [stream.takes for stream in load_file(path)]
    assert_same([Decoder(own[0].setup.config).decode(b"".join(take.frame for take in own)) for own in takes], is_long)


def test_export_converts_any_form_to_any_other(tmp_path, monkeypatch):
    monkeypatch.setattr("protocol.command.process.start_process", lambda: None)
    path = written(tmp_path, "a.parquet", None)
    for name, *flags in (["b.cfg"], ["c.csv", "--layout", "wide"], ["d.csv"], ["e.jsonl"], ["f.parquet"]):
        done = CliRunner().invoke(app, ["export", str(path), "--output", str(path := tmp_path / name), *flags])
        assert done.exit_code == 0, done.exception
    for field in ("time", "stat", "digitals"):
        assert (getattr(pdc.read(path).pmu(9), field) == getattr(pdc.read(tmp_path / "a.parquet").pmu(9), field)).all()
    done = CliRunner().invoke(app, ["export", str(path), "--pmu", "10", "--end", f"{SOC}.04", "--format", "csv"])
    assert [line.split(",")[3] for line in done.stdout.splitlines()] == ["id", "10", "10", "10"]


def test_a_span_and_a_choice_as_a_data_frame(tmp_path):
    table = pdc.read(written(tmp_path, "a.csv", None), end=f"{SOC}.05", pmus=[7, 9], channels="VA").to_pandas()
    assert [time.microsecond for time in table.index] == [0, 20_000, 33_333, 40_000]
    truth = batch_of(CONFIGS[0]).values.polar[:2, 1, 0]
    np.testing.assert_allclose(table["NORTH", "VA (2) magnitude"], [truth[0], np.nan, truth[1], np.nan], rtol=2e-7)


@pytest.mark.parametrize(("name", "layout"), FORMS)
def test_modes_takes_each_format_with_its_mixed_rates(tmp_path, name, layout):
    from pdc.analyses.modes.api import read_signals

    signals = read_signals(written(tmp_path, name, layout))
    assert signals.rate == 30 and "NORTH 7 frequency" in [channel.name for channel in signals.channels]


@pytest.mark.parametrize(("name", "layout"), [*FORMS, ("first_release.cfg", None)])
def test_an_archives_exports_hold_its_values(tmp_path, monkeypatch, name, layout):
    """``first_release.cfg`` is what release 930fac6 made of the same archive. It is never made again."""
    monkeypatch.setattr("protocol.command.process.start_process", lambda: None)
    monkeypatch.setattr("os.nice", lambda _: 0)
    archive = shutil.copytree(Path(__file__).parents[3] / "pdc" / "archive" / "format1", tmp_path / "archive")
    if not (path := Path(__file__).with_name("inputs") / name).exists():
        flags = ["--output", str(path := tmp_path / name), *(["--layout", layout] if layout else [])]
        assert CliRunner().invoke(app, ["export", str(archive), *flags]).exit_code == 0
    truth, found = pdc.read(archive).pmu(8), pdc.read(path).pmu(8)
    assert (found.station, found.phasor_names) == ("SOUTH", ("VA", "VA"))
    assert abs(found.time - truth.time).max() < np.timedelta64(1, "us")
    kept = 0xE800 if name == "first_release.cfg" else 0xFFFF  # It wrote only four bits of STAT.
    assert found.stat.tolist() == (truth.stat & kept).tolist() and found.stat.any()
    for field in ("frequency", "rocof", "magnitude", "angle"):
        np.testing.assert_allclose(getattr(found, field), getattr(truth, field), rtol=1e-6)


def test_a_record_is_not_written_over_itself(tmp_path, monkeypatch):
    monkeypatch.setattr("protocol.command.process.start_process", lambda: None)
    before = (path := written(tmp_path, "a.cfg", None)).read_bytes()
    done = CliRunner().invoke(app, ["export", str(path.with_suffix(".dat")), "--pmu", "7", "--output", str(path)])
    assert (done.exit_code, path.read_bytes()) == (2, before)
