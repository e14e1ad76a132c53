"""OpenPMU's sample datagrams, which carry their own time."""

import math
from collections.abc import Generator
from threading import Event
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from pmu.sources import reading
from pmu.sources.measured import ClockError, Delivery, Measured
from pmu.waveforms.base import Block, Channel
from pmu.waveforms.channels import distinct, recognise
from protocol.c37118.slots import SECOND
from protocol.errors import FrameError
from protocol.formats.openpmu import PORT, ROUNDING, Datagram, parse_datagram
from protocol.transport.address import parse_source
from protocol.transport.fields import SourceUrl

_REORDERING = SECOND // 10  # by which a copy or a late datagram may trail


class OpenPmu(Measured):
    url: SourceUrl = parse_source(f"udp-listen://127.0.0.1:{PORT}")
    utc_offset: Annotated[float, Field(ge=-86400, le=86400)] = 0
    clock_error: ClockError | None = None

    is_open_to_peers: ClassVar[bool] = True

    @property
    def place(self) -> str:
        return self.url.endpoint

    def check(self, nominal: int, sample_rate: int) -> None:
        if self.url.scheme != "udp-listen":
            raise ValueError(f"OpenPMU datagrams come by UDP: write source.url like udp-listen://0.0.0.0:{PORT}")

    def read(self, nominal: int, stop: Event) -> Generator[Delivery, None, None]:
        sender = reading.OneSender(self.url, self.tell)
        joiner = DatagramStream(round(self.utc_offset * SECOND), self.clock_error or math.inf)
        with reading.listening(self.url) as sock:
            for batch in reading.datagrams(sock, stop):
                for data, peer, _ in batch:
                    if sender.admits(peer[0]):
                        try:
                            datagram = parse_datagram(data)
                        except FrameError as error:
                            self.tell(f"a datagram was left out, because {error}")
                        else:
                            sender.heard(peer[0])
                            yield from joiner.feed(datagram)


class DatagramStream:
    """Makes one stream of the datagrams. Nothing in them says whether their clock is locked. No I/O."""

    def __init__(self, utc_offset: int, time_error: float) -> None:
        self._utc_offset, self._time_error = utc_offset, time_error
        self._layout: object = None
        self._start = self._count = 0  # the time of the first sample since a gap, and how many have come

    def feed(self, datagram: Datagram) -> list[Delivery]:
        out: list[Delivery] = []
        rate, time = datagram.rate, datagram.time - self._utc_offset
        if self._layout != (rate, datagram.channels):
            self._layout, self._count = (rate, datagram.channels), 0
            out.append(distinct(map(_channel, datagram.channels)))
        count = datagram.samples.shape[1]
        ahead = time - self._start - self._count * SECOND // rate
        slack = min(ROUNDING, count * SECOND // rate // 2)
        if self._count and -_REORDERING < ahead < -slack:
            return out
        if abs(ahead) > slack or not self._count:
            self._start, self._count, ahead = time, 0, 0
        second, fraction = divmod(self._start, SECOND)
        times = fraction / SECOND + (self._count + np.arange(count)) / rate
        # Stamps that stray from the count of samples are rounded or unsteady, and are no better than that.
        error = self._time_error + (abs(ahead) / SECOND if abs(ahead) > 1000 else 0)
        if 0 < second + times[0] < 2**32 - 10:
            out.append(Block(second, times, datagram.samples, rate, self._count > 0, datagram.clipped, error))
            self._count += count
        return out


def _channel(fields: tuple[str, str, str]) -> Channel:
    name, kind, phase = fields
    return recognise(name, {"V": "V", "I": "A"}.get(kind, ""), phase)
