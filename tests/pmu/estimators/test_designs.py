"""The stored numbers, the programs that make them, and the filters made at run time."""

import numpy as np
import pytest

from pmu.estimators import Estimates, find, windows
from pmu.estimators.design import filters, network
from pmu.estimators.neural import Corrected, Network, linear_taps
from pmu.estimators.numbers import stored
from pmu.estimators.wavelet import design_taps, preset_taps, smooth_gains
from pmu.standard import Limits
from protocol.errors import InputError
from tests.pmu.estimators.signals import emq, signal_b


@pytest.mark.parametrize(("name", "phases", "channels"), [("P", 3, 3), ("M", 3, 7), ("P", 1, 1), ("M", 1, 2)])
def test_the_kernel_agrees_with_the_filter_written_out(name, phases, channels):
    estimator, design = find(name)(50, 50, 4800, phases), {"P": windows.p_class, "M": windows.m_class}[name](50, 50)
    samples = np.random.default_rng(0).normal(size=(1, channels, estimator.length)).astype(np.float32)
    estimator.estimate(samples, 37, np.array([1e9]), out := Estimates.empty(1, channels))
    k = np.arange(-design.cycles * 48, design.cycles * 48 + 1)
    h = sum(a * np.cos(2 * np.pi * m * k / (design.cycles * 96)) for m, a in enumerate(design.coefficients))
    expected = np.sqrt(2) * samples[0, :, -len(k) :] @ (h * np.exp(-2j * np.pi * 50 * (37 + k) / 4800)) / h.sum()
    np.testing.assert_allclose(out.phasors[0], expected, atol=1e-6)


def test_the_design_program_makes_the_stored_windows():
    kept = stored("windows.json", 1)
    assert [(one["nominal"], one["rate"], one["cycles"], len(one["coefficients"])) for one in kept["M"]] == [
        (nominal, rate, *shape) for nominal, shapes in filters.M_SHAPES.items() for rate, shape in shapes.items()
    ]
    made, _ = filters.design(Limits("P", 50, 50), *filters.P_SHAPE)
    np.testing.assert_allclose(made, kept["P"]["coefficients"], atol=1e-4)
    for nominal, rate in (60, 60), (50, 100), (50, 25):
        made, share = filters.design(Limits("M", nominal, rate), *filters.M_SHAPES[nominal][rate])
        np.testing.assert_allclose(made, windows.m_class(nominal, rate).coefficients, atol=1e-4)
        assert share < 0.35


@pytest.mark.parametrize(("nominal", "rate", "like"), [(60, 1, (60, 10)), (60, 24, (60, 20)), (50, 20, (60, 20))])
def test_a_rate_with_no_design_gets_the_next_narrower(nominal, rate, like):
    assert windows.m_class(nominal, rate) == windows.m_class(*like)


def test_training_from_another_seed_is_as_good_and_the_stored_seed_gives_the_stored_filter():
    rows = np.lib.stride_tricks.sliding_window_view(signal_b(), 128)
    trained = network.train(1)
    cosine, sine = (Network(*map(np.array, trained[part].values())) for part in ("cosine", "sine"))
    assert emq(np.sqrt(2) * Corrected(64, cosine, sine).phasors(rows), 10) <= 8
    assert emq(rows @ linear_taps(64, np.array(trained["linear"]) @ [1, 1j]), 10) <= 3.5
    kept = stored("neural_weights.json", 1)
    np.testing.assert_allclose(network.train(kept["seed"])["linear"], kept["linear"], atol=1e-5)


def test_silvas_taps_and_gains():
    gains = 1, 0.988832, 0.494449, 0.009575, 0, 0.001527, 0.005551, 0.000066, 0
    np.testing.assert_allclose(smooth_gains("db4", 16)[:9], gains, atol=1e-6)
    for name, cosine, sine in (
        ("f1", (0.096716, 0.087223, 0.060803, 0.020316), (-0.005568, 0.042156, 0.082878, 0.110025)),
        ("f2", (0.058065, 0.048287, 0.021385, -0.018767), (-0.044364, 0.003146, 0.043407, 0.070622)),
    ):
        np.testing.assert_allclose(preset_taps(name, 16)[:4], np.array(cosine) - 1j * np.array(sine), atol=1e-6)


@pytest.mark.parametrize(("family", "level"), [("haar", 3), ("db6", 2), ("sym5", 2), ("coif2", 2), ("bior2.4", 2)])
def test_the_smooth_is_that_of_pywavelets_own_transform(family, level):
    pywt = pytest.importorskip("pywt")
    parts = pywt.swt(np.eye(32)[0], family, level, trim_approx=True)
    smooth = pywt.iswt([parts[0], *(0 * part for part in parts[1:])], family)
    np.testing.assert_allclose(smooth_gains(family, 32, level), np.fft.fft(smooth).real, atol=1e-9)


def test_any_design_passes_the_fundamental_and_nulls_the_second_harmonic():
    root = np.sqrt(3)
    by_taps = "/".join(map(str, (1 + root, 3 + root, 3 - root, 1 - root)))
    np.testing.assert_allclose(design_taps(32, by_taps), design_taps(32, "db2"), atol=1e-12)
    n = np.arange(96)
    for options in {}, {"family": "db8", "rows": (30, 95)}, {"family": "haar", "cycle": 24, "level": 2}:
        taps = design_taps(96, **options)
        assert taps @ np.cos(2 * np.pi * n / 96 + 1) == pytest.approx(np.exp(1j))
        assert abs(taps @ np.cos(4 * np.pi * n / 96 + 1)) < 1e-9
    with pytest.raises(InputError, match="lost the fundamental"):
        design_taps(16, level=6)
