"""Each method on its author's signal, against figures from an independent double-precision prototype."""

import numpy as np
import pytest

from pmu.estimators import Stream, find
from pmu.estimators.base import Setup
from pmu.estimators.off_nominal import centred_dft, gain
from tests.pmu.estimators.signals import PEAK, emq, peaks, signal_a, signal_b, signal_c, signal_e, tve

TAUS = 0.5, 2, 5


@pytest.mark.parametrize(
    ("name", "expected", "tolerance"),
    [
        ("dft-half", (118.13, 351.68, 596.29), 0.001),
        ("les:cycles=0.5,harmonics=7", (17.61, 2.682, 0.7014), 0.005),
        ("vianello", (0.1521, 0.02338, 0.006148), 0.01),
    ],
)
def test_signal_a(name, expected, tolerance):
    assert [emq(peaks(name, signal_a(tau)), 1) for tau in TAUS] == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("name", ["vianello-closed", "vianello-closed:cycles=0.75", "vianello-full"])
@pytest.mark.parametrize("tau", TAUS)
def test_the_closed_forms_are_exact_on_signal_a(name, tau):
    assert tve(peaks(name, signal_a(tau)), np.exp(0.3j)) < 1e-8


def test_the_closed_forms_have_their_windows_and_remove_constant_dc():
    for name, window in (("vianello-closed", 36), ("vianello-closed:cycles=0.75", 48), ("vianello-full", 64)):
        assert find(name)(60, 60, 3840).support == window
        assert tve(peaks(name, signal_a(np.inf)), np.exp(0.3j)) < 1e-8


def test_the_half_cycle_baselines_on_signal_a():
    ranges = (0.172, 0.234), (0.0324, 0.0351), (0.0087, 0.0090)  # over random phases
    for tau, (low, high) in zip(TAUS, ranges, strict=True):
        assert 0.99 * low < emq(peaks("half-cycle", signal_a(tau)), 1) < 1.01 * high
    noise = np.random.default_rng(0).normal(0, 0.01 * np.sqrt(np.mean(signal_a(2) ** 2)), 512)
    assert 34 < emq(peaks("half-cycle-modified", signal_a(2) + noise), 1) < 46
    assert emq(peaks("half-cycle", signal_a(2) + noise), 1) > 4e4


@pytest.mark.parametrize(("name", "expected"), [("dft", 34.29), ("dft-two", 35.01), ("les", 20.90)])
def test_signal_b(name, expected):
    assert emq(peaks(name, signal_b(), first_end=127), 10) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("name", ["prony", "prony-ls", "prony-known", "prony-known:stride=4", "esprit"])
def test_the_pole_methods_are_exact_on_signal_b(name):
    assert tve(peaks(name, signal_b(), first_end=127), 10 * np.exp(1j * np.pi / 3)) < 1e-3


@pytest.mark.parametrize(("name", "most"), [("neural-linear", 3.5), ("neural", 8)])
@pytest.mark.parametrize("scale", [1, 1e-3, 1e4])
def test_the_trained_methods_on_signal_b_at_any_scale(name, most, scale):
    assert emq(peaks(name, scale * signal_b()) / scale, 10) <= most


@pytest.mark.parametrize(("name", "expected"), [("F1", 0.45404), ("F2", 1.28418)])
@pytest.mark.parametrize("cycle", [16, 80])
def test_silvas_filters_on_a_constant(name, expected, cycle):
    np.testing.assert_allclose(abs(peaks(name, np.ones(2 * cycle), cycle)), expected, atol=1e-4)


@pytest.mark.parametrize(("after", "expected"), [("f1", 1.839), ("f2", 5.237), ("dft", 0.857)])
def test_the_mimic_filter_on_signal_c(after, expected):
    assert tve(peaks(f"mimic:tau=1,filter={after}", signal_c(), 16), -1) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("after", ["f1", "f2"])
