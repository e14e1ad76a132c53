"""Find the IDCODEs that a device answers to. Time is an argument, and there is no I/O.

The protocol has no error reply, so most devices ignore a wrong id, and a reply names the right one. Ids can
therefore be asked one after another without waiting. Some answers name no id: a closed connection, and a
configuration with IDCODE 0. The ids that may have caused one are asked again *alone*, each with time for its answer.
"""

import math
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain

from protocol.c37118.config import StreamConfig
from protocol.c37118.config_frames import unpack_config
from protocol.c37118.fragments import FragmentCollector
from protocol.c37118.frames import MAX_IDCODE, FrameType, unpack
from protocol.errors import FrameError, UnsupportedVersion

RATE = 60.0
"""Requests a second: about the load of sending one stream."""
ANSWER_TIME = 1.0
"""Seconds in which a device is expected to react to a request."""
QUIET_IDS = 200
"""A scan of all ids ends when so many have followed the last that answered."""

_EXAMPLES = (7734, 1410, 4712, 4713)  # the standard's own, pyPMU's, and the usual ports
_UNLIKELY = 54_287
_MAX_DESCRIBED = 2000  # streams whose configuration is kept
_REPEATS = 10  # answers under one id, which show that it is not the id that matters


def likely_first() -> list[int]:
    """Every IDCODE, beginning with those that people choose."""
    hundreds = (base + step for base in range(100, 10_001, 100) for step in (0, 1))
    ordered = chain(range(1, 11), _EXAMPLES, range(11, 256), hundreds, (MAX_IDCODE,), range(1, MAX_IDCODE + 1))
    return list(dict.fromkeys(ordered))


