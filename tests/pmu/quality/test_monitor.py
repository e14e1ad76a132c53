"""The default method on signals whose truth is known."""

import math

import numpy as np
import pytest

from pmu.quality.events import Limits
from pmu.quality.monitor import Monitor

RATE = 4000
PHASES = -2 * np.pi / 3 * np.arange(3)[:, None]


def clock(seconds, rate=RATE):
    return np.arange(round(seconds * rate)) / rate


def cosine(time, frequency=50.1, rms=1, angle=0):
    return math.sqrt(2) * rms * np.cos(2 * np.pi * frequency * time + angle)


def during(time, start, end):
    return (start <= time) & (time < end)


def run(samples, rate=RATE, cuts=(), limits=Limits()):  # noqa: B008
    samples = np.atleast_2d(samples)
    samples = 230 * (samples + np.random.default_rng(0).normal(0, 5e-4, samples.shape))
    monitor = Monitor(len(samples), 50, rate, 230, limits)
    parts = [*map(monitor.feed, np.split(samples, list(cuts), axis=1)), monitor.finish()]
    return (
        sorted((event for part in parts for event in part.events), key=lambda event: (event.start, event.kind)),
        [window for part in parts for window in part.windows],
        np.concatenate([part.readings for part in parts]),
        np.hstack([part.alarms for part in parts]),
    )


def outline(events):
    return [(event.kind, event.start, event.end, event.level) for event in events]


def about(kind, start, end, level, seconds=0.03):
    return kind, pytest.approx(start, abs=seconds), pytest.approx(end, abs=seconds), pytest.approx(level, abs=0.005)


def test_the_result_does_not_depend_on_the_blocks():
    time = clock(2.5)
    samples = cosine(time, angle=PHASES) * np.where(during(time, 0.3, 0.4), 0.5, 1) + cosine(time, 83, 0.05) * (
        time > 1
    )
    whole = run(samples)
    cut = run(samples, cuts=[0, 1, 2, 50, 50, *np.sort(np.random.default_rng(1).integers(50, 10_000, 150))])
    assert [event.kind for event in whole[0]] == ["dip", "interharmonic"]
    assert outline(cut[0]) == [(kind, *map(pytest.approx, rest)) for kind, *rest in outline(whole[0])]
    assert np.allclose([w.thd for w in cut[1]], [w.thd for w in whole[1]], atol=1e-6)
    assert np.allclose(cut[2]["rms"], whole[2]["rms"]) and np.array_equal(cut[3], whole[3])


@pytest.mark.parametrize("rate", [400, 1000, RATE])
def test_readings_end_on_the_zero_crossings_through_a_ramp_and_a_phase_jump(rate):
    def turns(time):
        return 47 * time + time**2 + 0.2 * (time > 1.5)

    time = clock(3, rate)
    events, _, readings, _ = run(math.sqrt(2) * np.sin(2 * np.pi * turns(time)) + cosine(turns(time), 3, 0.04), rate)
    ends = readings["end"] / rate
    settled = (ends > 0.15) & ~during(ends, 1.5, 1.6)
    assert abs((2 * turns(ends[settled]) + 0.5) % 1 - 0.5).max() < 0.02
    assert abs(readings["rms"][settled] - math.hypot(1, 0.04)).max() < 0.006
    assert len(readings) == pytest.approx(2 * turns(3), abs=3) and not events


def test_a_dip_runs_from_the_first_phase_down_to_the_last_phase_up():
    time = clock(1)
    levels = np.ones((3, len(time)))
    levels[0, during(time, 0.2, 0.4)], levels[1, during(time, 0.35, 0.6)], levels[2, during(time, 0.3, 0.5)] = (
        0,
        0.7,
        1.3,
    )
    events = run(levels * cosine(time, angle=PHASES))[0]
    assert outline(events) == [about("dip", 0.2, 0.6, 0), about("swell", 0.3, 0.5, 1.3)]
    assert [event.channels for event in events] == [{0, 1}, {2}]


def test_an_interruption_needs_every_phase_and_keeps_a_longer_dip_around_it():
    time = clock(1)
    levels = np.ones((3, len(time)))
    levels[:2, during(time, 0.2, 0.8)] = levels[2, during(time, 0.4, 0.6)] = 0.02
    events = run(levels * cosine(time, angle=PHASES))[0]
    assert outline(events) == [about("dip", 0.2, 0.8, 0.02), about("interruption", 0.4, 0.6, 0.02)]


def test_hysteresis_keeps_a_wavering_dip_whole():
    time = clock(1.2)
    samples = cosine(time) * np.where(during(time, 0.2, 1), np.where(time % 0.2 < 0.1, 0.89, 0.91), 1)
    assert outline(run(samples)[0]) == [about("dip", 0.21, 1, 0.89)]
    assert len(run(samples, limits=Limits(hysteresis=0))[0]) == 4


def test_an_event_at_either_end_is_marked_as_incomplete():
    time = clock(1)
    events = run(cosine(time) * np.select([time < 0.2, time > 0.8], [0.5, 1.2], 1))[0]
    assert outline(events) == [about("dip", 0, 0.2, 0.5), about("swell", 0.8, 1, 1.2)]
    assert not any(event.complete for event in events)


