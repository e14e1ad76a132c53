"""From signals to modes: choose the channels and the window, and analyse it as a ringdown or as ambient noise."""

import math
from collections.abc import Sequence

import numpy as np

from pdc.analyses.modes import ambient, prepare, ringdown
from pdc.analyses.modes.identify import FEWEST_SAMPLES, MAX_ORDER, METHODS
from pdc.analyses.modes.locate import SETTLING, Activity, widened
from pdc.analyses.modes.prepare import EvenSamples
from pdc.analyses.modes.results import ModeAnalysis
from pdc.analyses.modes.signals import MeasuredChannels
from protocol.errors import InputError
from protocol.text import plural, suggestion

MAX_RINGDOWN = 300.0
"""Seconds. No disturbance rings for so long, and the window must be decimated to fit."""


def analyse(
    signals: MeasuredChannels,
    patterns: Sequence[str] = (),
    start: float | None = None,
    end: float | None = None,
    method: str = "era",
    order: int | None = None,
) -> ModeAnalysis:
    """With both ``start`` and ``end``, that is the window. Otherwise it is looked for within them."""
    method = method.strip().lower()
    if method not in METHODS:
        raise InputError(f"there is no method {method!r:.40}: {suggestion(method, list(METHODS))}")
    if order is not None and not 1 <= order <= MAX_ORDER:
        raise InputError(f"the order should be from 1 to {MAX_ORDER}, not {order}")
    notes = list(signals.notes)
    window = prepare.lay_out(signals, signals.choose(patterns), _rows(signals, start, end), notes)
    _check(window, [slice(0, len(window.time))])
    try:
        with np.errstate(all="ignore"):
            return _search(window, start, end, method, order, notes)
    except np.linalg.LinAlgError:
        raise InputError(
            "the signals are flat over much of this window, so no mode can be fitted; give --start and --end"
        ) from None


def _search(
    window: EvenSamples, start: float | None, end: float | None, method: str, order: int | None, notes: list[str]
) -> ModeAnalysis:
    activity = Activity(window)
    if activity.is_ambient:
        window.values[widened(activity.switched, round(SETTLING * window.rate) + 1)] = np.nan
        shortest = max(ambient.SHORTEST_STRETCH, FEWEST_SAMPLES / window.rate)
        window, stretches = prepare.complete_part(window, shortest, notes)
        if not stretches:
            raise InputError(f"nothing stands out, and no {shortest:g} s are free of gaps; give --start and --end")
        window = _check(prepare.distinct(window, stretches, notes), stretches)
        return ambient.analyse(window, stretches, method, order, notes)

    is_given = start is not None and end is not None
    rows = activity.unswitched() if is_given else activity.largest() if start is None else activity.after(0)
    asked = window.rows(rows)
    if is_given and len(asked.time) < len(window.time):
        jump = window.time[activity.switched][-1]
        notes.append(f"the signals jump at {jump:.2f} s, as in a switching, so the window was narrowed")
    window, stretches = prepare.complete_part(asked, None, notes, None if is_given else activity.level[rows])
    window = _check(window, stretches).rows(stretches[0])
    if len(window.time) < len(asked.time) - 2 * prepare.MAX_HOLE:
        notes.append(f"there are gaps between {asked.time[0]:.2f} and {asked.time[-1]:.2f} s; the window has none")
    if window.seconds > MAX_RINGDOWN:
        raise InputError(
            f"the window holds a disturbance, and is over the limit of {MAX_RINGDOWN:g} s for one; "
            "narrow it, or leave out --start and --end"
        )
    whole = [slice(0, len(window.time))]
    return ringdown.analyse(_check(prepare.distinct(window, whole, notes), whole), method, order, notes)


def _rows(signals: MeasuredChannels, start: float | None, end: float | None) -> slice:
    low, high = -math.inf if start is None else start, math.inf if end is None else end
    if not low < high:
        raise InputError(f"the window should start before it ends, not at {low:g} and {high:g} s")
    time = signals.origin + signals.slots / signals.rate
    first, last = np.searchsorted(time, [low - 0.25 / signals.rate, high + 0.25 / signals.rate])
    if first == last:
        raise InputError(f"there are no samples in that window; the data runs from {time[0]:g} to {time[-1]:g} s")
    return slice(first, last)


def _check(window: EvenSamples, stretches: list[slice]) -> EvenSamples:
    if not window.channels:
        raise InputError("the signals are constant in this window, so there is no oscillation to measure")
    if (count := sum(rows.stop - rows.start for rows in stretches)) < FEWEST_SAMPLES:
        raise InputError(f"the window has only {plural(count, 'sample')} without a gap; {FEWEST_SAMPLES} are needed")
    return window