class Scan:
    """One scan, across as many connections as the device forces. With no ``ids``, it searches all of them."""

    def __init__(self, ids: Sequence[int] = (), rate: float = RATE) -> None:
        self.ids = frozenset(ids or range(1, MAX_IDCODE + 1))
        self.found: dict[int, StreamConfig | None] = {}
        """With its configuration, if that came and could be read."""
        self.tried: set[int] = set()
        self.closes = 0
        """How often the device hung up on a request."""
        self.answers_any = self.answers_zero = False
        self.problem = ""
        """Why a reply could not be read."""
        self._is_search = not ids
        self._interval = 1 / rate
        self._queue = deque(ids or likely_first())
        self._suspects: deque[int] = deque()  # to be asked alone, before the queue
        self._waiting: dict[int, float] = {}  # when each unanswered request was sent
        self._is_alone = False  # whether the last request was
        self._closes_on_wrong = False
        self._due = self._busy_until = -math.inf
        self._since_found = 0
        self._answers: Counter[int] = Counter()
        self._answered: dict[int, int] = {}  # the first id that gave each configuration, by its hash
        self._witness: tuple[int, bytes] | None = None
        self._joiner = FragmentCollector()

    def opened(self, now: float) -> None:
        """A device with no room for a client hangs up at once, and that must not be blamed on an id."""
        self._due = max(self._due, now + self._interval / 2)
        self._joiner = FragmentCollector()

    def next_id(self, now: float) -> int | None:
        """The id to ask now, if it is time for one."""
        self._expire(now)
        queue = self._source()
        alone = queue is self._suspects or self._closes_on_wrong
        if not queue or now < self._due or (self._waiting and (alone or self._is_alone)):
            return None
        idcode = queue.popleft()
        self._waiting[idcode], self._is_alone = now, alone
        self._due = max(self._due, now - self._interval / 2) + self._interval
        self._since_found += 1
        return idcode

    def is_over(self, now: float) -> bool:
        self._expire(now)
        return self.answers_any or not (self._waiting or self._source() or now < self._busy_until)

    def receive(self, frame: bytes, now: float) -> None:
        """Take a frame that a splitter has checked. Data that comes unasked shows its id as well as a reply does."""
        idcode, kind = int.from_bytes(frame[4:6]), frame[1] >> 4
        if kind in (FrameType.HEADER, FrameType.COMMAND) or self.answers_any:
            return
        config, body = None, b""
        try:
            envelope = unpack(frame)
            if kind != FrameType.DATA:
                if not (whole := self._joiner.add(frame) if kind == FrameType.CFG3 else (envelope.body, [])):
                    return
                body = whole[0]
                with suppress(FrameError):  # It has answered all the same, and the probe will say what is wrong.
                    config = unpack_config(envelope.type, idcode, body)
        except FrameError as error:
            self.problem = str(error)
            if not isinstance(error, UnsupportedVersion):
                return
        self._expire(now)
        if body and not idcode:
            self.answers_zero = True
            if not (self._is_alone and self._waiting):
                self._doubt(_own_ids(config))
                return
            idcode = next(iter(self._waiting))
        if body:
            self._compare(idcode, body, config)
        if 1 <= idcode <= MAX_IDCODE and not self.answers_any:
            self._find(idcode, config)

    def closed(self, now: float) -> None:
        """The connection has ended."""
        self._expire(now)
        self.closes += bool(self._waiting)
        self._closes_on_wrong |= bool(self._waiting)
        if self._is_alone:
            self.tried.update(self._waiting)
        else:  # It may not have read them, or its reply may have been lost with the connection.
            self._queue.extendleft(reversed(self._waiting))
        self._waiting.clear()

    def _source(self) -> deque[int]:
        """Where the next id comes from. It is empty when there is none."""
        for queue in (self._suspects, self._queue):
            while queue and (queue[0] in self.tried or queue[0] in self._waiting):
                queue.popleft()
        has_enough = self._is_search and self.found and self._since_found >= QUIET_IDS
        return self._suspects if self._suspects or has_enough else self._queue

    def _expire(self, now: float) -> None:
        while self._waiting and now - self._waiting[idcode := next(iter(self._waiting))] >= ANSWER_TIME:
            self._busy_until = self._waiting.pop(idcode) + 2 * ANSWER_TIME  # The last id gets time for a slow reply.
            self.tried.add(idcode)
            self._closes_on_wrong &= not self._is_alone

    def _doubt(self, likeliest: Iterable[int]) -> None:
        """One of the waiting requests was answered. The latest is the likeliest, after the PMU's own id."""
        if not self._suspects:
            self._queue.extendleft(reversed(self._waiting))
            self._suspects.extend(chain(likeliest, reversed(self._waiting)))
            # Further replies may be on their way, and must not be taken for a suspect's.
            self._due = max(self._waiting.values(), default=self._due) + ANSWER_TIME
            self.tried.difference_update(set(self._suspects) - self.found.keys())
            self._waiting.clear()

    def _compare(self, idcode: int, body: bytes, config: StreamConfig | None) -> None:
        """Two ids with one configuration may be two outputs, or an echo. An id that nobody would choose settles it."""
        self._answers[idcode] += 1
        if len(self._answered) > MAX_IDCODE:
            self._answered.clear()
        first = self._answered.setdefault(hash(body), idcode)
        if self._witness == (idcode, body):
            self.answers_any = True
            self.found = {next(iter(_own_ids(config)), first): config}
        elif self._answers[idcode] >= max(_REPEATS, (len(self.tried) + len(self._waiting)) / 2):
            self.answers_any = True
        elif first != idcode and not self._witness:
            witness = next((each for each in range(_UNLIKELY, 0, -1) if each not in self.tried), _UNLIKELY)
            self._witness = witness, body
            self._suspects.appendleft(witness)

    def _find(self, idcode: int, config: StreamConfig | None) -> None:
        if idcode not in self.found:
            self._since_found = 0
            if self._is_search:  # A fleet is numbered in a row.
                self._queue.extendleft(each for each in (idcode - 1, idcode + 1) if each in self.ids)
        self.found[idcode] = self.found.get(idcode) or (config if len(self.found) < _MAX_DESCRIBED else None)
        self.tried.add(idcode)
        if self._waiting.pop(idcode, None) is not None and self._is_alone:
            self._suspects = deque(each for each in self._suspects if self._witness and each == self._witness[0])


def _own_ids(config: StreamConfig | None) -> list[int]:
    """A device with one PMU mostly gives the stream that PMU's id."""
    pmus = config.pmus if config and len(config.pmus) == 1 else ()
    return [pmu.idcode for pmu in pmus if 1 <= pmu.idcode <= MAX_IDCODE]
