"""The workers that the settings call for, and the events that pass between them."""

import asyncio
import logging
import socket
import time
from collections import deque
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

from pdc.archive.folder import Folder, Retention
from pdc.concentrator import Concentrator
from pdc.events import MAX_EVENTS, Event
from pdc.inputs.outages import Outages
from pdc.outputs.aligned import AlignedOutput
from pdc.settings import Concentration
from pdc.status import Snapshot
from pdc.web.access import Access
from pdc.workers.feeds import Feeds
from pdc.workers.pipe import AskStatus, Counters, Events, Job, ModeReport
from pdc.workers.worker import Worker
from protocol.errors import PhasornetError, require
from protocol.formats.secrets import Login, read_login
from protocol.log import log
from protocol.transport import sockets
from protocol.transport.address import Address
from protocol.transport.tls import tls_context

MONITOR, ARCHIVE = "the monitor", "the archive"
_PUBLISHERS = {"mqtt": "pdc.workers.mqtt", "mqtts": "pdc.workers.mqtt", "nats": "pdc.workers.nats"}
_COMPACTION_GRACE = 60.0


class Order(NamedTuple):
    """A worker, before it is started."""

    job: Job
    address: Address | None = None
    """The output that it publishes."""
    files: tuple[int, ...] = ()
    grace: float = 5.0


class Crew:
    def __init__(self, pdc: Concentrator) -> None:
        self._pdc = pdc
        self._workers: dict[str, Worker] = {}
        self._events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self._outages = Outages(pdc.store)
        self._whole: AlignedOutput | None = None
        self._feeds = Feeds(pdc, lambda *slot: self._workers[ARCHIVE].send_slot(*slot))
        self._web: tuple[int, ...] = ()
        self._lock: tuple[int, ...] = ()
        self._answers: set[asyncio.Future[None]] = set()
        self._stack = ExitStack()

    async def __aenter__(self) -> Self:
        if folder := self._pdc.settings.archive:
            require("pyarrow", "archive", "an archive")
            self._lock = (self._stack.enter_context(Folder(folder).lock()).fileno(),)
            log.info("%s: archiving", folder)
        if address := self._pdc.settings.http:
            _access(self._pdc.settings)  # The port must not open for even a moment without its token.
            sock = self._stack.enter_context(sockets.bind(address, socket.SOCK_STREAM))
            self._web = (sock.fileno(),)
            log.info("%s/: serving the dashboard", replace(address, port=sock.getsockname()[1]).endpoint)
        self._pdc.on_tick = self._tick
        return self

    async def start_archive(self, orders: dict[str, Order]) -> None:
        """It comes before the sources, so that no frame waits in memory for it."""
        if order := orders.get(ARCHIVE):
            await (await self._start(ARCHIVE, order)).ready()
            self._pdc.on_layout = self._feeds.update

    async def __aexit__(self, _: object, error: BaseException | None, traceback: object) -> None:
        archive = self._workers.get(ARCHIVE)
        with self._stack:
            await self.employ({})
        if archive and (archive.failed or archive.dropped) and not isinstance(error, Exception):
            raise PhasornetError("the archive lacks some of this run's frames; the log says why")

    def orders(self, settings: Concentration) -> dict[str, Order]:
        """Raises whatever the user must mend, before anything changes."""
        orders = {}
        for address in settings.brokers:
            orders[address.endpoint] = Order(Job(_PUBLISHERS[address.scheme], (address, _login(address))), address)
        sources = {each.url: _login(each.url) for each in settings.input if each.url.broker}
        if settings.archive:
            size = settings.archive_max_size and settings.archive_max_size * 2**20
            job = Job(
                "pdc.workers.archive", (settings.archive, Retention(settings.archive_max_age, size), list(sources))
            )
            orders[ARCHIVE] = Order(job, files=self._lock, grace=_COMPACTION_GRACE)
        if settings.is_monitored:
            web = (self._web[0], _access(settings)) if self._web and settings.http else None
            orders[MONITOR] = Order(
                Job("pdc.workers.monitor", (settings.limit, settings.modes, web, settings.archive)), files=self._web
            )
        return orders

    async def employ(self, orders: dict[str, Order]) -> None:
        """Workers whose job is unchanged run on."""
        for output in (*self._pdc.outputs, self._whole):
            if isinstance(output, AlignedOutput):
                output.taps = []
        for name, worker in self._workers.items():
            if name in orders and orders[name].job == worker.job:
                self._feed(worker, orders[name])
        stale = [name for name, worker in self._workers.items() if name not in orders or orders[name].job != worker.job]
        await asyncio.gather(*(self._workers[name].stop() for name in stale))
        for name in stale:
            del self._workers[name]
        if self._whole and MONITOR not in orders:
            self._pdc.close_feed(self._whole)
            self._whole = None
        for name, order in orders.items():
            if name not in self._workers:
                self._feed(await self._start(name, order), order)

    def post(self, events: list[Event]) -> None:
        first = self._events[-1].number + 1 if self._events else 1
        events = [event._replace(number=number) for number, event in enumerate(events, first)]
        self._events += events
        for event in events:
            level = logging.WARNING if event.active else logging.INFO
            log.log(level, "%s: %s", event.subject, event.text, extra={"topic": (event.kind, event.active)})
        self._tell_all(Events(events))

    async def _start(self, name: str, order: Order) -> Worker:
        self._workers[name] = Worker(name, order.job, self._receive, self._greet, files=order.files, grace=order.grace)
        await self._workers[name].start()
        return self._workers[name]

    def _feed(self, worker: Worker, order: Order) -> None:
        if worker.name == ARCHIVE:
            return
        if order.address:
            (output,) = (each for each in self._pdc.aligned if order.address in each.settings.url)
        else:
            output = self._whole = self._whole or self._pdc.open_feed(MONITOR)
        output.taps.append(partial(worker.send_slot, ""))

    def _greet(self, worker: Worker) -> None:
        if worker.name == MONITOR:
            worker.send(Events(list(self._events)))

    def _tell_all(self, message: object) -> None:
        for worker in self._workers.values():
            worker.send(message)

    def _receive(self, worker: Worker, messages: list[Any]) -> None:
        for message in messages:
            if isinstance(message, Events):
                self.post(message.events)
            elif isinstance(message, ModeReport):
                self._tell_all(message)
            elif isinstance(message, Counters):
                worker.figures = message.figures
            elif isinstance(message, AskStatus):
                answer = asyncio.ensure_future(self._answer(worker))
                self._answers.add(answer)
                answer.add_done_callback(self._answers.remove)

    async def _answer(self, asker: Worker) -> None:
        await self._pdc.roster.lull()
        workers = [
            {"name": w.name, "restarts": w.restarts, **w.figures, "dropped": w.dropped + w.figures.get("dropped", 0)}
            for w in self._workers.values()
        ]
        asker.send(Snapshot(self._pdc, workers), always=True)

    def _tick(self) -> None:
        if self._pdc.settings.is_monitored and (
            events := self._outages.changes(self._pdc.roster.sources, time.time_ns())
        ):
            self.post(events)


def _access(settings: Concentration) -> Access:
    assert settings.http
    return Access.of(settings.http, settings.http_hosts, settings.http_token_file)


def _login(address: Address) -> Login:
    assert address.broker
    if address.scheme == "nats":
        require("nats", "nats", "nats://")
    tls_context(address, server=False)
    return read_login(address.broker.credentials, address.scheme[:4].upper())
