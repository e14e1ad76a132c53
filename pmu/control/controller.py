"""Apply events to the running PMUs of one process. The result depends only on their texts and their instants."""

import math
import time
from collections.abc import Callable, Sequence

from pmu.control.events import Request, Span, parse
from pmu.grid import settings as grid
from pmu.settings import Pmu
from pmu.simulated.clock import iso_time
from pmu.simulated.reporter import Reporter
from pmu.simulated.upsets import NEVER, Upset, Upsets
from pmu.sources.base import Context
from protocol.c37118.slots import SECOND
from protocol.errors import InputError
from protocol.log import log

MAX_UNFINISHED = 1000
"""Events that are in force or still to come."""
MAX_CLOCKS = 32
"""Of those, the ones that move a clock. Each has timers of its own."""

_NOTICE = SECOND // 8  # A grid is simulated up to 0.1 s and a step ahead of the clock.
_ROUND = SECOND // 10  # so that an event falls on a report, at most rates
_STEP_LASTS = 6  # seconds for which a signal's source remembers an event that is over


class Controller:
    """Takes a fleet's events. One that is refused changes nothing."""

    def __init__(self, pmus: Sequence[Pmu], reporters: Sequence[Reporter], context: Context, upsets: Upsets) -> None:
        self.taken = 0
        self.announce: Callable[[str], int] = lambda text: time.time_ns()
        """Passes an event on to any other workers, and returns the time at which all are to take it as given."""
        self._pmus = {pmu.id: pmu for pmu in pmus}
        self._reporters, self._context, self._upsets = reporters, context, upsets
        self._signal_ends: list[float] = []
        self._grid_ends: list[float] = []

    def event(self, text: str) -> int:
        """Take an event now. Returns when it begins, in nanoseconds since 1970."""
        try:
            request = parse(text, self._pmus)
            begins = self._apply(request, self.announce(text))
        except ValueError as error:
            raise InputError(f"event {text!r:.80}: {error}") from None
        log.info("%s: %s", iso_time(begins), text, extra={"topic": self.taken})
        return begins

    def apply(self, text: str, given: int) -> int:
        """Take an event that was given at a time, in nanoseconds since 1970. Raises ``ValueError``."""
        return self._apply(parse(text, self._pmus), given)

    def _apply(self, request: Request, given: int) -> int:
        instant = max(-(-(given + _NOTICE) // _ROUND) * _ROUND, self._context.epoch * SECOND)
        start = instant + round(request.event.at * SECOND)
        end = start + round(request.event.duration * SECOND) if request.event.duration else NEVER
        if request.kind == "clear":
            self._clear(request, instant)
        elif self._unfinished(instant) >= MAX_UNFINISHED:
            raise InputError(f"{MAX_UNFINISHED:,} events are in force or to come, which is the limit; give 'clear'")
        elif isinstance(request.event, Span):
            self._upset(Upset(request.ids, start, end, request.changes, request.kind == "unlock"), instant)
        else:
            self._disturb(request, instant)
            if isinstance(request.event, grid.Event):
                self._grid_ends.append(math.inf if request.event.every else end)
            else:
                self._signal_ends.append((start if end == NEVER else end) + _STEP_LASTS * SECOND)
        self.taken += 1
        return start

    def _unfinished(self, instant: int) -> int:
        for ends in (self._signal_ends, self._grid_ends):
            ends[:] = [end for end in ends if end > instant]
        return len(self._signal_ends) + len(self._grid_ends) + len(self._upsets.unfinished(instant))

    def _disturb(self, request: Request, instant: int) -> None:
        additions = []
        for bank in (reporter.bank for reporter in self._reporters):
            if rows := [row for row, pmu in enumerate(bank.pmus) if pmu.id in request.ids]:
                additions.append(bank.source.prepare(rows, request.event, instant, bank.sample_rate))
        for add in additions:
            add()

    def _upset(self, upset: Upset, instant: int) -> None:
        if upset.moves_clock:
            if watched := [idcode for idcode in sorted(upset.ids) if self._pmus[idcode].quality.enabled]:
                raise InputError(
                    f"PMU {watched[0]} watches power quality, so its clock can be made wrong only in the settings"
                )
            if sum(other.moves_clock for other in self._upsets.unfinished(instant)) >= MAX_CLOCKS:
                raise InputError(f"{MAX_CLOCKS} events move clocks, which is the limit; give 'clear'")
        self._upsets.add(upset)
        for reporter in self._reporters:
            reporter.follow_upsets(instant)

    def _clear(self, request: Request, instant: int) -> None:
        for upset in self._upsets.unfinished(instant):
            upset.clear(request.ids, instant)
        for reporter in self._reporters:
            reporter.follow_upsets(instant)
        if not request.names_pmus:
            self._grid_ends.clear()
            for clear in self._context.on_clear:
                clear(instant)
