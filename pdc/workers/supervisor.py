"""The workers that the settings call for, and the events that pass between them."""

import asyncio
import logging
import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple, Self

from pdc.archive.folder import Folder, Retention
from pdc.core.concentrator import Concentrator
from pdc.core.status import Snapshot
from pdc.events.event import Event, EventLog
from pdc.inputs.outages import Outages
from pdc.inputs.source import Source
from pdc.outputs.aligned import AlignedOutput
from pdc.settings import Concentration
from pdc.web.access import Access
from pdc.workers.feeds import Feeds, by_rate, side_by_side, tap
from pdc.workers.pipe import AskStatus, Events, Job, ModeReport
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
        self._events = EventLog()
        self._outages = Outages(pdc.store)
        self._feeds: dict[str, Feeds] = {}
        self._lacking: dict[str, None] = {}  # the workers that did not pass on every slot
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
        self._pdc.on_tick, self._pdc.on_layout = self._tick, self._update_feeds
        return self

    async def start_archive(self, orders: dict[str, Order]) -> None:
        """It comes before the sources, so that no frame waits in memory for it."""
        if order := orders.get(ARCHIVE):
            await (await self._start(ARCHIVE, order)).ready()

    async def __aexit__(self, _: object, error: BaseException | None, traceback: object) -> None:
        with self._stack:
            await self.employ({})
        if self._lacking and not isinstance(error, Exception):
            lines = (f"{name} lacks some of this run's frames; the log says why" for name in self._lacking)
            raise PhasornetError("\n".join(lines))

    def orders(self, settings: Concentration) -> dict[str, Order]:
        """Raises whatever the user must mend, before anything changes."""
        orders = {}
        for address in settings.brokers:
            orders[address.endpoint] = Order(Job(_PUBLISHERS[address.scheme], (address, _login(address))), address)
        sources = {each.url: _login(each.url) for each in settings.input if each.url.broker}
        if settings.archive:
            size = settings.archive_max_size and settings.archive_max_size * 2**20
            job = Job(
                "pdc.archive.worker", (settings.archive, Retention(settings.archive_max_age, size), list(sources))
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
        stale = [name for name, worker in self._workers.items() if name not in orders or orders[name].job != worker.job]
        self._tap_outputs({name: order for name, order in orders.items() if name not in stale})
        for name in self._feeds.keys() & stale:
            self._feeds.pop(name).close()
        await asyncio.gather(*(self._workers[name].stop() for name in stale))
        for name in stale:
            if self._workers.pop(name).has_lost_data and name != MONITOR:
                self._lacking[name] = None
            if orders and name not in orders:
                self.post([event.ended(time.time_ns(), "no longer watched") for event in self._events.raised_by(name)])
        for name, order in orders.items():
            if name not in self._workers:
                await self._start(name, order)
        self._tap_outputs(orders)

    def post(self, events: list[Event], owner: str = "") -> None:
        events = self._events.post(events, owner)
        for event in events:
            level = logging.WARNING if event.active else logging.INFO
            log.log(level, "%s: %s", event.subject, event.text, extra={"topic": (event.kind, event.active)})
        for worker in self._workers.values() if events else ():
            worker.send_events(events)

    async def _start(self, name: str, order: Order) -> Worker:
        worker = Worker(name, order.job, self._events, self._receive, files=order.files, grace=order.grace)
        self._workers[name] = worker
        await worker.start()
        if name == ARCHIVE:
            self._feeds[name] = Feeds(self._pdc, worker, by_rate, lambda source: not source.settings.url.broker)
        elif name == MONITOR:
            self._feeds[name] = Feeds(self._pdc, worker, side_by_side, lambda source: True)
        if name in self._feeds:
            self._feeds[name].update(self._pdc.roster.published)
        return worker

    def _tap_outputs(self, orders: dict[str, Order]) -> None:
        for output in self._pdc.outputs:
            if isinstance(output, AlignedOutput):
                output.taps = []
                for name, order in orders.items():
                    if name in self._workers and order.address in output.settings.url:
                        tap(output, self._workers[name])

    def _update_feeds(self, sources: Sequence[Source]) -> None:
        for feeds in self._feeds.values():
            feeds.update(sources)

    def _receive(self, worker: Worker, message: Any) -> None:
        if isinstance(message, Events):
            self.post(message.events, worker.name)
        elif isinstance(message, ModeReport):
            for each in self._workers.values():
                each.send(message)
        elif isinstance(message, AskStatus):
            answer = asyncio.ensure_future(self._answer(worker))
            self._answers.add(answer)
            answer.add_done_callback(self._answers.remove)

    async def _answer(self, asker: Worker) -> None:
        await self._pdc.roster.lull()
        asker.send(Snapshot(self._pdc, [worker.figures() for worker in self._workers.values()]), always=True)

    def _tick(self) -> None:
        if (self._pdc.settings.is_monitored or self._events.active) and (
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
