"""The synthesiser against the formulas, written out with numpy."""

from fractions import Fraction

import numpy as np
import pytest

from pmu.sources.signal import Signal, SignalSource

EPOCH, RATE = 1_800_000_123, 4800
ROOT2 = np.sqrt(2)
SHIFT = -2 * np.pi / 3 * np.arange(3)[:, None]
T = np.arange(2 * RATE) / RATE


def samples(second=0, block=80, count=2 * RATE, idcode=1, **settings):
    source = SignalSource([Signal(**settings)], [idcode], 60, EPOCH)
    out = np.zeros((1, 6, count), np.float32)
    for first in range(0, count, block):
        source.read(
            np.array([0]), EPOCH + second + first // RATE, first % RATE / RATE, 1 / RATE, out, min(block, count - first)
        )
    return out[0].astype(float)


def angle_of(frequency, second=0):
    """2 pi f t with t in Unix seconds, the whole seconds done exactly."""
    return 2 * np.pi * (float(Fraction(str(frequency)) * (EPOCH + second) % 1) + frequency * T)


def assert_waveform(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=2e-6 * abs(expected).max())


@pytest.mark.parametrize("second", [-5, 0, 400 * 86400])
def test_phase_a_is_the_designs_formula(second):
    x = samples(second, frequency=60.02, voltage=7200, angle=30, current=50, lag=25)
    assert_waveform(x[:3], ROOT2 * 7200 * np.cos(angle_of(60.02, second) + np.radians(30) + SHIFT))
    assert_waveform(x[3:], ROOT2 * 50 * np.cos(angle_of(60.02, second) + np.radians(5) + SHIFT))


def test_unbalance_harmonics_and_tones():
    x = samples(
        frequency=59.5,
        voltage=1,
        unbalance=0.1,
        harmonics=[{"order": 5, "level": 0.2, "angle": 40}],
        tones=[{"frequency": 23.3, "level": 0.05}],
    )
    theta = angle_of(59.5)
    fundamental = np.cos(theta + SHIFT) + 0.1 * np.cos(theta - SHIFT)
    size = abs(np.exp(1j * SHIFT) + 0.1 * np.exp(-1j * SHIFT))
    others = 0.2 * np.cos(5 * (theta + SHIFT) + np.radians(40)) + 0.05 * np.cos(angle_of(23.3) + SHIFT)
    assert_waveform(x[:3], ROOT2 * (fundamental + size * others))


def test_modulation_is_the_standards():
    x = samples(voltage=1, modulation={"frequency": 1.7, "amplitude": 0.1, "angle": 6})
    wt = angle_of(1.7)
    assert_waveform(
        x[:3], ROOT2 * (1 + 0.1 * np.cos(wt)) * np.cos(angle_of(60) + np.radians(6) * np.cos(wt - np.pi) + SHIFT)
    )


def test_steps_and_ramps_keep_the_phase_continuous():
    events = [
        {"kind": "ramp", "at": 0.2, "duration": 0.5, "rocof": 2},
        {"kind": "step", "at": 1.0011, "voltage": 1.1, "angle": 10},
        {"kind": "step", "at": 1.5, "frequency": 58},
    ]
    ramped = np.clip(T - 0.2, 0, 0.5)
    turns = 60 * T + ramped**2 + np.clip(T - 0.7, 0, None) - 3 * np.clip(T - 1.5, 0, None)
    stepped = T >= 1.0011
    expected = ROOT2 * (1 + 0.1 * stepped) * np.cos(2 * np.pi * turns + np.radians(10) * stepped + SHIFT)
    assert_waveform(samples(voltage=1, events=events)[:3], expected)


def test_a_faults_current_is_continuous_and_its_offset_decays():
    fault = {
        "kind": "fault",
        "at": 0.504,
        "duration": 0.3,
        "phases": "B",
        "voltage": 0.2,
        "current": 12,
        "time_constant": 0.05,
    }
    x = samples(voltage=1, current=1, lag=20, events=[fault])
    during = (T >= 0.504) & (T < 0.804)

    def current(rms, lag, t):
        return ROOT2 * rms * np.cos(2 * np.pi * 60 * t - np.radians(120 + lag))

    offset = (current(1, 20, 0.504) - current(12, 80, 0.504)) * np.exp(-(T - 0.504) / 0.05)
    assert_waveform(x[4], np.where(during, current(12, 80, T) + offset, current(1, 20, T)))
    assert_waveform(x[1], ROOT2 * np.where(during, 0.2, 1) * np.cos(angle_of(60) + SHIFT[1]))
    assert_waveform(x[0], ROOT2 * np.cos(angle_of(60)))


def test_noise_is_white_independent_and_of_the_stated_size():
    def noise(**options):
        return samples(count=10 * RATE, block=RATE, noise=0.01, **options) - samples(count=10 * RATE, block=RATE)

    rows = np.vstack([noise(), noise(idcode=2)[0], noise(seed=1)[0]])
    np.testing.assert_allclose(rows[:6].std(axis=1), [72] * 3 + [1] * 3, rtol=0.02)
    rows = np.vstack([rows, *(np.roll(rows[0], lag) for lag in (1, 2, 80, RATE))])
    assert abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 0.02


def test_a_sample_does_not_depend_on_how_it_was_asked_for():
    settings = {"frequency": 60.3, "noise": 0.01, "events": [{"kind": "fault", "at": 0.5, "duration": 0.1}]}
    assert_waveform(samples(block=37, **settings), samples(block=2 * RATE, **settings))
