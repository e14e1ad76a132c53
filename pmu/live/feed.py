"""Read each device in a thread of its own, and hand its samples to the PMUs that share it.

A thread notes each arrival at once, whatever the event loop is doing, and can use libraries that block.
"""

import asyncio
import threading
from collections import deque
from collections.abc import AsyncIterator, Hashable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress

import numpy as np

from pmu.live.meter import Meter, watch_for
from pmu.live.reporter import TICK, MeterReporter
from pmu.settings import Pmu
from pmu.sources.measured import Delivery, Ended, Measured
from pmu.waveforms.base import Block
from pmu.waveforms.channels import recognise
from protocol.errors import InputError, NetworkError, PhasornetError, describe
from protocol.log import log
from protocol.transport.backoff import Backoff
from protocol.transport.tasks import background

MAX_WAITING = 2**23
"""Values that may wait for the event loop. Beyond it, samples are dropped, which makes a gap."""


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
        try:
            meter = Meter(pmu, plain, inputs, watch_for(pmu, source))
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
        self._queue: deque[Delivery] = deque()
        self._queued = self._taken = 0  # values; each is written by one thread only
        self._worked = False
        self.failure: asyncio.Future[None] = self._loop.create_future()
        """Gets a mistake in the settings that shows only when the device is first opened."""

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        thread = threading.Thread(target=self._read, daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._stop.set()
            await asyncio.to_thread(thread.join, 2)

    def _read(self) -> None:
        backoff, place = Backoff(), self._source.place
        while not self._stop.is_set():
            try:
                with closing(self._source.read(self._nominal, self._stop)) as deliveries:
                    dropped = False
                    for delivery in deliveries:
                        if isinstance(delivery, Block):
                            backoff.reset()
                            if self._queued - self._taken > MAX_WAITING:
                                log.warning("%s: this host cannot keep up, so samples are dropped", place)
                                dropped = True
                                continue
                            delivery, dropped = delivery._replace(follows=delivery.follows and not dropped), False
                            self._queued += delivery.samples.size
                        self._queue.append(delivery)
                        self._call(self._deliver)
            except Ended as error:
                log.warning("%s: %s", place, error)
                return
            except (InputError, NetworkError, PermissionError) as error:
                # An OSError that reaches the loop is taken for one connection's trouble, and ends nothing.
                text = str(error) if isinstance(error, PhasornetError) else f"cannot open {place}: {describe(error)}"
                self._call(self._refuse, error if isinstance(error, InputError) else PhasornetError(text))
            except OSError as error:
                log.warning("%s: %s; trying again", place, describe(error))
            except Exception as error:
                self._call(self._fail, error)
                return
            self._stop.wait(backoff.next_delay())

    def _call(self, *call: object) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(*call)  # type: ignore[arg-type]

    def _deliver(self) -> None:
        delivery = self._queue.popleft()
        if isinstance(delivery, Block):
            self._taken += delivery.samples.size
            self._worked = True
        for reporter in self._reporters:
            if isinstance(delivery, Block):
                reporter.feed(delivery)
            else:
                try:
                    reporter.connect(delivery)
                except InputError as error:
                    self._refuse(error, by_peer=self._source.is_open_to_peers)

    def _refuse(self, error: Exception, by_peer: bool = False) -> None:
        """Once it has worked, a device that comes back wrong may yet come back right."""
        if self._worked or by_peer:
            log.warning("%s", str(error))
        else:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        if not self.failure.done():
            self.failure.set_exception(error)


@asynccontextmanager
async def measuring(reporters: list[MeterReporter]) -> AsyncIterator[None]:
    devices: dict[Hashable, list[MeterReporter]] = {}
    for reporter in reporters:
        devices.setdefault(_key(reporter.pmu, reporter.source), []).append(reporter)

    async def tick() -> None:
        while True:
            await asyncio.sleep(TICK)
            for feed in feeds:
                if feed.failure.done():
                    feed.failure.result()
            for reporter in reporters:
                reporter.tick()

    async with AsyncExitStack() as stack:
        feeds = [Feed(sharing) for sharing in devices.values()]
        for feed in feeds:
            await stack.enter_async_context(feed.running())
        await stack.enter_async_context(background(tick()))
        yield
