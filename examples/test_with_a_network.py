"""A PMU and a PDC as a pytest fixture, for testing a program that reads them:  pytest test_with_a_network.py"""

import pytest

import pdc
import pmu


def first_low_voltage(frames, limit):
    """The code under test."""
    return next(frame.time for frame in frames if abs(frame["NORTH", "VA"]) < limit)


@pytest.fixture
def network():
    """Port 0 takes any that is free, so tests can run side by side."""
    with (
        pmu.publish("tcp://127.0.0.1:0", id=7, station="NORTH", rate=30, phasors=["VA"]) as device,
        pdc.start(connect=device.url, serve="tcp://127.0.0.1:0/1") as concentrator,
        pdc.subscribe(concentrator.url) as frames,
    ):
        concentrator.wait_for_clients()
        yield device, frames


def test_a_sag_is_found_when_it_begins(network):
    device, frames = network
    times = []
    for volts, time in zip([7200, 7150, 5000, 5100], device.instants(), strict=False):
        device.send([volts], frequency=60, time=time)
        times.append(time)
    assert first_low_voltage(frames, limit=6500) == times[2]
