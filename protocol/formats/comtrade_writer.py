"""Write a COMTRADE record of the 2013 edition, as FLOAT32 in UTC, a block of samples at a time."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.c37118.status import CLOCK_CODE
from protocol.errors import InputError, PhasornetError, describe
from protocol.formats.comtrade_config import Analog
from protocol.formats.comtrade_reader import NO_STAMP, row_type
from protocol.kernels import Integers
from protocol.text import plural, printable

_LARGEST = float(np.finfo(np.float32).max)
_SLACK = 2**14  # bytes, because a disk gives room in blocks


class Status(NamedTuple):
    """A status channel."""

    name: str
    phase: str = ""
    circuit: str = ""
    normal: int = 0


class ComtradeWriter:
    """Made by ``write_comtrade``."""

    def __init__(self, file: BinaryIO, analogs: int, digitals: int, rate: float, start: int, multiplier: int) -> None:
        self.count = 0
        self.time_quality = 0
        """The worst clock code of what has been written. The header states it."""
        self.leap_second = 3
        """As the header states it: 1 if one was added, 2 if one was left out, and 3 if that is not known."""
        self.error: OSError | None = None
        self.lows, self.highs = np.zeros(analogs), np.zeros(analogs)
        self._file = file
        self._layout = row_type("FLOAT32", analogs, digitals)
        self.row_size = self._layout.itemsize
        self._rate, self._start, self._multiplier = rate, start, multiplier

    def has_room(self, times: Integers) -> bool:
        """Whether a record that has no rate can number and time these samples."""
        stamps = np.rint((times - self._start) / 1000 / self._multiplier)
        return self.count + len(times) <= NO_STAMP and bool(((stamps >= 0) & (stamps < NO_STAMP)).all())

    def write(
        self,
        samples: NDArray[Any],
        digitals: NDArray[Any] | None = None,
        times: Integers | None = None,
        time_quality: int = 0,
    ) -> None:
        """``samples`` and ``digitals`` have a row for each channel, and NaN is a missing value.

        ``times``, in nanoseconds since 1970, is for a record that has no rate. ``time_quality`` is the worst
        clock code of these samples, as in C37.118.
        """
        rows = np.zeros(samples.shape[1], self._layout)
        numbers = self.count + np.arange(len(rows))
        micros = numbers * (1e6 / self._rate) if times is None else (times - self._start) / 1000
        stamps = np.rint(micros / self._multiplier)
        if self.count + len(rows) > NO_STAMP or not (self._rate or times is None or self.has_room(times)):
            raise InputError("the samples go beyond what one COMTRADE record can number or time")
        rows["number"], rows["stamp"] = numbers + 1, np.minimum(stamps, NO_STAMP)
        rows["raw"] = np.clip(samples, -_LARGEST, _LARGEST).T
        if digitals is not None and len(digitals):
            bits = np.zeros((len(rows), 16 * rows["bits"].shape[1]), bool)
            bits[:, : len(digitals)] = digitals.T
            rows["bits"] = np.packbits(bits, axis=1, bitorder="little").view("<u2")
        self.lows = np.fmin(self.lows, np.fmin.reduce(rows["raw"], axis=0, initial=0))
        self.highs = np.fmax(self.highs, np.fmax.reduce(rows["raw"], axis=0, initial=0))
        try:
            self._file.write(rows.tobytes())
        except OSError as error:
            self.error = error  # The file may now end in part of a sample, even if it closes well.
            raise
        self.count += len(rows)
        self.time_quality = max(self.time_quality, time_quality & CLOCK_CODE)


@contextmanager
def write_comtrade(
    path: Path,
    station: str,
    analogs: Sequence[Analog],
    digitals: Sequence[str | Status] = (),
    *,
    nominal: float,
    rate: float,
    start: int,
    trigger: int | None = None,
    span: float = 0.0,
    keep_start: bool = False,
) -> Iterator[ComtradeWriter]:
    """Write ``path``'s .dat, and at the end its .cfg. After an error, neither is left.

    With ``keep_start``, a full disk instead leaves a whole record of as many samples as fit.

    Values are primary, in each ``Analog``'s unit. ``start`` and ``trigger`` are nanoseconds since 1970, kept to
    the microsecond. With a ``rate`` of 0, each ``write`` gives times, over at most ``span`` seconds. Those are
    kept to the microsecond for 71 minutes, and more coarsely over a longer span.
    """
    upper = path.suffix.isupper()
    header, data = (path.with_suffix(suffix.upper() if upper else suffix) for suffix in (".cfg", ".dat"))
    multiplier = max(math.ceil(span * 1e6 / (NO_STAMP - 1)), 1)
    try:
        file = data.open("wb")
    except OSError as error:
        raise InputError(f"cannot write {data}: {describe(error)}") from None
    writer = ComtradeWriter(file, len(analogs), len(digitals), rate, start, multiplier)

    def configuration() -> bytes:
        lines = [
            f"{_field(station)},phasornet,2013",
            f"{len(analogs) + len(digitals)},{len(analogs)}A,{len(digitals)}D",
        ]
        for n, (analog, low, high) in enumerate(zip(analogs, writer.lows, writer.highs, strict=True), 1):
            names = ",".join(map(_field, (analog.name, analog.phase, analog.circuit, analog.unit or "none")))
            lines.append(f"{n},{names},1,0,{analog.skew * 1e6:g},{low:.7g},{high:.7g},1,1,P")
        for n, status in enumerate((Status(each) if isinstance(each, str) else each for each in digitals), 1):
            lines.append(f"{n},{','.join(map(_field, status[:3]))},{status.normal}")
        lines += [f"{nominal:g}", "1" if rate else "0", f"{rate:.12g},{writer.count}"]
        lines += [_stamp(start), _stamp(start if trigger is None else trigger), "FLOAT32", str(multiplier)]
        lines += ["0,0", f"{writer.time_quality:X},{writer.leap_second}"]
        return "".join(f"{line}\r\n" for line in lines).encode()

    def has_kept_some() -> bool:
        """The last samples make way for the configuration, without which none could be read."""
        with suppress(OSError):
            room = data.stat().st_size - len(configuration()) - _SLACK
            writer.count = room // writer.row_size
            if writer.count > 0:
                os.truncate(data, writer.count * writer.row_size)
                return bool(header.write_bytes(configuration()))
        return False

    try:
        with file:
            yield writer
        if writer.error:
            raise writer.error
        header.write_bytes(configuration())
    except BaseException as error:
        is_disk = isinstance(error, OSError) and not isinstance(error, PhasornetError)
        if not (is_kept := is_disk and keep_start and has_kept_some()):
            data.unlink(missing_ok=True)
            if header.is_file():
                header.unlink()
        if is_disk and isinstance(error, OSError):
            kept = f"; it holds the first {plural(writer.count, 'sample')}" if is_kept else ""
            raise PhasornetError(f"cannot write {header}: {describe(error)}{kept}") from None
        raise


def _field(text: str) -> str:
    """The format has no quoting."""
    return printable(text).replace(",", " ").replace('"', "'").strip()[:128]


def _stamp(nanoseconds: int) -> str:
    day, clock = str(np.datetime64((nanoseconds + 500) // 1000, "us")).split("T")
    return f"{'/'.join(reversed(day.split('-')))},{clock}"
