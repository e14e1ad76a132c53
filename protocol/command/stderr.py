"""Standard error, written by a thread, so that a reader that has stopped holds up no stream.

The descriptor is shared with our other processes and with the shell, so it cannot be made non-blocking.
"""

import sys
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any

MAX_WAITING = 2**20
"""Characters, about 10,000 lines. Past it the oldest lines are dropped, so that the last words are kept."""
EXIT_PATIENCE = 2.0
"""Seconds for which a process that is ending waits for its lines to be read."""


class StandardError:
    """A bounded queue of lines. They come out in order, with a count in the place of any that were dropped."""

    def __init__(self) -> None:
        self.patience = 0.1
        """Seconds to wait for a line that has none ahead of it, which keeps it in its place among printed data."""
        self._changed = threading.Condition()
        self._lines: deque[str] = deque()
        self._size = self._dropped = 0
        self._is_writing = self._gave_up = False
        self._thread = threading.Thread(target=self._write_lines, name="standard error", daemon=True)

    def start(self) -> None:
        if not self._thread.ident:
            self._thread.start()

    def say(self, line: str) -> None:
        with self._changed:
            was_idle = self._is_idle()
            self._lines.append(line)
            self._size += len(line)
            while self._size > MAX_WAITING and len(self._lines) > 1:
                self._size -= len(self._lines.popleft())
                self._dropped += 1
            self._changed.notify_all()
            if was_idle and self.patience:
                self._changed.wait_for(self._is_idle, self.patience)

    def drain(self, seconds: float = EXIT_PATIENCE) -> None:
        """Wait until every line is written, but no longer than this, and not twice for one stuck line."""
        with suppress(KeyboardInterrupt), self._changed:
            self._gave_up = self._gave_up or not self._changed.wait_for(self._is_idle, seconds)

    def _is_idle(self) -> bool:
        return not (self._lines or self._is_writing)

    def _write_lines(self) -> None:
        while True:
            with self._changed:
                self._is_writing = self._gave_up = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._lines)
                line, dropped = self._lines.popleft(), self._dropped
                self._size, self._dropped, self._is_writing = self._size - len(line), 0, True
            if dropped:
                count = "1 log line was" if dropped == 1 else f"{dropped:,} log lines were"
                line = f"{time.strftime('%H:%M:%S')} warning: {count} dropped: standard error took no more\n{line}"
            try:
                _write(line + "\n")
            except (OSError, ValueError):  # A full disk may have room again later.
                with self._changed:
                    self._dropped += dropped + 1


def _write(text: str) -> None:
    stream: Any = sys.stderr
    if sys.stderr is not sys.__stderr__:  # A live table or progress bar has replaced it, to put lines above itself.
        stream.write(text)
        stream.flush()
        return
    # Python aborts at exit if a thread is waiting inside a buffered file, so the buffer is passed by.
    file = getattr(stream.buffer, "raw", stream.buffer)
    data = text.encode(stream.encoding, "backslashreplace")
    with whole_lines:
        while data:
            written = file.write(data)
            if written is None:  # Another program has made the descriptor non-blocking.
                time.sleep(0.05)
            data = data[written or 0 :]


whole_lines = threading.Lock()
"""Held during a write. A thread that prints data to the same pipe takes it too, so that neither splits a line."""
stderr = StandardError()
