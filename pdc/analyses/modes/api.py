"""``pdc.find_modes``, and reading whichever kind of file it is given."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdc.analyses.modes import columns
from pdc.analyses.modes.analysis import analyse
from pdc.analyses.modes.frames import from_batches
from pdc.analyses.modes.quantities import channels_of
from pdc.analyses.modes.results import ModeAnalysis
from pdc.analyses.modes.signals import Signals
from pdc.analyses.modes.stamps import check_rate
from pdc.analyses.modes.tables import read_table
from pdc.client.recording import Recording, read
from pdc.client.window import Window
from protocol.c37118.slots import SECOND
from protocol.errors import InputError, describe
from protocol.formats.times import parse_time

_TABLES = (".csv", ".tsv", ".txt")
_CONTROL_BYTES = bytes([*range(1, 9), *range(14, 26), 0xAA])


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
    angles = _angle_unit(angles)
    if isinstance(data, str | PathLike):
        found = read_signals(Path(data), rate, angles, span=(start, end))
    elif isinstance(data, Recording | Window):
        found = _from_frames(data, rate)
    else:
        found = _from_samples(data, rate, angles)
    return analyse(found, [signals] if isinstance(signals, str) else signals, *window(found, start, end), method, order)


def window(signals: Signals, start: object, end: object) -> tuple[float | None, float | None]:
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
) -> Signals:
    """Of an archive, only the ``span`` is read if that is in UTC. Seconds would count from its first frame."""
    if rate is not None:
        check_rate(rate)
    if _is_table(path):
        return read_table(path, rate, angles, encoding, dates, report)
    in_utc = all(when is None or _instant(when) is not None for when in span)
    start, end = span if in_utc and path.is_dir() else (None, None)
    return _from_frames(read(path, start=start, end=end), rate)


def _angle_unit(angles: str | None) -> str | None:
    if angles is not None and angles.lower() not in ("deg", "rad"):
        raise InputError(f"angles should be 'deg' or 'rad', not {angles!r:.40}")
    return angles and angles.lower()


def _is_table(path: Path) -> bool:
    if path.suffix.lower() in _TABLES:
        return True
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            head = file.read(4096)
    except OSError as error:
        raise InputError(f"cannot read {path}: {describe(error)}") from None
    if head.startswith(b"{"):
        raise InputError(f"{path} is JSON, which cannot be analysed; give a capture, an archive or a CSV")
    return bool(head) and len(head.translate(None, _CONTROL_BYTES)) > 0.995 * len(head)


def _from_frames(frames: Recording | Window, rate: float | None) -> Signals:
    if isinstance(frames, Window):
        signals = from_batches([frames._batch], [])
    else:
        signals = from_batches([batch for _, batch in frames._parts], [f"skipped {each}" for each in frames.problems])
    if rate and abs(rate / signals.rate - 1) > 0.001:
        raise InputError(f"the frames come at {signals.rate:g} a second, but the rate was given as {rate:g}")
    return signals


def _from_samples(data: Any, rate: float | None, angles: str | None) -> Signals:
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
    return Signals(channels, values, np.arange(len(values)), check_rate(rate), notes=notes)
