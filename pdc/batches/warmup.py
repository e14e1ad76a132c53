"""Compile or load the codec's kernels before any socket opens, so that the first frame is not kept waiting."""

from pdc.batches.slots import SlotDecoder
from protocol.c37118.config import PmuConfig, StreamConfig
from protocol.c37118.decoder import Decoder
from protocol.c37118.encoder import Encoder
from protocol.c37118.frames import Stamp

SMALLEST = StreamConfig(1, 1, (PmuConfig(1, ""),))


def warm_decoder() -> None:
    Decoder(SMALLEST).decode(b"")
    SlotDecoder([SMALLEST]).decode([])


def warm_text() -> None:
    """For a process that will write JSON or CSV."""
    from protocol.formats.record import RecordFormat

    warm_decoder()
    RecordFormat(SMALLEST).lines(Decoder(SMALLEST).decode(b""))


def warm_encoder() -> bytes:
    encoder = Encoder([SMALLEST])
    return encoder.encode(Stamp(1), encoder.layout.new_values(1))
