"""Clocks that step, stray or start wrong, and delays that only look so. Each value says when it was measured."""

import math
import random

import numpy as np
import pytest

from tests.kit import wire
from tests.kit.bench import EPOCH, AlignerBench, stream
from tests.kit.peers import consecutive, until

FLEET = [wire.single(idcode) for idcode in (1, 2, 3, 4)]
FIRST = EPOCH * 60


def sent(index, seconds, clock=lambda t: 0, arrival=lambda t: t + 0.02, stat=lambda t: 0):
    config = FLEET[index]

    def frame(n):
        blocks = [wire.marked(config.pmus[0], FIRST + n, stat(n / 60))]
        return config.data(FIRST + n + round(60 * clock(n / 60)), blocks)

    return [(arrival(n / 60), index, frame(n)) for n in range(round(60 * seconds))]


def between(start, end, step):
    return lambda t: step * (start <= t < end)


def absent(out, index=0):
    """The slots without a PMU, once every value that it does have is seen to be in its own slot."""
    assert [r.slot - FIRST for r in out if r.magnitudes[index] not in (None, wire.mark(index + 1, r.slot))] == []
    return [r.slot - FIRST for r in out if r.magnitudes[index] is None]


def delays(bench, index=0):
    return bench.store.memory.delays[index][: bench.store.sources["timed"][index]]


@pytest.mark.parametrize("step", [2, -2, 0.15, -0.15, 1, -1, 4.9, 30, -3600])
@pytest.mark.parametrize(("pmus", "stepping"), [(4, 1), (1, 1), (3, 3), (4, 3)])
def test_a_step_is_absent_and_counted_and_the_next_good_frame_flows(step, pmus, stepping):
    bench = AlignerBench(FLEET[:pmus])
    arrivals = [each for i in range(pmus) for each in sent(i, 9, between(3, 7, step * (i < stepping)))]
    out = bench.run(arrivals)
    assert consecutive(r.slot for r in out) and len(out) == 540
    for index in range(pmus):
        lost = list(range(180, 420)) if index < stepping else []
        # The first to come back does not know to wait for the others.
        assert absent(out, index) in ([lost, [*lost, 420]] if 0 < index < stepping else [lost])
        assert bench.count("implausible")[index] == len(lost) and bench.count("duplicate")[index] == 0
        assert bench.count("missing")[index] == len(absent(out, index))
        assert np.allclose(delays(bench, index), 0.02, atol=1e-4)


@pytest.mark.parametrize("stray", [4, 0.5, 0.05, -0.05, -0.5, -1.5, 86400])
def test_a_stray_stamp_costs_only_its_own_frame(stray):
    bench = AlignerBench(FLEET[:2])
    out = bench.run(sent(0, 8, between(2, 2.01, stray), lambda t: t + 0.03) + sent(1, 8))
    assert absent(out) == [120] and absent(out, 1) == [] and np.allclose(delays(bench), 0.03, atol=1e-4)
    assert bench.count("implausible")[0] + bench.count("duplicate")[0] == 1


def test_a_steady_signal_that_steps_back_is_not_taken_for_a_slow_link():
    bench = AlignerBench(FLEET[:2])
    bench.run(stream(0, FLEET[0], 0, 3) + stream(0, FLEET[0], 3, 8, clock=-2) + sent(1, 8))
    assert bench.count("implausible")[0] > 290 and bench.count("late") == [0, 0] and delays(bench).max() < 0.03


@pytest.mark.parametrize("host_error", [0, -3, 3])
@pytest.mark.parametrize("dropped", [False, True])
def test_a_backlog_is_not_a_step(host_error, dropped):
    bench = AlignerBench(FLEET[:2], wait=2)
    bench.host_error = host_error
    held = sent(0, 6, arrival=lambda t: 3.5 if 2 <= t < 3.48 else t + 0.02)
    out = bench.run(held[:150] + held[200 if dropped else 150 :] + sent(1, 6))
    assert absent(out) == list(range(150, 200)) * dropped and bench.count("implausible") == [0, 0]


