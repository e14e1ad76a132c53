"""What we write, read by the PyPI reader."""

import datetime

import comtrade
import numpy as np
import pytest

from protocol.formats.comtrade_config import Analog
from protocol.formats.comtrade_writer import write_comtrade

START = 1_706_706_309_250_000_000
ANALOGS = [Analog("VA, north\n", "V", "A"), Analog("IA", "A", "A")]
SAMPLES = np.array([np.arange(100) * 1.5, -np.arange(100.0)])


def test_blocks_of_samples_and_status_bits(tmp_path):
    bits = np.arange(100) % np.arange(2, 20)[:, None] == 0
    timing = {"nominal": 50, "rate": 4800, "start": START, "trigger": START + 10**7}
    with write_comtrade(tmp_path / "a.cfg", "BAY 1", ANALOGS, [f"D{n}" for n in range(18)], **timing) as writer:
        writer.write(SAMPLES[:, :30], bits[:, :30])
        writer.write(SAMPLES[:, 30:], bits[:, 30:])
    record = comtrade.load(str(tmp_path / "a.cfg"))
    assert (record.station_name, record.frequency, record.rev_year) == ("BAY 1", 50, "2013")
    assert record.analog_channel_ids == ["VA  north\\n", "IA"]
    assert record.start_timestamp == datetime.datetime(2024, 1, 31, 13, 5, 9, 250000)
    assert record.trigger_time == pytest.approx(0.01)
    assert np.array_equal(record.analog, SAMPLES) and np.array_equal(record.status, bits)
    assert np.allclose(record.time, np.arange(100) / 4800)


def test_times_in_place_of_a_rate_over_a_day(tmp_path):
    with write_comtrade(tmp_path / "a.cfg", "", ANALOGS, nominal=60, rate=0, start=START, span=86400) as writer:
        writer.write(SAMPLES, times=START + np.arange(100) ** 2 * 8 * 10**9)
    assert np.allclose(comtrade.load(str(tmp_path / "a.cfg")).time, np.arange(100) ** 2 * 8)


def test_a_failure_leaves_no_half_record(tmp_path):
    with pytest.raises(KeyError), write_comtrade(tmp_path / "a.cfg", "", ANALOGS, nominal=60, rate=1, start=0):
        raise KeyError
    assert not list(tmp_path.iterdir())
