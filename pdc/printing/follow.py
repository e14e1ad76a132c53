"""Write a live stream."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from pdc.batches.choice import Choice
from pdc.printing.writers import CsvWriter, Writer
from pdc.subscriber import Subscriber
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.log import log
from protocol.text import plural
from protocol.transport.address import Address

_HEADER_DELAY = 1.0


async def follow(
    addresses: Sequence[Address],
    writer: Writer,
    duration: float | None,
    timeout: float,
    *,
    choice: Choice | None = None,
    join: bool = False,
) -> None:
    """Fails if it ends without a frame."""
    loop = asyncio.get_running_loop()
    declared: set[int] = set()
    held: list[Batch] = []
    first_arrival = 0.0

    def on_config(config: StreamConfig) -> None:
        declared.add(config.idcode)
        writer.declare(config)

    def on_batch(batch: Batch) -> None:
        nonlocal first_arrival
        first_arrival = first_arrival or loop.time()
        held.append(batch)
        # One CSV header should cover all of a range's streams, so the first frames wait for the rest.
        if (
            len(declared) >= subscriber.expected
            or not isinstance(writer, CsvWriter)
            or loop.time() > first_arrival + _HEADER_DELAY
        ):
            write_held()

    def write_held() -> None:
        while held:
            writer.write(held.pop(0))
        writer.flush()

    subscriber = Subscriber(addresses, on_batch, on_config, choice=choice, join=join)
    try:
        with suppress(TimeoutError):
            async with asyncio.timeout(duration):
                await subscriber.run(timeout)
    finally:
        write_held()
        if subscriber.missed:
            log.warning(
                "%s: %s received, %d missed", subscriber.name, plural(subscriber.frames, "frame"), subscriber.missed
            )
    if not subscriber.frames:
        raise subscriber.no_data()
