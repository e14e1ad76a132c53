"""The kernel's test of each stamp against the history of the path that it came by.

A frame's *skew* is its stamp minus its arrival: the clock's error, less the delay. Delay can only
lower it, so the highest recent skew, the *envelope*, is what the clock reads on a clear path.

- A clock has stepped ahead when its stamps skip and the skew passes the envelope. Loss skips
  without raising the skew, and a backlog that catches up raises it only to the envelope.
- It has stepped back when it uses its stamps again. Frames that are merely late never do.

From then on its frames are refused, until they fit the history again or ``verdicts`` accepts the step.
"""

from typing import Any

from pdc.alignment.tables import NEVER
from protocol.c37118.slots import SECOND
from protocol.kernels import inline

STEP = SECOND // 10
"""The least step that can be told from jitter."""
EARLY = SECOND // 20
"""A frame that arrives this long before its own time stamp has a clock that runs ahead."""
LEAD = SECOND // 2
"""How far a clock with no step in its history may be ahead of both the host and most other sources."""

# What the store holds for a frame's slot: nothing, the same frame, or another
UNUSED, REPEATED, CONTRADICTED = range(3)

_DRIFT = 1000  # The envelope follows a clock that gains or loses one part in so many.
_LEARNING = 16  # frames before the envelope is trusted
_BACKLOG = 2 * SECOND  # how long a backlog may disguise a clock


@inline
def fits_history(track: Any, stamp: int, now: int, period: int, held: int, front: int) -> bool:
    """Whether to believe a stamp. ``front`` is the highest skew that a right clock is expected to have."""
    skew = stamp - now
    if not track["believed"]:
        track["envelope"], track["stamp"], track["heard"] = skew, stamp - period, now
        track["landing"] = track["peak"] = skew
    gap, drift = stamp - track["stamp"] - period, (now - track["heard"]) // _DRIFT
    track["stamp"], track["heard"] = stamp, now
    if track["step"] and _is_back(track, skew, gap, now, period):
        track["step"] = track["outvoted"] = 0
    if abs(gap) > STEP // 2:
        track["run"], track["landing"], track["peak"] = 0, skew, skew
    track["run"] += 1
    track["peak"] = max(track["peak"], skew)
    if gap > STEP:
        track["wary_until"] = now + _BACKLOG

    if not track["step"]:
        track["step"] = _step(track, stamp, now, gap, period, held, front)
        track["stepped_at"], track["fit_since"], track["refused"] = now, NEVER, 0
    if track["step"]:
        track["refused"] += 1
        return False
    # A frame that follows a gap may be a stray, so it must not teach the envelope.
    wary = track["believed"] >= _LEARNING and (gap > period // 2 or now < track["wary_until"])
    track["envelope"] = max(min(skew, track["envelope"] + drift) if wary else skew, track["envelope"] - drift)
    track["highest"] = max(track["highest"], stamp)
    track["believed"] += 1
    return True


@inline
def _step(track: Any, stamp: int, now: int, gap: int, period: int, held: int, front: int) -> int:
    """By how much the clock has stepped, or 0."""
    skew = stamp - now
    rise = int(skew - track["envelope"])
    if rise > STEP:
        learnt = track["believed"] >= _LEARNING
        if (gap > STEP // 2 or (learnt and now < track["wary_until"])) and (learnt or skew > front + EARLY):
            return rise
    elif rise < -STEP and held != UNUSED and stamp <= track["highest"]:
        # Frames that are sent again come in a rush. A clock that goes over a steady signal again keeps its pace.
        paced = (track["run"] - 1) * period >= STEP and skew - track["landing"] < STEP // 2
        if held == CONTRADICTED or paced:
            return int(stamp - track["highest"] - period)
    return 0


@inline
def _is_back(track: Any, skew: int, gap: int, now: int, period: int) -> bool:
    """Whether a clock that had stepped reads as it used to."""
    if track["step"] < 0:
        # Stamps that skip the step again are right, however late. An outage skips too, but leaves the skew alone.
        undone = gap > max(-track["step"] - STEP // 2, period // 2)
        risen = skew - track["peak"] > max(-track["step"], STEP) // 2
        return bool(skew > track["envelope"] - STEP // 2 or (undone and (risen or track["refused"] == 1)))
    if skew > track["envelope"] + STEP // 2:
        track["fit_since"] = NEVER
        return False
    # A fast clock's frames look right while they are held up, so without a break in the stamps it takes time.
    if track["fit_since"] == NEVER:
        track["fit_since"] = now
    return bool(abs(gap) > STEP // 2 or now - track["fit_since"] > _BACKLOG)
