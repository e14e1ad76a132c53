"""The four methods, their indicators and the FM score, on signals whose eigenvalues are known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks import modes as study
from pdc.analyses.modes import poles
from pdc.analyses.modes.api import find_modes
from pdc.analyses.modes.methods import Dmd, Era, order_above, prony, rml
from pdc.analyses.modes.reference import read_reference
from tests.kit.grids import run_of, shared_data

RADIAL = -0.05 + 8.842279j
BIRDS = np.array([-0.2997 + 2.9542j, -0.3028 + 6.2872j, -0.6364 + 8.2757j, -0.9951 + 8.4454j])
SHAPES = np.array([(1, 1, 0.1, 0.3), (1, 0.5, 0.1, -1), (1, -0.8, 1, 0.1), (1, -0.9, -0.9, 0)])


def impulse(rate, count):
    return (37.69911 / 8.842279 * np.exp(RADIAL * np.arange(count) / rate).imag)[:, None]


def four_modes():
    return np.exp(BIRDS * np.arange(600)[:, None] / 30).real @ SHAPES.T


def noisy(samples, decibels, seed=0):
    deviation = np.sqrt((samples**2).mean(axis=0)) * 10 ** (-decibels / 20)
    return samples + deviation * np.random.default_rng(seed).standard_normal(samples.shape)


def nearest(found, rate, true):
    values = poles.eigenvalues(found, rate)
    return values[abs(values - true).argmin()]


def assert_mode(value, true, hertz, points):
    assert poles.frequency(value) == pytest.approx(poles.frequency(true), abs=hertz)
    assert poles.damping(value) == pytest.approx(poles.damping(true), abs=points)


@pytest.mark.parametrize(
    "method", [lambda y: prony(y, 2), lambda y: rml(y, 2, 2, spread=1e6), lambda y: Dmd(y, 2).poles(2)]
)
def test_a_clean_impulse_response(method):
    assert nearest(method(impulse(1 / 0.015, 2000)), 1 / 0.015, RADIAL) == pytest.approx(RADIAL, abs=1e-3)


def test_era_chooses_two_poles_for_it_and_trusts_them():
    era = Era(impulse(1 / 0.015, 2000), 300)
    assert order_above(era.singular_values, 0.01) == 2
    assert nearest(era.poles(2), 1 / 0.015, RADIAL) == pytest.approx(RADIAL, abs=1e-3)
    assert np.min(era.indicators(2)) >= 0.999


def test_dmd_with_no_delays_cannot_see_an_oscillation_in_one_channel():
    assert poles.eigenvalues(Dmd(impulse(1 / 0.015, 2000), 1).poles(1), 1 / 0.015) == pytest.approx([-0.58], abs=0.01)


def test_a_noisy_step_response():
    turning = np.exp(RADIAL * 0.015 * np.arange(2000))
    step = 0.05 / 2.074 * (1 - turning.real - 0.05 / RADIAL.imag * turning.imag)
    era = Era(noisy(step[:, None], 20), 300)
    values, indicators = poles.eigenvalues(era.poles(3), 1 / 0.015), era.indicators(3)
    mode, constant = values.imag.argmax(), abs(values).argmin()
    assert (values[mode].real, values[mode].imag) == pytest.approx((-0.05, 8.842), abs=0.004)
    assert indicators.emac[mode] >= 0.8
    assert abs(values[constant]) < 0.01 and indicators.mpc[constant] == 0


def test_the_indicators_tell_a_mode_from_noise_and_a_standing_wave_from_a_travelling_one():
    time = np.arange(600)[:, None] / 30
    samples = (np.exp((-0.1 + 3j) * time) * [1, -2] + 0.3 * np.exp((-0.1 + 7j) * time) * [1, 1j]).real
    era = Era(noisy(samples, 30), 60)
    values, indicators = poles.eigenvalues(era.poles(10), 30), era.indicators(10)
    standing, travelling = (abs(values - true).argmin() for true in (3j, 7j))
    assert indicators.mpc[[standing, travelling]] == pytest.approx([1, 0], abs=0.01)
    assert indicators.cmi[[standing, travelling]] == pytest.approx([1, 0], abs=0.05)
    assert indicators.msv[[standing, travelling]] == pytest.approx([1, (0.3 * 2**0.5 / 5**0.5) ** 0.5], abs=0.02)
    assert np.sort(indicators.emac)[-4] > 0.9 > 0.5 > np.sort(indicators.emac)[-5]


@pytest.mark.parametrize(
    "method",
    [lambda y: Era(y, 200).poles(2), lambda y: Dmd(y, 150).poles(2), lambda y: prony(y, 60), lambda y: rml(y, 30)],
    ids=["era", "dmd", "prony", "rml"],
)
def test_one_mode_at_20_db(method):
    assert_mode(nearest(method(noisy(impulse(30, 600), 20)), 30, RADIAL), RADIAL, 0.001, 0.08)


@pytest.mark.parametrize(
    "method", [lambda y: Era(y, 60).poles(8), lambda y: Dmd(y, 30).poles(8), lambda y: prony(y, 8)]
)
def test_four_clean_modes(method):
    found = method(four_modes())
    assert [nearest(found, 30, true) for true in BIRDS] == pytest.approx(BIRDS, abs=1e-5)


def test_four_modes_at_40_db():
    found = Era(noisy(four_modes(), 40), 60).poles(8)
    for true in BIRDS:
        assert_mode(nearest(found, 30, true), true, 0.008, 0.5)


@pytest.mark.parametrize("method", [lambda y: Era(y, 60).poles(8), lambda y: prony(y, 60)])
def test_the_two_strong_modes_at_20_db(method):
    found = method(noisy(four_modes(), 20))
    for true in BIRDS[:2]:
        assert_mode(nearest(found, 30, true), true, 0.004, 0.4)


def ambient(seed):
    random, pole = np.random.default_rng(seed), np.exp(BIRDS[0] / 5)
    samples = lfilter([1], np.poly([pole, pole.conjugate()]).real, random.standard_normal(3200))[200:, None]
    return samples / samples.std() + 0.1 * random.standard_normal((3000, 1))


def test_rml_on_ambient_noise():
    values = np.array([nearest(rml(ambient(seed), 2, 2), 5, BIRDS[0]) for seed in range(20)])
    assert poles.frequency(values).mean() == pytest.approx(0.470, abs=0.005)
    assert poles.damping(values).mean() == pytest.approx(10.1, abs=1.5)


def test_rml_follows_a_change_if_it_forgets_and_keeps_a_growing_mode():
    time = np.arange(300) / 10
    samples = noisy(np.concatenate([np.cos(3 * time), np.exp(0.05 * time) * np.cos(5 * time)])[:, None], 80)
    assert nearest(rml(samples, 2, 1, forgetting=0.9), 10, 5j) == pytest.approx(0.05 + 5j, abs=0.01)


def test_the_default_takes_a_long_record_of_noise_as_ambient():
    found = [find_modes(ambient(seed), rate=5) for seed in range(10)]
    assert {analysis.kind for analysis in found} == {"ambient"}
    assert_mode(np.mean([analysis[0].eigenvalue for analysis in found]), BIRDS[0], 0.005, 1.5)
    assert np.mean([analysis[0].amplitude for analysis in found]) == pytest.approx(2**0.5, rel=0.05)


def test_the_published_fm_score():
    reference = read_reference(shared_data("grids/brazilian-birds/published_eigenvalues.csv"))
    estimates = [-0.2638 + 6.2489j, -0.2745 + 2.9893j, -0.0830 + 0.0688j]
    assert poles.fm_score(estimates, reference) == pytest.approx(0.1281, abs=1e-4)
    assert poles.fm_score(reference[::-1], reference) == 1


def test_the_four_methods_on_the_linearised_brazilian_birds():
    reference, responses = study.impulse_responses()
    scores = study.scores(reference, responses["Speeds"])
    assert scores.pop("ERA") >= 0.977
    assert all(0.1 < score < 0.9 for score in scores.values()), scores


def test_era_after_a_fault_in_the_radial_system():
    table, _ = run_of("radial", ["fault bus=3 at=0.45 duration=0.05", "trip branch=3-2:2 at=0.5"], 15, 40, damping=3.6)
    era = Era(np.column_stack([table[f"gen1_{name}"][20:] for name in ("rotor_deg", "speed_hz", "pe_mw")]), 100)
    value = nearest(era.poles(order_above(era.singular_values, 0.01)), 40, 7.2j)
    assert value.real == pytest.approx(-0.179, abs=0.005)
    assert value.imag == pytest.approx(7.172, abs=0.01)


@pytest.mark.parametrize("method", ["era", "dmd", "prony", "rml"])
def test_each_method_at_its_own_order_gives_amplitudes_and_shapes(method):
    found = find_modes(noisy(four_modes(), 40) + 5, rate=30, method=method)
    for mode, true, shape in zip(found[:2], BIRDS, SHAPES.T, strict=False):
        assert mode.confident
        assert_mode(mode.eigenvalue, true, 0.004, 0.4)
        assert mode.shape == pytest.approx(shape, abs=0.06)
    assert found.snr == pytest.approx(40, abs=4)
