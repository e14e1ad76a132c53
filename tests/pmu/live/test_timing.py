"""Time tracking in simulated time, against the analytic truth."""

import math

import numpy as np
import pytest

from pmu.live.reporter import TICK
from pmu.timequality import time_status
from pmu.timing.pulse import EdgeFinder
from pmu.waveforms import Block
from tests.pmu.live.adc_model import EPOCH, Adc


def is_unbroken(reports):
    return (np.diff(reports.slots) == 1).all()


@pytest.mark.parametrize(("normal", "settling"), [(False, 20), (True, 60)])
def test_a_fast_adc_behind_5_ms_of_jitter_gives_the_frequency(normal, settling):
    adc = Adc(ppm=150, jitter=0.005, normal=normal)
    first = adc.run(1.5)
    assert np.median(first.frequency_error) == pytest.approx(0.009, abs=0.001) and not first.valid.any()
    adc.settle(settling)
    reports = adc.run(8)
    assert reports.valid.all() and is_unbroken(reports) and reports.frequency_error.max() < 0.002
    assert not reports.synchronised.any() and {frame.quality for frame in reports.frames} == {15} and not adc.notes


@pytest.mark.parametrize(("rate", "rise", "settling"), [(4800, 0.0006, 6), (4800, 0, 25), (48_000, 0, 12)])
def test_a_pulse_gives_the_angle(rate, rise, settling):
    adc = Adc(rate, ppm=150, jitter=0.005, pps=True, rise=rise)
    early, reports = adc.run(settling), adc.run(6)
    assert reports.valid.all() and reports.tve.max() < 0.01 and reports.frequency_error.max() < 0.002
    assert not early.synchronised[0] and early.tve[early.valid & early.synchronised].max(initial=0) < 0.01
    assert reports.synchronised.all() == bool(rise or rate > 4800)


def test_the_kernels_stamps_give_the_angle_and_show_one_lost_scan():
    adc = Adc(ppm=150, jitter=10e-6)
    adc.stamped, adc.host_error = True, 2e-6
    adc.settle(20)
    before = adc.run(2)
    assert before.valid.all() and before.synchronised.all() and before.tve.max() < 0.002
    adc.lose(1 / 4800)
    after = adc.run(2)
    assert not after.valid.all() and after.valid[-1] and after.tve[after.valid].max() < 0.002
    adc.host_error = 3e-4
    assert adc.run(1).frames[-1].quality == 7, "not locked, and within 1 ms"


def test_a_sharp_edge_that_keeps_its_place_between_two_samples_is_not_called_synchronised():
    reports = Adc(ppm=0, pps=True).settle(15)
    assert not reports.synchronised.any() and reports.stat[-1] >> 6 & 7 == 5, "within 1 ms"


def test_a_lost_pulse_is_admitted_and_its_return_noticed():
    adc = Adc(pps=True, rise=0.0006)
    assert adc.settle(7).synchronised[-1]
    adc.pulsing = False
    adc.run(4.5)
    held = adc.run(11)
    assert held.valid.all() and not held.synchronised.any() and held.tve.max() < 0.01
    assert held.frames[0].quality == 6 and held.stat[-1] & 0x30 == 0x10, "within 100 us, and unlocked for over 10 s"
    assert adc.notes == ["no steady pulse per second is seen on input 1"]
    adc.pulsing = True
    assert adc.run(3).synchronised[-1]


def test_a_pulse_far_from_the_hosts_second_is_not_trusted_to_number_it():
    adc = Adc(pps=True, rise=0.0006)
    adc.host_offset = 0.4
    assert not adc.settle(8).synchronised.any()


@pytest.mark.parametrize("fault", ["overrun", "told", "clock forward", "clock back"])
def test_a_gap_is_marked_and_the_pmu_recovers(fault):
    adc = Adc(pps=True, rise=0.0006)
    adc.settle(8)
    if "clock" in fault:
        adc.host_offset = 0.1 if "forward" in fault else -0.1
    else:
        adc.lose(0.02 if fault == "overrun" else 0.001)
    reports = adc.run(7, lost=fault == "told")
    assert is_unbroken(reports) and 3 <= (~reports.valid).sum() < 60 and len(adc.notes) == 1
    assert reports.frequency_error[reports.valid].max() < 0.005, "no window lies across the joint"
    assert reports.synchronised[-1] and reports.tve[reports.valid & reports.synchronised].max() < 0.01


def test_a_loss_that_hides_in_the_jitter_is_found_later():
    adc = Adc()
    adc.settle(20)
    adc.lose(0.003)
    adc.run(3)
    assert "lost" in adc.notes[0] and adc.run(4).frequency_error.max() < 0.002


def test_one_lost_sample_costs_the_sync_bit_from_the_next_pulse():
    adc = Adc(pps=True, rise=0.0006)
    adc.settle(8)
    adc.lose(1 / 4800)
    adc.run(1.2)
    reports = adc.run(6)
    assert not reports.synchronised[0] and reports.synchronised[-1]
    assert reports.tve[reports.valid & reports.synchronised].max() < 0.01


