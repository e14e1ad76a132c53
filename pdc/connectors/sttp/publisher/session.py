"""One subscriber's conversation with the publisher: commands in, responses out. No I/O, and time is an argument.

Commands wait in a queue until ``work`` is called, because some are costly, and none but the modes can be answered
before there is a catalogue. Empty metadata would make an importer delete all that it has.

From version 2, a new signal index cache is *offered* in the slot that is not in use. The old one stays *active* until
the subscriber confirms, and only one offer is outstanding at a time.
"""

import gzip
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from pdc.connectors.sttp.publisher.catalogue import Catalogue, PublishedSignal
from pdc.connectors.sttp.publisher.devices import number_of
from pdc.connectors.sttp.publisher.readings import MeasurementPicker, Readings, Share
from pdc.connectors.sttp.publisher.subscription import NO_UDP, Subscription
from protocol.errors import FrameError
from protocol.log import log
from protocol.sttp.cache import CachedSignal, write_cache
from protocol.sttp.limits import MAX_COMMAND, MAX_SIGNALS
from protocol.sttp.measurements import Measurements
from protocol.sttp.messages import Command, CommandReader, Request, Response, read_sized, read_subscription, response
from protocol.sttp.modes import Modes
from protocol.sttp.packets import PacketWriter
from protocol.text import listed, plural

MAX_COMMANDS = 100
"""In a second, and waiting for an answer."""
COMMAND_BYTES, BYTES_PER_SIGNAL = 4 * 2**20, 100
"""The commands that wait may take so much, and so much more for each signal, since openPDC lists every GUID."""
PATIENCE = 60
"""Seconds for the modes, and for confirming a cache."""
_KEEP_ALIVE = 5  # seconds
_UNANSWERED = (Command.CONFIRM_NOTICE, Command.CONFIRM_BUFFER_BLOCK, Command.CONFIRM_BASE_TIMES)


class CacheDelivery:
    """The signals of one cache, and the state of the stream that carries them."""

    def __init__(self, subscription: Subscription, signals: Sequence[PublishedSignal], modes: Modes, slot: int) -> None:
        self.subscription = subscription
        self.signals = signals
        self.guids = [signal.guid for signal in signals]
        self.picker = MeasurementPicker(len(signals), subscription.interval, subscription.drops_nan)
        self.writer = PacketWriter(tssc=modes.tssc, slot=slot, include_time=subscription.include_time)
        self.shares: dict[str, Share] = {}
        self.has_started = False

    def locate(self, catalogue: Catalogue) -> None:
        """Find its signals in the feeds. One that is no longer there is not sent."""
        pairs: dict[str, list[tuple[int, int]]] = {}
        for index, signal in enumerate(map(catalogue.by_guid.get, self.guids)):
            if signal:
                pairs.setdefault(signal.feed, []).append((signal.column, index))
        self.shares = {feed: Share.of(each) for feed, each in pairs.items()}


