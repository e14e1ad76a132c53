"""Compile or load the kernels before any socket opens, so that the first frame is not kept waiting."""

from pdc.alignment.aligner import Aligner, Member, Policy
from pdc.alignment.store import Store
from pdc.alignment.timekeeper import Timekeeper
from pdc.batches.warmup import SMALLEST, warm_decoder, warm_encoder
from pdc.calculated.calculator import warm_calculations
from protocol import compiler, host
from protocol.c37118.slots import SECOND
from protocol.system.memory import give_back
from protocol.transport import bulk_tcp, bulk_udp, sockets


def warm_concentrator() -> None:
    """Pass a frame through the whole data path."""
    if host.is_ours:
        compiler.spare()
    warm_decoder()
    warm_calculations()
    if sockets.BULK_IO:
        bulk_tcp.warm_up()
        bulk_udp.warm_up()
    store = Store(span=1, tolerance=1)
    aligner = Aligner(store, Timekeeper(store, 0, SECOND), Policy())
    index = store.add()
    store.configure(index, SMALLEST)
    aligner.configure([Member(index, int(store.sources["generation"][index]), SMALLEST, (0,), (0,))], 1)
    store.put(index, warm_encoder(), 0)
    arrivals = store.take_arrivals()
    for _ in range(2):  # The second time it is late.
        aligner.note(arrivals, 0)
        list(aligner.release(0))
    if host.is_ours:
        give_back(compiler.LIBRARY)
