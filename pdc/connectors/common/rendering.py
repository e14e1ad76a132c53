"""The forms in which brokers carry an output: JSON records, and C37.118 with its configuration."""

from collections.abc import Iterator

from pdc.batches.slots import SlotDecoder
from protocol.c37118.config import StreamConfig, Streams
from protocol.c37118.config_frames import pack_config
from protocol.c37118.frames import FrameType, Stamp
from protocol.formats.record import Record, RecordFormat


class Records:
    """Turns the slots of one layout into JSON records."""

    def __init__(self, streams: Streams) -> None:
        self._decoder = SlotDecoder(streams)
        self.config = self._decoder.config
        self._format = RecordFormat(self.config)

    def of(self, slots: list[bytes]) -> Iterator[Record]:
        return self._format.records(self._decoder.decode(slots))


def cfg3(stream: StreamConfig) -> bytes:
    """A stream's CFG-3, with its fragments end to end. It has no time, so that equal configurations are equal bytes."""
    return b"".join(pack_config(FrameType.CFG3, stream, Stamp(0)))