def test_frames_that_are_sent_again_and_heavy_jitter_are_not_steps():
    bench, draw = AlignerBench(FLEET[:2], wait=1), random.Random(1).random
    again = [(3.001, *rest) for _, *rest in sent(0, 3)[60:170]]
    out = bench.run(sent(0, 20) + again + sent(1, 20, arrival=lambda t: t + 0.4 * draw() * (t > 0)))
    assert absent(out) == absent(out, 1) == [] and bench.count("implausible") == [0, 0]
    assert bench.count("duplicate") == [110, 0]


def test_a_backlog_does_not_disguise_a_clock_that_has_stepped():
    held = sent(0, 8, between(2, 8, 1), lambda t: 5.5 if 4 <= t < 5.48 else t + 0.02)
    assert absent(AlignerBench(FLEET[:2]).run(held + sent(1, 8), until=8.5)) == list(range(120, 480))


def test_a_step_is_seen_though_the_host_is_so_fast_that_it_looks_like_less_delay():
    bench = AlignerBench(FLEET[:3])
    bench.host_error = 3
    out = bench.run(sent(0, 6, between(2, 4, 2)) + sent(1, 6) + sent(2, 6))
    assert absent(out) == list(range(120, 240)) and absent(out, 1) == []


@pytest.mark.parametrize("step", [1, -1])
def test_each_path_is_judged_alone(step):
    """The backup is slower, and its bytes differ, as those of a second device do."""
    backup = [(*each, 1) for each in sent(0, 6, arrival=lambda t: t + 0.3, stat=lambda t: 0x40)]
    bench = AlignerBench(FLEET[:2], backups=1, wait=0.5)
    out = bench.run(sent(0, 6, between(2, 4, step)) + backup + sent(1, 6))
    assert len(out) == 360 and absent(out) == [] and bench.count("implausible") == [120, 0]


@pytest.mark.parametrize("error", [2, 0.7, -2, 30])
def test_a_pmu_that_starts_wrong_flows_once_it_is_corrected(error):
    bench = AlignerBench(FLEET[:3])
    out = [r for r in bench.run(sent(0, 7, between(0, 4, error)) + sent(1, 7) + sent(2, 7)) if r.slot >= FIRST]
    assert absent(out) == list(range(len(absent(out)))) and 240 <= len(absent(out)) <= 245
    assert absent(out, 1) == [] and np.allclose(delays(bench), 0.02, atol=1e-4)


@pytest.mark.parametrize(("error", "delay", "stat"), [(0.3, 0.02, 0), (0.2, 0.3, 0x2000)])
def test_a_small_correction_is_known_by_the_host_or_by_the_lock(error, delay, stat):
    corrected = sent(0, 5, between(0, 3, error), lambda t: t + delay, lambda t: stat * (t < 3))
    out = AlignerBench(FLEET[:2], wait=0.5).run(corrected + sent(1, 5))
    assert set(absent([r for r in out if r.slot >= FIRST + 60 * (3 + error)])) == set()


@pytest.mark.parametrize("step", [2, -2])
@pytest.mark.parametrize("host_later", [-0.5, 0, 0.5])
def test_a_step_of_every_clock_and_the_hosts_is_followed_at_once(step, host_later):
    bench = AlignerBench(FLEET[:2])
    arrivals = sent(0, 8, between(3, 8, step)) + sent(1, 8, between(3, 8, step))
    bench.run([each for each in arrivals if each[0] < 3 + host_later])
    bench.host_error = step
    out = bench.run([each for each in arrivals if each[0] >= 3 + host_later])
    assert consecutive(r.slot for r in out) and max(bench.count("implausible")) <= 60 * max(host_later, 0) + 5
    assert all(r.magnitudes == [wire.mark(i, r.slot - 60 * step) for i in (1, 2)] for r in out[-150:])
    assert np.allclose(delays(bench), 0.02, atol=1e-4)


@pytest.mark.parametrize("step", [2, -2, 3600])
def test_when_every_source_keeps_to_a_step_they_are_believed_after_ten_seconds(step):
    bench = AlignerBench(FLEET[:2])
    out = bench.run(sent(0, 15, between(3, 15, step)) + sent(1, 15, between(3, 15, step)))
    assert bench.count("implausible") == pytest.approx([600, 600], abs=6)
    assert all(r.magnitudes == [wire.mark(i, r.slot - 60 * step) for i in (1, 2)] for r in out[-100:])


