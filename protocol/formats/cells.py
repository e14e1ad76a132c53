"""A batch's numbers as text, quickly enough for a large fleet.

Values print at single precision, which is all that the wire carries, in the fewest digits that
give the same float back: 7200.1, not 7200.10009765625.
"""

from typing import NamedTuple

import numpy as np
import orjson

from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.status import ABSENT, DATA_ERROR
from protocol.kernels import Flags, Integers


class PmuColumns(NamedTuple):
    """Where one PMU's values are in a row of ``cells``."""

    stat: int
    valid: int
    frequency: int
    rocof: int
    phasors: list[tuple[int, int]]
    analogs: list[int]
    digitals: list[int]
    time_quality: int


def columns_of(config: StreamConfig) -> list[PmuColumns]:
    """Column 0 is the time, and column 1 the frame's time quality. The PMUs' own come last."""
    count = len(config.pmus)
    phasor = 2 + 4 * count
    analog = phasor + 2 * sum(len(pmu.phasors) for pmu in config.pmus)
    digital = analog + sum(len(pmu.analogs) for pmu in config.pmus)
    result = []
    for i, pmu in enumerate(config.pmus):
        ends = phasor + 2 * len(pmu.phasors), analog + len(pmu.analogs), digital + len(pmu.digitals)
        pairs = [(at, at + 1) for at in range(phasor, ends[0], 2)]
        own = 2 + i, 2 + count + i, 2 + 2 * count + i, 2 + 3 * count + i
        result.append(PmuColumns(*own, pairs, list(range(analog, ends[1])), list(range(digital, ends[2])), i - count))
        phasor, analog, digital = ends
    return result


def absent_pmus(stat: np.ndarray, frequency: np.ndarray) -> Flags:
    """The blocks that a concentrator filled in. STAT alone cannot tell them from a PMU in test mode."""
    return np.asarray((stat & DATA_ERROR == ABSENT) & np.isnan(frequency))


def degrees(radians: np.ndarray) -> np.ndarray:
    """Within plus or minus 180, whatever range the device uses. The standard's own pi is 3.1416."""
    angles = np.degrees(radians)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(abs(angles) > 180.001, (angles + 180) % 360 - 180, angles.clip(-180, 180)))


def iso_times(nanoseconds: Integers) -> list[str]:
    return [f"{text}Z" for text in np.datetime_as_string(((nanoseconds + 500) // 1000).astype("datetime64[us]"))]


def cells(batch: Batch, absent: bytes) -> list[list[bytes]]:
    """A row of text for each frame, with ``absent`` for what is not a number."""
    values, count = batch.values, len(batch.time)
    polar = np.stack([values.polar[..., 0], degrees(values.polar[..., 1])], axis=-1).reshape(count, -1)
    with np.errstate(over="ignore"):
        numbers = np.concatenate([values.frequency, values.rocof, polar, values.analogs], axis=1, dtype=np.float32)
    # A digital word has no absent marker, and its filling must not read as "all breakers open".
    gone = (
        np.repeat(
            absent_pmus(values.stat, values.frequency),
            [len(pmu.digitals) for pmu in batch.config.pmus],
            axis=1,
        )
        if values.digitals.size
        else None
    )
    parts = [
        np.concatenate([batch.time_quality[:, None], values.stat], axis=1),
        values.stat & DATA_ERROR == 0,
        numbers,
        values.digitals if gone is None else np.where(gone, -1, values.digitals.astype(np.int32)),
    ]
    texts = [
        orjson.dumps(np.ascontiguousarray(part), option=orjson.OPT_SERIALIZE_NUMPY)[2:-2] for part in parts if part.size
    ]
    if gone is not None:
        texts[-1] = texts[-1].replace(b"-1", b"null")
    rows = zip(
        map(str.encode, iso_times(batch.time)),
        *(text.replace(b"null", absent).split(b"],[") for text in texts),
        strict=True,
    )
    table = [b",".join(row).split(b",") for row in rows]
    for at, row in enumerate(table):
        if batch.qualities is None:
            row += row[1:2] * len(batch.config.pmus)
        else:
            row += [b"%d" % quality for quality in batch.qualities[at].tolist()]
    return table


class Template:
    """Fixed text with places for cells. Building it once leaves one ``%`` for each frame."""

    def __init__(self, parts: list[str | int]) -> None:
        self._text = "".join("%b" if isinstance(part, int) else part.replace("%", "%%") for part in parts).encode()
        self._columns = [part for part in parts if isinstance(part, int)]

    def fill(self, rows: list[list[bytes]]) -> bytes:
        return b"".join([self._text % tuple(map(row.__getitem__, self._columns)) for row in rows])
