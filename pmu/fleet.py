"""Run a fleet: its banks, and the addresses that serve them.

With several workers, each holds the whole fleet and computes only the PMUs that its own clients
ask for. The kernel deals the clients out among the workers that share a port.
"""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NamedTuple

from pmu.settings import Fleet, Pmu
from pmu.simulated.bank import Bank, group
from pmu.simulated.reporter import Reporter
from pmu.sources.base import Context, Simulated
from protocol.c37118.config_frames import NAME_SIZE
from protocol.log import log
from protocol.text import plural
from protocol.transport import fanout, sockets
from protocol.transport.served import Server
from protocol.transport.server import serve
from protocol.transport.tasks import background


class Worker(NamedTuple):
    """Which of the fleet's processes this is, and the Unix second from which they all time events."""

    number: int = 0
    workers: int = 1
    epoch: int | None = None


def next_second() -> int:
    return time.time_ns() // 10**9 + 1


def _measured(fleet: Fleet) -> list[Pmu]:
    return [pmu for pmu in fleet.pmus if not isinstance(pmu.source, Simulated)]


def warm_up(fleet: Fleet) -> None:
    """Compile or load the kernels, so that the first report is on time."""
    for pmu in {(pmu.source.kind, pmu.estimator, pmu.quality.enabled): pmu for pmu in fleet.pmus}.values():
        if isinstance(pmu.source, Simulated):
            Bank([pmu], 0).report(1)
    if measured := _measured(fleet):
        from pmu.live import feed

        feed.warm_up(measured)
    if any(pmu.quality.enabled for pmu in fleet.pmus):
        from pmu.quality import service

        service.warm_up()
    if sockets.BULK_IO:
        fanout.warm_up()


async def _keep_up(context: Context) -> None:
    while True:
        for advance in context.each_second:
            advance(time.time_ns())
        await asyncio.sleep(1)


@asynccontextmanager
async def running(fleet: Fleet, worker: Worker = Worker()) -> AsyncIterator[list[Server]]:  # noqa: B008
    epoch = worker.epoch or next_second()
    context = Context(epoch)
    banks = [Bank(pmus, epoch, context) for pmus in group(fleet.pmus, epoch)]
    reporters = [Reporter(bank) for bank in banks]
    streams = {stream.idcode: stream for reporter in reporters for stream in reporter.streams}
    meters = []
    if measured := _measured(fleet):
        from pmu.live import feed

        meters = feed.reporters_for(measured)
        streams |= {meter.stream.idcode: meter.stream for meter in meters}
    async with AsyncExitStack() as stack:
        if watches := [watch for watch in [*(b.watch for b in banks), *(m.watch for m in meters)] if watch]:
            from pmu.quality.service import analysing

            await stack.enter_async_context(analysing(watches, keeps_records=not worker.number))
        for reporter in reporters:
            reporter.start()
            stack.callback(reporter.stop)
        if context.each_second:
            await stack.enter_async_context(background(_keep_up(context)))
        servers = []
        for address, pmus in fleet.by_address().items():
            mine = pmus
            if address.scheme.endswith("-push"):
                mine = pmus[worker.number :: worker.workers]
            elif worker.number and (address.scheme == "serial" or address.data):
                continue  # These have one destination, which two workers would send to twice.
            served = {pmu.id: streams[pmu.id] for pmu in mine}
            servers.append(await stack.enter_async_context(serve(address, served, shared=worker.workers > 1)))
            if not worker.number:
                ids = [pmu.id for pmu in pmus]
                log.info("%.300s: serving %s", servers[-1].address.of(*ids), plural(len(pmus), "PMU"))
        for pmu in fleet.pmus:
            if len(pmu.station.encode()) > NAME_SIZE and not worker.number:
                log.info(
                    "station %r is cut to %d bytes in CFG-2; add ?cfg=3 to a client's address to see it whole",
                    pmu.station,
                    NAME_SIZE,
                )
        if meters:
            await stack.enter_async_context(feed.measuring(meters))
        try:
            yield servers
        finally:
            sent, late, missed = (sum(getattr(r, name) for r in reporters) for name in ("sent", "late", "missed"))
            who = f"worker {worker.number + 1}" if worker.workers > 1 else "the fleet"
            sent, late = sent + sum(meter.sent for meter in meters), late + sum(meter.late for meter in meters)
            empty = f", {sum(meter.empty for meter in meters):,} without samples" if meters else ""
            log.info("%s stopped: %s sent, %d late, %d missed%s", who, plural(sent, "report"), late, missed, empty)
