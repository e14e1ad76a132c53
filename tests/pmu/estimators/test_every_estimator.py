"""What holds for each name in the table."""

import json
from itertools import pairwise

import numpy as np
import pytest
from typer.testing import CliRunner

import pmu
from pmu.cli import app
from pmu.estimators import ESTIMATORS, Estimates, Stream, find
from pmu.settings import load_fleet
from pmu.simulated.bank import Bank
from protocol.c37118.config_frames import pack_config
from protocol.c37118.frames import FrameType, Stamp
from protocol.errors import InputError
from tests.kit import wire
from tests.pmu.estimators.signals import tone, tone_phasors, tve

EPOCH = 1_800_000_123
STATEFUL = [name for name, method in ESTIMATORS.items() if method(60, 60, 4800).stateful]
SLOW = {"genetic", "esprit", "prony", "prony-ls", "prony-known"}
every = pytest.mark.parametrize("name", ESTIMATORS)


def build(name, nominal=60, phases=3, rate=None):
    """At the lowest sample rate from 16 a cycle up, which keeps the slow ones quick."""
    rate = rate or nominal
    return find(name)(nominal, rate, find(name).sample_rate(nominal, rate, 16 * nominal), phases)


@every
@pytest.mark.parametrize(("nominal", "phases"), [(50, 1), (60, 3)])
def test_it_gives_rms_phasors_referred_to_utc(name, nominal, phases):
    estimator = find(name)(nominal, nominal, 4800, phases)
    numbers, frequency = np.arange(estimator.span + 100) + 3 * 4800 + 17, nominal + 0.05
    tags, out = Stream(estimator, step=37).feed(EPOCH * 4800 + numbers[0], tone(frequency, numbers, 4800, 4))
    assert len(tags) >= 2 and out.in_range.all()
    # The trained ones err by 11 % for each hertz.
    allowed = 1 if "neural" in name else 0.2
    assert tve(out.phasors, tone_phasors(frequency, nominal, tags - EPOCH * 4800, 4800, 4)) < allowed
    # The M class reference filter has its image left in on one phase.
    assert abs(out.frequency - frequency).max() < (0.05 if name in ("reference-M", "neural", "half-cycle") else 0.002)


@every
def test_phases_wired_backwards_still_give_the_frequency(name):
    estimator = build(name)
    sample_rate = estimator.setup.sample_rate
    samples = tone(60.05, np.arange(estimator.span + estimator.setup.cycle), sample_rate)[[0, 2, 1]]
    tags, out = Stream(estimator).feed(0, samples)
    assert abs(out.frequency - 60.05).max() < 0.02
    assert tve(out.phasors[:, [0, 2, 1]], tone_phasors(60.05, 60, tags, sample_rate)) < 1


