"""The caller's numbers as data frames. No I/O."""

from collections.abc import Sequence
from datetime import datetime
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from pmu.description import TIME_BASE
from pmu.publishing.settings import WORD_BITS, Publication
from protocol.c37118.encoder import Encoder
from protocol.c37118.slots import SECOND, nearest_slot, slot_stamp
from protocol.errors import InputError
from protocol.formats.times import parse_time
from protocol.text import listed, plural

Time = np.datetime64 | datetime | float | str

_LAST_SECOND = 2**32 - 3601  # SOC has 32 bits, and a time may be rounded up by half the longest period.
_LARGEST = float(np.finfo(np.float32).max)


class Framer:
    """Checks one instant's arrays against a publication, and encodes a frame for each of its PMUs."""

    def __init__(self, settings: Publication) -> None:
        self.configs = settings.configs()
        self._settings = settings
        self._count = len(self.configs)
        self._words = len(self.configs[0].pmus[0].digitals)
        self._encoder = Encoder(self.configs)
        self._values = self._encoder.layout.new_values(1)
        self.spans = self._encoder.spans

    def warm_up(self) -> None:
        self._encoder.encode(slot_stamp(0, 1, TIME_BASE), self._values)

    def encode(
        self,
        slot: int,
        phasors: ArrayLike | None,
        frequency: ArrayLike | None,
        rocof: ArrayLike | None,
        analogs: ArrayLike | None,
        digitals: ArrayLike | None,
        stat: ArrayLike,
        time_quality: int,
    ) -> bytes:
        """The frames end to end, at ``spans``. Every value is written anew, so none is held from the last instant."""
        values, settings = self._values, self._settings
        if phasors is None:
            values.polar[:] = np.nan
        else:
            given = self._by_channel("phasors", _numbers("phasors", phasors, complex), settings.phasors)
            magnitude = np.abs(given)
            values.polar[0, :, 0], values.polar[0, :, 1] = magnitude, np.arctan2(given.imag, given.real)
            values.polar[0, ~(magnitude <= _LARGEST)] = np.nan
        for name, column, each in (("frequency", values.frequency, frequency), ("rocof", values.rocof, rocof)):
            column[0] = np.nan if each is None else self._by_pmu(name, _reals(name, each))
        values.analogs[0] = (
            np.nan if analogs is None else self._by_channel("analogs", _reals("analogs", analogs), settings.analogs)
        )
        if digitals is not None or self._words:
            values.digitals[0] = self._digital_words(digitals)
        values.stat[0] = self._by_pmu("stat", _words("stat", stat))
        if not (isinstance(time_quality, int | np.integer) and 0 <= time_quality <= 0x7F):
            raise InputError(f"time_quality should be a whole number from 0 to 127, not {time_quality!r:.60}")
        return self._encoder.encode(slot_stamp(slot, settings.data_rate, TIME_BASE, int(time_quality)), values)

    def _by_pmu(self, name: str, array: np.ndarray) -> np.ndarray:
        if array.shape not in ((), (self._count,)):
            wanted = "one number" + (f", or one for each of the {self._count:,} PMUs" if self._count > 1 else "")
            raise InputError(f"{name} has the shape {array.shape}, but should be {wanted}")
        return array

    def _by_channel(self, name: str, array: np.ndarray, channels: Sequence[str]) -> np.ndarray:
        if self._fits(array, len(channels)):
            return array.reshape(-1)
        if not channels:
            raise InputError(f"{name} has the shape {array.shape}, but there are none: name them in publish({name}=)")
        shape = (self._count, len(channels)) if self._count > 1 else (len(channels),)
        rows = f"a row for each of the {self._count:,} PMUs, with " if self._count > 1 else ""
        are_pairs = name == "phasors" and array.shape == (*shape, 2)
        raise InputError(
            f"{name} has the shape {array.shape}, but should have {shape}: {rows}a value for each of {listed(channels)}"
            + ("; a phasor is one complex number, such as cmath.rect(magnitude, radians)" if are_pairs else "")
        )

    def _fits(self, array: np.ndarray, width: int) -> bool:
        """An axis of length 1 may be left out. Nothing is repeated or transposed to make it fit."""
        count = self._count
        shapes = (count, width), (width,) if count == 1 else None, (count,) if width == 1 else None
        return array.shape in shapes or (array.size == count * width <= 1)

    def _digital_words(self, digitals: ArrayLike | None) -> np.ndarray:
        names = self._settings.digitals
        if digitals is None:
            raise InputError("digitals must be given at each instant, since a bit cannot be marked absent")
        array = _words("digitals", digitals)
        if self._fits(array, self._words):
            return array.reshape(-1)
        bits = self._by_channel("digitals", array, names).reshape(self._count, -1)
        if bits.max() > 1:
            raise InputError(f"digitals should be a 0 or 1 for each name, or {plural(self._words, 'whole word')}")
        padded = np.pad(bits, ((0, 0), (0, -len(names) % WORD_BITS)))
        return np.asarray(padded.reshape(-1, WORD_BITS) @ (1 << np.arange(WORD_BITS)))


def slot_of(time: Time, rate: int) -> int:
    """The reporting instant that is nearest to a time."""
    if isinstance(time, np.datetime64) and not np.isnat(time):
        nanoseconds = int(time.astype("datetime64[us]").astype(np.int64)) * 1000
    elif isinstance(time, datetime | str):
        nanoseconds = parse_time(str(time))
    elif isinstance(time, Real) and not isinstance(time, bool | np.timedelta64) and abs(float(time)) < 1e30:
        nanoseconds = round(float(time) * SECOND)
    else:
        raise InputError(f"time should be a datetime64, a datetime or Unix seconds, not {time!r:.60}")
    if not 0 <= nanoseconds <= _LAST_SECOND * SECOND:
        unit = "; a number is taken as Unix seconds" if isinstance(time, Real) else ""
        raise InputError(f"the time {time} is not between 1970 and 2106{unit}")
    return nearest_slot(*divmod(nanoseconds, SECOND), SECOND, rate)


def _numbers(name: str, given: ArrayLike, kind: type) -> np.ndarray:
    """None and a masked value are absent, as NaN is."""
    try:
        array = np.asarray(given)
        if array.dtype.kind not in "biufO" + "c" * (kind is complex):
            raise TypeError
        array = array.astype(kind, copy=False)
    except (TypeError, ValueError, OverflowError):
        wanted = "complex" if kind is complex else "real"
        raise InputError(f"{name} should be {wanted} numbers, in rows of one length, not {given!r:.60}") from None
    return np.where(np.ma.getmaskarray(given), np.nan, array) if isinstance(given, np.ma.MaskedArray) else array


def _reals(name: str, given: ArrayLike) -> np.ndarray:
    array = _numbers(name, given, float)
    return np.where(np.abs(array) <= _LARGEST, array, np.nan)


def _words(name: str, given: ArrayLike) -> np.ndarray:
    array = _numbers(name, given, float)
    if not ((array >= 0) & (array <= 0xFFFF) & (array == np.floor(array))).all():
        raise InputError(f"{name} should be whole numbers from 0 to 65535, not {given!r:.60}")
    return array.astype(np.uint16)
