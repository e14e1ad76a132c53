"""Whose clock is good enough, in one slot, for its angles to be compared with another PMU's."""

from protocol.c37118.status import BY_ARRIVAL, CLOCK_CODE, UNSYNCHRONISED
from protocol.kernels import Flags, Integers, Words, kernel

_WORST_CLOCK_CODE = 5
"""A frame's code for a clock that is unlocked but within 10 us, which is 0.2 degrees at 60 Hz. The next is 100 us."""
_WORST_TIME_ERROR = 4
"""STAT's code for under 100 us. A PMU that is within the standard's 26 us may have no better one to give."""


@kernel
def judge_clocks(stat: Words, qualities: Integers, firsts: Integers, locked: Flags) -> None:
    """Fill in ``locked``. ``qualities`` has each PMU's time quality, and ``firsts`` the bounds of each stream's PMUs.

    A stream has one time quality, and a concentrator gives the worst of its PMUs'. So if some of them say in STAT
    that they are not synchronised, it is put down to those alone.
    """
    for stream in range(len(firsts) - 1):
        flags = 0
        for pmu in range(firsts[stream], firsts[stream + 1]):
            flags |= stat[0, pmu]
        for pmu in range(firsts[stream], firsts[stream + 1]):
            by_stat = not stat[0, pmu] & (UNSYNCHRONISED | BY_ARRIVAL) and stat[0, pmu] >> 6 & 7 <= _WORST_TIME_ERROR
            by_frame = qualities[pmu] & CLOCK_CODE <= _WORST_CLOCK_CODE or flags & UNSYNCHRONISED != 0
            locked[pmu] = by_stat and by_frame
