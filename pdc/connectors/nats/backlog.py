"""Record NATS sources, from wherever the archive left off."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace

from pdc.archive.journal import Entry
from pdc.archive.recorder import Recorder
from pdc.connectors.nats.options import SourceOptions
from pdc.connectors.nats.place import Place
from pdc.connectors.nats.reader import MAX_UNACKNOWLEDGED, DeliveredFrame, NatsReader
from pdc.devices.frames import Trimmer
from pdc.devices.table import DeviceTable
from protocol.c37118.config import StreamConfig
from protocol.errors import PhasornetError
from protocol.log import log
from protocol.transport.address import Address
from protocol.transport.tasks import first_of

_NO_TABLE = DeviceTable()


class _Source:
    """One subject's frames, on their way to the recorder."""

    def __init__(
        self, address: Address, recorder: Recorder, archive_id: str, devices: Callable[[], DeviceTable]
    ) -> None:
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
        self._devices = devices
        self._trimmers: dict[int, tuple[StreamConfig, DeviceTable, Trimmer]] = {}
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

    async def _record(self, delivery: DeliveredFrame) -> None:
        recorder, config = self._recorder, delivery.config
        while recorder.is_full:  # The broker keeps it meanwhile.
            await asyncio.sleep(0.1)
        if (trimmer := self._trimmer(config)).config.pmus:
            recorder.add([Entry(self.origin, trimmer.config, trimmer.trim(delivery.frame))])
        self._count += 1
        if self._count % (MAX_UNACKNOWLEDGED // 2) == 0:  # A backlog would otherwise come at one window a sync.
            recorder.hurry.set()

    def _trimmer(self, config: StreamConfig) -> Trimmer:
        table, known = self._devices(), self._trimmers.get(config.idcode)
        if known and known[0] is config and known[1] is table:
            return known[2]
        remap, stations = dict(self.address.remap), self._recorder.stations
        pmus = tuple(replace(pmu, idcode=remap.get(pmu.idcode, pmu.idcode)) for pmu in config.pmus)
        trimmer = Trimmer(replace(config, pmus=pmus), table)
        self._trimmers[config.idcode] = config, table, trimmer
        stations.learn(self.origin, [trimmer.config])
        for block in trimmer.blocks:
            if block.pmu:
                stations.channels.learn(self.origin, block.pmu, block.device.own_labels if block.device else {})
        return trimmer


async def follow(
    addresses: Sequence[Address],
    recorder: Recorder,
    archive_id: str,
    devices: Callable[[], DeviceTable] = lambda: _NO_TABLE,
) -> None:
    sources = [_Source(address, recorder, archive_id, devices) for address in addresses]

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