@every
@pytest.mark.parametrize("phases", [1, 3])
def test_silence_has_no_frequency_and_bad_samples_are_invalid_and_it_recovers(name, phases):
    estimator = build(name, phases=phases)
    span, sample_rate = estimator.span, estimator.setup.sample_rate
    stretch = span + estimator.setup.cycle
    samples = tone(60, np.arange(7 * stretch), sample_rate, phases + 1)
    samples[:, stretch : 2 * stretch] = 0
    bad = {0: 3 * stretch, phases: 5 * stretch}
    samples[0, bad[0]], samples[phases, bad[phases]] = np.nan, np.inf
    stream = Stream(estimator, floor=1, step=estimator.setup.cycle // 2 + 1 if name != "genetic" else 15)
    tags, out = stream.feed(0, samples)
    newest = tags + estimator.lead
    oldest = newest - span + 1

    silent = (oldest >= stretch) & (newest < 2 * stretch)
    assert silent.any() and np.isnan(out.frequency[silent]).all() and out.in_range[silent].all()
    assert abs(out.phasors[silent]).max() < 0.01
    clean = (newest < stretch) | (oldest >= 2 * stretch)
    for channel, at in bad.items():
        touched = (oldest <= at) & (at <= newest)
        assert not out.in_range[touched].any() and np.isnan(out.phasors[touched, channel]).all()
        clean &= ~touched
    assert clean[-1] and (clean & (oldest >= 2 * stretch) & (newest < bad[0])).any() and out.in_range[clean].all()
    assert tve(out.phasors[clean], tone_phasors(60, 60, tags[clean], sample_rate, phases + 1)) < 0.1
    assert abs(out.frequency[clean] - 60).max() < (0.05 if name == "reference-M" else 0.001)


@every
@pytest.mark.parametrize("phases", [1, 3])
def test_a_tone_is_either_near_its_truth_or_invalid(name, phases):
    estimator = build(name, phases=phases)
    sample_rate, tag = estimator.setup.sample_rate, estimator.length - 1 - estimator.lead
    frequencies = np.array([3, 20, 45, 50, 60, 75, 120, 155, 180] if name in SLOW else np.arange(1, 400, 0.5))
    angles = np.random.default_rng(0).uniform(0, 7, len(frequencies))
    turns = frequencies[:, None, None] * np.arange(estimator.length) / sample_rate - np.arange(phases)[:, None] / 3
    windows = np.sqrt(2) * np.cos(2 * np.pi * turns + angles[:, None, None])
    estimator.estimate(windows, tag, np.zeros(len(windows)), out := Estimates.empty(len(windows), phases))
    valid, truth = out.in_range, np.exp(1j * (angles + 2 * np.pi * (frequencies - 60) * tag / sample_rate))
    assert valid[frequencies == 60].all() and np.array_equal(valid, ~np.isnan(out.frequency))
    assert tve(out.phasors[valid, 0], truth[valid]) < 16 and abs(out.frequency - frequencies)[valid].max() < 2.5


@pytest.mark.parametrize("name", ["P", "dft", *STATEFUL])
@pytest.mark.parametrize("phases", [1, 3])
def test_blocks_of_any_size_give_the_same_reports_and_none_across_a_gap(name, phases):
    rng = np.random.default_rng(1)
    samples = tone(60.3, np.arange(1500), 960, phases) + rng.normal(0, 0.1, (phases, 1500))
    tags, whole = Stream(build(name, phases=phases)).feed(0, samples)
    stream, cuts = Stream(build(name, phases=phases)), [0, 0, 1, 2, *np.sort(rng.integers(2, 1500, 30)), 1500]
    parts = [stream.feed(low, samples[:, low:high]) for low, high in pairwise(cuts)]
    assert np.array_equal(np.concatenate([part[0] for part in parts]), tags)
    np.testing.assert_allclose(np.vstack([part[1].phasors for part in parts]), whole.phasors, rtol=1e-6)

    tags, after = stream.feed(1503, tone(59.8, np.arange(1503, 1700), 960, phases))
    assert tags[0] + stream.estimator.lead - stream.estimator.span + 1 >= 1503
    assert abs(after.frequency - 59.8).max() < 0.002


@pytest.mark.parametrize("name", STATEFUL)
@pytest.mark.parametrize("phases", [1, 3])
def test_carrying_on_agrees_with_starting_afresh(name, phases):
    samples = tone(61, np.arange(1200), 960, phases) + np.random.default_rng(2).normal(0, 1, (phases, 1200))
    tags, carried = Stream(build(name, phases=phases), step=7).feed(0, samples)
    for at in (5, 80, len(tags) - 1):
        fresh = build(name, phases=phases)
        first = tags[at] + fresh.lead + 1 - fresh.span
        _, out = Stream(fresh, step=7).feed(first, samples[:, first : first + fresh.span])
        assert (
            tve(out.phasors[0], carried.phasors[at]) < 0.005 and abs(out.frequency[0] - carried.frequency[at]) < 0.002
        )


@pytest.mark.parametrize("name", ["eckf", "q-pll", "lms"])
def test_the_loops_are_steady_under_unbalance_and_harmonics(name):
    n = np.arange(1000)
    samples = tone(60.2, n, 3840) + 0.02 * tone(60.2, n, 3840)[[0, 2, 1]] + 0.02 * tone(301, n, 3840)[[0, 2, 1]]
    errors = [
        abs(Stream(find(name + options)(60, 60, 3840), step=5).feed(0, samples)[1].frequency - 60.2).max()
        for options in ("", ":average=0")
    ]
    assert errors[0] < 0.005 and errors[1] > 0.5


@every
def test_a_live_pmu_takes_it_by_name(name):
    if name == "genetic":
        with pytest.raises(InputError, match="genetic cannot run live: it tries 12,000 fits"):
            load_fleet(estimator=name)
        return
    bank = Bank(load_fleet(estimator=name.upper(), nominal=50, count=2).pmus, EPOCH)
    config = wire.parse_cfg2(pack_config(FrameType.CFG2, bank.configs[1], Stamp(0))[0])
    for slot, rows in enumerate([[1], [1], [0, 1], [0, 1]], EPOCH * 50):
        if slot % 2 == 0:
            bank.select(rows)
        block = config.parse(bank.report(slot)[bank.spans[1]]).pmu(2)
        # The least-squares half cycle amplifies the rounding of float32 samples a hundred thousand times.
        assert abs(block.complex(0) / 7200 - 1) < (0.2 if name == "half-cycle" else 1e-3)
        assert name == "half-cycle" or (block.stat == 0 and abs(block.frequency - 50) < 0.002)


@every
def test_pmu_estimate_takes_it_by_name_from_python_and_from_a_csv(name, tmp_path):
    sample_rate = find(name).sample_rate(50, 50, 800)
    time = np.arange(sample_rate // 4) / sample_rate
    wave = 230 * np.sqrt(2) * np.cos(2 * np.pi * 50 * time + np.radians(30))
    result = pmu.estimate(wave, sample_rate, nominal=50, estimator=name)
    assert result.valid.all() and tve(result.phasors, 230 * np.exp(1j * np.radians(30))) < 0.1

    np.savetxt(path := tmp_path / "wave.csv", np.column_stack([time, wave]), delimiter=",", header="t,V", comments="")
    run = CliRunner().invoke(app, ["estimate", str(path), "--estimator", name, "--format", "jsonl"])
    assert run.exit_code == 0, run.output
    (phasor,) = json.loads(run.stdout.splitlines()[-1])["pmus"][0]["phasors"]
    assert (phasor["magnitude"], phasor["angle"]) == pytest.approx((230, 30), rel=2e-3)
