import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.c37118.frames import Stamp
from tests.kit import wire
from tests.kit.bench import EPOCH, AlignerBench, stream
from tests.kit.peers import consecutive

A, B, C = (wire.single(idcode) for idcode in (1, 2, 3))
FIRST = EPOCH * 60


def whole(released, *ids):
    return released.magnitudes == [idcode and wire.mark(idcode, released.slot) for idcode in ids]


# What can become of a frame: each copy's delay. None is a copy with a bad CRC.
FATE = st.lists(st.one_of(st.floats(0, 0.09), st.floats(0, 0.5), st.none()), max_size=3)
SOURCE = st.tuples(
    st.sampled_from([60, 60, 30, 10]),
    st.sampled_from([1_000_000, 16_777_215, 1000, 720]),
    st.lists(FATE, min_size=40, max_size=40),
)


@given(st.lists(SOURCE, min_size=1, max_size=5), st.booleans())
def test_each_value_lands_in_its_own_slot_or_is_absent_and_each_slot_goes_out_once_in_order(sources, absolute):
    configs = [wire.single(i + 1, rate, base) for i, (rate, base, _) in enumerate(sources)]
    arrivals, earliest = [], {}
    for index, (config, (rate, _, fates)) in enumerate(zip(configs, sources, strict=True)):
        for n, delays in enumerate([[0.0], *fates][: 1 + 40 * rate // 60]):
            frame = config.data(EPOCH * rate + n)
            for delay in delays:
                arrivals.append((n / rate + (delay or 0), index, wire.corrupted(frame) if delay is None else frame))
            if good := [delay for delay in delays if delay is not None]:
                earliest[index, FIRST + n * 60 // rate] = n / rate + min(good)
    bench = AlignerBench(configs, absolute=absolute)
    out = bench.run(arrivals, until=4)

    assert consecutive(r.slot for r in out) and out[0].slot == FIRST and out[-1].slot >= FIRST + 40
    missing = [0] * len(configs)
    for released in out:
        for index, config in enumerate(configs):
            arrived = earliest.get((index, released.slot), math.inf)
            if released.magnitudes[index] is None:
                assert released.values.stat[0, index] == 0x8000 and np.isnan(released.values.frequency[0, index])
                assert arrived >= released.at - 1e-6 and arrived > (released.slot - FIRST) / 60 + 0.0999
                missing[index] += released.slot * config.rate % 60 == 0
            else:
                assert arrived < math.inf and released.values.stat[0, index] == 0
                assert released.magnitudes[index] == wire.mark(config.idcode, released.slot * config.rate // 60)
    assert bench.count("missing") == missing


def test_a_slot_goes_out_when_its_last_source_is_in():
    out = AlignerBench([A, B]).run(stream(0, A, 0, 1, delay=0.01) + stream(1, B, 0, 1, delay=0.06))
    assert [r.at - (r.slot - FIRST) / 60 for r in out] == pytest.approx([0.06] * 60)


@pytest.mark.parametrize(("absolute", "released_after"), [(False, 0.13), (True, 0.1)])
def test_a_late_source_is_absent_when_the_wait_ends(absolute, released_after):
    bench = AlignerBench([A, B], absolute=absolute)
    out = bench.run(stream(0, A, 0, 1, delay=0.03) + stream(1, B, 0, 1, delay=0.3))[:60]
    assert [r.at - (r.slot - FIRST) / 60 for r in out] == pytest.approx([released_after] * 60, abs=1e-6)
    assert all(whole(r, 1, None) for r in out)
    assert bench.count("late") == [0, 60]


def test_a_source_that_is_not_connected_is_not_waited_for():
    bench = AlignerBench([A, B])
    bench.store.sources["awaited"][1] = False
    assert [r.at - (r.slot - FIRST) / 60 for r in bench.run(stream(0, A, 0, 1))] == pytest.approx([0.02] * 60)


def test_lost_duplicate_and_off_grid_frames_are_counted_exactly():
    bench = AlignerBench([A])
    arrivals = stream(0, A, 0, 1, skip={3, 4, 5, 20, 30, 31, 50, 55})
    out = bench.run([*arrivals, *arrivals[10:12], (55 / 60, 0, A.data(FIRST + 55, stamp=(EPOCH, 919_000)))], until=1.5)
    assert [r.slot - FIRST for r in out if whole(r, None)] == [3, 4, 5, 20, 30, 31, 50]
    assert [bench.count(name) for name in ("received", "missing", "duplicate", "off_grid", "late")] == [
        [55],
        [7],
        [2],
        [1],
        [0],
    ]


def test_when_every_source_stops_the_output_goes_on_absent():
    out = AlignerBench([A]).run(stream(0, A, 0, 1) + stream(0, A, 20, 21))
    assert consecutive(r.slot for r in out) and len(out) == 21 * 60
    assert max(r.at - (r.slot - FIRST) / 60 for r in out) <= 0.02 + 2 + 2 * 0.1  # delay, silence, two waits
    assert all(whole(r, None) for r in out[60:1200]) and all(whole(r, 1) for r in out[1200:])


def test_a_stall_of_the_network_loses_nothing():
    held = [(max(time, 2.0), index, frame) for time, index, frame in stream(0, A, 1, 3) + stream(1, B, 1, 3)]
    out = AlignerBench([A, B]).run(stream(0, A, 0, 1) + stream(1, B, 0, 1) + held)
    assert len(out) == 180 and all(whole(r, 1, 2) for r in out)


@pytest.mark.parametrize("clock", [30, -365 * 86400, 4, 0.4, -3])
def test_a_bad_clock_never_drags_the_others(clock):
    bench = AlignerBench([A, B, C])
    out = bench.run(
        stream(0, A, 0, 8, delay=0.001, clock=clock) + stream(1, B, 0, 8, delay=0.15) + stream(2, C, 0, 8, delay=0.16)
    )
    assert consecutive(r.slot for r in out) and not bench.restarts
    mine = [r for r in out if FIRST <= r.slot < FIRST + 470]
    assert len(mine) == 470 and all(r.magnitudes[1:] == [wire.mark(2, r.slot), wire.mark(3, r.slot)] for r in mine)
    assert all(r.magnitudes[0] in (None, wire.mark(1, r.slot)) for r in out)
    assert bench.count("implausible") == [480 * (clock not in (0.4, -3)), 0, 0]


def test_a_fast_clock_does_not_run_the_output_ahead_while_the_others_are_away():
    bench = AlignerBench([A, B])
    bench.run(stream(0, A, 0, 2, clock=4) + stream(1, B, 0, 2))
    bench.store.sources["awaited"][1] = False
    bench.run(stream(0, A, 2, 5, clock=4))
    bench.store.sources["awaited"][1] = True
    out = bench.run(stream(0, A, 5, 6, clock=4) + stream(1, B, 5, 6))
    assert all(whole(r, None, 2) for r in out[300:360]) and len(out) == 360 and bench.count("late") == [0, 0]


def test_a_host_clock_that_is_slow_adds_no_delay():
    out = AlignerBench([A, B]).run(stream(0, A, 0, 4, clock=3) + stream(1, B, 0, 4, clock=3, skip={120}))
    assert consecutive(r.slot for r in out) and out[-1].slot == FIRST + 7 * 60 - 1 and out[0].at < 0.1
    assert max(r.at - (r.slot - FIRST) / 60 + 3 for r in out) < 0.1201


@pytest.mark.parametrize("jump", [3, 86400])
def test_one_wild_stamp_costs_nothing(jump):
    wild = (0.5, 0, A.data(FIRST + 30 + 60 * jump))
    out = AlignerBench([A, B]).run([*stream(0, A, 0, 2), *stream(1, B, 0, 2, delay=0.05), wild])
    assert len(out) == 120 and all(whole(r, 1, 2) for r in out)


def test_with_no_plausible_source_the_first_that_sends_is_followed():
    bench = AlignerBench([A, B, C])
    out = bench.run(stream(1, B, 0, 4, clock=-5e8, delay=0.03) + stream(2, C, 0, 4, clock=3600))
    assert bench.timekeeper.leader == 1 and out[0].at < 2
    assert consecutive(r.slot for r in out) and all(whole(r, None, 2, None) for r in out)


def test_a_plausible_source_takes_over_from_a_followed_one():
    bench = AlignerBench([A, B])
    out = bench.run(stream(0, A, 0, 6, clock=-5e8) + stream(1, B, 3, 6))
    assert bench.timekeeper.leader is None and not bench.restarts
    assert np.all(np.diff([r.slot for r in out]) > 0) and len(out) < 400
    assert all(whole(r, None, 2) for r in out[-150:])


def test_time_that_must_go_back_restarts_the_output():
    bench = AlignerBench([A, B])
    out = bench.run(stream(0, A, 0, 6, clock=3e7) + stream(1, B, 3, 6))
    assert bench.restarts == 1 and all(whole(r, None, 2) for r in out[-150:])


@pytest.mark.parametrize("step", [-3600, -2, 2, 3600])
def test_a_step_of_the_hosts_clock_alone_loses_nothing(step):
    bench = AlignerBench([A, B])
    bench.run(stream(0, A, 0, 2) + stream(1, B, 0, 2))
    bench.host_error = step
    out = bench.run(stream(0, A, 2, 8) + stream(1, B, 2, 8))
    assert len(out) == 480 and all(whole(r, 1, 2) for r in out)


@pytest.mark.parametrize("step", [-3600, 3600])
def test_the_streams_recover_when_every_clock_steps(step):
    bench = AlignerBench([A, B])
    bench.run(stream(0, A, 0, 2) + stream(1, B, 0, 2))
    bench.host_error = step
    out = bench.run(stream(0, A, 2, 4, clock=step) + stream(1, B, 2, 4, clock=step))
    assert bench.restarts == (step < 0) and len(out) < 250
    assert all(whole(r, 1, 2) for r in out[-110:]) and out[-1].slot == FIRST + 60 * (4 + step) - 1


def test_placing_by_arrival_rides_out_jitter_and_a_frozen_clock():
    bench = AlignerBench([A, B, C], by_arrival={1, 2})
    jittered = [(time + 0.015 * (n % 2), *rest) for n, (time, *rest) in enumerate(stream(1, B, 0, 2, 0.01, clock=-1e9))]
    frozen = [(n / 60 + 0.005, 2, C.data(n, stamp=(0, 0))) for n in range(120)]
    out = bench.run(stream(0, A, 0, 2) + jittered + frozen)
    assert [r.magnitudes[1:] for r in out] == [
        [wire.mark(2, FIRST + n - 60 * 10**9), wire.mark(3, n)] for n in range(120)
    ]


def test_a_slow_pmu_in_a_fast_output_never_shows_a_valid_zero():
    fast, slow = wire.single(1, 50), wire.single(2, 10)
    bench = AlignerBench([fast, slow], rate=50)
    out = bench.run(stream(0, fast, 0, 2) + stream(1, slow, 0, 2))
    assert [r.magnitudes[1] for r in out] == [None if r.slot % 5 else wire.mark(2, r.slot // 5) for r in out]
    assert [r.values.stat[0, 1] for r in out] == [0, 0x8000, 0x8000, 0x8000, 0x8000] * 20
    assert bench.count("missing") == [0, 0]


def test_a_source_slower_than_one_frame_a_second():
    slow = wire.single(2, -5)
    arrivals = [(5 * n + 0.1, 0, slow.data(EPOCH // 5 + n)) for n in (0, 1, 3)]
    bench = AlignerBench([slow], rate=-5)
    out = bench.run(arrivals)
    assert [(r.stamp.soc - EPOCH, r.magnitudes[0] is None) for r in out] == [
        (0, False),
        (5, False),
        (10, True),
        (15, False),
    ]
    assert bench.count("missing") == [1]


def turning(hertz, ripple=0.0):
    def blocks(t):
        magnitude = 100 + 10 * t + ripple * math.cos(math.tau * 9 * t)
        return [wire.Block([(magnitude, math.remainder(math.tau * hertz * t, math.tau))], 60 + hertz)]

    return blocks


def assert_turning(out, rate, hertz, stat, tolerance=1e-4):
    for r in out:
        t = r.slot / rate - EPOCH
        magnitude, angle = r.values.polar[0, 0]
        assert magnitude == pytest.approx(100 + 10 * t, abs=tolerance) and r.values.frequency[0, 0] == pytest.approx(
            60 + hertz
        )
        assert abs(math.remainder(angle - math.tau * hertz * t, math.tau)) < 1e-4 and abs(angle) <= math.pi + 1e-6
        assert r.values.stat[0, 0] == stat(r)


def test_interpolation_unwraps_the_angle_and_is_flagged():
    slow = wire.single(1, 10)
    out = AlignerBench([slow], rate=50, interpolate=True).run(stream(0, slow, 0, 3, blocks=turning(2)))
    assert len(out) == 146
    assert_turning(out, 50, 2, lambda r: 0x0200 if r.slot % 5 else 0)


def test_interpolation_does_not_bridge_a_lost_frame():
    slow = wire.single(1, 10)
    out = AlignerBench([slow], rate=50, interpolate=True).run(stream(0, slow, 0, 1, skip={4}))
    assert [r.slot - EPOCH * 50 for r in out if r.magnitudes == [None]] == list(range(16, 25))


def test_picking_keeps_the_instants_own_value():
    out = AlignerBench([A], rate=10).run(stream(0, A, 0, 3, blocks=turning(2)))
    assert len(out) == 30
    assert_turning(out, 10, 2, lambda r: 0x0200)


@pytest.mark.parametrize("source_rate", [60, 25])
def test_filtering_removes_what_would_alias_and_keeps_a_turning_phasor_whole(source_rate):
    config = wire.single(1, source_rate)
    out = AlignerBench([config], rate=10, filter=True).run(stream(0, config, 0, 4, blocks=turning(2, ripple=5)))
    assert len(out) > 30
    assert_turning(out[5:], 10, 2, lambda r: 0x0200, tolerance=0.05)


@pytest.mark.parametrize("deleted", [False, True])
def test_a_leap_second(deleted):
    """Inserted, 23:59:60 and 00:00:00 share a SOC. Deleted, 23:59:59 has none."""
    direction = 0x40 * deleted
    socs = [(-3, 0x10), (-2, 0x10), (0, 0x20), (1, 0x20)] if deleted else [(-1, 0x10), (0, 0x10), (0, 0x20), (1, 0x20)]
    stamps = [Stamp(EPOCH + soc, round(n * 1e6 / 60), flags | direction) for soc, flags in socs for n in range(60)]
    start = socs[0][0]
    arrivals = [
        (start + count / 60 + delay, index, config.data(count, stamp=stamp[:2], quality=stamp[2]))
        for index, (config, delay) in enumerate([(A, 0.01), (B, 0.06)])
        for count, stamp in enumerate(stamps)
    ]
    bench = AlignerBench([A, B], start=start)
    bench.run([arrival for arrival in arrivals if arrival[0] < start + 2])
    assert bench.timekeeper.note_leap(stamps[119], stamps[120], unanimous=lambda: False)
    out = bench.run([arrival for arrival in arrivals if arrival[0] >= start + 2])
    assert [r.stamp for r in out] == stamps
    assert [r.magnitudes for r in out] == [[wire.mark(1, count), wire.mark(2, count)] for count in range(240)]


def test_one_device_cannot_invent_a_leap_second_at_noon():
    noon = EPOCH + 43200
    assert not AlignerBench([A]).timekeeper.note_leap(
        Stamp(noon, 983333, 0x10), Stamp(noon, 0, 0x20), unanimous=lambda: False
    )


def test_the_worst_time_quality_goes_out():
    out = AlignerBench([A, B]).run([(0, 0, A.data(FIRST, quality=0x13)), (0, 1, B.data(FIRST, quality=0x04))])
    assert out[0].stamp.time_quality == 0x14


def test_stuck_and_impossible_values_are_counted():
    def constant(frequency=60.0, angle=0.0, stat=0):
        return lambda t: [wire.Block([(100 + (t if frequency != 60 or angle else 0), angle)], frequency, stat=stat)]

    kinds = [constant(), constant(frequency=-0.012), constant(angle=120), constant(stat=0xC000), turning(0.1)]
    configs = [wire.single(i + 1) for i in range(5)]
    bench = AlignerBench(configs)
    bench.run([arrival for i, blocks in enumerate(kinds) for arrival in stream(i, configs[i], 0, 2, blocks=blocks)])
    assert bench.count("flat_lined") == [60, 0, 0, 0, 0]
    assert bench.count("out_of_range") == [0, 120, 120, 0, 0]