class Session:
    """A subscriber. ``receive`` and ``tick`` raise ``FrameError`` if it must be cut off.

    ``bar_to_replay`` says why the archive cannot be replayed to it now, or is empty.
    """

    def __init__(self, name: str, send: Callable[[bytes], None], bar_to_replay: Callable[[], str]) -> None:
        self.name = name
        self.subscription: Subscription | None = None
        self.active: CacheDelivery | None = None
        self.pace = -1
        """Of a replay, as ``Subscription`` has it. A command can change it on the way."""
        self.catalogue: Catalogue | None = None
        self._send = send
        self._bar_to_replay = bar_to_replay
        self._reader = CommandReader(COMMAND_BYTES)
        self._requests: deque[Request] = deque()
        self._modes = Modes()
        self._has_modes = False
        self._offered: CacheDelivery | None = None
        self._offers = 0
        self._is_stale = False  # whether the cache may not be what the subscription now chooses
        self._seconds = self._offered_at = self._commands = 0

    @property
    def has_work(self) -> bool:
        return bool(self.catalogue and (self._requests or (self._is_stale and not self._offered)))

    @property
    def is_live(self) -> bool:
        return bool(self.active and not self.active.subscription.span)

    def receive(self, data: bytes) -> None:
        for request in self._reader.feed(data):
            self._commands += 1
            if max(self._commands, len(self._requests)) > MAX_COMMANDS:
                raise FrameError(f"it is over the limit of {MAX_COMMANDS} commands a second, or waiting")
            if not self._has_modes:
                self._take_modes(request)
            elif request.command == Command.CONFIRM_CACHE and self._offered:
                self._switch(self._offered)
            elif request.command not in _UNANSWERED:
                self._requests.append(request)
                if sum(len(each.body) for each in self._requests) > self._reader.limit:
                    raise FrameError(f"its waiting commands are over the limit of {self._reader.limit:,} bytes")

    def work(self, now: int) -> None:
        """Answer one command, or bring the cache up to date. ``now`` is nanoseconds since 1970."""
        assert self.catalogue
        request = self._requests.popleft() if self._requests else None
        try:
            if request:
                self._answer(request, self.catalogue, now)
            else:
                self._refresh(self.catalogue)
        except FrameError as error:
            log.warning("%s is refused: %s", self.name, error)
            self._say(Response.FAILED, str(error), request.command if request else Command.SUBSCRIBE)

    def follow(self, catalogue: Catalogue, is_news: bool) -> None:
        """The layouts have changed. ``is_news`` is whether the metadata has too."""
        self.catalogue = catalogue
        self._reader.limit = min(COMMAND_BYTES + BYTES_PER_SIGNAL * len(catalogue.signals), MAX_COMMAND)
        if self.active:
            self.active.locate(catalogue)
        if is_news and self._has_modes:
            self._send(response(Response.CONFIGURATION_CHANGED))
            self._is_stale |= bool(self.subscription and not self.subscription.span)

    def tick(self) -> None:
        """Call it every second."""
        self._seconds, self._commands = self._seconds + 1, 0
        if not self._has_modes and self._seconds > PATIENCE:
            raise FrameError(f"it has sent no command in {PATIENCE} s")
        if self._offered and self._seconds > self._offered_at + PATIENCE:
            raise FrameError(f"it has not confirmed the signal index cache in {PATIENCE} s")
        if self._has_modes and not self._seconds % _KEEP_ALIVE:
            self._send(response(Response.KEEP_ALIVE))

    def publish(self, feed: str, readings: Readings) -> int:
        """Returns how many values were sent."""
        if not (self.active and self.is_live and feed in self.active.shares):
            return 0
        return self.deliver(self.active.picker.pick(readings, self.active.shares[feed]))

    def deliver(self, measurements: Measurements) -> int:
        assert self.active
        if count := len(measurements.ticks):
            if not self.active.has_started:
                self.active.has_started = True
                self._send(response(Response.START_TIME, int(measurements.ticks[0]).to_bytes(8)))
            self._send(self.active.writer.write(measurements))
        return count

    def end_replay(self, text: str, has_failed: bool) -> None:
        self.subscription = self.active = None
        if has_failed:
            self._say(Response.FAILED, text)
        self._say(Response.REPLAY_FINISHED, text)

    def _take_modes(self, request: Request) -> None:
        try:
            if request.command != Command.MODES:
                raise FrameError("the first command must state the operational modes")
            self._modes, self._has_modes = Modes.read(request.body), True
        except FrameError as error:
            with suppress(FrameError):  # Even a version that is refused may say how to write the refusal.
                self._modes = Modes.read(request.body[:3] + b"\x02")
            self._say(Response.FAILED, str(error), request.command)
            raise
        self._say(Response.SUCCEEDED, f"phasornet, STTP version {self._modes.version}", Command.MODES)

    def _answer(self, request: Request, catalogue: Catalogue, now: int) -> None:
        command, body = request
        match command:
            case Command.METADATA:
                xml = catalogue.metadata.write(self._modes.decode(read_sized(body, "the filter") if body else b""))
                packed = gzip.compress(xml, compresslevel=1, mtime=0) if self._modes.gzip_metadata else xml
                self._send(response(Response.SUCCEEDED, packed, command))
            case Command.SUBSCRIBE:
                self._subscribe(Subscription.read(self._modes.decode(read_subscription(body)), now), catalogue)
            case Command.UNSUBSCRIBE:
                self.subscription, self.active, self._is_stale = None, None, False
                self._say(Response.SUCCEEDED, "unsubscribed", command)
            case Command.PROCESSING_INTERVAL if len(body) >= 4:
                self.pace = int.from_bytes(body[:4], signed=True)
                self._say(Response.SUCCEEDED, f"the processing interval is {self.pace} ms", command)
            case Command.CONFIRM_CACHE:
                if self._offered:
                    self._switch(self._offered)
            case Command.ROTATE_KEYS:
                raise FrameError(NO_UDP)
            case Command.MODES:
                raise FrameError("the operational modes are stated once; connect again to change them")
            case _:
                raise FrameError(f"command {command:02X} is not supported, or is cut short")

    def _subscribe(self, subscription: Subscription, catalogue: Catalogue) -> None:
        """One that is refused leaves the earlier one running."""
        if subscription.span and (bar := self._bar_to_replay()):
            raise FrameError(bar)
        signals, unknown = _chosen(subscription, catalogue)
        if subscription.span or not self.is_live:
            self.active = None
        self.subscription, self.pace, self._is_stale = subscription, subscription.pace, bool(self._offered)
        if not self._offered:
            self._offer(subscription, signals, catalogue)
        text = f"subscribed to {plural(len(signals), 'signal')}{' of the archive' if subscription.span else ''}"
        if unknown:
            text += f"; {len(unknown):,} not known: {listed((name[:60] for name in unknown), 3)}"
        log.info("%s has %s", self.name, text, extra={"topic": len(signals)})
        self._say(Response.SUCCEEDED, text)

    def _refresh(self, catalogue: Catalogue) -> None:
        self._is_stale = False
        if subscription := self.subscription:
            signals, active = _chosen(subscription, catalogue)[0], self.active
            if not (active and active.subscription is subscription and active.guids == [s.guid for s in signals]):
                self._offer(subscription, signals, catalogue)

    def _offer(self, subscription: Subscription, signals: Sequence[PublishedSignal], catalogue: Catalogue) -> None:
        has_slots = self._modes.version > 1
        slot, self._offers = self._offers % 2 * has_slots, self._offers + 1
        cached = [CachedSignal(at, s.guid, catalogue.name, number_of(s.guid)) for at, s in enumerate(signals)]
        self._send(response(Response.CACHE, write_cache(cached, self._modes, slot)))
        self._offered, self._offered_at = CacheDelivery(subscription, signals, self._modes, slot), self._seconds
        if not has_slots:
            self._switch(self._offered)

    def _switch(self, offered: CacheDelivery) -> None:
        """If the subscription has changed meanwhile, the next offer takes the active slot, so that must fall silent."""
        assert self.catalogue
        before, self._offered = self.active, None
        self.active = offered if offered.subscription is self.subscription else None
        offered.has_started = bool(before and before.subscription is offered.subscription and before.has_started)
        offered.locate(self.catalogue)

    def _say(self, code: Response, text: str, to: int = Command.SUBSCRIBE) -> None:
        self._send(response(code, self._modes.encode(text), to))


def _chosen(subscription: Subscription, catalogue: Catalogue) -> tuple[list[PublishedSignal], list[str]]:
    rows, unknown = catalogue.choose(subscription.expression)
    if len(rows) > MAX_SIGNALS:
        raise FrameError(f"the filter chooses {len(rows):,} signals, over the limit of {MAX_SIGNALS:,}")
    return [catalogue.signals[row] for row in rows.tolist()], unknown
