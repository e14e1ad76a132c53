"""How far a time stamp may be off UTC, as the kernel knows it and as C37.118 says it."""

import ctypes
import math
import sys
from functools import cache

from protocol.c37118.status import UNSYNCHRONISED

GOOD_ENOUGH = 26e-6
"""Seconds. At 60 Hz this error alone is 1 % TVE, so a PMU that may be further off says that it is not synchronised."""

_CLOCK_FAILED = 0xF
_TIME_ERROR, _STA_UNSYNC = 5, 0x40
_UNSET = 16_000_000  # microseconds: the kernel's error when nobody has told it one
_UNSTATED = 0.01  # what to admit to for a daemon that says that it is synchronised, but not how well


def time_status(error: float, locked: bool, unlocked_for: float = 0.0) -> tuple[int, int]:
    """The STAT bits and the time quality code. An error of 0 claims nothing, as STAT's own 0 does."""
    decade = math.ceil(math.log10(min(max(error, 1e-7), 10)) - 1e-9)
    stat = min(decade + 8, 7) << 6 if error else 0
    if locked:
        return stat, 0
    how_long = sum(unlocked_for >= limit for limit in (10, 100, 1000))
    return UNSYNCHRONISED | stat | how_long << 4, _CLOCK_FAILED if error == math.inf else min(decade + 10, 11)


class Timex(ctypes.Structure):
    """The start of ``struct timex`` (adjtimex(2)), and room for the rest."""

    _fields_ = (
        ("modes", ctypes.c_uint),
        *((name, ctypes.c_long) for name in ("offset", "freq", "maxerror", "esterror")),
        ("status", ctypes.c_int),
        ("rest", ctypes.c_char * 256),
    )


def host_error(stated: float | None = None) -> float:
    """Of the host's clock, in seconds; infinite if it is not synchronised, or the system cannot say.

    ``stated`` is the user's figure for it while it is synchronised.
    """
    if sys.platform != "linux":
        return stated or math.inf
    timex = Timex()  # With no modes set, the call only reads.
    return kernel_error(_libc().adjtimex(ctypes.byref(timex)), timex, stated)


def kernel_error(state: int, timex: Timex, stated: float | None) -> float:
    if state in (-1, _TIME_ERROR) or timex.status & _STA_UNSYNC:
        return math.inf
    return stated or (timex.esterror * 1e-6 if 0 < timex.esterror < _UNSET else _UNSTATED)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
