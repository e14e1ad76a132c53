"""Reporting instants as integers.

Slot ``n`` is the n-th reporting instant since 1970. A float of Unix seconds resolves only
0.2 us, and devices round equal instants to different fractions, so time is never compared as
either. ``rate`` is DATA_RATE as on the wire: frames per second, or minus the seconds per frame.
"""

from typing import TYPE_CHECKING

from protocol.c37118.frames import Stamp

if TYPE_CHECKING:
    from protocol.kernels import Integers

SECOND = 1_000_000_000


def frames_and_seconds(rate: int) -> tuple[int, int]:
    """The rate as a ratio: so many frames in so many seconds."""
    return (rate, 1) if rate > 0 else (1, -rate)


def nearest_slot(soc: int, fraction: int, time_base: int, rate: int) -> int:
    frames, seconds = frames_and_seconds(rate)
    whole, rest = (soc * frames, 0) if seconds == 1 else divmod(soc, seconds)
    span = seconds * time_base
    return whole + (2 * (rest * time_base + fraction * frames) + span) // (2 * span)


def slot_time(slot: int, rate: int) -> int:
    """Nanoseconds since 1970, rounded up so that ``slot_at`` gives the slot back."""
    frames, seconds = frames_and_seconds(rate)
    soc, rest = divmod(slot * seconds, frames)
    return soc * SECOND + (rest * SECOND + frames - 1) // frames


def slot_at(nanoseconds: int, rate: int) -> int:
    """The last slot at or before a time."""
    frames, seconds = frames_and_seconds(rate)
    soc, rest = divmod(nanoseconds, SECOND)
    return (soc * frames + rest * frames // SECOND) // seconds


def slot_stamp(slot: int, rate: int, time_base: int, time_quality: int = 0) -> Stamp:
    frames, seconds = frames_and_seconds(rate)
    soc, rest = divmod(slot * seconds, frames)
    return Stamp(soc, (2 * rest * time_base + frames) // (2 * frames), time_quality)


def nearest_slots(nanoseconds: "Integers", rate: int) -> "Integers":
    frames, seconds = frames_and_seconds(rate)
    whole, rest = divmod(nanoseconds, seconds * SECOND)
    return whole * frames + (rest * frames + seconds * SECOND // 2) // (seconds * SECOND)


def slot_times(slots: "Integers", rate: int) -> "Integers":
    """Nanoseconds since 1970, to the nearest microsecond, as our own frames are stamped."""
    frames, seconds = frames_and_seconds(rate)
    soc, rest = divmod(slots * seconds, frames)
    return soc * SECOND + (2_000_000 * rest + frames) // (2 * frames) * 1000


def on_grid(nanoseconds: "Integers", rate: int) -> "Integers":
    """Devices round one instant to different fractions. This makes them equal, whatever their rates."""
    return slot_times(nearest_slots(nanoseconds, rate), rate) if rate else nanoseconds


def per_second(rate: int) -> float:
    frames, seconds = frames_and_seconds(rate)
    return frames / seconds


def describe_rate(rate: int) -> str:
    return f"{rate} frames/s" if rate >= 0 else f"one frame in {-rate} s"
