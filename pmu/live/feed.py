"""Read each device in a thread of its own, and hand its samples to the PMUs that share it.

A thread notes each arrival at once, whatever the event loop is doing, and can use libraries that block.
"""

import asyncio
import threading
import time
from collections.abc import AsyncIterator, Hashable, Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress

import numpy as np

from pmu.live.meter import Meter, watch_for
from pmu.live.reporter import TICK, MeterReporter
from pmu.settings import Pmu
from pmu.sources.measured import Delivery, Ended, Measured
from pmu.waveforms.base import Block, joined
from pmu.waveforms.channels import recognise
from protocol.errors import InputError, NetworkError, PhasornetError, describe
from protocol.log import log
from protocol.transport.backoff import Backoff
from protocol.transport.tasks import background

MAX_WAITING = 200
"""Blocks that may wait for the event loop. Then the thread waits too, and the device's own buffer takes over."""
_CATCHING_UP = 0.25  # seconds of samples that are taken in at one turn of the loop


def reporters_for(pmus: Sequence[Pmu]) -> list[MeterReporter]:
    return [MeterReporter(pmu, pmu.source) for pmu in pmus if isinstance(pmu.source, Measured)]


def warm_up(pmus: Sequence[Pmu]) -> None:
    """Compile or load the kernels, and refuse two readings of one device, which would each get half of it."""
    opened: dict[object, tuple[int, Hashable]] = {}
    for pmu in pmus:
        source = pmu.source
        assert isinstance(source, Measured)
        if source.is_exclusive:
            other, key = opened.setdefault((source.kind, source.place), (pmu.id, _key(pmu, source)))
            if key != _key(pmu, source):
                raise InputError(
                    f"PMUs {other} and {pmu.id} both read {source.place}, so they need the same nominal frequency, "
                    "and sources that differ only in channels, voltage and current"
                )
        _rehearse(pmu, source)


def _key(pmu: Pmu, source: Measured) -> Hashable:
    return source.device_key(), pmu.nominal


def _rehearse(pmu: Pmu, source: Measured) -> None:
    """Whether there will be one phase or three may not be known until the device speaks."""
    known, times = source.expected_inputs(), np.arange(3 * pmu.sample_rate // 2) / pmu.sample_rate
    guesses = [[recognise(name) for name in names] for names in (["VA"], ["VA", "VB", "VC"])]
    plain = source if known else source.model_copy(update={"channels": [], "pps": None})
    for inputs in [known] if known else guesses:
        watch = watch_for(pmu, source)
        try:
            meter = Meter(pmu, plain, inputs, watch)
        except InputError as error:
            raise InputError(f"PMU {pmu.id}: {source.place}: {error}") from None
        block = Block(1, times, np.ones((len(inputs), len(times))), pmu.sample_rate, False)
        next(meter.feed(block), None)
        meter.without_samples(1, silent=True)


class Feed:
    def __init__(self, reporters: list[MeterReporter]) -> None:
        self._reporters = reporters
        self._source, self._nominal = reporters[0].source, reporters[0].pmu.nominal
        self._loop = asyncio.get_running_loop()
        self._stop = threading.Event()
        self._queue: asyncio.Queue[tuple[float, Delivery | Exception]] = asyncio.Queue()
        self._room = threading.Semaphore(MAX_WAITING)
        self._worked = False

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        thread = threading.Thread(target=self._read, daemon=True)
        thread.start()
        try:
            async with background(self._deliver()):
                yield
        finally:
            self._stop.set()
            self._room.release(MAX_WAITING)
            await asyncio.to_thread(thread.join, 2)

    def _read(self) -> None:
        backoff, place = Backoff(), self._source.place
        while not self._stop.is_set():
            try:
                with closing(self._source.read(self._nominal, self._stop)) as deliveries:
                    for delivery in deliveries:
                        if isinstance(delivery, Block):
                            backoff.reset()
                        self._hand_over(delivery)
            except Ended as error:
                log.warning("%s: %s", place, error)
                return
            # An OSError that reaches the loop is taken for one connection's trouble, and would end nothing.
            except NetworkError as error:
                self._hand_over(PhasornetError(str(error)))
            except PermissionError as error:
                self._hand_over(PhasornetError(f"cannot open {place}: {describe(error)}"))
            except OSError as error:
                log.warning("%s: %s; trying again", place, describe(error))
            except Exception as error:
                self._hand_over(error)
            self._stop.wait(backoff.next_delay())

    def _hand_over(self, delivery: Delivery | Exception) -> None:
        if not self._stop.is_set():
            self._room.acquire()
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._queue.put_nowait, (time.monotonic(), delivery))

    async def _deliver(self) -> None:
        """One at each turn of the loop, so that a sender that floods cannot hold up the other PMUs."""
        while True:
            waiting = [await self._queue.get(), *(self._queue.get_nowait() for _ in range(self._queue.qsize()))]
            waited, before = time.monotonic() - waiting[0][0], [reporter.sent for reporter in self._reporters]
            for delivery in gathered(delivery for _, delivery in waiting):
                self._take(delivery)
                await asyncio.sleep(0)
            for reporter, sent in zip(self._reporters, before, strict=True):
                reporter.count_late(reporter.sent - sent, waited)
            self._room.release(len(waiting))

    def _take(self, delivery: Delivery | Exception) -> None:
        if isinstance(delivery, Block):
            self._worked = True
            for reporter in self._reporters:
                reporter.feed(delivery)
        elif isinstance(delivery, Exception):
            self._refuse(delivery, fatal=not self._worked)
        else:
            for reporter in self._reporters:
                try:
                    reporter.connect(delivery)
                except InputError as error:
                    self._refuse(error, fatal=not (self._worked or self._source.is_open_to_peers))

    def _refuse(self, error: Exception, fatal: bool) -> None:
        """At first it is a mistake in the settings. Later, a device that comes back wrong may yet come back right."""
        if fatal or not isinstance(error, PhasornetError):
            raise error
        log.warning("%s", str(error))


def gathered(deliveries: Iterable[Delivery | Exception]) -> Iterator[Delivery | Exception]:
    """Join the blocks that have piled up. A long one costs little more than a short one, so a busy host catches up."""
    run: list[Block] = []
    for each in deliveries:
        if run and not (
            isinstance(each, Block)
            and each.follows
            and each.second == run[0].second
            and each.times[-1] - run[0].times[0] <= _CATCHING_UP
        ):
            yield joined(run)
            run = []
        if isinstance(each, Block):
            run.append(each)
        else:
            yield each
    if run:
        yield joined(run)


@asynccontextmanager
async def measuring(reporters: list[MeterReporter]) -> AsyncIterator[None]:
    devices: dict[Hashable, list[MeterReporter]] = {}
    for reporter in reporters:
        devices.setdefault(_key(reporter.pmu, reporter.source), []).append(reporter)

    async def tick() -> None:
        while True:
            before = time.monotonic()
            await asyncio.sleep(TICK)
            for reporter in reporters:
                reporter.tick(time.monotonic() - before)

    async with AsyncExitStack() as stack:
        for sharing in devices.values():
            await stack.enter_async_context(Feed(sharing).running())
        await stack.enter_async_context(background(tick()))
        yield
