"""The host's error, against a model of what time daemons write and of what Linux then does with it."""

import math

import pytest

from pmu.timequality import GOOD_ENOUGH, HostClock, Timex

PLL, UNSYNC, NANO, LIMIT = 0x1, 0x40, 0x2000, 16_000_000


def errors(update, poll, seconds=60, stated=None, phase=0.4):
    """A reading every 10 ms, from the daemon's second update on. ``update`` gives the fields that it sets, or None.

    Later ones come ``phase`` into their second, perhaps so near the kernel's addition that both are read as one.
    """
    clock, timex, found = HostClock(stated), Timex(maxerror=LIMIT, esterror=LIMIT, status=UNSYNC), []
    for ms in range(1000 * seconds):
        if ms % 1000 == 3:  # second_overflow(), at the first tick of the second
            timex.maxerror = min(timex.maxerror + 500, LIMIT)
            timex.status |= UNSYNC * (timex.maxerror == LIMIT)
        if ms % (1000 * poll) == (400 if ms < 2000 * poll else round(1000 * phase)):
            for name, value in (update(ms / 1000) or {}).items():
                setattr(timex, name, value)
        if ms % 10 == 7 and ms > 500 * poll:
            error = clock.judge(5 if timex.status & UNSYNC else 0, timex, 1_700_000_000 + ms / 1000)
            found += [error] * (ms > 1000 * poll + 400)
    return found


def chrony(estimate, bound, rtcsync=True):
    return {"esterror": estimate, "maxerror": bound, "status": 0 if rtcsync else UNSYNC}


def test_a_steady_clock_at_the_end_of_a_long_path_is_not_synchronised():
    found = errors(lambda _: chrony(8, 12_040), 16)
    assert 0.01204 < min(found) <= max(found) < 0.01206


@pytest.mark.parametrize("phase", [0.001, 0.005, 0.012, 0.4, 0.999])
@pytest.mark.parametrize("rtcsync", [True, False])
@pytest.mark.parametrize("poll", [1, 4])
def test_chrony_on_a_pulse_is_synchronised_throughout(poll, rtcsync, phase):
    found = errors(lambda now: chrony(0, 3 + int(now) % 3, rtcsync), poll, 20, phase=phase)
    assert 3e-6 < min(found) <= max(found) < 11e-6


def test_chrony_under_a_microsecond_does_not_flap():
    assert max(errors(lambda now: chrony(0, int(now) % 2 ^ 1), 1, 10)) < 4e-6


@pytest.mark.parametrize("stated", [None, 2e-6])
def test_a_lost_reference_ends_sync(stated):
    silent = errors(lambda now: chrony(0, 3) if now < 5 else None, 1, stated=stated)
    assert silent[1000] < GOOD_ENOUGH < silent[-1] < 70e-6
    by_network = errors(lambda now: chrony(0, 3) if now < 5 else chrony(300, 9100), 1, 8, stated)
    assert by_network[0] < GOOD_ENOUGH and by_network[-1] >= (299e-6 if stated else 9100e-6)
    given_up = errors(lambda now: chrony(0, 3) if now < 5 else chrony(LIMIT, LIMIT, False), 1, 8, stated)
    assert given_up[-1] == math.inf


@pytest.mark.parametrize(
    "fields",
    [
        {"maxerror": 0, "esterror": 0, "status": PLL | NANO},  # systemd-timesyncd
        {"maxerror": 0, "esterror": 0, "status": 0},  # the same, after a step
        {"maxerror": 0, "status": 0},  # phc2sys
    ],
)
def test_a_daemon_that_gives_no_figure_needs_the_users(fields):
    assert errors(lambda _: fields, 2, 8) == pytest.approx([0.01] * 560, abs=3e-6)
    assert set(errors(lambda _: fields, 2, 8, stated=5e-6)) == {5e-6}


def test_what_is_unknown_and_what_is_still_to_be_slewed():
    assert set(errors(lambda _: None, 1, 3, stated=1e-6)) == {math.inf}
    assert HostClock().judge(5, Timex(maxerror=16, esterror=16, status=PLL | UNSYNC), 0) == math.inf
    assert HostClock().judge(5, Timex(maxerror=3, status=0x6), 0) == HostClock().judge(-1, Timex(), 0) == math.inf
    assert HostClock().judge(0, Timex(offset=-200_000_000, status=PLL | NANO), 0) == pytest.approx(0.2)
    assert HostClock().error() > 0
