"""What waits for a broker. It holds the slots as C37.118, which is an eighth of their JSON."""

import asyncio
import math
import time
from collections import deque
from typing import Any, NamedTuple

from protocol.c37118.config import Streams
from protocol.log import log
from protocol.text import plural

_OVERHEAD = 200  # bytes that Python spends on each slot


class Waiting(NamedTuple):
    streams: Streams
    frames: bytes
    since: float


class Outbox:
    """Past ``limit`` bytes or ``age`` seconds, the oldest slots are dropped and counted."""

    def __init__(self, name: str, limit: float, advice: str, age: float = math.inf) -> None:
        self.connected = False
        self.sent = self.dropped = 0
        self.filled = asyncio.Event()
        self._name = name
        self._limit = limit
        self._advice = advice
        self._age = age
        self._slots: deque[Waiting] = deque()
        self._taken: list[Waiting] = []
        self._size = 0

    def __len__(self) -> int:
        return len(self._slots) + len(self._taken)

    def figures(self) -> dict[str, Any]:
        return {"connected": self.connected, "sent": self.sent, "buffered": len(self), "dropped": self.dropped}

    def put(self, feed: str, streams: Streams, slots: list[bytes]) -> None:
        now = time.monotonic()
        self._slots += [Waiting(streams, frames, now) for frames in slots]
        self._size += sum(map(len, slots)) + _OVERHEAD * len(slots)
        self.filled.set()
        before = self.dropped
        while self._slots and (self._size > self._limit or self._slots[0].since < now - self._age):
            self._size -= len(self._slots.popleft().frames) + _OVERHEAD
            self.dropped += 1
        if self.dropped > before:
            cause = f"it cannot keep up; {self._advice}" if self.connected else "the broker is away"
            log.warning("%s has dropped %s from a full buffer: %s", self._name, plural(self.dropped, "slot"), cause)

    def take(self, most: int) -> list[Waiting]:
        """The oldest slots, all of one layout. ``settle`` must follow."""
        while (
            self._slots
            and len(self._taken) < most
            and self._slots[0].streams is (self._taken or self._slots)[0].streams
        ):
            self._taken.append(self._slots.popleft())
            self._size -= len(self._taken[-1].frames) + _OVERHEAD
        return self._taken

    def settle(self, *, delivered: bool, again: bool = True) -> None:
        taken, self._taken = self._taken, []
        if delivered:
            self.sent += len(taken)
        elif again:
            self._slots.extendleft(reversed(taken))
            self._size += sum(len(slot.frames) + _OVERHEAD for slot in taken)
        else:
            self.dropped += len(taken)

    async def drain(self, seconds: float) -> None:
        """At the end: wait a little for what is left, and own up to the rest."""
        deadline = time.monotonic() + seconds
        while len(self) and self.connected and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        if lost := self.dropped + len(self):
            log.warning("%s stopped: %s published, %d never were", self._name, plural(self.sent, "slot"), lost)
