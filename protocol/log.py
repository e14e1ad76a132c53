"""The one logger, made so that no peer can flood it or write control characters to a terminal.

A message's first argument names its subject: a PMU, a client or a port. A subject repeats a
message at most once in ``QUIET_TIME``, and a message is given for at most ``MAX_SUBJECTS``
subjects in that time. What was left out is counted in the next line of its kind.
"""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from protocol.text import printable

QUIET_TIME = 30.0
MAX_SUBJECTS = 12
_MAX_KINDS = 1000


@dataclass
class _Window:
    start: float
    subjects: set[str] = field(default_factory=set)
    left_out: int = 0


class Throttle(logging.Filter):
    """Messages are of one kind when they share a template and the ``topic`` given in ``extra``."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._shared: dict[tuple[str, object], _Window] = {}
        self._local = threading.local()

    @property
    def _windows(self) -> dict[tuple[str, object], _Window]:
        return getattr(self._local, "windows", self._shared)

    def set_thread_apart(self) -> None:
        """Count this thread's messages by themselves, so that one hosted service silences no other, nor its host."""
        self._local.windows = {}

    def forget(self) -> None:
        self._windows.clear()

    def filter(self, record: logging.LogRecord) -> bool:
        kind, now, note = (str(record.msg), getattr(record, "topic", None)), self._clock(), ""
        window = self._windows.get(kind)
        if window is None or now - window.start >= QUIET_TIME:
            if window and window.left_out:
                note = f" ({window.left_out:,} like this were not shown)"
            if len(self._windows) >= _MAX_KINDS:
                self.forget()
            window = self._windows[kind] = _Window(now)
        subject = str(record.args[0]) if isinstance(record.args, tuple) and record.args else ""
        if subject in window.subjects or len(window.subjects) >= MAX_SUBJECTS:
            window.left_out += 1
            return False
        window.subjects.add(subject)
        if len(window.subjects) == MAX_SUBJECTS:
            note = f" (no more like this for up to {QUIET_TIME:.0f} s)"
        record.msg, record.args = printable(record.getMessage()) + note, None
        return True


throttle = Throttle()
log = logging.getLogger("phasornet")
log.addFilter(throttle)
