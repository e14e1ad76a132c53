"""Test signals, written out apart from the product's own, and a way to run an estimator at every sample."""

import numpy as np

from pmu.estimators import Stream, find

THETA = 2 * np.pi / 64
PEAK = 127 * np.sqrt(2)


def signal_a(tau):
    n = np.arange(512)
    terms = zip((1, 3, 5, 7), (1, 0.75, 0.5, 0.25), (0.3, 1.1, 2.0, 4.0), strict=True)
    return 10 * np.exp(-n / (64 * tau)) + sum(peak * np.cos(k * THETA * n + angle) for k, peak, angle in terms)


def signal_b():
    t = np.arange(448) / 3840
    x = 10 * np.cos(120 * np.pi * t + np.pi / 3) + 10 * np.exp(-t / 0.05)
    x += 3 * np.exp(-t / 0.03) * np.cos(60 * np.pi * t + np.pi / 4)
    x += 3 * np.exp(-t / 0.05) * np.cos(40 * np.pi * t + np.pi / 6)
    return x + sum(a * np.cos(120 * np.pi * k * t) for k, a in enumerate((0.75, 0.5, 0.35, 0.25, 0.15, 0.1), 2))


def signal_c():
    n = np.arange(128)
    return np.exp(-n / 27.2) - np.cos(2 * np.pi * n / 16)


def signal_e(to=63):
    n = np.arange(256)
    turns = (60 * np.minimum(n, 128) + to * np.maximum(n - 128, 0)) / 3840
    return PEAK * np.cos(2 * np.pi * (turns - np.arange(3)[:, None] / 3))


def tone(frequency, numbers, sample_rate, channels=3, rms=100.0, angle=0.5):
    turns = frequency * np.asarray(numbers) / sample_rate - np.arange(channels)[:, None] / 3
    return np.sqrt(2) * rms * np.cos(2 * np.pi * turns + angle)


def tone_phasors(frequency, nominal, tags, sample_rate, channels=3, rms=100.0, angle=0.5):
    turns = (frequency - nominal) * tags[:, None] / sample_rate - np.arange(channels) / 3
    return rms * np.exp(1j * (2 * np.pi * turns + angle))


def peaks(name, samples, cycle=64, first_end=None):
    """Peak phasors of one channel, for every window that lies within it or ends at ``first_end`` or later."""
    estimator = find(name)(60, 60, 60 * cycle, 1)
    silence = np.zeros(estimator.span)
    tags, out = Stream(estimator, step=1).feed(-len(silence), np.concatenate([silence, samples])[None])
    return np.sqrt(2) * out.phasors[tags + estimator.lead >= (first_end or estimator.support - 1), 0]


def emq(phasors, peak):
    return 100 * np.sqrt(np.mean((abs(phasors) - peak) ** 2))


def tve(phasors, truth):
    return 100 * abs(phasors / truth - 1).max()
