"""Serve the estimates to C37.118 clients."""

import asyncio
from dataclasses import replace

from pdc.batches.warmup import warm_encoder
from protocol.c37118.config import StreamConfig
from protocol.c37118.config_frames import cfg2_block_size, fill_streams
from protocol.c37118.decoder import Batch
from protocol.c37118.encoder import Encoder
from protocol.c37118.frames import MAX_FRAME_SIZE, MAX_IDCODE
from protocol.c37118.slots import nearest_slots, slot_stamp
from protocol.errors import PhasornetError
from protocol.log import log
from protocol.transport.address import Address, source_url
from protocol.transport.server import serve
from protocol.transport.stream import Stream

HEADER = "Calculated, not measured: bus voltages from a linear state estimator. An unobservable bus is absent."

_RETRY = 5.0
_ROOM = MAX_FRAME_SIZE - 1000  # for a CFG-2's blocks, so that it also fits a datagram


class EstimatePublisher:
    """The estimates' streams. A network that is too large for one CFG-2 goes on in the next IDCODEs."""

    def __init__(self, address: Address) -> None:
        warm_encoder()
        self.problem = ""
        self._address = address
        self._bound: Address | None = None
        self._first = address.ids[0] if address.ids else 1
        self._streams = {self._first: Stream(self._first, header=HEADER)}
        self._config: StreamConfig | None = None

    @property
    def url(self) -> str | None:
        """Where to subscribe, once it is serving."""
        return source_url(self._bound.of(*self._streams)) if self._bound else None

    async def run(self) -> None:
        """A port that is in use must not take the web page and the other analyses down with it."""
        while True:
            try:
                async with serve(replace(self._address, ids=()), self._streams) as server:
                    self._bound, self.problem = server.address, ""
                    log.info("%s: serving the state estimates", server.address.of(self._first))
                    await asyncio.Future()
            except PhasornetError as error:
                self.problem = f"the estimates are not served: {error}"
                log.error("%s; trying again", self.problem)
            await asyncio.sleep(_RETRY)

    def publish(self, batch: Batch) -> None:
        if batch.config is not self._config:
            self._arrange(batch.config)
        if not any(stream.writers for stream in self._streams.values()):
            return
        rate = batch.config.rate
        for row, slot in enumerate(nearest_slots(batch.time, rate).tolist()):
            stamp = slot_stamp(slot, rate, batch.config.time_base, int(batch.time_quality[row]))
            frames = self._encoder.encode(stamp, batch.values.rows(slice(row, row + 1)))
            for stream, span in zip(self._streams.values(), self._encoder.spans, strict=True):
                stream.publish(frames[span])

    def _arrange(self, config: StreamConfig) -> None:
        configs = [
            replace(config, idcode=(self._first + at - 1) % MAX_IDCODE + 1, pmus=tuple(pmus))
            for at, pmus in enumerate(fill_streams(config.pmus, cfg2_block_size, _ROOM))
        ]
        for idcode in list(self._streams)[len(configs) :]:
            self._streams.pop(idcode).drop_clients()
        for each in configs:
            if (stream := self._streams.setdefault(each.idcode, Stream(each.idcode, header=HEADER))).config != each:
                stream.reconfigure(each)
        self._config, self._encoder = config, Encoder(configs)
