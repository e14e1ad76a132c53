"""``pdc.find_modes``, and reading whichever kind of file it is given."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdc.analyses.modes.analysis import analyse
from pdc.analyses.modes.frames import from_batches
from pdc.analyses.modes.quantities import channels_of
from pdc.analyses.modes.results import ModeAnalysis
from pdc.analyses.modes.signals import MeasuredChannels
from pdc.analyses.modes.tables import from_table
from pdc.client.files import open_file
from pdc.client.recording import Recording, recording_of
from pdc.client.window import Window
from protocol.c37118.slots import SECOND
from protocol.errors import InputError
from protocol.formats.readers import columns
from protocol.formats.readers.base import Hints, angle_unit
from protocol.formats.readers.stamps import Uneven, check_rate
from protocol.formats.readers.tabular import Tabular
from protocol.formats.times import parse_span, parse_time


def find_modes(
    data: str | PathLike[str] | Recording | Window | Mapping[str, ArrayLike] | ArrayLike,
    *,
    signals: str | Sequence[str] = (),
    start: float | str | None = None,
    end: float | str | None = None,
    rate: float | None = None,
    angles: str | None = None,
    method: str = "era",
    order: int | None = None,
) -> ModeAnalysis:
    """The oscillation modes in some data, as ``pdc modes`` finds them. Raises ``protocol.InputError``.

    ``data`` is a path, a ``Recording``, a ``Window``, or samples at ``rate``: an array with a column for each signal,
    or a dictionary or data frame of named columns. NaN is a missing value. ``start`` and ``end`` are seconds, or
    for data with dates, UTC.
    """
    angles = angle_unit(angles)
    if isinstance(data, str | PathLike):
        found = read_signals(Path(data), rate, angles, span=(start, end))
    elif isinstance(data, Recording | Window):
        found = _from_frames(data, rate)
    else:
        found = _from_samples(data, rate, angles)
    return analyse(found, [signals] if isinstance(signals, str) else signals, *window(found, start, end), method, order)


def window(signals: MeasuredChannels, start: object, end: object) -> tuple[float | None, float | None]:
    """In the signals' own seconds."""

    def seconds(when: object) -> float | None:
        if (instant := _instant(when)) is None:
            return None if when is None else float(str(when))
        if signals.date is None:
            raise InputError(f"the data has no dates that can be relied on, so give seconds, not {when}")
        return (instant - signals.date) / SECOND

    return seconds(start), seconds(end)


def _instant(when: object) -> int | None:
    """Nanoseconds since 1970, unless it is a number of seconds into the data."""
    try:
        if when is None or not 1e8 < float(str(when)) < math.inf:
            return None
    except ValueError:
        with suppress(InputError):
            return parse_time(str(when))
        if ":" not in str(when):
            raise InputError(
                f"{when!r:.60} is neither seconds, like 12.5, nor a time, like 2026-01-31T12:00:00Z"
            ) from None
    return parse_time(str(when))


def read_signals(
    path: Path,
    rate: float | None = None,
    angles: str | None = None,
    encoding: str | None = None,
    dates: str | None = None,
    report: Callable[[float], None] = lambda done: None,
    span: tuple[object, object] = (None, None),
    config: Path | None = None,
) -> MeasuredChannels:
    """Of an archive, only the ``span`` is read if that is in UTC. Seconds would count from its first frame."""
    if rate is not None:
        check_rate(rate)
    in_utc = all(when is None or _instant(when) is not None for when in span)
    start, end = span if in_utc and path.is_dir() else (None, None)
    with open_file(path, Hints(rate, angles, encoding, dates, config=config), report, parse_span(start, end)) as file:
        if isinstance(file, Tabular) and not file.states_pmus:
            try:
                return from_table(file)
            except Uneven:
                if not file.has_mixed_rates():
                    raise
        return _from_frames(recording_of(file), rate)


def _from_frames(frames: Recording | Window, rate: float | None) -> MeasuredChannels:
    if isinstance(frames, Window):
        signals = from_batches([frames._batch], [])
    else:
        notes = [f"skipped {each}" for each in frames.problems] + frames.notes
        signals = from_batches([batch for _, batch in frames._parts], notes)
    if rate and abs(rate / signals.rate - 1) > 0.001:
        raise InputError(f"the frames come at {signals.rate:g} a second, but the rate was given as {rate:g}")
    return signals


def _from_samples(data: Any, rate: float | None, angles: str | None) -> MeasuredChannels:
    if rate is None:
        raise InputError("samples need a rate, in samples a second, as in rate=30")
    names = [str(name) for name in data] if hasattr(data, "keys") and getattr(data, "ndim", 2) == 2 else []
    try:
        values = np.column_stack([data[name] for name in data]) if names else np.asarray(data)
        values = values.astype(float, casting="same_kind").reshape(len(values), -1)
    except (ValueError, TypeError):
        raise InputError("the samples should be real numbers, in columns of one length") from None
    if len(values) < 2 or (len(values) < 20 < values.shape[1]):
        raise InputError(f"the samples should have a row for each instant, not the shape {values.shape}")
    notes: list[str] = []
    described = columns.describe([names] if names else [], values.shape[1])
    channels, values = channels_of(described, values, angles, notes)
    return MeasuredChannels(channels, values, np.arange(len(values)), check_rate(rate), notes=notes)
