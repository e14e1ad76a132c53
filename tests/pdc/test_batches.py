"""Joining streams, choosing channels and cutting windows, with time as an argument."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdc.batches.choice import Choice
from pdc.batches.joiner import Joiner
from pdc.batches.windows import Windower
from protocol import InputError
from protocol.batches.shapes import Reshaper, absent_batch
from protocol.c37118.config import PhasorChannel, PmuConfig, StreamConfig
from protocol.formats.times import parse_time

SECOND = 10**9
START = 1_800_000_000 * SECOND


def stream(idcode, rate=60, names=("VA",)):
    return StreamConfig(idcode, rate, (PmuConfig(idcode, f"S{idcode}", phasors=tuple(map(PhasorChannel, names))),))


def frame(config, slot, quality=0):
    """Its frequency is its slot, and its magnitudes count its channels from 1."""
    batch = absent_batch(config, np.array([START + slot * SECOND // config.rate]))
    batch.values.stat[:], batch.values.frequency[:], batch.time_quality[:] = 0, slot, quality
    batch.values.polar[0] = [(n + 1, 0) for n in range(batch.values.polar.shape[1])]
    return batch


def joined(arrivals, expected, **options):
    """Arrivals are (seconds, frame). Gives each instant's frequencies, with None for absent."""
    joiner, out = Joiner(expected, **options), []
    for seconds, batch in sorted(arrivals, key=lambda each: each[0]):
        joiner.add((0, batch.config.idcode), "a stream", batch, START + round(seconds * SECOND))
        out += joiner.release(START + round(seconds * SECOND))
    out += joiner.release(START + 1000 * SECOND)
    return [
        [None if np.isnan(hertz) else hertz for hertz in batch.values.frequency[0]] for batch in out
    ], joiner.dropped


@given(st.lists(st.tuples(st.floats(0, 0.5), st.sets(st.integers(1, 59), max_size=20)), min_size=1, max_size=4))
def test_each_value_lands_in_its_own_instant_whatever_the_delays_and_losses(paths):
    configs = [stream(n) for n in range(1, len(paths) + 1)]
    arrivals = [
        (slot / 60 + delay, frame(config, slot))
        for config, (delay, lost) in zip(configs, paths, strict=True)
        for slot in set(range(60)) - lost
    ]
    expected = [[None if slot in lost else slot for _, lost in paths] for slot in range(60)]
    assert joined(arrivals, len(paths)) == ([row for row in expected if set(row) != {None}], 0)


def test_slower_silent_and_wrongly_timed_streams_do_not_hold_up_the_rest():
    fast, slow, dying, wrong = stream(1), stream(2, 10), stream(3), stream(4)
    arrivals = [(n / 60, frame(fast, n)) for n in range(300)] + [(n / 10, frame(slow, n)) for n in range(50)]
    arrivals += [(n / 60, frame(dying, n)) for n in range(30)] + [(n / 60, frame(wrong, n + 1800)) for n in range(300)]
    rows, dropped = joined([*arrivals, (4, frame(dying, 30))], 4)
    assert rows == [[n, None if n % 6 else n // 6, n if n < 30 else None, None] for n in range(300)] and dropped == 301


def test_a_leap_second_and_a_replay_that_loops_are_joined():
    one, two = stream(1, 1), stream(2, 1)
    stamps = [(10, 0x10), (11, 0x10), (11, 0x20), (12, 0x20), (0, 0), (1, 0)]
    arrivals = [(n, frame(config, *stamp)) for n, stamp in enumerate(stamps) for config in (one, two)]
    assert joined(arrivals, 2) == ([[slot, slot] for slot, _ in stamps], 0)


def windows(frames, seconds, step):
    windower = Windower(seconds, step)
    return [window for each in frames for window in windower.add(each)]


def slots(batches):
    return [np.nan_to_num(batch.values.frequency[:, 0], nan=-1).astype(int).tolist() for batch in batches]


def test_windows_lie_on_the_grid_with_gaps_absent():
    frames = [frame(stream(1, 10), slot) for slot in (0, 1, 1, 3, 4, 5, 6, 1001, 1002, 1003)]
    assert slots(windows(frames, 0.3, 0.3)) == [[0, 1, -1], [3, 4, 5], [6, -1, -1], [-1, -1, 1001]]
    assert slots(windows(frames[:7], 0.3, 0.2)) == [[0, 1, -1], [-1, 3, 4], [4, 5, 6]]
    assert slots(windows(frames[:7], 0.1, 0.3)) == [[0], [3], [6]]
    assert np.diff(windows(frames, 0.3, 0.3)[2].time).tolist() == [10**8] * 2


def test_a_window_follows_a_change_of_channels_and_ends_at_a_change_of_rate():
    old, new, slower = stream(1, 10), stream(1, 10, ("VB", "VA")), stream(1, 5)
    first, second = windows([frame(old, 0), frame(new, 1), frame(slower, 1), frame(slower, 2)], 0.4, 0.4)
    assert [phasor.name for phasor in first.config.pmus[0].phasors] == ["VA", "VB"] and slots([second]) == [[1, 2]]
    np.testing.assert_equal(first.values.polar[..., 0], [[1, np.nan], [2, 1]])


def test_a_choice_takes_ids_ranges_stations_and_patterns():
    config = replace(stream(1), pmus=tuple(stream(n, names=("VA", "IA", "IA")).pmus[0] for n in range(1, 6)))
    chosen = Reshaper(Choice([1, "3-3", "s5"], ["i*", "5/VA"]).of)(frame(config, 0))
    assert [pmu.idcode for pmu in chosen.config.pmus] == [1, 3, 5]
    assert chosen.values.polar[0, :, 0].tolist() == [2, 3, 8, 9, 13, 14, 15]
    assert Choice("S1", "VX").unmatched([config]) == "there is no channel 'VX' among 'VA', 'IA'"


@pytest.mark.parametrize(("given", "names"), [("VA, IA,", ["VA", "IA"]), ("Bus 1, north", ["Bus 1, north"])])
def test_a_comma_parts_channels_unless_it_is_in_a_name(given, names):
    config, choice = stream(1, names=("VA", "Bus 1, north", "Bus 1", "", "IA")), Choice(channels=given)
    assert [phasor.name for phasor in choice.of(config).pmus[0].phasors] == names
    assert not choice.unmatched([config])
    assert "no channel 'VX'" in Choice(channels="VA,VX").unmatched([config])


@pytest.mark.parametrize(
    "text",
    [
        "2027-01-15T08:00:00.5Z",
        "2027-01-15 08:00:00.500 utc",
        "2027/01/15 09:00:00.5+01:00",
        "2027-01-15T09:00:00.5 01:00",
        "1800000000.5",
    ],
)
def test_a_time_may_be_spelled_in_many_ways(text):
    assert parse_time(text) == START + SECOND // 2


@pytest.mark.parametrize("text", ["01/02/2027", "2027", "1969-12-31", "1e9", ""])
def test_an_ambiguous_time_is_refused(text):
    with pytest.raises(InputError):
        parse_time(text)


def test_a_backlog_is_joined_though_its_streams_come_in_turns():
    one, two = stream(1), stream(2)
    turns = [(0, one, range(1000)), (0.1, two, range(500, 1500)), (1.5, one, range(1000, 1500))]
    rows, dropped = joined(
        [(at, frame(config, slot)) for at, config, slots in turns for slot in slots], None, backlog=True
    )
    assert (rows, dropped) == ([[n, n if n >= 500 else None] for n in range(1500)], 0)
