"""Compile or load the kernels before any socket opens, so that the first frame is not kept waiting."""

from pdc.alignment.aligner import Aligner, Member, Policy
from pdc.alignment.store import Store
from pdc.alignment.timekeeper import Timekeeper
from protocol.c37118.config import PmuConfig, StreamConfig
from protocol.c37118.decoder import Decoder
from protocol.c37118.encoder import Encoder
from protocol.c37118.frames import Stamp
from protocol.c37118.slots import SECOND
from protocol.transport import bulk_tcp, bulk_udp, sockets

_CONFIG = StreamConfig(1, 1, (PmuConfig(1, ""),))


def warm_decoder() -> None:
    Decoder(_CONFIG).decode(b"")


def warm_encoder() -> bytes:
    encoder = Encoder([_CONFIG])
    return encoder.encode(Stamp(1), encoder.layout.new_values(1))


def warm_concentrator() -> None:
    """Pass one frame through the whole data path."""
    warm_decoder()
    if sockets.BULK_IO:
        bulk_tcp.warm_up()
        bulk_udp.warm_up()
    store = Store(span=1, tolerance=1)
    aligner = Aligner(store, Timekeeper(store, 0, SECOND), Policy())
    index = store.add()
    store.configure(index, _CONFIG)
    aligner.configure([Member(index, int(store.sources["generation"][index]), _CONFIG, (0,), (0,))], 1)
    store.put(index, warm_encoder(), 0)
    aligner.note(store.take_arrivals(), 0)
    list(aligner.release(0))
