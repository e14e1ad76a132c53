"""``--start`` and ``--end`` as seconds into a file."""

import json

import pytest

from tests.kit import archives, wire
from tests.kit.processes import records, run

NOON = 1_769_860_800  # 2026-01-31
SLOTS = range(NOON * 60, (NOON + 3) * 60)


@pytest.fixture
def capture(tmp_path):
    config = wire.single(7)
    (tmp_path / "a.c37").write_bytes(config.cfg2() + b"".join(map(config.data, SLOTS)))
    return tmp_path / "a.c37"


def exported(path, *flags):
    times = [each["time"] for each in records("pdc", "export", path, *flags)]
    return times[0][:21], len(times)


def test_export_of_a_capture(capture):
    assert exported(capture, "--start", 1.5, "--end", "2026-01-31T12:00:02") == ("2026-01-31T12:00:01.5", 30)
    assert exported(capture, "--start", "20260131", "--end", 1) == ("2026-01-31T12:00:00.0", 60)


@pytest.mark.parametrize(
    ("slots", "first"), [(SLOTS, "2026-01-31T12:00:01.5"), (range(60, 180), "1970-01-01T00:00:01.5")]
)
def test_export_of_an_archive(slots, first, tmp_path):
    archives.write(tmp_path / "archive", archives.entries(slots))
    assert exported(tmp_path / "archive", "--start", 1.5, "--end", 2) == (first, 30)


def test_probe(capture):
    report = json.loads(run("pdc", "probe", capture, "--start", 1, "--end", 2.5, "--format", "json").stdout)
    assert report["received"] == 90


def test_a_listing_of_signals_does_not_pass_over_an_output(capture):
    assert "takes no --format or --output" in run("pdc", "modes", capture, "--list", "--output", "a.txt", status=2).err