def test_missing_samples_raise_nothing_and_split_nothing():
    time = clock(2)
    samples = cosine(time, angle=PHASES) * np.where(during(time, 1, 1.5), 0, 1)
    samples[0, 1000:1400] = samples[1, 4800] = samples[2] = np.nan
    events, windows, *_ = run(samples)
    assert outline(events) == [about("interruption", 1, 1.5, 0)]
    assert np.isnan(windows[1].thd).tolist() == [True, False, True]


@pytest.mark.parametrize("frequency", [45.3, 49.5, 50, 56.1])
def test_groups_thd_and_unbalance_hold_off_nominal(frequency):
    time = clock(0.7, 6400)
    parts = {1: 1, 5: 0.04, 5.1: 0.01, 5.3: 0.012, 5.5: 0.01, 39: 0.02, 45: 0.015}
    samples = sum(cosine(time, order * frequency, rms, round(order) * PHASES) for order, rms in parts.items())
    window = run(samples + cosine(time, frequency, 0.02, -PHASES) + cosine(time, frequency, 0.01), 6400)[1][1]
    spectrum, first = window.spectrum, 1.03  # The three sequences are in line on phase A.
    assert spectrum.frequency == pytest.approx(frequency, rel=3e-5)
    fifth = math.hypot(0.04, 0.01)
    assert spectrum.subgroups()[0, [1, 5, 39, 45]] == pytest.approx([first, fifth, 0.02, 0.015], abs=2e-4)
    shared = 0.01 / math.sqrt(2)
    assert spectrum.groups()[0, [5, 6]] == pytest.approx([math.hypot(fifth, 0.012, shared), shared], abs=2e-4)
    assert spectrum.interharmonic_groups()[0, 5] == pytest.approx(math.hypot(0.01, 0.012, 0.01), abs=2e-4)
    assert spectrum.interharmonic_subgroups()[0, 5] == pytest.approx(math.hypot(0.012, 0.01), abs=2e-4)
    assert window.thd[0] == pytest.approx(math.hypot(fifth, 0.02) / first, abs=2e-4)
    assert window.unbalance == pytest.approx((0.02, 0.01), abs=1e-4)


@pytest.mark.parametrize(("kind", "frequency"), [("subharmonic", 23), ("interharmonic", 57.5), ("interharmonic", 98)])
def test_a_strong_tone_is_one_event_and_not_a_train_of_dips(kind, frequency):
    time = clock(3.5)
    (event,) = run(cosine(time) + cosine(time, frequency, 0.5) * during(time, 0.53, 2.31))[0]
    assert outline([event]) == [about(kind, 0.53, 2.31, 0.5, seconds=0.21)]
    assert event.frequency == pytest.approx(frequency, abs=0.02) and event.excursions > 0 and event.complete


def test_a_real_dip_shows_through_a_tone_and_does_not_split_it():
    time = clock(3)
    events = run(cosine(time) * np.where(during(time, 1.5, 1.8), 0.4, 1) + cosine(time, 20, 0.15))[0]
    assert [event.kind for event in events] == ["subharmonic", "dip"]
    assert events[0].end > 2.7 and events[1].start == pytest.approx(1.5, abs=0.03)


def test_each_tone_and_the_harmonics_are_events_of_their_own():
    time = clock(1.5)
    tones = {31: 0.03, 172.4: 0.05, 1273.3: 0.04}
    events = run(cosine(time) + cosine(time, 7 * 50.1, 0.12) + sum(cosine(time, *tone) for tone in tones.items()))[0]
    found = {round(event.frequency, 1): (event.kind, round(event.level, 2), event.count) for event in events}
    assert found == {
        31: ("subharmonic", 0.03, 3),
        172.4: ("interharmonic", 0.05, 3),
        1273.3: ("interharmonic", 0.04, 3),
        350.7: ("harmonic", 0.12, None),
    }


@pytest.mark.parametrize(("drift", "growth"), [(1, 0), (3, 0), (0, 0.5)])
def test_a_tone_that_wanders_or_grows_is_one_event(drift, growth):
    time = clock(3)
    (event,) = run(cosine(time) + cosine(time, 24 + drift * time / 2, 0.03 * np.exp(growth * time)))[0]
    assert event.kind == "subharmonic" and event.start == 0 and event.end > 2.7
    assert event.level == pytest.approx(0.03 * math.exp(growth * 2.6), rel=0.1)


def test_heavy_harmonics_are_not_also_a_swell():
    time = clock(2.4)
    events = run(cosine(time) + cosine(time, 3 * 50.1, 0.7) * during(time, 0.45, 1.5))[0]
    assert outline(events) == [about("harmonic", 0.45, 1.5, 0.7, seconds=0.21)]


def test_a_power_swing_is_dips_and_an_island_is_nothing():
    time = clock(3)
    assert [event.kind for event in run(cosine(time) * (0.85 + 0.15 * np.cos(2 * np.pi * time)))[0]] == ["dip"] * 3
    assert not run(cosine(time, 45.5) * (1 + 0.01 * np.sin(20 * time)))[0]


def test_the_alarm_marks_the_cycles_of_a_disturbance():
    time = clock(0.2)
    samples = cosine(time, 50) + 0.3 * during(time, 0.04, 0.06) + cosine(time, 250, 0.1) * during(time, 0.1, 0.14)
    assert np.flatnonzero(run(samples)[3]).tolist() == [2, 5, 6]
