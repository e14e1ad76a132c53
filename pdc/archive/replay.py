"""``pdc replay``: serve a span of an archive as C37.118, at its own pace, from when a client turns the data on."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from itertools import accumulate, count, pairwise

from pdc.archive.reader import Archive
from protocol.batches.shapes import rows_of
from protocol.c37118.config import ALL_FLOAT, POLAR, PmuConfig, StreamConfig
from protocol.c37118.config_frames import CFG2_OVERHEAD, cfg2_block_size, fill_streams
from protocol.c37118.decoder import Batch
from protocol.c37118.encoder import Encoder
from protocol.c37118.frames import MAX_FRAME_SIZE, restamped
from protocol.c37118.slots import SECOND, describe_rate, nearest_slots, on_grid, slot_at, slot_stamp, slot_time
from protocol.c37118.status import CLOCK_CODE
from protocol.formats.merging import ChosenPiece
from protocol.log import log
from protocol.text import plural
from protocol.transport.address import Address
from protocol.transport.server import serve
from protocol.transport.stream import Stream
from protocol.transport.tasks import background, whole_ticks

LONGEST_PAUSE = 2 * SECOND
"""Beyond one period. A longer gap in the archive is not sat through."""
_READ_AHEAD = 64  # batches, each of at most 2 MiB of frames; a segment takes seconds to load
_LINGER = 0.2


class Replay:
    """Serves some parts of an archive as C37.118 streams, on IDCODEs from ``first_idcode`` up."""

    def __init__(
        self, archive: Archive, parts: list[ChosenPiece], first_idcode: int, *, loop: bool, restamp: bool
    ) -> None:
        self._archive = archive
        self._parts = parts
        self._first_idcode = first_idcode
        self._loop = loop
        self._restamp = restamp
        self._streams: dict[int, Stream] = {}
        self._config: StreamConfig | None = None
        self._demand = asyncio.Event()
        self._batches: asyncio.Queue[Batch | None] = asyncio.Queue(_READ_AHEAD)
        self._configure(next(archive.batches(parts), parts[0]).config)

    @asynccontextmanager
    async def served(self, addresses: Sequence[Address]) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(background(self._read()))
            for address in addresses:
                server = await stack.enter_async_context(serve(address, self._streams))
                assert self._config
                contents = f"{plural(len(self._config.pmus), 'PMU')} at {describe_rate(self._config.rate)}"
                log.info("%s: serving %s", server.address.of(*self._streams), contents)
            yield

    async def play(self) -> None:
        """Returns at the end of the span."""
        while not any(stream.writers for stream in self._streams.values()):
            self._demand.clear()
            await self._demand.wait()
        due, before = time.time_ns(), None
        while batch := await self._batches.get():
            self._configure(batch.config)
            rate = batch.config.rate
            period = slot_time(1, rate)
            for row, slot in enumerate(nearest_slots(batch.time, rate).tolist()):
                stamped = slot_time(slot, rate)
                step = period if before is None else stamped - before
                moved = slot_at(due + (step if 0 < step <= period + LONGEST_PAUSE else period) + period // 2, rate)
                due, before = slot_time(moved, rate), stamped
                await asyncio.sleep(whole_ticks((due - time.time_ns()) / SECOND))
                stamp = slot_stamp(
                    moved if self._restamp else slot, rate, batch.config.time_base, int(batch.time_quality[row])
                )
                frames = self._encoder.encode(stamp, batch.values.rows(slice(row, row + 1)))
                for stream, span, pmus in zip(self._streams.values(), self._encoder.spans, self._pmus, strict=True):
                    frame = frames[span]
                    if batch.qualities is not None and len(self._streams) > 1:  # The worst clock may be another's.
                        code = int((batch.qualities[row, pmus] & CLOCK_CODE).max())
                        frame = restamped(frame, stamp._replace(time_quality=stamp.time_quality & ~CLOCK_CODE | code))
                    stream.publish(frame)
        log.info("the span has ended")
        await asyncio.sleep(_LINGER)

    async def _read(self) -> None:
        for _ in count() if self._loop else [0]:
            batches, any_read = self._on_the_grid(), False
            while batch := await asyncio.to_thread(next, batches, None):
                await self._batches.put(batch)
                any_read = True
            if not any_read:
                break
        await self._batches.put(None)

    def _on_the_grid(self) -> Iterator[Batch]:
        """As in any output, PMUs at 50 frames/s share only some instants with those at 60."""
        for batch in self._archive.batches(self._parts):
            yield rows_of(batch, abs(on_grid(batch.time, batch.config.rate) - batch.time) < 2000)

    def _configure(self, config: StreamConfig) -> None:
        if config is self._config or config == self._config:
            self._config = config
            return
        self._config = config
        groups = fill_streams(map(_as_floats, config.pmus), cfg2_block_size, MAX_FRAME_SIZE - CFG2_OVERHEAD)
        streams = [replace(config, idcode=self._first_idcode + n, pmus=tuple(pmus)) for n, pmus in enumerate(groups)]
        self._encoder = Encoder(streams)
        self._pmus = [slice(*ends) for ends in pairwise([0, *accumulate(len(each.pmus) for each in streams)])]
        for idcode in list(self._streams)[len(streams) :]:
            self._streams.pop(idcode).drop_clients()
        for each in streams:
            fresh = Stream(each.idcode, header="Replayed from a phasornet archive", on_change=self._demand.set)
            self._streams.setdefault(each.idcode, fresh).reconfigure(each)


def _as_floats(pmu: PmuConfig) -> PmuConfig:
    return replace(pmu, format=POLAR | ALL_FLOAT, phasors=tuple(replace(phasor, scale=1.0) for phasor in pmu.phasors))
