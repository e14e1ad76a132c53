"""The STAT word and the time quality byte (C37.118.2, tables 3, 4 and 6)."""

import numpy as np
from numpy.typing import NDArray

# STAT bits 15-14
DATA_ERROR = 0xC000
PMU_ERROR = 0x4000
ABSENT = 0x8000

UNSYNCHRONISED = 0x2000
BY_ARRIVAL = 0x1000
TRIGGER = 0x0800
CONFIG_CHANGE = 0x0400
MODIFIED = 0x0200
UNLOCKED_TIME = 0x0030

# The time quality byte
LEAP_DELETE = 0x40
LEAP_OCCURRED = 0x20
LEAP_PENDING = 0x10
CLOCK_CODE = 0x0F
CLOCK_ADRIFT = 6
"""The first code at which an angle may be over a degree off: within 100 us."""
CLOCK_FAILED = 0x0F

_DATA_ERRORS = ("", "PMU error", "absent or in test", "PMU error, do not use")
_UNLOCKED = ("", "unlocked over 10 s", "unlocked over 100 s", "unlocked over 1000 s")
_TIME_ERRORS = ("", "100 ns", "1 us", "10 us", "100 us", "1 ms", "10 ms")
_REASONS = (
    "manual",
    "magnitude low",
    "magnitude high",
    "angle difference",
    "frequency",
    "df/dt",
    "reserved",
    "digital",
)


def worst_quality(qualities: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """One time quality for all along the last axis: the highest clock code, and every leap flag."""
    flags = np.bitwise_or.reduce(qualities & (0xFF ^ CLOCK_CODE), axis=-1)
    return np.asarray(flags | (qualities & CLOCK_CODE).max(axis=-1, initial=0))


def clock_code(stat: int, quality: int) -> int:
    """The clock code that STAT and the time quality amount to, for a format that has room for only one.

    Some devices admit a lost lock in STAT alone. Its time error is then the bound; without one, there is none.
    """
    code, time_error = quality & CLOCK_CODE, stat >> 6 & 7
    if code > 11 or stat & BY_ARRIVAL:
        return CLOCK_FAILED
    if not stat & UNSYNCHRONISED:
        return code
    if 0 < time_error < 7:
        return max(code, time_error + 2)  # STAT's 1 and the code's 3 are both 100 ns.
    return code if code and (not time_error or code > 8) else CLOCK_FAILED  # STAT's 7 is over 10 ms, or unknown.


def trigger_reason(stat: int) -> str:
    reason = stat & 0x0F
    return _REASONS[reason] if reason < len(_REASONS) else f"user code {reason}"


def describe_stat(stat: int) -> str:
    time_error = stat >> 6 & 7
    words = (
        _DATA_ERRORS[stat >> 14],
        "not synchronised" if stat & UNSYNCHRONISED else "",
        "placed by arrival" if stat & BY_ARRIVAL else "",
        f"trigger ({trigger_reason(stat)})" if stat & TRIGGER else "",
        "configuration changing" if stat & CONFIG_CHANGE else "",
        "modified" if stat & MODIFIED else "",
        "time error unknown" if time_error == 7 else time_error and f"time within {_TIME_ERRORS[time_error]}",
        _UNLOCKED[stat >> 4 & 3],
    )
    return ", ".join(word for word in words if word) or "ok"


def describe_time_quality(quality: int) -> str:
    code = quality & CLOCK_CODE
    if code == 0:
        text = "locked"
    elif code <= 11:
        text = f"unlocked, within {10.0 ** (code - 10):g} s"
    else:
        text = "clock failed" if code == 15 else f"reserved code {code}"
    if quality & (LEAP_PENDING | LEAP_OCCURRED):
        kind = "deleted" if quality & LEAP_DELETE else "inserted"
        text += f", leap second {'to be ' if quality & LEAP_PENDING else ''}{kind}"
    return text