def test_the_exact_mimic_filter_on_signal_c(after):
    assert tve(peaks(f"mimic:tau=1.7,exact,filter={after}", signal_c(), 16), -1) < 1e-8


@pytest.mark.parametrize("frequency", range(55, 66))
def test_the_off_nominal_correction_is_exact(frequency):
    n, setup = np.arange(5, 600), Setup(60, 60, 3840)
    wave = np.sqrt(2) * np.cos(2 * np.pi * (frequency * n / 3840 - np.arange(3)[:, None] / 3) + 1)

    def truth(tag):
        return np.exp(1j * (2 * np.pi * (frequency - 60) * tag / 3840 + 1))

    for tag in (40, 77, 300):
        assert tve(centred_dft(wave[None, :1], np.array([[frequency]]), 5, tag, setup), truth(tag)) < 1e-8
    # The recursive estimator is not told the frequency. On three phases it finds the true one.
    tags, out = Stream(find("dft-recursive")(*setup), step=23).feed(5, wave)
    assert tve(out.phasors[:, 0], truth(tags)) < 1e-8


def test_the_dfts_gain_at_63_hz():
    p = gain(3, Setup(60, 60, 3840))
    assert abs(p) == pytest.approx(0.995894, abs=1e-5) and np.angle(p, deg=True) == pytest.approx(8.8594, abs=1e-4)


def test_the_linear_kalman_filter_on_signal_d():
    estimator = find("kalman")(60, 60, 3840, 1)
    _, out = Stream(estimator, step=1).feed(0, signal_e(to=60)[:1])
    assert tve(estimator.trace[0, 0, 64:], PEAK) < 1e-4 and tve(out.phasors, 127) < 1e-4


@pytest.mark.parametrize(("name", "expected"), [("eckf", 63), ("q-pll", 63), ("lms", 62.9956)])
def test_the_loops_on_signal_e(name, expected):
    tags, out = Stream(find(f"{name}:average=0")(60, 60, 3840), step=1).feed(0, signal_e())
    assert tags[-1] == 255 and out.frequency[-1] == pytest.approx(expected, abs=0.001)


def test_the_eckf_finds_the_frequency_and_damping_of_a_dying_tone():
    u = np.exp((-5 + 2j * np.pi * 50) * np.arange(512) / 3840) * np.exp(-2j * np.pi * np.arange(3)[:, None] / 3)
    estimator = find("eckf:average=0")(60, 60, 3840)
    estimator.reach = 11  # 50 Hz is otherwise marked as out of range, and the filter started afresh.
    _, out = Stream(estimator, step=1).feed(0, u.real)
    assert out.frequency[-1] == pytest.approx(50, abs=1e-6) and estimator.damping[0] == pytest.approx(-5, abs=1e-6)


def test_the_pll_takes_away_the_kalman_filters_lag():
    n = np.arange(640)
    wave = np.cos(2 * np.pi * (63 * n / 3840 - np.arange(3)[:, None] / 3))
    errors = []
    for name in ("kalman", "kalman-pll", "kalman-pll:average=0"):
        tags, out = Stream(find(name)(60, 60, 3840), step=3).feed(0, wave)
        errors.append(tve(np.sqrt(2) * out.phasors[:, 0], np.exp(2j * np.pi * 3 * tags / 3840)))
    assert errors[0] == pytest.approx(6.3, abs=0.05) and max(errors[1:]) < 0.005


@pytest.mark.parametrize("seed", range(3))
def test_the_genetic_search_on_a_61_hz_tone(seed):
    wave = np.sqrt(2) * np.cos(2 * np.pi * 61 * np.arange(200) / 3840 + 3.1)
    tags, out = Stream(find(f"genetic:seed={seed}")(60, 60, 3840, 1)).feed(0, wave[None])
    assert tve(out.phasors[:, 0], np.exp(1j * (2 * np.pi * tags / 3840 + 3.1))) < 0.005
    assert abs(out.frequency - 61).max() < 0.001
