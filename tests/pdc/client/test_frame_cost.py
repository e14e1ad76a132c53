"""Looking at one frame or one PMU costs the same, however long the recording or large the fleet."""

import tracemalloc

import pytest

import pdc
from tests.kit import wire


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    config = wire.Config(1, [wire.Pmu(n, f"P{n}") for n in range(1, 51)])
    (path := tmp_path_factory.mktemp("cost") / "c.bin").write_bytes(config.cfg2() + config.data(60 * 10**9) * 4000)
    return pdc.read(path)


@pytest.mark.parametrize("name", ["valid", "stat", "frequency", "magnitude", "angle", "phasors", "time_quality"])
def test_a_frame_works_on_its_own_row_alone(recording, name):
    tracemalloc.start()
    try:
        getattr(recording[2000], name)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20_000  # A byte for each PMU of every frame is 200,000.


def test_a_station_is_found_without_a_search(recording):
    compared = []

    class Name(str):
        __hash__ = str.__hash__

        def __eq__(self, other):
            compared.append(other)
            return str.__eq__(self, other)

    assert recording[0][Name("P50")].id == recording[Name("P50")].id == 50
    assert set(compared) == {"P50"}
