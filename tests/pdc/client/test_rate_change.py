"""A table in which a PMU changes its rate."""

import numpy as np
import pytest

import pdc


@pytest.mark.parametrize(("before", "count", "after"), [(50, 100, 60), (60, 120, 50), (50, 5000, 60), (60, 6000, 50)])
def test_every_value_keeps_its_own_time(tmp_path, before, count, after):
    seconds = np.round(np.concatenate([np.arange(count) / before, count / before + np.arange(120) / after]), 6)
    rows = [f"{1_800_000_000 + time:.6f},{60 + row / 1e4:.4f}" for row, time in enumerate(seconds)]
    (path := tmp_path / "table.csv").write_text("\n".join(["time,NORTH frequency", *rows]))
    recording = pdc.read(path)
    north = recording["NORTH"]
    assert (north.time - north.time[0]) / np.timedelta64(1, "s") == pytest.approx(seconds, abs=2e-6)
    assert north.frequency == pytest.approx(60 + np.arange(len(seconds)) / 1e4, abs=1e-5)
    assert any("left as they are" in note for note in recording.notes)