def test_a_stall_of_the_host_loses_nothing():
    adc = Adc(pps=True, rise=0.0006)
    adc.settle(7)
    reports = adc.run(3, stall=1.0)
    assert reports.valid.all() and reports.synchronised.all() and is_unbroken(reports) and reports.tve.max() < 0.01


def test_clipping_marks_only_its_own_reports():
    adc = Adc()
    adc.run(3)
    adc.gain = 1.5
    clipped = adc.run(0.5)
    adc.gain = 1
    assert (clipped.stat[4:] & 0xC000 == 0x4000).all() and adc.run(0.5).valid[5:].all()


@pytest.mark.parametrize("ppm", [-81_000, 20_000, 88_000, 10**6])
def test_a_wrong_rate_never_settles_into_a_wrong_frequency(ppm):
    adc = Adc(ppm=ppm)
    reports = adc.run(8 * (1 + ppm / 1e6))
    assert reports.frequency_error[reports.valid].max(initial=0) < 0.05
    assert not (ppm > 30_000 and reports.valid.any())
    assert reports.valid[-1] or any("samples/s arrive, not 4,800" in note for note in adc.notes)


def test_a_silent_device_gives_reports_without_values():
    adc = Adc()
    adc.run(3)
    for _ in range(100):
        adc.arrival += TICK
        adc.reporter.tick()
    adc.lose(100 * TICK)
    adc.run(2)
    reports = adc.reports()
    empty = reports.stat & 0xC000 == 0xC000
    assert is_unbroken(reports) and 120 < empty.sum() < 160 and np.isnan(reports.phasors[empty]).all()
    assert reports.valid[-60:].all()


def test_samples_too_broken_for_any_window_are_not_a_silent_gap():
    adc = Adc()
    for n in range(100):
        adc.arrival = n * TICK
        adc.reporter.feed(Block(EPOCH, adc.arrival + np.arange(48) / 4800, np.ones((2, 48)), 4800, follows=False))
        adc.reporter.tick()
    reports = adc.reports()
    assert len(reports.slots) > 50 and is_unbroken(reports) and not reports.valid.any()


def test_ratio_offset_angle_and_delay():
    def phasor(**wiring):
        return Adc(ppm=0, jitter=0, source={"channels": {"name": "VA"} | wiring}).run(1).phasors[20]

    plain = phasor()
    assert phasor(ratio=-60, angle=2) / plain == pytest.approx(-60 * np.exp(2j * np.pi / 180), rel=1e-4)
    assert abs(phasor(offset=50) / plain - 1) < 1e-3
    # A filter that delays the signal by 100 us makes it lag, so the correction leads.
    assert np.angle(phasor(delay=1e-4) / plain) == pytest.approx(2 * np.pi * 60.02e-4, abs=1e-3)


def test_the_watch_on_power_quality_sees_a_measured_dip():
    adc = Adc(quality=True, source={"voltage": 100})
    assert not (adc.run(1).stat[10:] & 0x0800).any()
    adc.gain = 0.5
    assert (adc.run(0.5).stat[10:] & 0x080F == 0x0801).all()


@pytest.mark.parametrize("shape", ["coupled", "filtered", "short", "hum", "spikes"])
def test_edges_as_real_inputs_shape_them(shape):
    """A first-order filter delays low frequencies by its time constant, and so should be seen to delay the edge."""
    times = np.arange(3 * 48_000) / 48_000
    since = (times - 0.3000042 + 0.5) % 1 - 0.5
    step = lambda at: 0.5 + 0.5 * np.tanh((since - at) / 2e-5)  # noqa: E731
    decay = lambda at, tau: np.exp(-np.maximum(since - at, 0) / tau)  # noqa: E731
    signal, delay = {
        "coupled": (step(0) * decay(0, 0.03) - step(0.1) * decay(0.1, 0.03), 0),
        "filtered": (decay(0.1, 2e-4) - decay(0, 2e-4), 2e-4),
        "short": (step(0) - step(1.5e-4), 0),
        "hum": (np.cos(2 * np.pi * 50 * times), None),
        "spikes": (1.0 * (times * 50 % 1 < 0.1), None),
    }[shape]
    signal = 3 + signal + np.random.default_rng(0).normal(0, 0.001, len(times))
    finder = EdgeFinder(48_000)
    found = [
        edge.position / 48_000 for at in range(0, len(times), 480) if (edge := finder.feed(at, signal[at : at + 480]))
    ]
    assert found == ([] if delay is None else pytest.approx(0.3000042 + delay + np.arange(3), abs=8e-6))


def test_an_error_as_stat_bits_and_time_quality():
    assert [time_status(3e-6, True), time_status(2e-3, False, 100), time_status(math.inf, False)] == [
        (0x00C0, 0),
        (0x21A0, 8),
        (0x21C0, 15),
    ]
