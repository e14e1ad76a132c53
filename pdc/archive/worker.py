"""The archive as a worker. It records the concentrator's feeds, and reads NATS sources for itself.

Live outputs have no use for a backlog, so a NATS source does not come through the aligner. The archive
has its own durable consumer, and acknowledges a frame only when it is on the disk.
"""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import accumulate, pairwise
from pathlib import Path

from pdc.archive.folder import Folder, Retention
from pdc.archive.journal import Entry
from pdc.archive.recorder import Recorder
from pdc.workers.host import Parent
from pdc.workers.pipe import Slot
from protocol.c37118.config import Streams, frame_spans
from protocol.transport.address import Address
from protocol.transport.tasks import background


@asynccontextmanager
async def running(parent: Parent, path: Path, retention: Retention, sources: list[Address]) -> AsyncIterator[None]:
    folder = Folder(path)
    recorder = Recorder(folder, retention, parent.post)

    def record(feed: str, streams: Streams, slots: list[Slot]) -> None:
        recorder.stations.hear(feed, streams, time.monotonic())
        pmus = (slice(*ends) for ends in pairwise(accumulate((len(stream.pmus) for stream in streams), initial=0)))
        spans = list(zip(streams, frame_spans(streams), pmus, strict=True))
        recorder.add(
            [
                Entry("", stream, memoryview(slot.frames)[span], slot.qualities[own])
                for slot in slots
                for stream, span, own in spans
            ],
            len(streams),
        )

    parent.on_whole_slots = record
    try:
        async with AsyncExitStack() as stack:
            for work in (recorder.keep_syncing(), recorder.keep_tidy(), parent.keep_telling(recorder.figures)):
                await stack.enter_async_context(background(work))
            if sources:
                from pdc.connectors.nats.backlog import follow

                await stack.enter_async_context(background(follow(sources, recorder, folder.check()["id"])))
            yield
    finally:
        # A signal, or the death of the concentrator, calls for haste. The next start compacts what is left.
        task = asyncio.current_task()
        await recorder.close(compact=not (task and task.cancelling()))
