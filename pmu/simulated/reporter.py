"""Send a bank's reports, each as soon as its window is complete."""

import asyncio
import time
from collections.abc import Callable
from functools import partial

from pmu.simulated.bank import Bank
from pmu.simulated.impairment import Impairment
from protocol.log import log
from protocol.text import plural
from protocol.transport.fanout import Fanout
from protocol.transport.stream import Stream
from protocol.transport.tasks import call_after

MAX_BACKLOG = 2.0
"""Seconds of overdue reports that are still sent. Older ones are skipped, and counted."""
LATE = 0.1
"""Seconds after its window's end at which a report counts as late: a PDC's usual wait."""


class Reporter:
    """One timer serves the bank. Each wait is worked out afresh from UTC, so nothing drifts."""

    def __init__(self, bank: Bank, now: Callable[[], int] = time.time_ns) -> None:
        self.sent = self.late = self.missed = 0
        self.streams = [
            Stream(
                pmu.id,
                config,
                f"phasornet virtual PMU {pmu.id}, {pmu.station}, estimator {pmu.estimator}",
                self._wake,
            )
            for pmu, config in zip(bank.pmus, bank.configs, strict=True)
        ]
        self._bank = bank
        self._now = now
        self._impairments = [
            Impairment(pmu.faults, pmu.id, bank.rate) if Impairment.is_needed(pmu.faults) else None for pmu in bank.pmus
        ]
        self._rows: list[int] = []
        self._fanout = Fanout([])
        self._impaired: list[tuple[Stream, slice, Impairment]] = []
        self._demand_changed = self._stopped = False
        self._timer: asyncio.Handle | None = None
        self._slot = 0

    def start(self) -> None:
        """A bank that watches power quality runs with no client too, since it logs and saves what it sees."""
        if self._bank.watch:
            self._wake()

    def stop(self) -> None:
        self._stopped = True
        if self._timer:
            self._timer.cancel()

    def step(self) -> float | None:
        """Send the next report if it is due. Returns the seconds to wait, or None if no one is listening."""
        if self._demand_changed:
            self._select()
        count = len(self._rows)
        if not count:
            return None
        bank, now = self._bank, self._now()
        overdue = bank.overdue(self._slot, now)
        if overdue > MAX_BACKLOG:
            skipped = bank.latest_slot(now) - self._slot
            self.missed += skipped * count
            self._slot += skipped
            log.warning(
                "%s fell %.1f s behind, or the clock stepped: %s missed",
                self,
                overdue,
                plural(self.missed, "report"),
            )
        elif overdue < -MAX_BACKLOG:
            self._slot = bank.latest_slot(now)
            log.warning("%s: the clock stepped back by %.1f s, and the time stamps with it", self, -overdue)
        elif overdue < 0:
            return -overdue
        elif overdue > LATE:
            self.late += count
            log.warning("%s is falling behind: a report left %.0f ms late; try --workers", self, 1000 * overdue)
        self._send(bank.report(self._slot))
        self.sent += count
        self._slot += 1
        return max(-bank.overdue(self._slot, self._now()), 0.0)

    def __str__(self) -> str:
        return f"the bank of PMU {self._bank.pmus[0].id}"

    def _wake(self) -> None:
        self._demand_changed = True
        if self._timer is None and not self._stopped:
            self._slot = self._bank.latest_slot(self._now()) + 1
            self._timer = asyncio.get_running_loop().call_soon(self._run)

    def _run(self) -> None:
        wait = self.step()
        self._timer = None if wait is None else call_after(wait, self._run)

    def _select(self) -> None:
        self._demand_changed = False
        rows = [row for row, stream in enumerate(self.streams) if stream.writers or self._bank.watch]
        if rows != self._rows:
            self._rows = rows
            self._bank.select(rows)
        chosen = [(self.streams[row], self._bank.spans[row], self._impairments[row]) for row in rows]
        self._fanout = Fanout((stream, span) for stream, span, impairment in chosen if not impairment)
        self._impaired = [(stream, span, impairment) for stream, span, impairment in chosen if impairment]

    def _send(self, frames: bytes) -> None:
        self._fanout.send(frames)
        for stream, span, impairment in self._impaired:
            if impairment.disconnects():
                for session in list(stream.sessions):
                    session.disconnect()
            for delay, frame in impairment.apply(frames[span]):
                if delay:
                    call_after(delay, partial(stream.publish, frame))
                else:
                    stream.publish(frame)