def test_a_pmu_that_ignores_a_leap_second_is_absent_rather_than_a_second_out():
    bench, a, b = AlignerBench(FLEET[:2], start=-1), FLEET[0], FLEET[1]
    socs = [(-1, 0x10), (0, 0x10), (0, 0x20), (1, 0x20), (2, 0x20)]
    stamps = [(EPOCH + soc, round(n * 1e6 / 60), flags) for soc, flags in socs for n in range(60)]
    arrivals = [(n / 60 - 0.99, 0, a.data(n, stamp=s[:2], quality=s[2])) for n, s in enumerate(stamps)]
    arrivals += [(n / 60 - 0.98, 1, b.data(n, stamp=b.stamp(FIRST - 60 + n))) for n in range(300)]
    bench.run([each for each in arrivals if each[0] < 1])
    before, after = (type(bench.out[0].stamp)(*stamps[n]) for n in (119, 120))
    assert bench.timekeeper.note_leap(before, after, unanimous=lambda: False)
    bench.host_error = -1
    out = bench.run([each for each in arrivals if each[0] >= 1])
    assert [r.magnitudes[0] for r in out] == [wire.mark(1, n) for n in range(300)]
    # Its frame 119 comes after the leap has been seen, and could be of either second.
    assert [r.magnitudes[1] for r in out] == [wire.mark(2, n) if n < 119 else None for n in range(300)]


async def test_the_cause_is_named_and_the_suggested_wait_is_not_spoiled(net, caplog):
    good, bad, ahead = await net.device(FLEET[0], ticking=True), await net.device(FLEET[1]), [0]
    bad.tick(lambda slot: bad.report(slot + ahead[0], blocks=[wire.marked(bad.config.pmus[0], slot)]))
    await net.start(good, bad, top="wait = 0.5")
    client = await net.client(pmus=2)
    frames = await client.take(20)
    ahead[0] = 240
    await until(lambda: "is marked absent: its clock stepped 4.0 s ahead" in caplog.text.replace("4.00", "4.0"))
    source = net.source(1)
    assert source["state"] == "bad_clock" and source["reason"].startswith("its clock stepped 4.0")
    assert source["clock_offset"] == pytest.approx(4, abs=0.5) and source["delay"]["min"] > -0.01
    ahead[0] = 0
    frames += await client.take_until(lambda f: f.pmu(2).absent)
    frames += await client.take_until(lambda f: not f.pmu(2).absent)
    assert all(f.pmu(2).absent or f.pmu(2).phasors[0][0] == wire.mark(2, f.slot) for f in frames)
    assert net.source(1)["reason"] is None and net.status()["suggested_wait"] < 2


@pytest.mark.parametrize("wild", [math.inf, -math.inf, math.nan])
@pytest.mark.parametrize(("own", "rate", "policy"), [(60, 10, "filter"), (25, 10, "filter"), (10, 50, "interpolate")])
@pytest.mark.parametrize("channel", range(5))
def test_a_blend_neither_makes_nor_spreads_what_is_not_a_number(wild, own, rate, policy, channel):
    config, usual = wire.single(1, own, analogs=("P", "UNUSED")), [100.0, 0.5, 60.0, 0.25, 7.0]

    def blocks(t):
        x = [wild if (t, i) == (1, channel) else value for i, value in enumerate(usual)]
        return [wire.Block([(x[0], x[1])], x[2], x[3], [x[4], math.nan])]

    arrivals = stream(0, config, 0, 2.5, blocks=blocks)
    as_sent = {r.slot - EPOCH * own: r.values for r in AlignerBench([config], rate=own).run(arrivals)}
    out = AlignerBench([config], rate=rate, **{policy: True}).run(arrivals)
    valid = [r for r in out if not r.values.stat[0, 0] & 0xC000]
    assert len(valid) >= 15 and {r.slot for r in out if r.slot * own % rate == 0} <= {r.slot for r in valid}
    for r in valid:
        for ours, theirs in zip(r.values[1:], as_sent[r.slot * own // rate - EPOCH * own][1:], strict=True):
            np.testing.assert_allclose(ours, theirs)
