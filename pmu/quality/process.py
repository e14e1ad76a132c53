"""The analysts' process. ``service`` starts it, and it ends when it is told to, or its parent has gone."""

import logging
import time
from collections.abc import Iterator
from contextlib import suppress

from pmu.quality.analyst import Analyst, Outcome
from pmu.quality.saving import open_folders
from pmu.quality.service import AnalystSetup, Line, Result, Samples, warm_up
from pmu.quality.watch import CHANNELS, Member
from protocol.command.channel import messages_from, packed
from protocol.command.child import sockets_from_parent
from protocol.command.process import start_process
from protocol.errors import PhasornetError
from protocol.system import signals
from protocol.system.limits import lower_priority

PATIENCE = 1.0
"""Seconds behind, past which the tone model is skipped."""
_NICENESS = 2


def send(message: Result | Line) -> None:
    with suppress(ConnectionError):  # If the fleet was killed, what is open is still worth saving.
        sockets_from_parent()[0].sendall(packed(message))


def tell(level: int, member: Member, topic: str, text: str) -> None:
    send(Line(level, f"PMU {member.id}", topic, text))


def work(job: AnalystSetup, messages: Iterator[Samples]) -> None:
    analysts = list(map(Analyst, job.plans))
    folders = open_folders([member for plan in job.plans for member in plan.members] if job.keeps_records else [])

    def record(outcome: Outcome) -> None:
        for member, event in outcome.events:
            phases = ", ".join(CHANNELS[channel] for channel in sorted(event.channels))
            tell(logging.INFO, member, event.kind, f"{event} on {phases}")
        for capture in outcome.captures:
            assert capture.member.quality.save
            try:
                tell(
                    logging.INFO, capture.member, "saved", f"saved {folders[capture.member.quality.save].save(capture)}"
                )
            except PhasornetError as error:
                tell(logging.ERROR, capture.member, "not saved", f"the waveform of a {capture.kind} is lost: {error}")

    def has_time() -> bool:
        return time.monotonic() < max(message.sent, started) + PATIENCE

    started = time.monotonic()
    for message in messages:
        outcome = analysts[message.bank].take(message.end, message.samples, has_time, message.time_quality)
        if outcome.hurried:
            send(Line(logging.WARNING, "power quality", "behind", "falling behind, so tones are not looked for"))
        if outcome.analysis:
            send(Result(message.bank, outcome.analysis))
        if job.keeps_records:
            record(outcome)
    for analyst in analysts if job.keeps_records else ():
        record(analyst.finish())


if __name__ == "__main__":
    start_process()
    signals.ignore_termination()  # A service manager signals every process. The fleet stops this one.
    lower_priority(_NICENESS)
    received = messages_from(sockets_from_parent()[0])
    if job := next(received, None):
        warm_up()
        work(job, received)
