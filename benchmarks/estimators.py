"""The figures of docs/estimators.md and docs/compliance.md. They are errors, not times, so any machine gives them.

python -m benchmarks.estimators [margins|published]
"""

import sys

import numpy as np

from pmu.compliance import bench, comparison, judge
from pmu.compliance.scenarios import SCENARIOS
from pmu.estimators import Stream, find
from pmu.estimators.design.network import population
from pmu.standard import REQUIRED_RATES, Limits

THETA = 2 * np.pi / 64


def row(*cells):
    print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def margins():
    """The largest percentage of each limit, over one phase and three, at the default and the bench's sample rates."""
    groups = "TVE", "FE", "RFE", "response time", "delay", "overshoot", "latency"
    row("Class", "Hz", "Rate", "Cycles", *groups)
    for name in "PM":
        for nominal, rate in ((nominal, rate) for nominal, rates in REQUIRED_RATES.items() for rate in rates):
            used = dict.fromkeys(groups, 0)
            for phases, sample_rate in ((p, s) for p in (1, 3) for s in (4800, 128 * nominal)):
                estimator = find(name)(nominal, rate, sample_rate, phases)
                for _, check in bench.run(name, estimator, Limits(name, nominal, rate), judge.AXES).checks:
                    group = "response time" if "response" in check.quantity else check.quantity
                    used[group] = max(used[group], round(100 * check.worst / check.limit))
            row(name, nominal, rate, (estimator.span - 1) / 128, *used.values())
    print("\nRFE over its steady limit, with white noise on one phase at 60 Hz and 4,800 samples/s, worst in 5 s")
    for name, rate in ("P", 60), ("P", 120), ("M", 60), ("M", 10):
        shares = []
        for snr in 80, 70, 60:
            noise = np.random.default_rng(0).normal(0, 10 ** (-snr / 20), 24_000)
            wave = np.sqrt(2) * np.cos(2 * np.pi * np.arange(24_000) / 80) + noise
            rocof = Stream(find(name)(60, rate, 4800, 1)).feed(0, wave[None])[1].rocof
            shares.append(f"{snr} dB: {abs(rocof).max() / Limits(name, 60, rate).steady.rfe:.2f}")
        row(name, rate, *shares)


def _peaks(name, samples, length=None):
    method = find(name)(60, 60, 3840, 1).method
    windows = np.lib.stride_tricks.sliding_window_view(samples, method.length)[
        (length or method.length) - method.length :
    ]
    starts = np.arange(len(samples) - method.length + 1)[-len(windows) :]
    return np.sqrt(2) * method.phasors(np.ascontiguousarray(windows)) * np.exp(-1j * THETA * starts)


def _emq(errors):
    return float(100 * np.sqrt(np.mean(errors**2)))


def _noisy(clean, rng):
    return clean + rng.normal(0, 0.01 * np.sqrt(np.mean(clean**2)), clean.shape)


def published():
    rng, n = np.random.default_rng(0), np.arange(512)
    print(
        "Signal A, amplitude EMQ at 0.5, 2 and 5 cycles, clean and at 40 dB: medians over 100 draws of phases and noise"
    )
    odd = np.array([1, 3, 5, 7])[:, None]
    waves = [[1, 0.75, 0.5, 0.25] @ np.cos(odd * THETA * n + rng.uniform(0, 2 * np.pi, (4, 1))) for _ in range(100)]
    clean = [[wave + 10 * np.exp(-n / (64 * tau)) for wave in waves] for tau in (0.5, 2, 5)]
    sets = [*clean, *([_noisy(wave, rng) for wave in of_tau] for of_tau in clean)]
    names = "dft-half les:cycles=0.5 half-cycle half-cycle-modified vianello vianello-closed"
    for name in (*names.split(), "vianello-closed:cycles=0.75", "vianello-full"):
        row(name, *(float(np.median([_emq(abs(_peaks(name, wave)) - 1) for wave in one])) for one in sets))

    print("\nSignal B at 40 dB, amplitude and angle EMQ and worst amplitude error in %: medians over 10 draws of noise")
    waves = [_noisy(SCENARIOS["B"].waves(n[:448] / 64, 3)[0], rng) for _ in range(10)]
    for name in [
        "dft",
        "dft-two",
        "les",
        "prony",
        "prony-ls",
        "prony-known",
        "prony-known:stride=4",
        "esprit",
        "neural",
        "neural-linear",
    ]:
        found = [_peaks(name, wave, 128) / SCENARIOS["B"].peak for wave in waves]
        scores = [(10 * _emq(abs(x) - 1), _emq(np.angle(x)), 100 * abs(abs(x) - 1).max()) for x in found]
        row(name, *np.median(scores, axis=0).tolist())

    print(
        "\n2,000 fresh signals of the training population: the same; then a pure 59.5 Hz tone's worst amplitude error"
    )
    windows, truth = population(2000, np.random.default_rng(99))
    for name in "neural", "neural-linear":
        x = np.sqrt(2) * find(name)(60, 60, 3840).method.phasors(windows) / truth
        off = 100 * abs(abs(_peaks(name, np.cos(2 * np.pi * 59.5 * n / 3840))) - 1).max()
        row(name, 10 * _emq(abs(x) - 1), _emq(np.angle(x)), float(100 * abs(abs(x) - 1).max()), float(off))

    print(
        "\nSignal C: gain at DC, worst TVE alone, with the mimic filter at 1 and at 1.7 cycles, and ms to settle to 5 %"
    )
    setup = find("dft")(60, 60, 960, 1).setup
    record = comparison.scenario_record(SCENARIOS["C"], setup, 100, None, None)
    for name in "dft-half", "F2", "F1", "dft":
        worst = []
        for full in name, f"mimic:filter={name}", f"mimic:filter={name},tau=1.7":
            comparison.score_against_truth(entry := comparison.entry(find(full), record), SCENARIOS["C"], record)
            worst.append(entry.scores["worst_tve"])
        settled = entry.track.ready[entry.error > 5].max() + 1
        row(name, float(comparison.frequency_response(find(name), setup)[1][0]), *worst, float(settled / 0.96))

    print("\nSignals D and E: the last frequency, and the samples from the step until within 0.3, 0.1 and 0.005 Hz")
    waves = [SCENARIOS[signal].waves(np.arange(-512, 512) / 64, 1) for signal in "DE"]
    for name in (f"{loop}{option}" for option in (":average=0", "") for loop in ("eckf", "q-pll", "lms")):
        estimator = find(name)(60, 60, 3840)
        (_, d), (tags, e) = (Stream(estimator, step=1).feed(-512, wave) for wave in waves)
        since = tags + estimator.lead - 128
        settled = [int(since[abs(e.frequency - 63) > band].max()) + 1 for band in (0.3, 0.1, 0.005)]
        row(name, *(f"{out.frequency[since == 127][0]:.4f}" for out in (d, e)), *settled)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["margins", "published"]:
        {"margins": margins, "published": published}[part]()
