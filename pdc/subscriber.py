"""Receive decoded batches from a PMU or a PDC, reconnecting, and noticing gaps."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby

from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch, Decoder
from protocol.c37118.frames import FrameType
from protocol.c37118.receiver import ConfigFrame, DataFrame, Event
from protocol.c37118.slots import SECOND, per_second
from protocol.errors import NetworkError
from protocol.formats.text import plural
from protocol.log import log
from protocol.transport.address import Address
from protocol.transport.client import Client
from protocol.transport.link import Link, Sink

_LONGEST_GAP = 86400 * SECOND  # Beyond it a clock has jumped, and nothing was lost.


@dataclass
class _Progress:
    decoder: Decoder
    newest: int | None = None
    holes: int = 0


class Subscriber(Sink):
    def __init__(
        self,
        address: Address,
        on_batch: Callable[[Batch], None],
        on_config: Callable[[StreamConfig], None] = lambda config: None,
    ) -> None:
        self.frames = 0
        self._address = address
        self._on_batch = on_batch
        self._on_config = on_config
        self._streams: dict[int, _Progress] = {}
        self._reason = ""
        self._failure: asyncio.Future[None] | None = None

    @property
    def missed(self) -> int:
        """Frames that the time stamps show to be missing."""
        return sum(progress.holes for progress in list(self._streams.values()))

    async def run(self, timeout: float | None) -> None:
        """Receive until cancelled. Raises if no stream has answered in ``timeout`` seconds, or a callback fails."""
        self._failure = asyncio.get_running_loop().create_future()
        async with Client(self) as client:
            for address in self._address.each():
                await client.add(address)
            await asyncio.wait([self._failure], timeout=None if self._address.listens else timeout)
            if not self._streams and not self._failure.done():
                raise self.no_data()
            await self._failure

    def no_data(self) -> NetworkError:
        return NetworkError(f"no data from {self._address}: {self._reason or 'nothing has arrived'}")

    def deliver(self, link: Link, events: list[Event]) -> None:
        if self._failure and self._failure.done():
            return
        try:
            for _, group in groupby(events, key=lambda event: isinstance(event, DataFrame) and id(event.config)):
                run = list(group)
                if isinstance(run[0], DataFrame):
                    decoder = self._progress(link, run[0].config).decoder
                    self._receive(
                        link,
                        decoder.decode(b"".join(event.raw for event in run if isinstance(event, DataFrame))),
                    )
                for event in run:
                    if isinstance(event, ConfigFrame) and event.type is not FrameType.CFG1:
                        self._progress(link, event.config)
        except Exception as error:  # A full disk or a closed pipe is not the connection's fault.
            if not self._failure:
                raise
            self._failure.set_exception(error)

    def closed(self, link: Link) -> None:
        if link.closed_by_us and not self._reason:
            self._reason = link.diagnosis()

    def failed(self, address: Address, reason: str) -> None:
        self._reason = reason
        log.warning("%s: %s; trying again", address, reason)

    def _progress(self, link: Link, config: StreamConfig) -> _Progress:
        progress = self._streams.get(link.idcode)
        if progress is None or progress.decoder.config is not config:
            if progress is None:
                progress = self._streams[link.idcode] = _Progress(Decoder(config))
            elif config.rate != progress.decoder.config.rate:
                progress.newest = None
            progress.decoder = Decoder(config)
            self._on_config(config)
        return progress

    def _receive(self, link: Link, batch: Batch) -> None:
        progress, rate = self._streams[link.idcode], per_second(batch.config.rate) if batch.config.rate else 0
        for time in batch.time.tolist():
            step = 0 if progress.newest is None else time - progress.newest
            if step >= 0 or step < -SECOND:
                progress.newest = time
            if (lost := round(step * rate / SECOND) - 1) > 0 and step < _LONGEST_GAP:
                progress.holes += lost
                log.warning("%s: a gap of %s", f"{link.address.endpoint}/{link.idcode}", plural(lost, "frame"))
        self.frames += len(batch.time)
        self._on_batch(batch)
