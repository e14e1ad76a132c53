"""Record NATS sources, from wherever the archive left off."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace

from pdc.archive.journal import Entry
from pdc.archive.recorder import Recorder
from pdc.connectors.nats.options import SourceOptions
from pdc.connectors.nats.place import Place
from pdc.connectors.nats.reader import MAX_UNACKNOWLEDGED, Delivery, NatsReader
from protocol.c37118.config import StreamConfig
from protocol.errors import PhasornetError
from protocol.log import log
from protocol.transport.address import Address
from protocol.transport.tasks import first_of


class _Source:
    """One subject's frames, on their way to the recorder."""

    def __init__(self, address: Address, recorder: Recorder, archive_id: str) -> None:
        self.origin = address.path
        self._keys = [self.origin, f"{self.origin} stored", f"{self.origin} stamp"]  # No subject has a space.
        self.reader = NatsReader(
            address,
            self._record,
            durable=address.options_as(SourceOptions).durable or f"archive-{archive_id}",
            place=self.place_in(recorder.positions),
            acknowledge=False,
            on_loss=recorder.count_lost,
        )
        self.address = address
        self._recorder = recorder
        self._configs: dict[int, tuple[StreamConfig, StreamConfig]] = {}
        self._count = 0

    def place_in(self, positions: dict[str, int]) -> Place:
        """An older archive has only the first of the keys."""
        return Place(*(positions.get(key, 0) for key in self._keys))

    def positions(self) -> dict[str, int]:
        return dict(zip(self._keys, self.reader.place or Place(0), strict=True))

    async def run(self) -> None:
        await self.reader.run(
            lambda reason: log.warning("%s is down for the archive: %s; trying again", self.address, reason)
        )

    async def _record(self, delivery: Delivery) -> None:
        recorder, config = self._recorder, delivery.config
        while recorder.is_full:  # The broker keeps it meanwhile.
            await asyncio.sleep(0.1)
        if self._configs.get(config.idcode, (None,))[0] is not config:
            remap = dict(self.address.remap)
            pmus = tuple(replace(pmu, idcode=remap.get(pmu.idcode, pmu.idcode)) for pmu in config.pmus)
            self._configs[config.idcode] = config, replace(config, pmus=pmus)
            recorder.stations.learn(self.origin, [self._configs[config.idcode][1]])
        recorder.add([Entry(self.origin, self._configs[config.idcode][1], delivery.frame)])
        self._count += 1
        if self._count % (MAX_UNACKNOWLEDGED // 2) == 0:  # A backlog would otherwise come at one window a sync.
            recorder.hurry.set()


async def follow(addresses: Sequence[Address], recorder: Recorder, archive_id: str) -> None:
    sources = [_Source(address, recorder, archive_id) for address in addresses]

    def note_positions() -> None:
        for source in sources:
            recorder.positions |= source.positions()

    async def acknowledge(positions: dict[str, int]) -> None:
        for source in sources:
            await source.reader.acknowledge(source.place_in(positions))

    recorder.before_sync, recorder.after_sync = note_positions, acknowledge
    try:
        await first_of(*(source.run() for source in sources))
    except asyncio.CancelledError:
        for source in sources:
            if source.reader.unfit:
                raise PhasornetError(f"{source.address} could not be archived: {source.reader.unfit}") from None
        raise
