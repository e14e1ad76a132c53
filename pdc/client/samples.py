"""A few seconds of each stream of some addresses or captures, for ``pdc devices``."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

from pdc.batches.warmup import warm_decoder
from pdc.client.subscriber import Subscriber, parse_sources
from pdc.devices.draft import SampledStream
from protocol.batches.shapes import end_to_end
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch, Decoder
from protocol.c37118.receiver import DataFrame
from protocol.command import runner
from protocol.formats.capture import Capture
from protocol.transport.address import Address, is_source
from protocol.transport.tasks import first_of

FRAMES = 300
"""Of each stream."""
MAX_CAPTURED = 200_000
"""The frames of a capture that are searched for streams."""
_TIMEOUT = 10.0


def sample(sources: Sequence[str], seconds: float, config: Path | None = None) -> list[SampledStream]:
    """The addresses are watched together, each for so many ``seconds`` from its first frame."""
    addresses = {source: parse_sources(source)[0] for source in sources if is_source(source)}
    addresses = {source: replace(each, config=each.config or config) for source, each in addresses.items()}
    with runner.compiling():
        warm_decoder()
    found = {source: _captured(Path(source), config) for source in sources if source not in addresses}

    async def watch_all() -> None:
        batches = await asyncio.gather(*(_watched(address, seconds) for address in addresses.values()))
        found.update(zip(addresses, batches, strict=True))

    if addresses:
        runner.run(watch_all())
    # An address is named as it prints, which is without its password.
    return [
        SampledStream(str(addresses.get(each, each)), batch)
        for each in dict.fromkeys(sources)
        for batch in found.get(each, ())
    ]


def _identity(config: StreamConfig) -> tuple[object, ...]:
    """What tells two devices apart, even if they share an IDCODE."""
    return config.idcode, config.pmus[0].idcode, config.pmus[0].station


def _captured(path: Path, given: Path | None) -> list[Batch]:
    capture = Capture(path, given)
    streams: dict[object, tuple[StreamConfig, list[bytes]]] = {}
    for _, event in islice(capture, MAX_CAPTURED):
        if isinstance(event, DataFrame) and event.config.pmus:
            config, frames = streams.get(key := _identity(event.config), (None, []))
            if config is not event.config and config != event.config:
                frames = []
            streams[key] = event.config, frames
            frames += [event.raw] * (len(frames) < FRAMES)
    if not streams:
        raise capture.no_data()
    return [Decoder(config).decode(b"".join(frames)) for config, frames in streams.values()]


async def _watched(address: Address, seconds: float) -> list[Batch]:
    streams: dict[tuple[object, ...], list[Batch]] = {}
    started = asyncio.Event()

    def take(batch: Batch) -> None:
        if batch.config.pmus and len(batches := streams.setdefault(_identity(batch.config), [])) < FRAMES:
            batches.append(batch)
            started.set()

    async def watch() -> None:
        try:
            await asyncio.wait_for(started.wait(), None if address.listens else _TIMEOUT + 1)
        except TimeoutError:
            raise subscriber.no_data() from None
        await asyncio.sleep(seconds)

    subscriber = Subscriber([replace(address, remap=())], take)
    await first_of(subscriber.run(_TIMEOUT), watch())
    return [_remapped(end_to_end(streams[key]), dict(address.remap)) for key in sorted(streams)]


def _remapped(batch: Batch, remap: dict[int, int]) -> Batch:
    pmus = tuple(replace(pmu, idcode=remap.get(pmu.idcode, pmu.idcode)) for pmu in batch.config.pmus)
    return batch._replace(config=replace(batch.config, pmus=pmus))
