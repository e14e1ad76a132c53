"""The parts of the cumulant system that the acceptance table does not reach."""

import numpy as np
import pytest
from scipy.stats import kstat

from pmu.quality.cumulants.boxes import UNDETERMINED, Boxes
from pmu.quality.cumulants.esprit import hos_esprit, tls_esprit
from pmu.quality.cumulants.slices import cumulants, fisher_ratio, merit, slices
from pmu.quality.cumulants.system import CumulantSystem
from pmu.quality.signals import SETS, Conditions, band, generate


@pytest.mark.parametrize("circular", [True, False])
def test_slices_match_their_definition(circular):
    record = np.random.default_rng(0).exponential(1, 50) - 1
    for lag, found in zip([0, 1, 17, 49], slices(record, [0, 1, 17, 49], circular)[0], strict=True):
        x, y = (record, np.roll(record, -lag)) if circular else (record[: 50 - lag], record[lag:])
        xy, xy2, xy3, xy4, y2, y3 = map(np.mean, (x * y, x * y**2, x * y**3, x * y**4, y**2, y**3))
        assert found == pytest.approx([xy, xy2, xy3 - 3 * xy * y2, xy4 - 4 * xy * y3 - 6 * xy2 * y2])
    with pytest.raises(ValueError, match="lags from 0 to 49"):
        slices(record, [50], circular)


def test_lag_zero_agrees_with_scipy():
    record = np.random.default_rng(0).gamma(2, 1, 100_000)
    assert cumulants(record - record.mean())[0, :3] == pytest.approx([kstat(record, n) for n in (2, 3, 4)], rel=1e-3)


def test_both_scores_find_the_lag_that_tells_two_classes_apart():
    random = np.random.default_rng(0)
    records, members = random.normal(size=(200, 256)), np.arange(200) < 100
    records[members] = (records[members] + np.roll(records[members], 7, axis=1)) / np.sqrt(2)
    features = slices(records, range(20))
    assert merit(features, members).argmax() == fisher_ratio(features, members)[:, 0].argmax() == 7


def test_three_votes_decide_and_the_smaller_box_takes_a_tie():
    random = np.random.default_rng(0)
    boxes = Boxes([random.normal(0, 10, (5000, 4)), random.normal(0, 1, (5000, 4))])
    points = np.array([[0, 0, 0, 0], [9, 0, 0, 0], [99, 0, 0, 0], [99, 99, 0, 0]])
    assert boxes.choose(points).tolist() == [1, 0, 1, UNDETERMINED]


def test_the_generator_makes_the_tones_and_the_noise_that_it_states():
    conditions = Conditions(cycles=120, snr=20)
    for name in ("sub 3", "inter 2", "low 3", "special 2"):
        records = generate(name, 3, 5, conditions)
        assert np.array_equal(records.samples, generate(name, 3, 5, conditions).samples)
        low, high = (118, 124) if name == "special 2" else band(SETS[name].band, 60)
        assert low <= records.tones.min() and records.tones.max() <= high
        angles = 2 * np.pi / 15360 * np.outer(np.arange(30720), [60, *records.tones[0]])
        peaks, (residual,), *_ = np.linalg.lstsq(np.hstack([np.cos(angles), np.sin(angles)]), records.samples[0])
        first, *tones = np.hypot(*peaks.reshape(2, -1))
        assert first == pytest.approx(1, abs=0.01) and all(0.19 < tone < 0.81 for tone in tones)
        assert np.sqrt(residual / 30720) == pytest.approx(0.1 / np.sqrt(2), rel=0.02)


def test_hos_esprit_follows_a_frequency_that_does_not_fit_the_window():
    wave = np.cos(2 * np.pi * 58 / 15360 * np.arange(2560) + 1)
    assert hos_esprit(wave, 1) * 15360 == pytest.approx([58], abs=0.2)
    assert not len(tls_esprit(wave[:8], 2))


def test_the_baselines_and_the_perceptron_work_on_unseen_records():
    system = CumulantSystem(Conditions(), records=180)
    for detector, cycles in ((system.rms_detector, 1), (system.notch_detector, 6)):
        clean, sag, tone = (
            generate(name, 200, 1, Conditions(cycles=cycles, onset=cycles - 1)).samples
            for name in ("clean", "sag", "inter 1")
        )
        assert detector.alarms(clean).mean() < 0.03
        assert detector.alarms(tone).mean() > 0.9 and detector.alarms(sag).mean() > 0.95
    for name in ("sag", "swell", "harmonic"):
        labels = system.classify_by_perceptron(cumulants(generate(name, 200, 1, Conditions()).samples))
        assert np.mean(labels == SETS[name].label) > 0.9
