"""The standard's tests: that our filters pass them, and that the bench can fail."""

import math

import numpy as np
import pytest

from pmu.compliance import bench, judge
from pmu.compliance.cases import Case, cases
from pmu.estimators import find
from pmu.standard import Limits

RATES = [(50, rate) for rate in (10, 25, 50, 100)] + [(60, rate) for rate in (10, 12, 15, 20, 30, 60, 120)]


def verdict(name, nominal=60, rate=60, phases=3, sample_rate=4800, service_class=None, tests=judge.AXES):
    estimator = find(name)(nominal, rate, sample_rate, phases)
    return bench.run(name, estimator, Limits(service_class or estimator.service_class, nominal, rate), tests)


def shares(verdict):
    return {(test, check.quantity): check.worst / check.limit for test, check in verdict.checks}


def worst(verdict, quantity):
    return max(share for (_, name), share in shares(verdict).items() if name == quantity)


@pytest.mark.parametrize("name", ["P", "M"])
@pytest.mark.parametrize("phases", [1, 3])
@pytest.mark.parametrize(("nominal", "rate"), RATES)
def test_p_and_m_pass_with_errors_at_most_half_their_limits(name, phases, nominal, rate):
    result = verdict(name, nominal, rate, phases, nominal * (128 if rate == nominal else 32))
    assert [outcome.test for outcome in result.outcomes] == [t for t in judge.AXES if name == "M" or t != "out-of-band"]
    assert result.passed, [pair for pair in result.checks if not pair[1].passed]
    assert max(worst(result, quantity) for quantity in ("TVE", "FE", "RFE")) <= 0.5


def test_the_one_cycle_dft_fails():
    result = verdict("dft", sample_rate=1920)
    assert not result.passed
    assert {key for key, share in shares(result).items() if share > 1} == {("frequency", "TVE"), ("ramp", "TVE")}
    assert shares(verdict("dft", sample_rate=1920, service_class="M", tests=["out-of-band"]))["out-of-band", "TVE"] > 4


@pytest.mark.parametrize(("name", "fe", "rfe"), [("reference-P", 6.7, 65), ("reference-M", 11, 429)])
def test_the_reference_filters_fail_on_one_phase_as_a_prototype_did(name, fe, rfe):
    result = verdict(name, phases=1, sample_rate=7680)
    assert not result.passed
    assert (worst(result, "FE"), worst(result, "RFE")) == pytest.approx((fe, rfe), rel=0.04)


def test_the_reference_filters_pass_on_three_phases_as_a_prototype_did():
    assert verdict("reference-P", sample_rate=1920).passed
    result = verdict("reference-M", sample_rate=3840)
    assert result.passed
    assert (worst(result, "FE"), worst(result, "latency")) == pytest.approx((0.66, 0.73), abs=0.04)


def test_slow_windows_and_invalid_reports_fail():
    slow = shares(verdict("M", service_class="P", tests=["angle-step", "latency"]))
    assert slow["angle-step", "TVE response time"] > 1 and slow["latency", "latency"] > 2
    result = verdict("neural-linear", sample_rate=1920, tests=["frequency"])
    assert not result.passed and result.as_json()["checks"][0]["worst"] is None


def test_the_limits_are_the_tabled_ones():
    assert [Limits("P", 60, rate).modulation[1:] for rate in (10, 12, 15, 60)] == [
        (0.03, 0.6),
        (0.04, 0.8),
        (0.05, 1.3),
        (0.06, 2.3),
    ]
    assert [Limits("M", 60, rate).modulation.rfe for rate in (10, 12, 15, 20, 30)] == [2.3, 3.3, 5.1, 9, 14]
    assert [Limits("M", 60, rate).frequency_range for rate in (5, 10, 12, 20, 30)] == [2, 2, 2.4, 4, 5]
    assert [Limits("M", 50, rate).harmonics.fe for rate in (10, 25)] == [0.005, 0.025]
    assert Limits("M", 50, 100).response_times == pytest.approx((0.14, 0.28, 0.28))
    assert Limits("P", 50, 10).response_times == pytest.approx((0.04, 0.09, 0.12))


def test_the_cases_cover_the_standards_ranges():
    def xs(test, limits, sample_rate=7680):
        return sorted({case.x for case in cases(limits, sample_rate) if case.test == test})

    m = Limits("M", 60, 30)
    assert xs("frequency", m) == pytest.approx(np.linspace(55, 65, 101))
    assert xs("harmonics", m) == list(range(2, 51)) and xs("harmonics", m, 4800)[-1] == 39
    tones, swings = xs("out-of-band", m), xs("phase-modulation", m)
    assert {10, 45, 75, 120} <= set(tones) and not any(45 < tone < 75 for tone in tones)
    assert (swings[0], swings[-1]) == (0.1, 5) and np.diff(swings).max() < 0.2001
    assert {case.test for case in cases(Limits("M", 60, 5), 7680)} == {"frequency", "magnitude", "angle", "harmonics"}
    assert "above order 39" in " ".join(verdict("P", tests=["harmonics"]).notes)


def test_signals_and_truths_are_the_standards_formulas():
    t = np.arange(-300, 700) / 960
    lags = 2 * np.pi * np.arange(3)[:, None] / 3
    swing = Case("", "", 0, 60, swing=2, kx=0.1, ka=0.1)
    wave = (1 + 0.1 * np.cos(4 * np.pi * t)) * np.cos(120 * np.pi * t - lags + 0.1 * np.cos(4 * np.pi * t - np.pi))
    np.testing.assert_allclose(swing.samples(-300, 1000, 960, 3), np.sqrt(2) * wave, atol=1e-9)
    wave = np.cos(120 * np.pi * t - lags) + 0.1 * np.cos(5 * (120 * np.pi * t - lags))
    np.testing.assert_allclose(
        Case("", "", 0, 60, harmonic=5, level=0.1).samples(-300, 1000, 960, 3), np.sqrt(2) * wave, atol=1e-9
    )
    for case in swing, Case("", "", 0, 58, at=-1, rocof=1, duration=4):
        phasor, frequency, rocof = case.truth(t, 60)
        slope = np.gradient(np.unwrap(np.angle(phasor)), t) / (2 * np.pi)
        np.testing.assert_allclose((60 + slope)[1:-1], frequency[1:-1], atol=1e-4)
        np.testing.assert_allclose(np.gradient(frequency, t)[1:-1], rocof[1:-1], atol=1e-3)


def test_step_measures_on_a_known_response():
    """A straight rise from 4 ms before the step to 110 % at 18 ms after, then down to 100 % at 28 ms."""
    limits = Limits("P", 60, 60)
    steps = [case for case in cases(limits, 4800) if case.series == "+10 %"]
    reports = []
    for case in steps:
        time = np.arange(30, 90) / 60
        size = 1 + 0.1 * np.interp(time - case.at, [-0.004, 0.018, 0.028], [0, 1.1, 1])
        reports.append(judge.Reports(time, size[:, None] + 0j, np.full(60, 60.0), np.zeros(60)))
    (outcome,) = judge.judge(limits, steps, reports)
    found = {check.quantity: check.worst for check in outcome.checks}
    assert found["delay"] == pytest.approx(6) and found["overshoot"] == pytest.approx(9.67, abs=0.01)
    assert found["TVE response time"] == pytest.approx(2 + 13.8) and found["FE response time"] == 0
    assert judge.response_time(np.arange(3.0), np.array([0, 2, 2]), 1) == math.inf
    assert judge.response_time(np.arange(3.0), np.array([0, np.inf, 0]), 1) == 2
