"""What waits for a broker or a database. It holds the slots as C37.118, which is an eighth of their JSON.

It also sets the pace. As many slots may be on their way as were confirmed in the last round trip and one
second more. That keeps a link of any width full, with only about a second of data queued in it, so
keep-alives get through and a break costs little.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from protocol.c37118.config import Streams
from protocol.errors import NetworkError
from protocol.log import log
from protocol.text import plural

_OVERHEAD = 200  # bytes that Python spends on each slot
_QUEUED_SECONDS = 1.0
_MAX_BYTES_UNDER_WAY = 8 * 2**20


class Waiting(NamedTuple):
    """One slot in an outbox, and the monotonic second at which it was put there."""

    streams: Streams
    frames: bytes
    since: float

    @property
    def pmu_count(self) -> int:
        return sum(len(stream.pmus) for stream in self.streams)


class Outbox:
    """The slots that a broker has not confirmed. Past ``limit`` bytes or ``age`` seconds, the oldest are dropped."""

    def __init__(
        self, name: str, limit: float, advice: str, age: float = math.inf, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.connected = False
        self.sent = self.dropped = 0
        self.refused = 0
        """Messages or points that the other system would not take. A slot that lacks one counts as dropped."""
        self.changed = asyncio.Event()
        """Set when there may be more to send."""
        self._name = name
        self._limit = limit
        self._advice = advice
        self._age = age
        self._clock = clock
        self._slots: deque[Waiting] = deque()
        self._size = 0
        self._under_way: deque[tuple[Waiting, float]] = deque()
        self._confirmations: deque[float] = deque()
        self._round_trip = math.inf

    def __len__(self) -> int:
        return len(self._slots) + len(self._under_way)

    @property
    def has_waiting(self) -> bool:
        """Whether any slot has yet to be taken."""
        return bool(self._slots)

    @property
    def delay(self) -> float:
        """Seconds for which the next slot has waited."""
        return self._clock() - self._slots[0].since if self._slots else 0.0

    def figures(self) -> dict[str, Any]:
        counts = {"sent": self.sent, "buffered": len(self), "dropped": self.dropped, "refused": self.refused}
        return {"connected": self.connected, **counts, "held": len(self)}

    def succeeded(self) -> None:
        """Note that the other system is taking data, and say so if that is news."""
        if not self.connected:
            log.info("%s: publishing", self._name)
        self.connected = True

    def failed(self, reason: str) -> None:
        self.connected = False
        log.warning("%s is down: %s; trying again", self._name, reason)

    def put(self, streams: Streams, slots: list[bytes]) -> None:
        now = self._clock()
        self._slots += [Waiting(streams, frames, now) for frames in slots]
        self._size += sum(map(len, slots)) + _OVERHEAD * len(slots)
        self.changed.set()
        before = self.dropped
        while self._slots and (self._size > self._limit or self._slots[0].since < now - self._age):
            self._pop()
            self.dropped += 1
        if self.dropped > before:
            cause = f"it cannot keep up; {self._advice}" if self.connected else "the broker is away"
            log.warning("%s has dropped %s from a full buffer: %s", self._name, plural(self.dropped, "slot"), cause)

    def take(self, most: Callable[[Waiting], int]) -> list[Waiting]:
        """The oldest slots that the link has room for, all of one layout. ``most`` is asked about the first."""
        if not self._slots:
            return []
        now, first, taken = self._clock(), self._slots[0], list[Waiting]()
        while self._confirmations and self._confirmations[0] < now - self._round_trip - _QUEUED_SECONDS:
            self._confirmations.popleft()
        window = 1 + min(len(self._confirmations), _MAX_BYTES_UNDER_WAY // len(first.frames))
        room = min(window - len(self._under_way), max(most(first), 1))
        while self._slots and len(taken) < room and self._slots[0].streams is first.streams:
            taken.append(self._pop())
        self._under_way += [(slot, now) for slot in taken]
        return taken

    def confirm(self, whole: bool = True) -> None:
        """The broker has the oldest slot that was taken, or as much of it as could go."""
        now, (_, taken) = self._clock(), self._under_way.popleft()
        self._round_trip = min(self._round_trip, now - taken)
        self._confirmations.append(now)
        self.sent += whole
        self.dropped += not whole
        if self._slots:
            self.changed.set()

    def disconnect(self, *, again: bool = True) -> None:
        """The slots that were on their way are to go again, or else count as dropped."""
        slots = [slot for slot, _ in self._under_way]
        self.connected, self._round_trip = False, math.inf
        self._under_way.clear()
        self._confirmations.clear()
        if again:
            self._slots.extendleft(reversed(slots))
            self._size += sum(len(slot.frames) + _OVERHEAD for slot in slots)
        else:
            self.dropped += len(slots)

    async def drain(self, seconds: float) -> None:
        """Wait a little for what is left."""
        deadline = self._clock() + seconds
        while len(self) and self._clock() < deadline:
            await asyncio.sleep(0.01)

    def close(self) -> None:
        """Count what is left as dropped, and raise if any slot was never published."""
        self.disconnect(again=False)
        self.dropped += len(self._slots)
        self._slots.clear()
        if self.dropped:
            raise NetworkError(
                f"{self._name} stopped: {plural(self.sent, 'slot')} published, {self.dropped} never were"
            )

    def _pop(self) -> Waiting:
        self._size -= len(self._slots[0].frames) + _OVERHEAD
        return self._slots.popleft()
